"""The solver of the symmetric model, in which both images move to a common domain.

After the levels come refinements: small steps on a finer grid, each composed with the maps so far.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from itk_regopt.images.filling import filled
from itk_regopt.images.geometry import Image, apply_affine
from itk_regopt.images.masks import region_of
from itk_regopt.images.resampling import covered, resample
from itk_regopt.metrics.anchors import Sides
from itk_regopt.metrics.penalties import Penalty
from itk_regopt.metrics.terms import GuidanceTerm, StrainTerm
from itk_regopt.pair.common_domain import CommonDomain, MidwayPair, symmetric_cost
from itk_regopt.pair.contrasts import by_descriptors, contrasts_differ
from itk_regopt.pair.cost import Cost
from itk_regopt.pair.guidance import guiding_penalty
from itk_regopt.pair.inputs import Pair
from itk_regopt.pair.outliers import without_outliers
from itk_regopt.pair.rigid_fit import rigid_fit
from itk_regopt.pair.solver import PairSolver
from itk_regopt.pair.symmetric_maps import ThroughMidway, backward_map, forward_map
from itk_regopt.pair.symmetric_term import SymmetricTerm
from itk_regopt.plan.displacement_search import searched_midway
from itk_regopt.plan.levels import SymmetricLevel
from itk_regopt.plan.multilevel import LevelProblem, coarse_to_fine
from itk_regopt.plan.progress import Monitor
from itk_regopt.plan.stages import SymmetricStage
from itk_regopt.transforms.base import Transform
from itk_regopt.transforms.fields import BSpline
from itk_regopt.transforms.fitting import nearest_matrix
from itk_regopt.transforms.halfway import Halfway
from itk_regopt.transforms.knots import control_grids
from itk_regopt.transforms.unfolding import LEAST_DETERMINANT, unfolded

_MARGIN = 0.5  # grid cells around the common domain
# The refinements:
_FINE_CELL, _MOST_FINE_CELLS = 2.0, 600_000  # in voxels of the finest level, and their number
_MOST_FINER = 2.5  # times the last level's cells: a large plane would get cells that fit only noise
_FINE_ITERATIONS, _FINE_SAMPLES = 30, 0.3  # for each step; the samples are for each control point
_FINE_SIMILARITY = 1 / 6  # a step's similarity at its start, against the finest level's penalties
_FINE_SHARE = 0.75  # of a step's similarity sees the intensities on one scale
_FINE_IMPORTANCE = 0.5  # of its samples lie on edges; the rest fill a cavity that must grow
_FINE_DETERMINANT = 0.02  # one subject's ventricle can be over ten times another's, in places
_LEAST_MISMATCH = 0.012  # of the intensities' variance; with less, a step would fit noise
_LEAST_GAIN = 0.08  # of the cost; after a step that gains less, the next is not worth its time
_JUDGING_SAMPLES = 30_000


def _resampled(initial: Transform, pair: Pair) -> Pair:
    """The pair with what a map shows of the moving image."""
    grid, moving = pair.fixed.grid, pair.moving
    inside = covered(region_of(moving, pair.moving_mask), grid, initial.move)
    if pair.moving_mask is not None:
        moving = Image(filled(moving.array, pair.moving_mask.array), moving.grid)
    shown = resample(moving, grid, initial.move, 3, None)
    return replace(pair, moving=shown, moving_mask=Image(inside, grid))


class SymmetricSolver(PairSolver[Halfway]):
    stage: SymmetricStage
    unfolds = True  # each half must have an inverse, whether or not the result may fold

    def __init__(
        self, pair: Pair, stage: SymmetricStage, initial: Transform | None, notes: list[str]
    ) -> None:
        self.pair, self.stage, self.start, self._notes = pair, stage, initial, notes
        if stage.padding:
            pair = pair.each(lambda one: without_outliers(one, initial, notes))
        matrix = None if initial is None else initial.matrix
        self.resampled_by = initial if matrix is None else None
        """An initial transform that is not affine has no half, so the moving image takes it."""
        if self.resampled_by:
            pair = pair.each(partial(_resampled, self.resampled_by))
        identity = np.eye(pair.fixed.grid.dim + 1)
        self.domain = CommonDomain(pair, identity if matrix is None else matrix, not stage.axes)
        self.along = None
        if stage.axes:  # they are the moving image's, and the motion's vectors the fixed one's
            turn = nearest_matrix(initial, pair.fixed.grid)[:-1, :-1]
            self.along = np.linalg.solve(turn, stage.axes.projector(self.pair.moving.grid) @ turn)
        self.grids = control_grids(self.domain.grid, stage.spacings(self.domain.grid), _MARGIN)
        self._rng = np.random.default_rng(stage.seed)
        self._finest: tuple[list[MidwayPair], Cost] | None = None
        self._steps, self._gains = 0, True

    def whole(self, transform: Halfway) -> Transform:
        return ThroughMidway(transform, self.resampled_by)

    def _choose_similarity(self, level: SymmetricLevel, motion: BSpline) -> None:
        """Where the contrasts differ under this motion, all levels compare descriptors."""
        channels = self.domain.channels(level.view.scale, Halfway.of(self.domain.linear, motion))
        self.stage = stage = replace(self.stage, detects_contrast=False)
        if any(contrasts_differ(channels[k]) for k in level.by_channel(len(channels))):
            levels = tuple(map(by_descriptors, stage.levels))
            self.stage = replace(stage, levels=levels, refinements=0)
            choice = "differ, so self-similarity descriptors"
        else:
            choice = "agree, so intensities"
        self._notes.append(f"The contrasts {choice} are compared (DetectContrast).")

    def _guiding(
        self, level: SymmetricLevel, motion: BSpline, maps: Halfway, gain: float = 1.0
    ) -> list[Penalty]:
        """The penalties of labels and rigid masks, on a motion that is followed by these maps."""
        pair, grid = self.pair, level.view.scale.grid(self.domain.grid)

        def after(side: int, points: np.ndarray) -> np.ndarray:
            spline = maps.splines[side]
            moved = apply_affine(
                maps.linear[side], points + spline.clamped(spline.grid.index(points))
            )
            return self.resampled_by.map_points(moved) if side and self.resampled_by else moved

        sides = Sides(motion, grid, (-0.5, 0.5), after=(partial(after, 0), partial(after, 1)))
        terms = (
            replace(t, weight=gain * t.weight)
            for t in level.penalties
            if isinstance(t, GuidanceTerm)
        )
        return [
            guiding_penalty(t, pair.guidance, level, pair.fixed, sides, self._rng) for t in terms
        ]

    def cost(self, number: int, motion: BSpline) -> Cost:
        """The cost of a level, at this motion or at what the level's search makes of it."""
        level, unit = self.stage.levels[number], self.stage.unit(self.domain.grid)
        channels = self.domain.channels(level.view.scale)
        if level.search_radius:
            described = [channels[k].for_search() for k in level.by_channel(len(channels))]
            motion = searched_midway(motion, described, channels[0].grid, level.search_radius)
            motion = self._confined(motion)
            del described
        if self.stage.detects_contrast:
            self._choose_similarity(level, motion)
            level = self.stage.levels[number]
        guiding = self._guiding(
            level, motion, Halfway.of(self.domain.linear, motion.of(motion.grid))
        )
        cost = symmetric_cost(channels, level, motion, unit, self._rng, guiding)
        for term in cast(list[SymmetricTerm], cost.terms):
            term.weigh_descriptors(motion)
        if level is self.stage.levels[-1] and self.stage.refinements:
            self._finest = [channels[k] for k in level.by_channel(len(channels))], cost
        return cost

    def level(self, number: int, transform: Halfway) -> LevelProblem[Halfway]:
        cost, levels = self.cost(number, transform.motion), self.stage.levels
        halved, label = partial(Halfway.of, self.domain.linear), ("bspline", number, len(levels))
        return self._problem(cost, levels[number], self.domain.grid, halved, label)

    @property
    def least_determinant(self) -> float:
        """Refinements are for unlike anatomy, which may have to be compressed far more."""
        return _FINE_DETERMINANT if self._steps else LEAST_DETERMINANT

    def unfolded(self, transform: Halfway) -> Halfway:
        splines = [unfolded(one, least=self.least_determinant) for one in transform.splines]
        return replace(transform, splines=splines)

    def _images_differ(self, motion: BSpline) -> bool:
        """Whether the last level has left more than noise. Its images are then let go."""
        assert self._finest is not None
        (channels, cost), self._finest = self._finest, None
        both = zip(channels, cost.terms, strict=True)
        return any(one.mismatch(motion, term.sampler) > _LEAST_MISMATCH for one, term in both)

    def _fine_level(self) -> tuple[SymmetricLevel, BSpline]:
        """The settings of a refinement, and the identity on its grid."""
        last, domain = self.stage.levels[-1], self.domain.grid
        scale = replace(last.view.scale, sigma=float(np.mean(last.view.scale.sigma)) / 2)
        least = (domain.extent.prod() / _MOST_FINE_CELLS) ** (1 / domain.dim)
        wanted = max(_FINE_CELL * scale.grid(domain).mean_spacing, least)
        coarser = self.grids[-1].spacing.min()
        cell = np.clip(wanted, coarser / _MOST_FINER, coarser)
        (grid,) = control_grids(domain, [np.full(domain.dim, cell)], _MARGIN)
        count = max(last.sampling.count, int(_FINE_SAMPLES * grid.count))
        iterations = min(last.options.max_iterations, _FINE_ITERATIONS)
        importance = min(last.sampling.importance, _FINE_IMPORTANCE)
        level = replace(
            last,
            view=last.view._replace(scale=scale, degree=1),
            global_share=_FINE_SHARE,
            sampling=replace(last.sampling, count=count, importance=importance),
            options=replace(last.options, max_iterations=iterations),
        )
        return level, BSpline.of(grid)

    def refinement(self, transform: Halfway) -> LevelProblem[Halfway] | None:
        if not (self._gains and self._steps < self.stage.refinements):
            return None
        if not (self._steps or self._images_differ(transform.motion)):
            return None
        level, still = self._fine_level()
        unit = still.grid.spacing[0] if self.stage.normalized else 1.0
        channels = self.domain.channels(level.view.scale, transform)
        cost = symmetric_cost(channels, level, still, unit, self._rng)
        del channels  # the cost has its own copies
        cost.draw(_JUDGING_SAMPLES)
        if level.has(GuidanceTerm):  # a small mismatch is amplified below, and must not overrule it
            gain = _FINE_SIMILARITY / max(cost.value(still.parameters), _LEAST_MISMATCH)
            cost.penalties = [
                *cost.penalties,
                *self._guiding(level, still, transform, max(gain, 1)),
            ]
        for term in cast(list[SymmetricTerm], cost.terms):
            term.weigh_by_mismatch(still, _FINE_SIMILARITY, level.global_share)
        cost.draw()
        label, self._steps = ("refinement", self._steps, self.stage.refinements), self._steps + 1
        composed = partial(self._composed, transform, cost)
        return self._problem(cost, level, self.domain.grid, composed, label)

    def _composed(self, maps: Halfway, cost: Cost, step: BSpline) -> Halfway:
        """The maps with a refinement's step, if a new sample confirms its gain."""
        cost.draw(_JUDGING_SAMPLES)
        before, after = cost.value(np.zeros_like(step.parameters)), cost.value(step.parameters)
        self._gains = before - after > _LEAST_GAIN * abs(before)
        return maps.after(step) if after < before else maps


def run_symmetric(
    pair: Pair, stage: SymmetricStage, initial: Transform | None, monitor: Monitor
) -> tuple[Transform, Callable[[], Transform] | None]:
    """The stage's transform chained to the initial one, and any way to its inverse."""
    solver = SymmetricSolver(pair, stage, initial, monitor.notes)
    still = Halfway.of(solver.domain.linear, BSpline.of(solver.grids[0]))
    maps = coarse_to_fine(solver, still, monitor)
    grids = pair.fixed.grid, pair.moving.grid
    least = solver.least_determinant if stage.unfold and not monitor.halted else None
    forward = forward_map(maps, initial, stage.added, grids[0], least)
    if (weight := solver.stage.levels[-1].weight_of(StrainTerm)) and not (
        monitor.halted or stage.idle
    ):
        voxels = stage.levels[-1].view.scale.grid(grids[0])
        forward = rigid_fit(forward, pair.guidance.rigid, weight, voxels, least, monitor)
    backward = partial(backward_map, maps, forward, grids, least)
    return forward, None if solver.resampled_by else backward
