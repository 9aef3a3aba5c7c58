"""The coarse-to-fine driver for two images."""

from dataclasses import replace
from functools import cache

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.images.masks import without_spikes
from itk_regopt.metrics.terms import PointsTerm
from itk_regopt.optimizers import Stop, check_method
from itk_regopt.pair import start
from itk_regopt.pair.cost import PairCost
from itk_regopt.pair.evidence import CLEAR, Evidence
from itk_regopt.pair.inputs import Pair
from itk_regopt.pair.levels import at_one_scale, level_cost
from itk_regopt.pair.steps import longest_over_typical, measure_gain_on_whole_image, preconditioner
from itk_regopt.pair.trying import after_trials
from itk_regopt.plan.demands import check_demands
from itk_regopt.plan.levels import PairLevel, SplineLevel
from itk_regopt.plan.preparing import fine_enough
from itk_regopt.plan.progress import Monitor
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


def run_stage(
    pair: Pair, stage: PairStage, initial: Transform | None, monitor: Monitor
) -> Transform:
    """Find one stage's transform on a checked pair, and chain it to the initial one.

    If the user halts the run, the result is the best transform so far.
    """
    rng, starts, grids = np.random.default_rng(stage.seed), [], []
    stage = fine_enough(fine_enough(stage, pair.fixed_mask), pair.moving_mask)
    stage = at_one_scale(stage, pair, initial)
    if all(term.by_histogram for level in stage.levels for term in level.similarities):
        pair = pair.each(_without_spikes)
    transform: Parametric
    name: str
    finest = None
    if isinstance(stage, LinearStage):
        name, starts = stage.kind, start.candidates(pair, stage, initial)
        transform = starts[0]
        if stage.confirmed and len(stage.levels) > 1:
            finest = level_cost(pair, stage, stage.levels[-1], transform, initial, rng)
    else:
        grids = _lattices(pair.fixed, stage, initial)
        kind = SPLINES[stage.degree] if isinstance(stage, SplineStage) else Dense
        name, transform = "dense" if kind is Dense else "bspline", kind.of(grids[0])

    evidence = cache(lambda: Evidence(pair, initial))

    def support(x: np.ndarray) -> float:
        return evidence()(chained(initial, starts[0].with_parameters(x), stage.added))

    def run_level(number: int, level: PairLevel, transform: Parametric) -> Parametric:
        if number and isinstance(transform, Lattice):
            transform = transform.on(grids[number])
        last = number == len(stage.levels) - 1
        cost = (last and finest) or level_cost(pair, stage, level, transform, initial, rng)
        if isinstance(level, SplineLevel) and isinstance(transform, BSpline):
            transform = after_trials(cost, transform, level.shifts, level.propagation)
        x = transform.parameters
        options = level.options_on(pair.fixed.grid)
        if level.step[1] == "typical":
            options["first_step"] *= longest_over_typical(cost, x)
        how = preconditioner(cost, stage, level), stage.optimizer, options

        def trial(x: np.ndarray, where: tuple[str, int, int] | None = None) -> np.ndarray:
            if isinstance(stage, LinearStage) and stage.optimizer == "asgd":
                measure_gain_on_whole_image(cost)
            return monitor.minimize(cost, x, *how, where)

        if number == 0 and isinstance(stage, LinearStage) and len(starts) > 1:
            x = start.best_start(
                cost, starts, trial, support if stage.start == "automatic" else None
            )
        _require_overlap(cost, x, pair)
        if monitor.halted:
            return transform.with_parameters(x)
        found = trial(x, (name, number, len(stage.levels)))
        # Blurred images can match best far from the truth, and an optimizer that converges goes
        # there. So the middle levels also try without those before them.
        if finest and 0 < number < max(len(stage.levels) - 1, 2) and not monitor.halted:
            origin = starts[0].parameters
            far = cost.step_length(x - origin) > 2
            if far and start.is_better(finest, rival := trial(origin), found):
                found = rival
                monitor.notes.append(
                    f"Adapted: in stage {monitor.stage}, level {number} matched better from the "
                    "start than from the coarser levels, which were dropped (ConfirmCoarseLevels)."
                )
        return transform.with_parameters(found)

    def judged(stage: LinearStage, transform: Parametric) -> Parametric:
        """Only clear evidence overturns the headers or an initial transform."""
        if not (stage.start == "automatic" or stage.tentative):
            return transform
        given, found = evidence()(initial), support(transform.parameters)
        still = Linear.start(stage.kind, starts[0].center, zyx=stage.zyx)
        if stage.tentative and found < CLEAR * given:
            monitor.notes.append(
                f"Stage {monitor.stage} was dropped: it matched hardly more structure than its "
                "start (RequireClearGain)."
            )
            return still
        if found < given:
            again = run_level(len(stage.levels) - 1, stage.levels[-1], still)
            if (nearer := support(again.parameters)) > found:
                transform, found = again, nearer
        if given <= CLEAR * found:
            return transform
        monitor.notes.append(f"Stage {monitor.stage} found nothing better than its start.")
        return still

    try:
        for number, level in enumerate(stage.levels):
            if not monitor.halted:
                transform = run_level(number, level, transform)
        if isinstance(stage, LinearStage) and not monitor.halted:
            transform = judged(stage, transform)
        if isinstance(stage, SplineStage | DenseStage) and stage.unfold and not monitor.halted:
            assert isinstance(transform, Lattice)
            transform = unfolded(transform, initial.matrix if initial and stage.added else None)
    except KeyboardInterrupt:
        monitor.stops.append(Stop.INTERRUPTED)
    return chained(initial, transform, stage.added)
