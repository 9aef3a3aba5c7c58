"""The solver for two images of which only the moving one moves, as in elastix."""

from dataclasses import replace

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Grid, Image, apply_affine
from itk_regopt.images.masks import without_hot_voxels
from itk_regopt.metrics.terms import LabelTerm, PointsTerm
from itk_regopt.optimizers import Stop, check_method
from itk_regopt.pair.centers import stock_start
from itk_regopt.pair.forward_cost import at_one_scale, level_cost
from itk_regopt.pair.forward_search import searched_forward
from itk_regopt.pair.guidance import check_labels, check_landmarks
from itk_regopt.pair.inputs import Pair
from itk_regopt.pair.landmark_spline import through_landmarks
from itk_regopt.pair.outliers import without_outliers
from itk_regopt.pair.preconditioners import (
    measure_gain_on_whole_image,
)
from itk_regopt.pair.solver import PairSolver
from itk_regopt.pair.start import start_of
from itk_regopt.plan.axes import confined_matrix
from itk_regopt.plan.levels import SplineLevel
from itk_regopt.plan.multilevel import LevelProblem, coarse_to_fine
from itk_regopt.plan.progress import Monitor
from itk_regopt.plan.resources import check_resources
from itk_regopt.plan.stages import DenseStage, LinearStage, PairStage, SplineStage
from itk_regopt.transforms.base import Parametric, Transform, chained
from itk_regopt.transforms.fields import SPLINES, BSpline, Dense, Lattice
from itk_regopt.transforms.knots import control_grids
from itk_regopt.transforms.linear import Linear
from itk_regopt.transforms.staggered import Staggered
from itk_regopt.transforms.unfolding import unfolded


def _lattices(fixed: Image, stage: PairStage, initial: Transform | None) -> list[Grid]:
    """The grid of a B-spline or dense transform at each level."""
    grid = fixed.grid
    if not isinstance(stage, SplineStage):
        return [level.view.scale.grid(grid) for level in stage.levels]
    domain = grid
    if initial is not None and not stage.added:  # the spline acts on what the initial map gives
        probe = grid.resized([9] * grid.dim)
        edges = probe.physical(probe.index(probe.points().reshape(-1, grid.dim)) * 9 / 8 - 0.5)
        domain = grid.around(initial.map_points(edges))
    return control_grids(domain, stage.spacings(grid))


def check_stage(pair: Pair, stage: PairStage) -> None:
    """Refuse, before any work, what cannot run on this pair."""
    grid = pair.fixed.grid
    if isinstance(stage, LinearStage):
        size = len(Linear.start(stage.kind, grid.center).parameters)
    else:
        size = _lattices(pair.fixed, stage, None)[-1].count * grid.dim
    check_resources(stage, [grid, pair.moving.grid] * (len(pair.channels) or 1), size)
    check_method(
        stage.optimizer, size=size, has_curvature=not any(level.windows for level in stage.levels)
    )
    if isinstance(stage, DenseStage) and stage.staggered and grid.sheared:
        raise InputError(
            "A staggered grid needs axes at right angles, and those of the fixed image are "
            'sheared. Resample it, or set (UseStaggeredGrid "false").'
        )
    if pair.points is None and stage.has(PointsTerm):
        raise InputError(
            "CorrespondingPointsEuclideanDistanceMetric needs points in both images. "
            "Give fixed_points and moving_points (-fp and -mp)."
        )
    if stage.sees_intensities and stage.has(LabelTerm):
        check_labels(pair.guidance, (pair.fixed, pair.moving))
    if pair.points and not (stage.sees_intensities or stage.has(LabelTerm)):
        check_landmarks(pair.points, stage.kind if isinstance(stage, LinearStage) else "deformable")


def _identity(stage: PairStage, grid: Grid) -> Parametric:
    if isinstance(stage, SplineStage):
        return SPLINES[stage.degree].of(grid)
    return (Staggered if isinstance(stage, DenseStage) and stage.staggered else Dense).of(grid)


def _ordinary(transform: Parametric) -> Parametric:
    """A staggered field leaves the solver as the dense one that the image term saw."""
    return transform.centered if isinstance(transform, Staggered) else transform


def _without_hot_voxels(pair: Pair) -> Pair:
    fixed, moving = map(without_hot_voxels, (pair.fixed, pair.moving))
    return replace(pair, fixed=fixed, moving=moving)


def _prepared(
    pair: Pair, stage: PairStage, start: Transform | None, notes: list[str]
) -> tuple[Pair, PairStage]:
    """The images that the levels compare, and the levels as they suit those."""
    terms = [term for level in stage.levels for term in level.similarities]
    if not terms:
        return pair, stage
    if stage.padding:
        pair = pair.each(lambda one: without_outliers(one, start, notes))
    elif all(term.by_histogram and not term.spans_all for term in terms):
        pair = pair.each(_without_hot_voxels)
    return pair, at_one_scale(stage, pair, start)


