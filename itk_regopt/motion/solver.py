"""Solving the symmetric 4D model: Algorithm 1 of Xu 2013, from coarse to fine."""

import numpy as np

from itk_regopt.motion.energy import SymmetricEnergy, Terms
from itk_regopt.motion.maps import MotionMaps
from itk_regopt.motion.problem import SeriesProblem
from itk_regopt.optimizers import Stop
from itk_regopt.plan.progress import Monitor
from itk_regopt.transforms.base import Stack

_FALL = 0.002  # the alternation ends when E falls by less than this share


class _Run:
    """The state of one solution. `forward` and `inverse` are always the best maps so far."""

    def __init__(self, problem: SeriesProblem, monitor: Monitor) -> None:
        self.problem, self.monitor = problem, monitor
        self.forward = problem.identity(0)
        self.inverse: Stack | None = None

    def _minimize(
        self, energy: SymmetricEnergy, name: str, number: int, **options: int
    ) -> list[Stack]:
        stage, monitor = self.problem.stage, self.monitor
        level = stage.levels[number]
        settings = level.options_on(self.problem.series.grid) | options
        if self.inverse is not None:
            settings["first_step"] /= 25  # both maps are nearly right by now
        where = name, number, len(stage.levels)
        x = monitor.minimize(
            energy, energy.parameters, self._scaling, stage.optimizer, settings, where
        )
        forward, *inverse = energy.maps(x)
        return [energy.centered(forward), *inverse]

    def solve(self) -> None:
        problem, monitor = self.problem, self.monitor
        for number in range(len(problem.stage.levels)):
            terms = None  # frees the images of the level before
            terms = problem.terms(number)
            forward = problem.family.on_level(number, self.forward) if number else self.forward
            self._scaling = problem.family.preconditioner(number, terms, forward)
            (self.forward,) = self._minimize(SymmetricEnergy(terms, forward), "forward", number)
            if monitor.halted:
                return
        assert terms is not None
        self.forward = unfolded = problem.unfolded(self.forward)
        self.inverse = problem.inverse_of(self.forward)
        if problem.stage.alternations:
            self._alternate(terms, self.inverse)
        if not monitor.halted:
            self.inverse = problem.unfolded(self.inverse)
            if self.forward is not unfolded:
                self.forward = problem.unfolded(self.forward)

    def _alternate(self, terms: Terms, inverse: Stack) -> None:
        stage, number = self.problem.stage, len(self.problem.stage.levels) - 1
        maps = [self.forward, inverse]
        # On one sample, so that values compare.
        judge = SymmetricEnergy(terms, self.forward, inverse, "both")
        energy = judge.value(judge.parameters)
        for _ in range(stage.alternations):
            before = energy
            for free in ("inverse", "forward"):
                self.monitor.stage += 1
                step = SymmetricEnergy(terms, maps[0], maps[1], free)
                trial = self._minimize(
                    step, free, number, max_iterations=stage.alternation_iterations
                )
                if self.monitor.halted:
                    return
                value = judge.value(np.concatenate([spline.parameters for spline in trial]))
                if value < energy:
                    energy, maps = value, trial
                    self.forward, self.inverse = maps
            if not energy < before - _FALL * abs(before):
                return


def solve_series(problem: SeriesProblem, monitor: Monitor) -> MotionMaps:
    """T alone from coarse to fine, H from its inversion, then H and T in turn while E falls.

    If the user halts the run, the result is the best model so far, if there is one.
    """
    run = _Run(problem, monitor)
    try:
        run.solve()
    except KeyboardInterrupt:
        monitor.stops.append(Stop.INTERRUPTED)
    if monitor.halted and not monitor.history:
        raise KeyboardInterrupt
    return problem.maps(run.forward, run.inverse or problem.inverse_of(run.forward))
