"""Solving the motion of a series from coarse to fine. For B-splines, Algorithm 1 of Xu 2013."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from itk_regopt.motion.block_matching import after_trials
from itk_regopt.motion.energy import SymmetricEnergy
from itk_regopt.motion.level import Terms
from itk_regopt.motion.maps import MotionMaps
from itk_regopt.motion.problem import SeriesProblem
from itk_regopt.motion.shifts import followed_shifts
from itk_regopt.motion.temporal_smoothness import gain_of_free_frames
from itk_regopt.optimizers import Stop
from itk_regopt.plan.levels import SplineSeriesLevel
from itk_regopt.plan.progress import Monitor
from itk_regopt.plan.stages import LinearSeriesStage, SplineSeriesStage
from itk_regopt.transforms.base import Stack
from itk_regopt.transforms.fields import BSpline
from itk_regopt.transforms.linear_stack import LinearStack

_FALL = 0.002  # the alternation ends when E falls by less than this share
_WORTH = 0.01  # it begins only if E_C is this share of E: little else is left to gain
_JUMPY = 0.15  # the share of the misfit that frames must shed to get knots of their own
_CLEAR = 3  # the gain in correlation for which a B-spline takes shifts as its start


class _Run:
    """The state of one solution. `forward` and `inverse` are always the best maps so far."""

    def __init__(self, problem: SeriesProblem, monitor: Monitor) -> None:
        self.problem, self.monitor = problem, monitor
        if problem.stage.search_shifts and problem.start is None:
            self._search_shifts()
        self.forward = problem.first(0)
        self.inverse: Stack | None = None

    def _search_shifts(self) -> None:
        problem, grid = self.problem, self.problem.series.grid
        vectors, gains = followed_shifts(problem.series, problem.mask)
        farthest = np.linalg.norm(vectors, axis=1).max()
        reach = problem.stage.levels[0].view.scale.grid(grid).mean_spacing
        if problem.linear or (farthest > reach and gains.max() > _CLEAR):
            problem.start_from(LinearStack("translation", vectors.astype(np.float32), grid.center))
            self.monitor.notes.append(
                f"The frames start from shifts of up to {farthest:.3g} mm (SearchShifts)."
            )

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

    def _level(self, number: int) -> Terms:
        problem, stage = self.problem, self.problem.stage
        terms, level = problem.terms(number), stage.levels[number]
        forward = problem.family.on_level(number, self.forward) if number else self.forward
        if isinstance(level, SplineSeriesLevel) and (level.shifts or level.propagation):
            assert isinstance(forward, BSpline)
            tried = after_trials(terms, problem.at_frames(forward), level.shifts, level.propagation)
            forward = problem.to_knots(tried)
        self._scaling = problem.family.preconditioner(number, terms, forward)
        name = stage.kind if isinstance(stage, LinearSeriesStage) else "forward"
        (self.forward,) = self._minimize(problem.family.energy(terms, forward), name, number)
        return (
            self._adapted(terms, number) if problem.adaptable and not self.monitor.halted else terms
        )

    def _adapted(self, terms: Terms, number: int) -> Terms:
        """Run a level again with a knot for each frame, if its motion is not smooth in time."""
        problem, monitor = self.problem, self.monitor
        assert terms.basis is not None
        frames = problem.at_frames(self.forward)
        free = replace(terms, basis=None, penalties=problem.penalties(number, smooth=False))
        state = terms.rng.bit_generator.state
        gain = gain_of_free_frames(free, frames, terms.basis, self._scaling)
        terms.rng.bit_generator.state = state  # so the question itself changes no result
        if gain < _JUMPY:
            return terms
        monitor.notes.append(
            "The motion is not smooth in time, so each frame has a knot (AdaptTimeKnots)."
        )
        problem.free_every_frame()
        self.forward = frames
        monitor.stage += 1
        (self.forward,) = self._minimize(SymmetricEnergy(free, frames), "forward", number)
        return free

    def solve(self) -> None:
        problem, monitor, stage = self.problem, self.monitor, self.problem.stage
        for number in range(len(stage.levels)):
            terms = None  # frees the images of the level before
            terms = self._level(number)
            if monitor.halted:
                return
        if not isinstance(stage, SplineSeriesStage):
            return
        assert terms is not None
        self.forward = unfolded = self._unfolded(self.forward)
        self.inverse = problem.inverse_of(unfolded)
        if stage.alternations:
            self._alternate(terms, stage, self.inverse)
        if not monitor.halted:
            self.inverse = self._unfolded(self.inverse)
            if self.forward is not unfolded:
                self.forward = self._unfolded(self.forward)

    def _unfolded(self, spline: Stack) -> BSpline:
        assert isinstance(spline, BSpline) and isinstance(self.problem.stage, SplineSeriesStage)
        return self.problem.unfolded(spline) if self.problem.stage.unfold else spline

    def _alternate(self, terms: Terms, stage: SplineSeriesStage, inverse: Stack) -> None:
        maps, number = [self.forward, inverse], len(stage.levels) - 1
        # On one sample, so that values compare.
        judge = SymmetricEnergy(terms, self.forward, inverse, "both")
        energy = judge.misfit(judge.parameters)
        if not judge.round_trips > _WORTH * energy:
            self.monitor.notes.append(
                f"H undoes T so well that no alternation is run: E_C is under {_WORTH:.0%} of E."
            )
            return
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
                value = judge.misfit(np.concatenate([spline.parameters for spline in trial]))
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
    return problem.maps(run.forward, run.inverse)


def solve_stages(problems: Sequence[SeriesProblem], monitor: Monitor) -> MotionMaps:
    """Each problem from the linear transforms of the one before."""
    first, *others = problems
    maps = solve_series(first, monitor)
    for problem in others:
        if monitor.halted:
            break
        monitor.stage += 1
        problem.start_from(maps.linear)
        maps = solve_series(problem, monitor)
    return maps
