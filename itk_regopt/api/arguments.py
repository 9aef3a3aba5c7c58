"""From the forms in which users give images, points and settings to those of the engine."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Image, Series
from itk_regopt.inputs import (
    ImageSource,
    Overrides,
)
from itk_regopt.io.images import as_image, grey_values, load_voxels, placed
from itk_regopt.io.points import as_points, checked_points
from itk_regopt.io.pyramids import Pyramid
from itk_regopt.pair.inputs import Pair


def _pyramid_keys(pyramid: Pyramid) -> dict[str, Any]:
    kind = "Recursive" if pyramid.recursive else "Generic"
    return {
        "NumberOfResolutions": len(pyramid.schedule),
        "FixedImagePyramid": f"Fixed{kind}ImagePyramid",
        "MovingImagePyramid": f"Moving{kind}ImagePyramid",
        "ImagePyramidSchedule": [factor for row in pyramid.schedule for factor in row],
    }


def all_overrides(
    overrides: Overrides | None, optimizer: str | None, pyramid: Pyramid | None = None
) -> dict[str, Any]:
    """The overrides, with those that the `optimizer` and `pyramid` arguments stand for."""
    implied = {} if pyramid is None else _pyramid_keys(pyramid)
    if optimizer is not None:
        implied["Optimizer"] = optimizer
    if twice := sorted(implied.keys() & (overrides or {}).keys()):
        raise InputError(f"An argument and an override both set {', '.join(twice)}. Keep one.")
    return {**(overrides or {}), **implied}


def load_pair(
    fixed: ImageSource,
    moving: ImageSource,
    masks: tuple[Any, Any] = (None, None),
    points: tuple[Any, Any] = (None, None),
) -> Pair:
    """Images, masks and points from whatever form users give them in."""
    images = as_image(fixed, "fixed image"), as_image(moving, "moving image")
    fixed_mask, moving_mask = (
        None if mask is None else placed(mask, image.grid, f"{name} mask")
        for mask, image, name in zip(masks, images, ("fixed", "moving"), strict=True)
    )
    if (points[0] is None) != (points[1] is None):
        raise InputError("Points are given for one image only. Give them for both, matched by row.")
    if points[0] is None:
        return Pair(*images, fixed_mask, moving_mask)
    a, b = (
        checked_points(as_points(p, image), image.grid.dim)
        for p, image in zip(points, images, strict=True)
    )
    if not len(a) == len(b) > 0:
        raise InputError(
            f"The point sets hold {len(a)} and {len(b)} points. Give them matched by row."
        )
    return Pair(*images, fixed_mask, moving_mask, (a, b))


def _whole(source: Any, name: str) -> Any:
    """A 3D+t image as one image of four axes, as elastix takes it; any other as it is."""
    if source is None or (isinstance(source, str | os.PathLike) and os.path.isdir(source)):
        return source
    voxels = load_voxels(source, name)
    if voxels.dim < 4 or len(voxels.array) == 1:
        in_file = isinstance(source, str | os.PathLike) and voxels.dim < 4
        return Image(grey_values(voxels, name), voxels.grid(voxels.dim)) if in_file else source
    return Image(grey_values(voxels, name), voxels.grid(4))


def load_inputs(images: Sequence[Any], masks: Sequence[Any], points: tuple[Any, Any]) -> Pair:
    """As `load_pair`, but the images may be 3D+t."""
    names = "fixed image", "moving image", "fixed mask", "moving mask"
    fixed, moving, *regions = map(_whole, (*images, *masks), names)
    return load_pair(as_image(fixed, names[0]), moving, (regions[0], regions[1]), points)


def frame_points(sources: Any, series: Series) -> np.ndarray:
    """(frames, N, dim) points from one array or file for each frame."""
    sets = [checked_points(as_points(one, series.grid), series.grid.dim) for one in sources]
    counts = [len(points) for points in sets]
    if len(sets) != len(series) or len(set(counts)) != 1 or not counts[0]:
        raise InputError(
            f"The {len(series)} frames have point sets of the sizes {counts}. Give one set for "
            "each frame, matched by row."
        )
    return np.array(sets)
