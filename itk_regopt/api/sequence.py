"""Registering all frames of a series at once."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from itk_regopt.api.arguments import all_overrides, axes_keys, frame_points
from itk_regopt.api.model import MotionModel
from itk_regopt.errors import InputError, warn
from itk_regopt.images.geometry import Series
from itk_regopt.inputs import (
    LabelsSource,
    MapSource,
    Overrides,
    PointsSource,
    PyramidFilter,
    SeriesSource,
)
from itk_regopt.io.labels import frame_masks
from itk_regopt.io.pyramids import Pyramid
from itk_regopt.io.series import as_series
from itk_regopt.motion.screening import SeriesInputs, solve_screened
from itk_regopt.plan.progress import Callback
from itk_regopt.plan.quality import warn_of_doubts
from itk_regopt.plan.stages import SeriesStage, SplineSeriesStage
from itk_regopt.run.checks import series_quality
from itk_regopt.run.result import series_result
from itk_regopt.run.running import running
from itk_regopt.settings.parameter_file import ParameterMap
from itk_regopt.settings.planning import plan
from itk_regopt.settings.presets import FOR_SERIES


def plan_series(
    preset: MapSource,
    overrides: Overrides,
    dim: int,
    cyclic: bool,
    seed: int | None,
    pyramid: Pyramid | None = None,
) -> tuple[list[ParameterMap], list[SeriesStage]]:
    """The maps and the stages of presets for a series."""
    changes = {**overrides, "UseCyclicTransform": True} if cyclic else overrides
    planned = plan(preset, changes, dim, seed, pyramid)
    stages = [stage for _, stage in planned if isinstance(stage, SeriesStage)]
    if len(stages) < len(planned):
        raise InputError(
            'This preset is for two images. A series needs one such as "ascg-4d" or "rigid-series".'
        )
    same = [replace(stage, cyclic=stages[-1].cyclic) for stage in stages]
    return [parameters for parameters, _ in planned], same


def _warn_of_kept_knots(stage: SeriesStage, overrides: Overrides, frames: int) -> None:
    asked = {"FinalGridSpacingInFrames", "MinimumNumberOfTimeKnots"} & overrides.keys()
    if asked != {"FinalGridSpacingInFrames"} or not isinstance(stage, SplineSeriesStage):
        return
    kept = min(stage.fewest_knots, frames)
    if round(frames / (stage.frames_per_knot or 1)) < kept:
        warn(
            f"FinalGridSpacingInFrames is overruled: these {frames} frames keep {kept} knots "
            "in time. Lower MinimumNumberOfTimeKnots too.",
            stacklevel=4,
        )


def _named_frames(frames: Iterable[int], count: int) -> list[int]:
    named = list(frames) if np.iterable(frames) else [frames]
    if not all(one in range(count) for one in named):
        raise InputError(f"leave_out is {frames!r}. Give frame numbers from 0 to {count - 1}.")
    return list(map(int, named))


def series_inputs(
    series: Series,
    preset: MapSource,
    overrides: Overrides,
    *,
    cyclic: bool,
    mask: LabelsSource | Sequence[LabelsSource] | None,
    times: ArrayLike | None,
    period: float | None,
    features: Literal["sift"] | Iterable[PointsSource] | None,
    seed: int | None = None,
    pyramid: Pyramid | None = None,
) -> tuple[list[ParameterMap], list[SeriesStage], SeriesInputs]:
    """The maps, their stages and the inputs, for the arguments of `register_sequence`."""
    if times is not None:
        series = replace(series, times=np.asarray(times, float))
    if isinstance(features, str):
        if features != "sift":
            raise InputError(f'features is {features!r}. Give "sift", or points for each frame.')
        overrides, features = {**overrides, "FindFeatures": True}, None
    known = None if features is None else frame_points(features, series)
    parameters, stages = plan_series(preset, overrides, series.grid.dim, cyclic, seed, pyramid)
    _warn_of_kept_knots(stages[-1], overrides, len(series))
    masks = [] if mask is None else frame_masks(mask, series)
    shared, own = (masks[0], []) if len(masks) == 1 else (None, masks)
    return parameters, stages, SeriesInputs(series, shared, own, known, period)


def register_sequence(
    frames: SeriesSource,
    preset: MapSource = FOR_SERIES,
    *,
    cyclic: bool = False,
    mask: LabelsSource | Sequence[LabelsSource] | None = None,
    leave_out: Iterable[int] = (),
    axes: str | None = None,
    times: ArrayLike | None = None,
    period: float | None = None,
    features: Literal["sift"] | Iterable[PointsSource] | None = None,
    optimizer: str | None = None,
    overrides: Overrides | None = None,
    pyramid: PyramidFilter | None = None,
    seed: int | None = None,
    threads: int | None = None,
    callback: Callback | None = None,
    progress: bool = True,
) -> MotionModel:
    """Find the motion model of a 2D+t or 3D+t series.

    Args:
        frames: A list of images in the order of time, one image with a time axis, a folder of
            images or DICOM files, or what `read_series` returns.
        preset: A preset's name, a parameter file or a parameter map; by default "ascg-4d". In a
            list of them, each starts from the one before, and all but the last are linear, as
            "rigid-series" is.
        cyclic: Whether the last frame is followed by the first, as in breathing or a heartbeat.
        mask: An image or structures. Only its non-zero voxels count, so let it cover the structure
            in all frames. Or a mask for each frame: a list, or an image with a time axis.
        leave_out: Frames that are known to be bad. They get the motion of their neighbours, as
            blank and ruined ones do.
        axes: The only axes along which points move: letters of "xyz" for LPS, or of "ijk" for the
            frames' own.
        times: The frames' time stamps, in any unit; by default the file's, or else even ones.
        period: The length of a cycle in that unit; by default one usual step past the last frame.
        features: "sift" to find features, or known ones: (N, dim) LPS points in mm for each frame,
            matched by row. They pull on the model, so do not judge the model by them.
        optimizer: A name such as "lbfgs"; short for an override of `Optimizer`.
        overrides: Keys that replace the preset's.
        pyramid: An ITK pyramid filter. The levels are then the images that it gives.
        seed: Seeds the random samples, in place of the preset's `RandomSeed`.
        threads: By default, ITK's global number. The result does not depend on it.
        callback: Gets a `Progress` after each iteration, and cancels the run by returning True.
        progress: Whether a long run reports on standard error.

    Returns:
        The motion between any two times. After a cancel or Ctrl-C, `finished` is false.

    Raises:
        InputError: An input or a setting cannot be used. The message names the remedy.
        RegistrationError: The run began and could not go on, as when the overlap is lost.
    """
    series = as_series(frames)
    levels = None if pyramid is None else Pyramid.of(pyramid, series.grid.dim)
    changes = all_overrides(overrides, optimizer, levels, axes_keys(axes, series.grid.dim))
    with running(threads, callback, progress) as monitor:
        parameters, stages, inputs = series_inputs(
            series,
            preset,
            changes,
            cyclic=cyclic,
            mask=mask,
            times=times,
            period=period,
            features=features,
            seed=seed,
            pyramid=levels,
        )
        inputs = inputs.without(_named_frames(leave_out, len(series)), "")
        solved = solve_screened(inputs, stages, monitor)
        quality = series_quality(solved, monitor)
    warn_of_doubts(quality)
    return MotionModel(
        series_result(solved.maps, monitor, parameters, quality)._replace(marks=series.marks())
    )
