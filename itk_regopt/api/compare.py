"""Several optimizers on one problem, judged alike.

An optimizer's own costs are noisy, or flattered by the sample that it fitted. So its parameters
are noted as it runs, and judged afterwards on one large sample of the finest level that none saw.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any, NamedTuple, TypeVar

import numpy as np

from itk_regopt.api.arguments import all_overrides, frame_points, load_pair
from itk_regopt.api.sequence import plan_series
from itk_regopt.elastix.starts import InitialTransform
from itk_regopt.errors import InputError, RegistrationError
from itk_regopt.images.geometry import Grid
from itk_regopt.images.samplers import Sampling
from itk_regopt.inputs import ImageSource, MapSource, Overrides, SeriesSource
from itk_regopt.io.labels import as_mask
from itk_regopt.io.series import as_series
from itk_regopt.motion.energy import SymmetricEnergy
from itk_regopt.motion.maps import MotionMaps
from itk_regopt.motion.problem import SeriesProblem
from itk_regopt.motion.screening import solve_stages
from itk_regopt.motion.solver import solve_series
from itk_regopt.optimizers.objective import Curvature, Objective, Wrapped
from itk_regopt.pair.cost import Cost
from itk_regopt.pair.forward_cost import level_cost
from itk_regopt.pair.forward_solver import check_stage
from itk_regopt.pair.symmetric_solver import SymmetricSolver
from itk_regopt.pair.symmetric_term import SymmetricTerm
from itk_regopt.plan.levels import DenseLevel
from itk_regopt.plan.progress import Monitor
from itk_regopt.plan.stages import PairStage, SeriesStage, SplineSeriesStage, Stage, SymmetricStage
from itk_regopt.run.chain import StageLoop
from itk_regopt.run.running import threads_of
from itk_regopt.settings.planning import routes, warn_of
from itk_regopt.settings.presets import FOR_PAIRS, FOR_SERIES
from itk_regopt.settings.reader import Settings
from itk_regopt.settings.routing import Route, Setup
from itk_regopt.settings.translate import is_for_series
from itk_regopt.transforms.base import Parametric, Stack
from itk_regopt.transforms.fields import Lattice
from itk_regopt.transforms.staggered import Staggered

_JUDGING_SAMPLES = 200_000
_NOTE_GROWTH = 1.2  # parameters are noted whenever the time has grown by this factor


class Trial(NamedTuple):
    """What one optimizer reached. One that was refused, or failed, has only a name and a remark."""

    optimizer: str
    remark: str
    """Why it stopped, or why it could not run."""
    curve: np.ndarray | None = None
    """(N, 2) seconds and judged costs. The last row is the result."""
    evaluations: int = 0
    landmark_error: float | None = None


class _Tap(Wrapped):
    """An objective that remembers where it was last evaluated."""

    def __init__(self, inner: Objective, x: np.ndarray) -> None:
        super().__init__(inner)
        self.x = x

    def value(self, x: np.ndarray) -> float:
        self.x = x
        return self._objective.value(x)

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self.x = x
        return self._objective.value_and_gradient(x)

    def value_gradient_curvature(self, x: np.ndarray) -> tuple[float, np.ndarray, Curvature]:
        self.x = x
        return self._objective.value_gradient_curvature(x)


@dataclass
class _Recorder(Monitor):
    """A monitor that also notes the transform now and then, with the time."""

    noted: list[tuple[float, Any]] = field(default_factory=list)
    motion: Parametric | None = None
    """What a symmetric pair's last level found, which is not the stage's transform."""

    def note(self, transform: Any) -> None:
        transform = transform.centered if isinstance(transform, Staggered) else transform
        self.noted.append((perf_counter() - self.began, transform))

    def minimize(self, objective: Any, start: np.ndarray, *how: Any) -> np.ndarray:  # type: ignore[override]
        def note(x: np.ndarray) -> None:
            if isinstance(objective, SymmetricEnergy):
                self.note(objective.maps(x.copy())[0])
            else:
                self.note(objective.transform.with_parameters(x.copy()))

        if not self.noted:
            note(start)
        tap = _Tap(objective, start)
        self.callback = lambda now: (
            note(tap.x) if now.seconds > _NOTE_GROWTH * self.noted[-1][0] else None
        )
        found = super().minimize(tap, start, *how)
        if isinstance(objective, Cost) and isinstance(objective.terms[0], SymmetricTerm):
            self.motion = objective.transform.with_parameters(found)
        return found


class _Problem(SeriesProblem):
    """A series that keeps the knots of its result."""

    def maps(self, forward: Stack, inverse: Stack | None = None) -> MotionMaps:
        self.forward = forward
        return super().maps(forward, inverse)


_Stage = TypeVar("_Stage", bound=Stage)
_Solver = Callable[[_Stage, Monitor], tuple[Any, Callable[[], float] | None]]
"""Gives the transform that a stage finds, and a way to its landmark error."""


def _judging(stage: _Stage, grid: Grid, most: int) -> _Stage:
    """The stage with a large, even and fixed sample of its own at the finest level."""
    *coarse, last = stage.levels
    if not isinstance(last, DenseLevel):
        sampling = Sampling("voxels", min(most, 8 * grid.count), fresh=False)
        if last.sampling.kind == "coordinates":
            sampling = replace(sampling, kind="coordinates")
        last = replace(last, sampling=sampling)
    return replace(stage, levels=(*coarse, last), seed=stage.seed + 1)


def _brief(stage: _Stage) -> _Stage:
    """The stage cut so short that it only loads and compiles what it needs."""
    levels = [replace(one, options=replace(one.options, max_iterations=2)) for one in stage.levels]
    more: Any = {"alternation_iterations": 2} if isinstance(stage, SplineSeriesStage) else {}
    return replace(stage, levels=tuple(levels), **more)


def _trials(
    optimizers: Sequence[str],
    stage_of: Callable[[str], _Stage],
    solve: _Solver[_Stage],
    judge_of: Callable[[Any], Objective],
) -> Iterator[Trial]:
    def run(stage: _Stage) -> tuple[_Recorder, float | None]:
        recorder = _Recorder()
        transform, landmark_error = solve(stage, recorder)
        if recorder.halted:
            raise KeyboardInterrupt
        recorder.note(recorder.motion or transform)
        return recorder, landmark_error() if landmark_error else None

    judge = None
    for name in dict.fromkeys(optimizers):
        try:
            stage = stage_of(name)
            run(_brief(stage))
            recorder, landmark_error = run(stage)
        except (InputError, RegistrationError, MemoryError) as error:
            yield Trial(name, str(error) or "Out of memory.")
            continue
        final, curve = recorder.noted[-1][1], []
        judge = judge or judge_of(final)
        for seconds, noted in recorder.noted:
            coarse = isinstance(noted, Lattice) and not noted.grid.matches(final.grid)
            curve.append(
                (seconds, judge.value((noted.on(final.grid) if coarse else noted).parameters))
            )
        yield Trial(
            name, recorder.stop_reason, np.array(curve), recorder.evaluations, landmark_error
        )


def _mean_distance(a: Any, b: np.ndarray) -> float:
    return float(np.linalg.norm(a - b, axis=-1).mean())


def compare_on_pair(
    fixed: ImageSource,
    moving: ImageSource,
    optimizers: Sequence[str],
    preset: MapSource = FOR_PAIRS,
    *,
    masks: tuple[Any, Any] = (None, None),
    landmarks: tuple[Any, Any] = (None, None),
    overrides: Overrides | None = None,
    seed: int | None = None,
    threads: int | None = None,
) -> Iterator[Trial]:
    """Run the last stage with each optimizer in turn. Earlier stages run once, for all."""
    given = load_pair(fixed, moving, masks, landmarks)
    dim, points = given.fixed.grid.dim, given.points

    def routed(optimizer: str | None) -> list[Route]:
        found = routes(
            preset, all_overrides(overrides, optimizer), Setup(dim, saved="nothing"), seed
        )
        if any(is_for_series(Settings(one.parameters)) for one in found):
            raise InputError(
                "This preset is for a series. Give its frames, or a preset for a pair."
            )
        warn_of(found)
        return found

    def stage_of(route: Route) -> PairStage:
        if not isinstance(route.stage, PairStage):
            raise InputError(f"{route.reason} `itk-regopt register` can hand it to stock elastix.")
        if isinstance(route.stage, SymmetricStage):
            return replace(route.stage, refinements=0)  # each has a cost of its own
        return route.stage

    *earlier, last = routed(None)
    judging = _judging(stage_of(last), given.fixed.grid, _JUDGING_SAMPLES)

    def solve(stage: PairStage, monitor: Monitor) -> Any:
        check_stage(loop.usable, stage)
        (step,) = loop.steps(monitor, [last._replace(stage=stage)], before)
        whole = step.transform
        assert whole is not None
        error = points and (lambda: _mean_distance(whole.map_points(points[0]), points[1]))
        return step.links[-1].source, error

    def judge_of(transform: Any) -> Objective:
        if isinstance(judging, SymmetricStage):
            return SymmetricSolver(loop.usable, judging, before.transform, []).cost(-1, transform)
        rng = np.random.default_rng(judging.seed)
        return level_cost(
            loop.usable, judging, judging.levels[-1], transform, before.transform, rng
        )

    with threads_of(threads):
        # The landmarks only judge: no registration sees them.
        loop = StageLoop(replace(given, points=None), [*earlier, last], InitialTransform(), threads)
        *_, before = loop.first, *loop.steps(start := Monitor(), earlier)
        if start.halted:
            raise KeyboardInterrupt
        yield from _trials(optimizers, lambda name: stage_of(routed(name)[-1]), solve, judge_of)


def compare_on_series(
    frames: SeriesSource,
    optimizers: Sequence[str],
    preset: MapSource = FOR_SERIES,
    *,
    cyclic: bool = False,
    mask: ImageSource | None = None,
    landmarks: Any = None,
    overrides: Overrides | None = None,
    seed: int | None = None,
    threads: int | None = None,
) -> Iterator[Trial]:
    """Run the last stage with each optimizer in turn. The cost is that of the forward map.

    The start, and the knots that the data need, are found once for all.
    """
    series = as_series(frames)
    region = None if mask is None else as_mask(mask, series.grid, "mask")
    points = None if landmarks is None else frame_points(landmarks, series)

    def stages_of(optimizer: str | None) -> list[SeriesStage]:
        changes = all_overrides(overrides, optimizer)
        return plan_series(preset, changes, series.grid.dim, cyclic, seed)[1]

    def stage_of(optimizer: str | None) -> SeriesStage:
        return replace(stages_of(optimizer)[-1], **settled)

    def error_of(maps: MotionMaps, points: np.ndarray) -> float:
        carried = [maps.between(0, t).map_points(points[0]) for t in range(1, len(points))]
        return _mean_distance(carried, points[1:])

    def solve(stage: SeriesStage, monitor: Monitor) -> Any:
        problem = _Problem(series, stage, region, start=start)
        maps = solve_series(problem, monitor)
        return problem.forward, None if points is None else lambda: error_of(maps, points)

    def judge_of(forward: Stack) -> Objective:
        problem = SeriesProblem(series, judging, region, start=start)
        return SymmetricEnergy(problem.terms(len(judging.levels) - 1), forward)

    with threads_of(threads):
        problems = [SeriesProblem(series, stage, region) for stage in stages_of(None)]
        solve_stages(problems, first := Monitor())
        if first.halted:
            raise KeyboardInterrupt
        start, settled = problems[-1].start, dict[str, Any](search_shifts=False)
        if not problems[-1].linear:
            settled["adapt_knots"] = False
            settled |= {"frames_per_knot": None} if problems[-1].basis is None else {}
        samples = max(2 * _JUDGING_SAMPLES // len(series), 20_000)
        judging = _judging(stage_of(None), series.grid, samples)
        yield from _trials(optimizers, stage_of, solve, judge_of)
