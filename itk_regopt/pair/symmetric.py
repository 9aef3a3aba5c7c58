"""The symmetric model of a pair: from coarse to fine, and then finer for as long as that pays."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from itk_regopt.images.cloud import Cloud
from itk_regopt.images.continuous import Samples
from itk_regopt.images.filling import filled
from itk_regopt.images.geometry import Grid, Image, apply_affine
from itk_regopt.images.masks import region_of
from itk_regopt.images.resampling import covered, resample
from itk_regopt.metrics.preconditioning import by_contrast
from itk_regopt.optimizers import Stop
from itk_regopt.pair.block_matching import after_trials
from itk_regopt.pair.common_domain import CommonDomain, Scene
from itk_regopt.pair.guard import Guard
from itk_regopt.pair.inputs import Pair
from itk_regopt.pair.outliers import without_foreign_parts
from itk_regopt.pair.symmetric_cost import SymmetricCost
from itk_regopt.plan.levels import SymmetricLevel
from itk_regopt.plan.preparing import TYPICAL_SAMPLES
from itk_regopt.plan.progress import Monitor
from itk_regopt.plan.stages import SymmetricStage
from itk_regopt.transforms.base import Chain, Transform, chained
from itk_regopt.transforms.fields import BSpline
from itk_regopt.transforms.fitting import fitted_spline
from itk_regopt.transforms.halfway import Halfway
from itk_regopt.transforms.knots import control_grids
from itk_regopt.transforms.linear import Linear
from itk_regopt.transforms.unfolding import unfolded

_MARGIN = 0.5  # grid cells around the common domain
_FINE_CELL, _MOST_FINE_CELLS = 2.5, 400_000  # in voxels of the finest level, and their number
_FINE_ITERATIONS, _FINE_SAMPLES = 30, 0.3  # for each step; the samples are for each control point
_FINE_SIMILARITY = 1 / 6  # a step's similarity at its start, against the finest level's penalties
_FINE_SHARE = 0.7  # of a step's similarity sees the intensities on one scale
_LEAST_MISMATCH = 0.012  # of the intensities' variance; with less, a step would fit noise
_LEAST_GAIN = 0.15  # of the cost
_JUDGING_SAMPLES = 30_000


@dataclass(frozen=True, eq=False)
class _Forward(Transform):
    """From the fixed image through the common domain to the moving one, and on through `then`."""

    maps: Halfway
    then: Transform | None

    @property
    def dim(self) -> int:
        return self.maps.splines[0].dim

    def move(self, cloud: Cloud) -> Cloud:
        linear = self.maps.linear
        start = Linear.of_matrix(linear[1] @ np.linalg.inv(linear[0])).move(cloud)
        moved = start.shifted(self.maps.across(1, start))
        return moved if self.then is None else self.then.move(moved)

    def map_points(self, points: np.ndarray) -> np.ndarray:
        return self.move(Cloud.of(points, self.maps.splines[0].grid)).physical()[0]


class _Run:
    """The state of one solution. `maps` are always the best so far."""

    def __init__(
        self, pair: Pair, stage: SymmetricStage, matrix: np.ndarray, monitor: Monitor
    ) -> None:
        self.stage, self.monitor, self.rng = stage, monitor, np.random.default_rng(stage.seed)
        self.domain = CommonDomain(pair, matrix)
        self.grids = control_grids(self.domain.grid, stage.spacings(self.domain.grid), _MARGIN)
        self.maps = Halfway.of(self.domain.linear, BSpline.of(self.grids[0]))

    def _minimize(
        self, cost: SymmetricCost, level: SymmetricLevel, where: tuple[str, int, int]
    ) -> BSpline:
        motion, by = cost.transform, None
        if level.contrast:
            cloud = cost.sampler.draw(max(2 * TYPICAL_SAMPLES, motion.grid.count))
            first = cost.comparisons[0]
            both = (model.sample(cloud, gradients=True) for model in (first.fixed, first.moving))
            image = Samples(*map(np.concatenate, zip(*both, strict=True)))
            by = by_contrast(motion, cloud, image, cost.grid.mean_spacing, level.contrast)
        options = level.options_on(self.domain.grid)
        x = self.monitor.minimize(cost, motion.parameters, by, self.stage.optimizer, options, where)
        return motion.with_parameters(x)

    def cost(self, scene: Scene, level: SymmetricLevel, motion: BSpline) -> SymmetricCost:
        cost = scene.cost(level, motion, self.stage.unit(self.domain.grid), self.rng)
        cost.weigh_by_agreement()
        return cost

    def solve(self, guard: Guard, before: Transform | None) -> None:
        """`before` is any map that the moving image has been resampled by."""

        def whole(motion: BSpline) -> Transform:
            return _Forward(Halfway.of(self.domain.linear, motion), before)

        stage, motion = self.stage, BSpline.of(self.grids[0])
        for number, level in enumerate(stage.levels):
            motion = motion.on(self.grids[number]) if number else motion
            scene = self.domain.scene(level.view.scale)
            cost = self.cost(scene, level, motion)
            cost.transform = after_trials(cost, motion, level.shifts, level.propagation)
            run = partial(self._minimize, cost, level, ("bspline", number, len(stage.levels)))
            motion = guard.better(number, motion, run, whole)
            self.maps = Halfway.of(self.domain.linear, motion)
            if self.monitor.halted:
                return
        self._unfold()
        if (
            stage.refinements
            and level.options.max_iterations
            and scene.mismatch(motion, cost.sampler) > _LEAST_MISMATCH
        ):
            del scene, cost
            self._refine()

    def _unfold(self) -> None:
        """Each map must have an inverse, whether or not the result may fold."""
        self.maps = replace(self.maps, splines=list(map(unfolded, self.maps.splines)))

    def _refine(self) -> None:
        """Compose steps on a finer grid. Each sees the images anew, under the maps so far."""
        last, domain = self.stage.levels[-1], self.domain.grid
        scale = replace(last.view.scale, sigma=float(np.mean(last.view.scale.sigma)) / 2)
        least = (domain.extent.prod() / _MOST_FINE_CELLS) ** (1 / domain.dim)
        cell = min(
            max(_FINE_CELL * scale.grid(domain).mean_spacing, least),
            self.grids[-1].spacing.min(),
        )
        (grid,) = control_grids(domain, [np.full(domain.dim, cell)], _MARGIN)
        count = max(last.sampling.count, int(_FINE_SAMPLES * grid.count))
        level = replace(
            last,
            view=last.view._replace(scale=scale, degree=1),
            global_share=_FINE_SHARE,
            sampling=replace(last.sampling, count=count),
            options=replace(
                last.options,
                max_iterations=min(last.options.max_iterations, _FINE_ITERATIONS),
            ),
        )
        unit = cell if self.stage.normalized else 1.0
        for number in range(self.stage.refinements):
            still = BSpline.of(grid)
            cost = self.domain.scene(scale, self.maps).cost(level, still, unit, self.rng)
            cost.weigh_by_mismatch(_FINE_SIMILARITY, level.global_share)
            step = self._minimize(cost, level, ("refinement", number, self.stage.refinements))
            cost.use(cost.sampler.draw(_JUDGING_SAMPLES))
            before, after = cost.value(still.parameters), cost.value(step.parameters)
            if after < before:
                self.maps = self.maps.after(step)
                self._unfold()
            if self.monitor.halted or not before - after > _LEAST_GAIN * abs(before):
                return


def _covering(grid: Grid, points: np.ndarray, control: Grid) -> Grid:
    """A control grid over some points, on the axes of `grid`, and about as fine as `control`."""
    domain = grid.around(points)
    excess = np.prod(domain.extent / control.spacing) / max(3 * control.count, 100_000)
    return control_grids(domain, [control.spacing * max(excess, 1) ** (1 / grid.dim)])[0]


def _across(
    maps: Halfway, target: int, source: Grid, points: np.ndarray, unfold: bool
) -> tuple[np.ndarray, BSpline]:
    """The map from the other image, over these points of it: a matrix, and a B-spline after it."""
    matrix = maps.linear[target] @ np.linalg.inv(maps.linear[1 - target])
    control = _covering(source, apply_affine(matrix, points), maps.splines[0].grid)
    spline = fitted_spline(control, partial(maps.across, target))
    return matrix, unfolded(spline) if unfold else spline


def _backward(
    maps: Halfway, forward: Transform, grids: tuple[Grid, Grid], unfold: bool
) -> Transform:
    """It holds on the moving image, and wherever else the fixed image maps to."""
    fixed, moving = grids
    index = np.indices([33] * fixed.dim).reshape(fixed.dim, -1).T / 32 * fixed.size - 0.5
    points = np.r_[moving.corners(), forward.map_points(fixed.physical(index))]
    matrix, spline = _across(maps, 0, moving, points, unfold)
    return Chain(Linear.of_matrix(matrix), spline)


def _added(initial: Transform, spline: BSpline, grid: Grid) -> Transform:
    """The initial transform plus a B-spline. The one given acts after a matrix, else before."""

    def displacements(cloud: Cloud) -> np.ndarray:
        start = initial.move(cloud)
        there = initial.move(spline.move(cloud)) if initial.matrix is None else spline.move(start)
        return (there.physical() - start.physical())[0]

    return Chain(
        initial, fitted_spline(_covering(grid, grid.corners(), spline.grid), displacements), True
    )


def _resampled(initial: Transform, pair: Pair) -> Pair:
    """The pair with what a map shows of the moving image."""
    grid, moving = pair.fixed.grid, pair.moving
    inside = covered(region_of(moving, pair.moving_mask), grid, initial.move)
    if pair.moving_mask is not None:
        moving = Image(filled(moving.array, pair.moving_mask.array), moving.grid)
    shown = resample(moving, grid, initial.move, 3, None)
    return replace(pair, moving=shown, moving_mask=Image(inside, grid))


def _begun(pair: Pair, stage: SymmetricStage, initial: Transform | None, monitor: Monitor) -> _Run:
    grid = pair.fixed.grid
    if stage.padding:
        pair = without_foreign_parts(pair, initial, monitor.notes)
    matrix = np.eye(grid.dim + 1) if initial is None else initial.matrix
    if initial is not None and matrix is None:
        pair = pair.each(partial(_resampled, initial))
    return _Run(pair, stage, np.eye(grid.dim + 1) if matrix is None else matrix, monitor)


def finest_cost(
    pair: Pair, stage: SymmetricStage, initial: Transform | None, motion: BSpline
) -> SymmetricCost:
    """What the last level minimizes from this motion."""
    run, last = _begun(pair, stage, initial, Monitor()), stage.levels[-1]
    return run.cost(run.domain.scene(last.view.scale), last, motion)


def run_symmetric(
    pair: Pair, stage: SymmetricStage, initial: Transform | None, monitor: Monitor
) -> tuple[Transform, Callable[[], Transform] | None]:
    """The stage's transform chained to the initial one, and any way to its inverse."""
    grid, run = pair.fixed.grid, _begun(pair, stage, initial, monitor)
    linear = initial is None or initial.matrix is not None
    try:
        run.solve(Guard(pair, stage, initial, monitor), None if linear else initial)
    except KeyboardInterrupt:
        monitor.stops.append(Stop.INTERRUPTED)
    unfold = stage.unfold and not monitor.halted
    _, spline = _across(run.maps, 1, grid, grid.corners(), unfold)
    if initial is None or (linear and not stage.added):
        forward = chained(initial, spline)
    else:
        forward = _added(initial, spline, grid)
    grids = grid, pair.moving.grid
    return forward, partial(_backward, run.maps, forward, grids, unfold) if linear else None
