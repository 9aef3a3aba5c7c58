"""Registering all frames of a series at once."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from itk_regopt.api.arguments import all_overrides, frame_points
from itk_regopt.api.model import MotionModel
from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Series
from itk_regopt.io.images import placed
from itk_regopt.io.motion_file import StoredModel
from itk_regopt.io.pyramids import Pyramid
from itk_regopt.io.series import as_series
from itk_regopt.motion.problem import SeriesProblem
from itk_regopt.motion.solver import solve_series
from itk_regopt.plan.progress import Callback
from itk_regopt.run.running import running
from itk_regopt.settings.parameter_file import ParameterMap
from itk_regopt.settings.planning import Planned, plan
from itk_regopt.settings.presets import FOR_SERIES, Preset


def plan_series(
    preset: Preset | Sequence[Preset],
    overrides: Mapping[str, Any],
    dim: int,
    cyclic: bool,
    seed: int | None,
    pyramid: Pyramid | None = None,
) -> Planned:
    """The one stage of a preset for a series."""
    changes = {**overrides, "UseCyclicTransform": True} if cyclic else overrides
    first, *others = plan(preset, changes, dim, seed, pyramid)
    if others or first.stage.motion is None:
        raise InputError('This preset is for two images. A series needs one such as "ascg-4d".')
    return first


def series_problem(
    series: Series,
    preset: Preset,
    overrides: Mapping[str, Any],
    *,
    cyclic: bool,
    mask: Any,
    times: ArrayLike | None,
    period: float | None,
    features: Any,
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
    region = None if mask is None else placed(mask, series.grid, "mask")
    return parameters, SeriesProblem(series, stage, region, known, period)


def register_sequence(
    frames: Any,
    preset: Preset = FOR_SERIES,
    *,
    cyclic: bool = False,
    mask: Any = None,
    times: ArrayLike | None = None,
    period: float | None = None,
    features: Any = None,
    optimizer: str | None = None,
    overrides: Mapping[str, Any] | None = None,
    pyramid: Any = None,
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
    return MotionModel(
        StoredModel(maps, monitor.history, monitor.stop_reason, not monitor.halted, parameters)
    )
