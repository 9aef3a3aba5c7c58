"""Registering two images."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from itk_regopt.api.arguments import all_overrides, axes_keys, load_channels
from itk_regopt.api.guidance import with_guidance
from itk_regopt.elastix.starts import InitialTransform, TransformFile, initial_from_maps
from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Grid
from itk_regopt.inputs import (
    ImageSource,
    LabelsSource,
    MapSource,
    MetricFunction,
    Overrides,
    PointsSource,
    PyramidFilter,
    TransformSource,
)
from itk_regopt.io.pyramids import Pyramid
from itk_regopt.io.simple_transforms import from_simple_transform
from itk_regopt.io.transforms import from_itk_transform
from itk_regopt.plan.progress import Callback
from itk_regopt.plan.quality import warn_of_doubts
from itk_regopt.run.chain import StageLoop
from itk_regopt.run.result import RegistrationResult, pair_result
from itk_regopt.run.running import running, threads_of
from itk_regopt.run.saved_transforms import transform_file
from itk_regopt.settings.planning import routes, warn_of
from itk_regopt.settings.presets import FOR_PAIRS, listed, load
from itk_regopt.settings.reader import Settings
from itk_regopt.settings.routing import Route, Setup
from itk_regopt.settings.translate import is_for_series
from itk_regopt.transforms.base import Transform


def as_initial(source: Any, grid: Grid | None = None) -> InitialTransform:
    """The initial chain, from a result, a file, an ITK transform or elastix's transform maps.

    The fixed image's `grid` stands in where such maps do not tell theirs.
    """
    if source is None:
        return InitialTransform()
    if isinstance(source, RegistrationResult):
        return InitialTransform(source._map, source._links)
    if isinstance(source, Transform):
        return InitialTransform.of(source)
    if isinstance(source, str | os.PathLike):
        path = transform_file(Path(source)) if os.path.isdir(source) else Path(source)
        return TransformFile.read(path).start(grid)
    if hasattr(source, "GetTransformEnum"):
        return InitialTransform.of(from_simple_transform(source))
    if hasattr(source, "GetInputSpaceDimension"):
        return InitialTransform.of(from_itk_transform(source))
    if not (hasattr(source, "GetNumberOfParameterMaps") and source.GetNumberOfParameterMaps()):
        raise InputError(
            f"This {type(source).__name__} holds no initial transform. Give a transform of ITK or "
            "SimpleITK, a transform file, an earlier result, or the itk.ParameterObject that "
            "elastix returned."
        )
    return initial_from_maps([load(one) for one in listed(source)], grid)


def refuse_series(found: Sequence[Route]) -> None:
    if any(is_for_series(Settings(one.parameters)) for one in found):
        raise InputError(
            "This preset is for a series. Use register_sequence, or `itk-regopt motion`."
        )


def register(
    fixed: ImageSource | Sequence[ImageSource],
    moving: ImageSource | Sequence[ImageSource],
    preset: MapSource = FOR_PAIRS,
    *,
    fixed_mask: LabelsSource | Sequence[LabelsSource] | None = None,
    moving_mask: LabelsSource | Sequence[LabelsSource] | None = None,
    optimizer: str | None = None,
    metric: MetricFunction | None = None,
    overrides: Overrides | None = None,
    pyramid: PyramidFilter | None = None,
    initial_transform: TransformSource | None = None,
    fixed_points: PointsSource | None = None,
    moving_points: PointsSource | None = None,
    fixed_labels: LabelsSource | Sequence[ImageSource] | None = None,
    moving_labels: LabelsSource | Sequence[ImageSource] | None = None,
    fixed_rigid_mask: LabelsSource | None = None,
    moving_rigid_mask: LabelsSource | None = None,
    axes: str | None = None,
    seed: int | None = None,
    threads: int | None = None,
    callback: Callback | None = None,
    progress: bool = True,
) -> RegistrationResult:
    """Find the map from the fixed image's points to the moving image's.

    Args:
        fixed: A 2D or 3D image: a file, a DICOM folder, an `itk.Image`, a SimpleITK image or a [z,
            y, x] array. Lists of images, or images with channels, are compared pair by pair: by the
            one similarity of a preset, or each by its own entry of `Metric`.
        moving: The image to align with it, in any of those forms.
        preset: A preset's name, a parameter file, a parameter map, or a list of them to run in
            turn; by default "ascg-bspline". A map that needs what the engine lacks runs in stock
            elastix.
        fixed_mask: An image or structures, on any grid. Only its non-zero voxels count. A list
            has one for each channel.
        moving_mask: The same for the moving image.
        optimizer: A name such as "lbfgs"; short for an override of `Optimizer`.
        metric: Your own similarity, in place of each stage's: `metric(fixed, moving)` gets two
            arrays of sampled intensities, and returns the value to minimize and its derivative by
            each moving intensity.
        overrides: Keys that replace the preset's, such as `{"MaximumNumberOfIterations": 500}`.
        pyramid: An ITK pyramid filter. The levels are then the images that it gives.
        initial_transform: A transform of ITK or SimpleITK, its file, an elastix
            TransformParameters file, or an earlier result. The result includes it.
        fixed_points: (N, dim) LPS points in mm, or their file. They make a preset's start, and
            serve `CorrespondingPointsEuclideanDistanceMetric`. With the override
            `{"UseIntensities": False}`, they and any labels alone give the map.
        moving_points: Their partners, matched by row.
        fixed_labels: Structures that pull their partners onto them: labels in any form, or
            probability maps as channels, a list or a dict of images. Do not judge the map by them.
        moving_labels: Their partners: by name if both have names, and else by number.
        fixed_rigid_mask: An image or structures, such as bones, that may move and turn, but not
            stretch or bend. An affine stage becomes rigid.
        moving_rigid_mask: The same, drawn on the moving image. One of the two is enough.
        axes: The only axes along which points move: letters of "xyz" for LPS, or of "ijk" for the
            moving image's own. "j" is the usual direction of an echo-planar image's distortion.
        seed: Seeds the random samples, in place of the preset's `RandomSeed`.
        threads: By default, ITK's global number. The result does not depend on it.
        callback: Gets a `Progress` after each iteration, and cancels the run by returning True.
        progress: Whether a long run reports on standard error.

    Returns:
        The map, with the record of the run. After a cancel or Ctrl-C, `finished` is false.

    Raises:
        InputError: An input or a setting cannot be used. The message names the remedy.
        RegistrationError: The run began and could not go on, as when the overlap is lost.
    """
    pair = load_channels((fixed, moving), (fixed_mask, moving_mask), (fixed_points, moving_points))
    with threads_of(threads):
        pair = with_guidance(
            pair, (fixed_labels, moving_labels), (fixed_rigid_mask, moving_rigid_mask)
        )
    dim = pair.fixed.grid.dim
    levels = None if pyramid is None else Pyramid.of(pyramid, dim)
    if not (metric is None or callable(metric)):
        raise InputError(
            f"metric is {metric!r}. Give a function of two arrays of intensities; a built-in "
            'similarity is chosen by a preset, or by overrides={"Metric": ...}.'
        )
    start = as_initial(initial_transform, pair.fixed.grid)
    setup = Setup(
        dim,
        chained=bool(start.links),
        pyramid=levels,
        function=metric,
        saved="transform",
        channels=len(pair.channels) or 1,
        given=pair.given,
    )
    changes = all_overrides(overrides, optimizer, levels, axes_keys(axes, dim))
    found = routes(preset, changes, setup, seed)
    refuse_series(found)
    warn_of(found)
    with running(threads, callback, progress) as monitor:
        loop = StageLoop(pair, found, start, threads)
        *_, last = loop.steps(monitor)
        quality = loop.quality(last, monitor)
    warn_of_doubts(quality)
    return pair_result(loop, last, monitor, quality)
