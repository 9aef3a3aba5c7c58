"""Registering all frames of a series at once."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from itk_regopt.api.arguments import all_overrides, frame_points
from itk_regopt.api.model import MotionModel
from itk_regopt.errors import InputError, RegistrationWarning
from itk_regopt.images.geometry import Series
from itk_regopt.inputs import (
    ImageSource,
    MapSource,
    Overrides,
    PointsSource,
    PyramidFilter,
    SeriesSource,
)
from itk_regopt.io.images import placed
from itk_regopt.io.pyramids import Pyramid
from itk_regopt.io.series import as_series
from itk_regopt.motion.problem import SeriesProblem
from itk_regopt.motion.solver import solve_series
from itk_regopt.plan.progress import Callback
from itk_regopt.plan.quality import warn_of_doubts
from itk_regopt.plan.stages import SeriesStage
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
) -> tuple[ParameterMap, SeriesStage]:
    """The one stage of a preset for a series."""
    changes = {**overrides, "UseCyclicTransform": True} if cyclic else overrides
    first, *others = plan(preset, changes, dim, seed, pyramid)
    if others or not isinstance(first.stage, SeriesStage):
        raise InputError('This preset is for two images. A series needs one such as "ascg-4d".')
    return first.parameters, first.stage


def series_problem(
    series: Series,
    preset: MapSource,
    overrides: Overrides,
    *,
    cyclic: bool,
    mask: ImageSource | None,
    times: ArrayLike | None,
    period: float | None,
    features: Literal["sift"] | Iterable[PointsSource] | None,
    seed: int | None = None,
    pyramid: Pyramid | None = None,
) -> tuple[ParameterMap, SeriesProblem]:
    """The settings and the checked problem for the arguments of `register_sequence`."""
    if times is not None:
        series = replace(series, times=np.asarray(times, float))
    if isinstance(features, str):
        if features != "sift":
            raise InputError(f'features is {features!r}. Give "sift", or points for each frame.')
        overrides, features = {**overrides, "FindFeatures": True}, None
    known = None if features is None else frame_points(features, series)
    parameters, stage = plan_series(preset, overrides, series.grid.dim, cyclic, seed, pyramid)
    asked = {"FinalGridSpacingInFrames", "MinimumNumberOfTimeKnots"} & overrides.keys()
    kept = min(stage.fewest_knots, len(series))
    if (
        asked == {"FinalGridSpacingInFrames"}
        and round(len(series) / (stage.frames_per_knot or 1)) < kept
    ):
        warnings.warn(
            f"FinalGridSpacingInFrames is overruled: these {len(series)} frames keep {kept} knots "
            "in time. Lower MinimumNumberOfTimeKnots too.",
            RegistrationWarning,
            stacklevel=3,
        )
    region = None if mask is None else placed(mask, series.grid, "mask")
    return parameters, SeriesProblem(series, stage, region, known, period)


def register_sequence(
    frames: SeriesSource,
    preset: MapSource = FOR_SERIES,
    *,
    cyclic: bool = False,
    mask: ImageSource | None = None,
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
    """Find the symmetric motion model of a 2D+t or 3D+t series.

    Args:
        frames: A list of images in the order of time, one image with a time axis, or a folder.
        preset: A preset's name, a parameter file or a parameter map.
        cyclic: Whether the last frame is followed by the first, as in breathing or a heartbeat.
        mask: Only its non-zero voxels count. Let it cover the structure in all frames.
        times: The frames' time stamps, in any unit; by default the file's, or else even ones.
        period: The length of a cycle in that unit; by default one usual step past the last frame.
        features: "sift" to find features, or known ones: (N, dim) points for each frame, matched
            by row. They pull on the model, so do not judge the model by them.
        optimizer, overrides, pyramid, seed, threads, callback, progress: As for `register`.
    """
    series = as_series(frames)
    levels = None if pyramid is None else Pyramid.of(pyramid, series.grid.dim)
    changes = all_overrides(overrides, optimizer, levels)
    with running(threads, callback, progress) as monitor:
        parameters, problem = series_problem(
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
        maps = solve_series(problem, monitor)
        quality = series_quality(problem, maps, monitor)
    warn_of_doubts(quality)
    return MotionModel(series_result(maps, monitor, parameters, quality))
