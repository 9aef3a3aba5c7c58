"""The coarse-to-fine driver for two images."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.images.masks import without_spikes
from itk_regopt.metrics.terms import PointsTerm
from itk_regopt.optimizers import Stop, check_method
from itk_regopt.pair.block_matching import after_trials
from itk_regopt.pair.centers import stock_start
from itk_regopt.pair.cost import PairCost
from itk_regopt.pair.guard import Guard
from itk_regopt.pair.inputs import Pair
from itk_regopt.pair.levels import at_one_scale, level_cost
from itk_regopt.pair.outliers import without_foreign_parts
from itk_regopt.pair.preconditioners import (
    longest_over_typical,
    measure_gain_on_whole_image,
    preconditioner,
)
from itk_regopt.pair.start import start_of
from itk_regopt.plan.levels import SplineLevel
from itk_regopt.plan.preparing import fine_enough
from itk_regopt.plan.progress import Monitor
from itk_regopt.plan.resources import check_demands
from itk_regopt.plan.stages import DenseStage, LinearStage, PairStage, SplineStage
from itk_regopt.transforms.base import Parametric, Transform, chained
from itk_regopt.transforms.fields import SPLINES, BSpline, Dense, Lattice
from itk_regopt.transforms.knots import control_grids
from itk_regopt.transforms.linear import Linear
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


def needs_points(stage: PairStage) -> bool:
    return any(isinstance(term, PointsTerm) for level in stage.levels for term in level.penalties)


def check_stage(pair: Pair, stage: PairStage) -> None:
    """Refuse, before any work, what cannot run on this pair."""
    grid = pair.fixed.grid
    if isinstance(stage, LinearStage):
        size = len(Linear.start(stage.kind, grid.center).parameters)
    else:
        size = _lattices(pair.fixed, stage, None)[-1].count * grid.dim
    check_demands(stage, [grid, pair.moving.grid] * (len(pair.channels) or 1), size)
    check_method(
        stage.optimizer, size=size, has_curvature=not any(level.windows for level in stage.levels)
    )
    if pair.points is None and needs_points(stage):
        raise InputError(
            "CorrespondingPointsEuclideanDistanceMetric needs points in both images. "
            "Give fixed_points and moving_points (-fp and -mp)."
        )


def _require_overlap(cost: PairCost, x: np.ndarray, pair: Pair) -> None:
    if not np.isfinite(cost.value(x)):
        raise InputError(
            f"The images hardly overlap: {cost.overlap:.0%} of the fixed image ({pair.fixed.grid}) "
            f"meets the moving image ({pair.moving.grid}) and its mask. Check their origins, or "
            'start from a linear stage with (AutomaticTransformInitialization "true").'
        )


def _without_spikes(pair: Pair) -> Pair:
    fixed = without_spikes(pair.fixed, pair.fixed_mask)
    return replace(pair, fixed=fixed, moving=without_spikes(pair.moving, pair.moving_mask))


def _prepared(
    pair: Pair, stage: PairStage, start: Transform | None, notes: list[str]
) -> tuple[Pair, PairStage]:
    """The images that the levels compare, and the levels as they suit those."""
    if stage.padding:
        pair = without_foreign_parts(pair, start, notes)
    if all(term.by_histogram for level in stage.levels for term in level.similarities):
        pair = pair.each(_without_spikes)
    stage = fine_enough(fine_enough(stage, pair.fixed_mask), pair.moving_mask)
    return pair, at_one_scale(stage, pair, start)


@dataclass(eq=False)
class _Run:
    """The state of one stage. `transform` is always the best so far."""

    pair: Pair
    stage: PairStage
    initial: Transform | None
    monitor: Monitor
    transform: Parametric

    def whole(self, transform: Parametric) -> Transform:
        return chained(self.initial, transform, self.stage.added)

    def _level(self, number: int, rng: np.random.Generator) -> Parametric:
        """The transform after one level's optimization."""
        pair, stage, transform = self.pair, self.stage, self.transform
        level = stage.levels[number]
        cost = level_cost(pair, stage, level, transform, self.initial, rng)
        if isinstance(level, SplineLevel) and isinstance(transform, BSpline):
            transform = after_trials(cost, transform, level.shifts, level.propagation)
        x = transform.parameters
        options = level.options_on(pair.fixed.grid)
        if level.step[1] == "typical":
            options["first_step"] *= longest_over_typical(cost, x)
        by = preconditioner(cost, stage, level)
        _require_overlap(cost, x, pair)
        name = "dense" if isinstance(stage, DenseStage) else "bspline"
        if isinstance(stage, LinearStage):
            name = stage.kind
            if stage.optimizer == "asgd":
                measure_gain_on_whole_image(cost)
        where = name, number, len(stage.levels)
        found = self.monitor.minimize(cost, x, by, stage.optimizer, options, where)
        return transform.with_parameters(found)

    def solve(self, guard: Guard, grids: list[Grid]) -> None:
        """From coarse to fine. A B-spline or a dense field has one of the `grids` at each level."""
        stage, initial, rng = self.stage, self.initial, np.random.default_rng(self.stage.seed)
        for number in range(len(stage.levels)):
            if number and isinstance(self.transform, Lattice):
                self.transform = self.transform.on(grids[number])
            level = partial(self._level, number, rng)
            self.transform = guard.better(number, self.transform, level, self.whole)
            if self.monitor.halted:
                return
        if isinstance(stage, SplineStage | DenseStage) and stage.unfold:
            assert isinstance(self.transform, Lattice)
            matrix = initial.matrix if initial and stage.added else None
            self.transform = unfolded(self.transform, matrix)


def run_stage(
    pair: Pair, stage: PairStage, initial: Transform | None, monitor: Monitor
) -> Transform:
    """Find one stage's transform on a checked pair, and chain it to the initial one.

    If the user halts the run, the result is the best transform so far.
    """
    first: Parametric
    start, grids = initial, []
    if isinstance(stage, LinearStage):
        try:
            first, moved = start_of(pair, stage, initial, monitor.notes)
        except KeyboardInterrupt:
            monitor.stops.append(Stop.INTERRUPTED)
            return chained(initial, stock_start(pair, stage, initial), stage.added)
        start = chained(initial, first, stage.added)
        if stage.tentative and not moved:
            monitor.notes.append(
                f"Stage {monitor.stage} kept its start: no other place fits clearly better "
                "(RequireClearGain)."
            )
            monitor.stops.append(Stop.CONVERGED)
            return start
    guard = Guard(pair, stage, start, monitor)
    pair, stage = _prepared(pair, stage, start, monitor.notes)
    if not isinstance(stage, LinearStage):
        grids = _lattices(pair.fixed, stage, initial)
        first = (SPLINES[stage.degree] if isinstance(stage, SplineStage) else Dense).of(grids[0])
    run = _Run(pair, stage, initial, monitor, first)
    try:
        run.solve(guard, grids)
    except KeyboardInterrupt:
        monitor.stops.append(Stop.INTERRUPTED)
    return run.whole(run.transform)
