"""Several optimizers on one problem, judged alike.

An optimizer's own costs are noisy, or flattered by the sample that it fitted. So its parameters
are noted as it runs, and judged afterwards on one large sample of the finest level that none saw.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from itk_regopt.api.arguments import all_overrides, frame_points, load_pair
from itk_regopt.api.sequence import plan_series
from itk_regopt.errors import InputError, RegistrationError
from itk_regopt.images.geometry import Grid
from itk_regopt.images.samplers import Sampling
from itk_regopt.io.images import placed
from itk_regopt.io.series import as_series
from itk_regopt.motion.energy import SymmetricEnergy
from itk_regopt.motion.maps import MotionMaps
from itk_regopt.motion.problem import SeriesProblem
from itk_regopt.motion.solver import solve_series
from itk_regopt.optimizers.objective import Curvature, Objective, Wrapped
from itk_regopt.pair.driver import check_stage, run_stage
from itk_regopt.pair.inputs import checked_pair
from itk_regopt.pair.levels import level_cost
from itk_regopt.plan.progress import Monitor
from itk_regopt.plan.stages import Stage
from itk_regopt.run.running import threads_of
from itk_regopt.settings.planning import plan
from itk_regopt.settings.presets import FOR_PAIRS, FOR_SERIES, Preset
from itk_regopt.transforms.base import Chain
from itk_regopt.transforms.fields import BSpline, Lattice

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

    def note(self, transform: Any) -> None:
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
        return super().minimize(tap, start, *how)


class _Problem(SeriesProblem):
    """A series that keeps the knots of its result."""

    def maps(self, forward: BSpline, inverse: BSpline) -> MotionMaps:
        self.forward = forward
        return super().maps(forward, inverse)


_Solver = Callable[[Stage, Monitor], tuple[Any, Callable[[], float] | None]]
"""Gives the transform that a stage finds, and a way to its landmark error."""


def _judging(stage: Stage, grid: Grid, most: int) -> Stage:
    """The stage with a large, even and fixed sample of its own at the finest level."""
    *coarse, last = stage.levels
    kind = "coordinates" if last.sampling.kind == "coordinates" else "voxels"
    sampling = Sampling(kind, min(most, 8 * grid.count), fresh=False)  # type: ignore[arg-type]
    return replace(stage, levels=(*coarse, replace(last, sampling=sampling)), seed=stage.seed + 1)


def _brief(stage: Stage) -> Stage:
    """The stage cut so short that it only loads and compiles what it needs."""
    levels = [replace(one, options={**one.options, "max_iterations": 2}) for one in stage.levels]
    motion = stage.motion and replace(stage.motion, alternation_iterations=2)
    return replace(stage, levels=tuple(levels), motion=motion)


def _trials(
    optimizers: Sequence[str],
    stage_of: Callable[[str], Stage],
    solve: _Solver,
    judge_of: Callable[[Any], Objective],
) -> Iterator[Trial]:
    def run(stage: Stage) -> tuple[_Recorder, float | None]:
        recorder = _Recorder()
        transform, landmark_error = solve(stage, recorder)
        if recorder.halted:
            raise KeyboardInterrupt
        recorder.note(transform)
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
    fixed: Any,
    moving: Any,
    optimizers: Sequence[str],
    preset: Preset | Sequence[Preset] = FOR_PAIRS,
    *,
    masks: tuple[Any, Any] = (None, None),
    landmarks: tuple[Any, Any] = (None, None),
    overrides: Mapping[str, Any] | None = None,
    seed: int | None = None,
    threads: int | None = None,
) -> Iterator[Trial]:
    """Run the last stage with each optimizer in turn. Earlier stages run once, for all."""
    given = load_pair(fixed, moving, masks, landmarks)
    dim, points = given.fixed.grid.dim, given.points

    def stages(optimizer: str | None) -> list[Stage]:
        changes = all_overrides(overrides, optimizer)
        return [one.stage for one in plan(preset, changes, dim, seed)]

    *earlier, last = stages(None)
    if last.motion:
        raise InputError("This preset is for a series. Give its frames, or a preset for a pair.")
    # The landmarks only judge: no registration sees them.
    pair = replace(checked_pair(given, any(s.padding for s in (*earlier, last))), points=None)

    def solve(stage: Stage, monitor: Monitor) -> Any:
        check_stage(pair, stage)
        whole = run_stage(pair, stage, initial, monitor)
        error = points and (lambda: _mean_distance(whole.map_points(points[0]), points[1]))
        return whole.current if isinstance(whole, Chain) else whole, error

    def judge_of(transform: Any) -> Objective:
        stage = _judging(last, pair.fixed.grid, _JUDGING_SAMPLES)
        rng = np.random.default_rng(stage.seed)
        return level_cost(pair, stage, stage.levels[-1], transform, initial, rng)

    with threads_of(threads):
        start, initial = Monitor(), None
        for stage in earlier:
            check_stage(pair, stage)
            initial = run_stage(pair, stage, initial, start)
            if start.halted:
                raise KeyboardInterrupt
        yield from _trials(optimizers, lambda name: stages(name)[-1], solve, judge_of)


def compare_on_series(
    frames: Any,
    optimizers: Sequence[str],
    preset: Preset | Sequence[Preset] = FOR_SERIES,
    *,
    cyclic: bool = False,
    mask: Any = None,
    landmarks: Any = None,
    overrides: Mapping[str, Any] | None = None,
    seed: int | None = None,
    threads: int | None = None,
) -> Iterator[Trial]:
    """Find the 4D model with each optimizer in turn. The cost is that of the forward map."""
    series = as_series(frames)
    region = None if mask is None else placed(mask, series.grid, "mask")
    points = None if landmarks is None else frame_points(landmarks, series)

    def stage_of(optimizer: str | None) -> Stage:
        changes = all_overrides(overrides, optimizer)
        return plan_series(preset, changes, series.grid.dim, cyclic, seed).stage

    def error_of(maps: MotionMaps, points: np.ndarray) -> float:
        carried = [maps.between(0, t).map_points(points[0]) for t in range(1, len(points))]
        return _mean_distance(carried, points[1:])

    def solve(stage: Stage, monitor: Monitor) -> Any:
        problem = _Problem(series, stage, region)
        maps = solve_series(problem, monitor)
        return problem.forward, None if points is None else lambda: error_of(maps, points)

    def judge_of(forward: BSpline) -> Objective:
        problem = SeriesProblem(series, judging, region)
        return SymmetricEnergy(problem.terms(len(judging.levels) - 1), forward)

    judging = _judging(
        stage_of(None), series.grid, max(2 * _JUDGING_SAMPLES // len(series), 20_000)
    )
    with threads_of(threads):
        yield from _trials(optimizers, stage_of, solve, judge_of)
