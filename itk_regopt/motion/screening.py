"""All stages of a series, on the frames and the voxels that show the specimen."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from itk_regopt.errors import InputError, RegistrationError, RegistrationWarning, warn
from itk_regopt.images.geometry import Image, Series
from itk_regopt.images.masks import mask_on, usable
from itk_regopt.motion.bad_frames import blank_frames, ruined_frames, with_all_frames
from itk_regopt.motion.maps import MotionMaps
from itk_regopt.motion.problem import SeriesProblem, takes_features, time_axis
from itk_regopt.motion.solver import solve_series
from itk_regopt.motion.still_regions import still_region
from itk_regopt.plan.progress import Monitor
from itk_regopt.plan.stages import LinearSeriesStage, SeriesStage
from itk_regopt.transforms.linear_stack import LinearStack

_RUINED = "matches no other: it is ruined, or its jump was missed"


@dataclass(frozen=True, eq=False)
class SeriesInputs:
    """A series, and what the user knows of it."""

    series: Series
    mask: Image | None = None
    frame_masks: Sequence[Image] = ()
    features: np.ndarray | None = None
    period: float | None = None
    left_out: Mapping[int, str] = field(default_factory=dict)
    """The frames that do not count, each with the reason, or "" if the user chose it."""

    @property
    def kept(self) -> list[int]:
        return [t for t in range(len(self.series)) if t not in self.left_out]

    def without(self, frames: Sequence[int], reason: str) -> "SeriesInputs":
        found = replace(self, left_out={**dict.fromkeys(frames, reason), **self.left_out})
        if len(found.kept) < 2 and found.left_out:
            why = "; ".join(
                f"{t} {one or 'was named'}" for t, one in sorted(found.left_out.items())[:9]
            )
            raise InputError(
                f"Too few frames are left: frame {why}. A series needs two that show the scene."
            )
        return found

    def problems(self, stages: Sequence[SeriesStage]) -> list[SeriesProblem]:
        """Each stage's checked problem, on the frames that count."""
        series, kept, mask, period, found = self.series, self.kept, self.mask, self.period, []
        if self.left_out:
            time = time_axis(series, stages[-1], period)
            series = Series(tuple(series.frames[t] for t in kept), series.grid, time.stamps[kept])
            period = time.period
        own = [self.frame_masks[t] for t in kept] if self.frame_masks else []
        for stage in stages:
            features = None if self.features is None else self.features[kept]
            if not (stage is stages[-1] or takes_features(stage)):
                stage, features = replace(stage, find_features=False), None
            found.append(SeriesProblem(series, stage, mask, features, period, frame_masks=own))
            series, mask = found[-1].series, found[-1].mask
        return found


def checked(inputs: SeriesInputs, padding: bool) -> SeriesInputs:
    """With finite frames, and boolean masks on their grid. A good frame stands in for a bad one."""
    series, grid, own = inputs.series, inputs.series.grid, []
    inputs = inputs.without(blank_frames(series), "is blank")
    for t, mask in enumerate(inputs.frame_masks):
        if mask.grid.dim != grid.dim or not mask.grid.meets(grid):
            raise InputError(
                f"The mask of frame {t} ({mask.grid}) does not lie in that frame ({grid}). Give it "
                "the frames' origin, spacing and direction."
            )
        inside = mask_on(mask, grid) & (inputs.mask is None or mask_on(inputs.mask, grid))
        own.append(Image(inside, grid))
    inputs = inputs.without(
        [t for t, one in enumerate(own) if not one.array.any()], "has an empty mask"
    )
    first = series.frames[inputs.kept[0]]
    frames = tuple(first if t in inputs.left_out else one for t, one in enumerate(series.frames))
    series, region = usable(replace(series, frames=frames), inputs.mask, "series", padding)
    own = [Image(one.array & region.array, grid) for one in own] if region else own
    return replace(inputs, series=series, mask=region, frame_masks=own)


def _still_region(problem: SeriesProblem) -> Image | None:
    """It is not sought where the frames' own masks say what the specimen is."""
    asked = isinstance(problem.stage, LinearSeriesStage) and problem.stage.detects_still
    if not asked or problem.stage.idle or problem.frame_masks:
        return None

    def trial(frames: Series) -> MotionMaps | None:
        stage, monitor = replace(problem.stage, cyclic=False, find_features=False), Monitor()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RegistrationWarning)
            try:
                maps = solve_series(SeriesProblem(frames, stage), monitor)
            except (InputError, RegistrationError):  # too little is left to tell
                return None
        if monitor.halted:
            raise KeyboardInterrupt
        return maps

    return still_region(problem.series, problem.mask, trial)


class Solved(NamedTuple):
    maps: MotionMaps
    """Of all frames."""
    problem: SeriesProblem
    own: MotionMaps
    kept: list[int]
    """The last problem and its maps, which have only these of the frames."""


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


def _attempt(
    inputs: SeriesInputs, stages: Sequence[SeriesStage], monitor: Monitor, start: LinearStack | None
) -> tuple[SeriesProblem, MotionMaps, list[str]]:
    """The last problem and its maps, and what to warn of."""
    problems, said = inputs.problems(stages), []
    if still := _still_region(problems[0]):
        said.append(
            f"{still.array.mean():.0%} of the view stands still while the rest moves as one, as an "
            "aperture or burnt-in text does. It is left out (DetectStillRegions)."
        )
        rest = ~still.array & (inputs.mask is None or inputs.mask.array)
        problems = replace(inputs, mask=Image(rest, still.grid)).problems(stages)
    if start:
        problems[0].start_from(start.with_field(start.field[inputs.kept]))
    return problems[-1], solve_stages(problems, monitor), said


def _sentence(left_out: Mapping[int, str], reason: str) -> str:
    frames = sorted(t for t, one in left_out.items() if one == reason)
    named = f"Frame {frames[0]}" if len(frames) == 1 else f"Each of the frames {frames}"
    why = f" {reason}. It" if reason else ""
    return f"{named}{why} is left out, and gets the motion of its neighbours."


def solve_screened(
    inputs: SeriesInputs,
    stages: Sequence[SeriesStage],
    monitor: Monitor,
    start: LinearStack | None = None,
) -> Solved:
    """Run the stages; and once more, if the result shows that some frames are ruined."""
    inputs, notes = checked(inputs, any(stage.padding for stage in stages)), len(monitor.notes)
    last, maps, said = _attempt(inputs, stages, monitor, start)
    detects = stages[-1].detects_ruined and not (monitor.halted or stages[-1].idle)
    if detects and (ruined := ruined_frames(last, maps)):
        inputs = inputs.without([inputs.kept[t] for t in ruined], _RUINED)
        del monitor.notes[notes:]
        monitor.stage += 1
        last, maps, said = _attempt(inputs, stages, monitor, start)
    reasons = dict.fromkeys(inputs.left_out.values())
    said += [_sentence(inputs.left_out, reason) for reason in reasons if reason]
    monitor.notes += [*[_sentence(inputs.left_out, "") for one in reasons if not one], *said]
    for sentence in said:
        warn(sentence)
    stamps = time_axis(inputs.series, stages[-1], inputs.period).stamps
    whole = with_all_frames(maps, stamps, inputs.kept, last.basis is not None)
    if start and whole.splines:  # it is part of an earlier stage's result
        whole = replace(whole, linear=start)
    return Solved(whole, last, maps, inputs.kept)
