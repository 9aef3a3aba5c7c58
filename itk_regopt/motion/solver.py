"""The solver for a series. For B-splines, it is Algorithm 1 of Xu 2013.

The levels find T alone. H starts as its inverse, and the refinements solve H and T in turn.
"""

from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from itk_regopt.images.geometry import Grid
from itk_regopt.motion.energy import SymmetricEnergy
from itk_regopt.motion.frame_search import searched_frames
from itk_regopt.motion.level import EnergyTerms
from itk_regopt.motion.maps import MotionMaps
from itk_regopt.motion.problem import SeriesProblem
from itk_regopt.motion.shifts import tracked_shifts
from itk_regopt.motion.temporal_smoothness import gain_of_free_frames
from itk_regopt.plan.levels import SplineSeriesLevel
from itk_regopt.plan.multilevel import LevelProblem, Solver, coarse_to_fine
from itk_regopt.plan.progress import Monitor
from itk_regopt.plan.stages import LinearSeriesStage, SeriesStage, SplineSeriesStage
from itk_regopt.transforms.base import Stack
from itk_regopt.transforms.fields import BSpline
from itk_regopt.transforms.linear_stack import LinearStack

_LEAST_FALL = 0.002  # the alternation ends when E falls by less than this share
_LEAST_ROUND_TRIPS = 0.01  # it begins only if E_C is this share of E: little else is left to gain
_ALTERNATION_STEP = 1 / 25  # of a level's first step: both maps are nearly right by then
_LEAST_FREE_GAIN = 0.15  # the share of the misfit that frames must shed to get knots of their own
_LEAST_SHIFT_GAIN = 3  # the gain in correlation for which a B-spline takes shifts as its start


class Knots(NamedTuple):
    """The knots in time of T, and of H once there is one."""

    forward: Stack
    inverse: Stack | None = None

    def on(self, grid: Grid) -> "Knots":
        assert isinstance(self.forward, BSpline)
        return Knots(self.forward.on(grid))


def _knots_at(energy: SymmetricEnergy, x: np.ndarray) -> Knots:
    forward, *inverse = energy.maps(x)
    return Knots(energy.centered(forward), *inverse)