class ForwardSolver(PairSolver[Parametric]):
    """Finds a linear transform, a B-spline or a dense field, after an `initial` transform."""

    def __init__(
        self,
        pair: Pair,
        stage: PairStage,
        initial: Transform | None,
        start: Transform | None,
        notes: list[str],
    ) -> None:
        self.pair, self.start, self._initial = pair, start, initial
        self._images, self.stage = _prepared(pair, stage, start, notes)
        self.along = stage.axes.projector(pair.moving.grid) if stage.axes else None
        self._rng = np.random.default_rng(stage.seed)
        if isinstance(stage, SplineStage | DenseStage):
            self.grids, self.unfolds = _lattices(pair.fixed, self.stage, initial), stage.unfold

    def whole(self, transform: Parametric) -> Transform:
        return chained(self._initial, _ordinary(transform), self.stage.added)

    def level(self, number: int, transform: Parametric) -> LevelProblem[Parametric]:
        pair, stage, level = self.pair, self.stage, self.stage.levels[number]
        if isinstance(level, SplineLevel) and level.search_radius:
            assert isinstance(transform, BSpline)
            found = searched_forward(self._images, level, transform, self._initial, stage.added)
            transform = self._confined(found)
        elif isinstance(transform, BSpline) and pair.points and not level.similarities:
            found = through_landmarks(transform, pair.points, self._initial, stage.added)
            transform = self._confined(found)
        cost = level_cost(self._images, stage, level, transform, self._initial, self._rng)
        name = "dense" if isinstance(stage, DenseStage) else "bspline"
        label = stage.kind if isinstance(stage, LinearStage) else name, number, len(stage.levels)
        problem = self._problem(cost, level, pair.fixed.grid, lambda found: found, label)
        if not np.isfinite(cost.value(problem.start)):
            raise InputError(
                f"The images hardly overlap: {cost._overlap():.0%} of the fixed image "
                f"({pair.fixed.grid}) meets the moving image ({pair.moving.grid}) and its mask. "
                "Check their origins, or start from a linear stage with "
                '(AutomaticTransformInitialization "true").'
            )
        if isinstance(stage, LinearStage) and stage.optimizer == "asgd":
            measure_gain_on_whole_image(cost)
        return problem

    def unfolded(self, transform: Parametric) -> Parametric:
        field = _ordinary(transform)
        assert isinstance(field, Lattice)
        added = self._initial.matrix if self._initial and self.stage.added else None
        return unfolded(field, added)


def _along_axes(found: Parametric, stage: LinearStage, pair: Pair) -> Linear:
    """Without motion along other axes. A start has that, and Euler angles bring a little."""
    assert isinstance(found, Linear)
    if stage.axes is None:
        return found
    matrix = confined_matrix(found.matrix, stage.axes.projector(pair.moving.grid))
    if stage.kind != "affine" and sum(stage.axes.free) == 1:  # no turn keeps to one axis
        pivot = found.center
        matrix[:-1] = np.c_[np.eye(found.dim), apply_affine(matrix, pivot) - pivot]
    elif stage.kind == "similarity":  # nor does a change of scale
        matrix = Linear.start("rigid", found.center).nearest(matrix, found.center).matrix
    return found.nearest(matrix, found.center)


def run_stage(
    pair: Pair, stage: PairStage, initial: Transform | None, monitor: Monitor
) -> Transform:
    """Find one stage's transform on a checked pair, and chain it to the initial one.

    If the user halts the run, the result is the best transform so far.
    """
    if not isinstance(stage, LinearStage):
        solver = ForwardSolver(pair, stage, initial, initial, monitor.notes)
        return solver.whole(coarse_to_fine(solver, _identity(stage, solver.grids[0]), monitor))
    try:
        first, moved = start_of(pair, stage, initial, monitor.notes)
    except KeyboardInterrupt:
        monitor.stops.append(Stop.INTERRUPTED)
        return chained(initial, stock_start(pair, stage, initial), stage.added)
    first = _along_axes(first, stage, pair)
    start = chained(initial, first, stage.added)
    if stage.tentative and not (moved or stage.idle):
        monitor.notes.append(
            f"Stage {monitor.stage} kept its start: no other place fits clearly better "
            "(RequireClearGain)."
        )
        monitor.stops.append(Stop.CONVERGED)
        return start
    solver = ForwardSolver(pair, stage, initial, start, monitor.notes)
    return solver.whole(_along_axes(coarse_to_fine(solver, first, monitor), stage, pair))