class SeriesSolver(Solver[Knots]):
    stage: SeriesStage

    def __init__(self, problem: SeriesProblem, notes: list[str]) -> None:
        self.stage, self.grids = problem.stage, problem.family.grids
        self.unfolds = isinstance(self.stage, SplineSeriesStage) and self.stage.unfold
        self._series, self._notes = problem, notes
        self._terms: EnergyTerms
        self._energies: list[float] = []
        """E before the alternation, and after each of its half rounds."""

    def _problem(self, energy: SymmetricEnergy, name: str, number: int) -> LevelProblem[Knots]:
        levels, found = self.stage.levels, partial(_knots_at, energy)
        options = levels[number].options_on(self._series.series.grid)
        label = name, number, len(levels)
        return LevelProblem(energy, energy.parameters, self._scaling, options, found, label)

    def level(self, number: int, transform: Knots) -> LevelProblem[Knots]:
        series, stage, forward = self._series, self.stage, transform.forward
        vars(self).pop("_terms", None)  # frees the images of the level before
        self._terms, level = series.terms(number), stage.levels[number]
        if isinstance(level, SplineSeriesLevel) and level.search_radius:
            assert isinstance(forward, BSpline)
            frames = series.at_frames(forward)
            frames = searched_frames(self._terms, frames, series.mask, level.search_radius)
            forward = series.to_knots(frames.with_field(series.confined(frames.field)))
        self._scaling = series.family.preconditioner(number, self._terms, forward, series.along)
        name = stage.kind if isinstance(stage, LinearSeriesStage) else "forward"
        return self._problem(series.family.energy(self._terms, forward), name, number)

    def repetition(self, number: int, transform: Knots) -> LevelProblem[Knots] | None:
        """The level with a knot for each frame, if its motion is not smooth in time."""
        series, terms = self._series, self._terms
        if not series.adaptable:
            return None
        assert terms.basis is not None
        frames = series.at_frames(transform.forward)
        free = replace(terms, basis=None, penalties=series.penalties(number, smooth=False))
        state = terms.rng.bit_generator.state
        gain = gain_of_free_frames(free, frames, terms.basis, self._scaling)
        terms.rng.bit_generator.state = state  # so the question itself changes no result
        if gain < _LEAST_FREE_GAIN:
            return None
        energy = SymmetricEnergy(free, frames)
        problem = self._problem(energy, "forward", number)
        return problem._replace(transform_at=partial(self._freed, energy), new_stage=True)

    def _freed(self, energy: SymmetricEnergy, x: np.ndarray) -> Knots:
        knots, self._terms = _knots_at(energy, x), energy.terms
        self._notes.append(
            "The motion is not smooth in time, so each frame has a knot (AdaptTimeKnots)."
        )
        self._series.free_every_frame()
        return knots

    def unfolded(self, transform: Knots) -> Knots:
        forward = self._series.unfolded(transform.forward)
        inverse = transform.inverse or self._series.inverse_of(forward)
        return Knots(forward, self._series.unfolded(inverse))

    def refinement(self, transform: Knots) -> LevelProblem[Knots] | None:
        """Half a round of the alternation: H while T is held, or T while H is."""
        stage, energies, (forward, inverse) = self.stage, self._energies, transform
        if not (isinstance(stage, SplineSeriesStage) and stage.alternations):
            return None
        inverse = inverse or self._series.inverse_of(forward)
        if not energies:
            self._held_out = SymmetricEnergy(self._terms, forward, inverse, "both")  # on one sample
            energies.append(self._held_out.misfit(self._held_out.parameters))
            needed = self._held_out.round_trips > _LEAST_ROUND_TRIPS * energies[0]
            if not (needed or stage.always_alternate):
                self._notes.append(
                    "H undoes T so well that no alternation is run: E_C is under "
                    f"{_LEAST_ROUND_TRIPS:.0%} of E (AlwaysAlternate)."
                )
                return None
        rounds, halfway = divmod(len(energies) - 1, 2)
        if rounds and not halfway:
            falls = energies[-1] < energies[-3] - _LEAST_FALL * abs(energies[-3])
            if rounds == stage.alternations or not falls:
                self._notes.append(
                    f"The alternation ended after round {rounds}, and lowered E by "
                    f"{1 - energies[-1] / (energies[0] or 1):.1%}."
                )
                return None
        free: Literal["forward", "inverse"] = "forward" if halfway else "inverse"
        energy = SymmetricEnergy(self._terms, forward, inverse, free)
        problem = self._problem(energy, free, len(stage.levels) - 1)
        options = {
            **problem.options,
            "max_iterations": stage.alternation_iterations,
            "first_step": _ALTERNATION_STEP * problem.options["first_step"],
        }
        lower = partial(self._lower, Knots(forward, inverse), energy)
        return problem._replace(options=options, transform_at=lower, new_stage=True)

    def _lower(self, before: Knots, energy: SymmetricEnergy, x: np.ndarray) -> Knots:
        """The knots after half a round, if E is lower on the judge's sample."""
        found, least = _knots_at(energy, x), self._energies[-1]
        value = self._held_out.misfit(np.concatenate([one.parameters for one in found if one]))
        self._energies.append(min(least, value))
        return found if value < least else before


def _start_from_shifts(problem: SeriesProblem, notes: list[str]) -> None:
    """Linear transforms always do. A B-spline does only if its first level cannot reach them."""
    grid = problem.series.grid
    vectors, gains = tracked_shifts(problem.series, problem.mask_of)
    vectors = problem.confined(vectors)
    farthest = np.linalg.norm(vectors, axis=1).max()
    reach = problem.stage.levels[0].view.scale.grid(grid).mean_spacing
    if problem.linear or (farthest > reach and gains.max() > _LEAST_SHIFT_GAIN):
        problem.start_from(LinearStack("translation", vectors.astype(np.float32), grid.center))
        notes.append(f"The frames start from shifts of up to {farthest:.3g} mm (SearchShifts).")


def solve_series(problem: SeriesProblem, monitor: Monitor) -> MotionMaps:
    """The model of one stage. If the user halts it, the best model so far, if there is one."""
    if problem.stage.search_shifts and problem.start is None and not problem.stage.idle:
        _start_from_shifts(problem, monitor.notes)
    knots = coarse_to_fine(SeriesSolver(problem, monitor.notes), Knots(problem.first(0)), monitor)
    if monitor.halted and not monitor.history:
        raise KeyboardInterrupt
    return problem.maps(*knots)
