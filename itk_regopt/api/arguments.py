"""From the forms in which users give images, points and settings to those of the engine."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np

from itk_regopt.errors import InputError, warn
from itk_regopt.images.geometry import Image, Series
from itk_regopt.inputs import ImageSource, Overrides
from itk_regopt.io.channels import channels_of, grey_values
from itk_regopt.io.image_files import Voxels
from itk_regopt.io.images import as_image, load_voxels, read_together
from itk_regopt.io.labels import as_mask, has_names
from itk_regopt.io.points import checked_points, matched_points
from itk_regopt.io.pyramids import Pyramid
from itk_regopt.io.selection import Selection
from itk_regopt.pair.inputs import Pair
from itk_regopt.settings.guidance_keys import AXES, OF_IMAGE

_NAMES = "fixed image", "moving image"


def _pyramid_keys(pyramid: Pyramid) -> dict[str, Any]:
    kind = "Recursive" if pyramid.recursive else "Generic"
    return {
        "NumberOfResolutions": len(pyramid.schedule),
        "FixedImagePyramid": f"Fixed{kind}ImagePyramid",
        "MovingImagePyramid": f"Moving{kind}ImagePyramid",
        "ImagePyramidSchedule": [factor for row in pyramid.schedule for factor in row],
    }


def axes_keys(axes: str | None, dim: int) -> dict[str, Any]:
    """elastix's keys for motion along the axes that some letters name."""
    if axes is None:
        return {}
    letters = set(str(axes).lower())
    for names in ("xyz"[:dim], "ijk"[:dim]):
        if letters and letters <= set(names):
            keys: dict[str, Any] = {AXES: [int(name in letters) for name in names]}
            return keys | ({OF_IMAGE: True} if names[0] == "i" and letters != set(names) else {})
    raise InputError(
        f"axes is {axes!r}. Give letters of '{'xyz'[:dim]}' for the patient's axes, or of "
        f"'{'ijk'[:dim]}' for the moving image's own, as in 'j'."
    )


def all_overrides(
    overrides: Overrides | None,
    optimizer: str | None,
    pyramid: Pyramid | None = None,
    axes: Overrides | None = None,
) -> dict[str, Any]:
    """The overrides, with those that the arguments `optimizer`, `pyramid` and `axes` stand for."""
    implied = ({} if pyramid is None else _pyramid_keys(pyramid)) | dict(axes or {})
    if optimizer is not None:
        implied["Optimizer"] = optimizer
    if twice := sorted(implied.keys() & (overrides or {}).keys()):
        raise InputError(f"An argument and an override both set {', '.join(twice)}. Keep one.")
    return {**(overrides or {}), **implied}


def _warn_of_bare_array(given: Sequence[Any], images: Sequence[Image]) -> None:
    for name, source, other in zip(_NAMES, given, images[::-1], strict=True):
        if isinstance(source, np.ndarray) and not other.grid.bare:
            warn(
                f"The {name} is an array, so it has a spacing of 1 and its origin at 0, unlike "
                f"the other ({other.grid}). Give both as ITK images or files.",
                stacklevel=5,
            )


def load_pair(
    fixed: ImageSource,
    moving: ImageSource,
    masks: tuple[Any, Any] = (None, None),
    points: tuple[Any, Any] = (None, None),
) -> Pair:
    """Images, masks and points from whatever form users give them in."""
    images = as_image(fixed, _NAMES[0]), as_image(moving, _NAMES[1])
    _warn_of_bare_array((fixed, moving), images)
    fixed_mask, moving_mask = (
        None if mask is None else as_mask(mask, image.grid, f"{name} mask")
        for mask, image, name in zip(masks, images, ("fixed", "moving"), strict=True)
    )
    if (points[0] is None) != (points[1] is None):
        raise InputError("Points are given for one image only. Give them for both, matched by row.")
    if points[0] is None:
        return Pair(*images, fixed_mask, moving_mask)
    a, b = (checked_points(one, images[0].grid.dim) for one in matched_points(points, images))
    if not len(a):
        raise InputError("The point sets hold no pair of points. Give them matched by row.")
    return Pair(*images, fixed_mask, moving_mask, (a, b))


def as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [] if given is None else [given]


def _load_lists(load: Callable[..., Pair], given: Sequence[Any], points: tuple[Any, Any]) -> Pair:
    """From lists of fixed and moving images and masks. A single one serves all."""
    lists = [as_list(one) for one in given]
    count = max(map(len, lists))
    if not (lists[0] and lists[1]) or any(len(one) not in (0, 1, count) for one in lists):
        raise InputError(
            "There are {} fixed and {} moving images, and {} and {} masks. ".format(
                *map(len, lists)
            )
            + "Give equally many of each, or one for all."
        )
    rows = zip(
        *((one or [None]) * (count if len(one) < count else 1) for one in lists), strict=True
    )
    pairs = [load(fixed, moving, masks, points) for fixed, moving, *masks in rows]
    return replace(pairs[0], channels=tuple(pairs)) if pairs[1:] else pairs[0]


def _channels(voxels: Voxels, name: str) -> list[Image]:
    return [as_image(replace(voxels, array=one), name) for one in channels_of(voxels, name)]


def _has_structure(image: Image) -> bool:
    """Whether neighbours are alike. Noise alone would only pull towards half-voxel shifts."""
    values = image.array.astype(np.float32)
    steps = (np.nanvar(np.diff(values, axis=k)) for k, n in enumerate(values.shape) if n > 1)
    return bool(min(steps, default=0) < 1.8 * np.nanvar(values))


def _blend(channels: Sequence[Image]) -> Image:
    """One image that shows all channels, each on the scale of the first."""
    arrays = [one.array.astype(np.float32) for one in channels]
    spreads = [
        float(np.nanstd(array.ravel()[:: 1 + array.size // 100_000])) or 1 for array in arrays
    ]
    shares = (np.float32(spreads[0] / spread / len(arrays)) for spread in spreads)
    return Image(np.sum(list(map(np.multiply, arrays, shares)), axis=0), channels[0].grid)


def _load_vectors(fixed: Any, moving: Any, masks: tuple[Any, Any], points: tuple[Any, Any]) -> Pair:
    """As `load_pair`, but images with equally many channels are compared channel by channel."""
    images = read_together(load_voxels, (fixed, moving), _NAMES)
    sides = list(map(_channels, images, _NAMES))
    _warn_of_bare_array((fixed, moving), (sides[0][0], sides[1][0]))
    if len(sides[0]) != len(sides[1]) or len(sides[0]) == 1:
        return load_pair(
            as_image(images[0], _NAMES[0]), as_image(images[1], _NAMES[1]), masks, points
        )
    kept = [two for two in zip(*sides, strict=True) if all(map(_has_structure, two))]
    if 0 < len(kept) < len(sides[0]):
        warn(
            f"{len(sides[0]) - len(kept)} of the channels are constant or noise, and are left out.",
            stacklevel=5,
        )
    kept = kept or list(zip(*sides, strict=True))
    a, b = (_blend(side) for side in zip(*kept, strict=True))
    pair = load_pair(a, b, masks, points)
    return replace(pair, channels=tuple(replace(pair, fixed=f, moving=m) for f, m in kept))


def load_channels(images: Sequence[Any], masks: Sequence[Any], points: tuple[Any, Any]) -> Pair:
    """As `load_pair`, but each side may be a list of images, or one image with channels."""
    sides = [as_list(one) for one in images]
    if all(len(one) == 1 for one in sides) and any(len(as_list(one)) > 1 for one in masks):
        voxels = read_together(load_voxels, [one[0] for one in sides], _NAMES)
        images = list(map(_channels, voxels, _NAMES))  # each has a mask of its own
    several = any(len(as_list(one)) > 1 for one in (*images, *masks))
    return _load_lists(load_pair if several else _load_vectors, (*images, *masks), points)


def _load_4d(source: Any, name: str) -> Any:
    """A 3D+t image as one image of four axes, as elastix takes it; any other as it is."""
    if source is None or has_names(source) or isinstance(source, Selection):
        return source
    if isinstance(source, np.ndarray) and source.ndim < 4:
        return source
    voxels = load_voxels(source, name)
    if voxels.dim < 4 or len(voxels.array) == 1:
        return source if isinstance(source, np.ndarray) else as_image(voxels, name)
    return Image(grey_values(voxels, name), voxels.grid(4))


def _load_4d_pair(fixed: Any, moving: Any, masks: Sequence[Any], points: tuple[Any, Any]) -> Pair:
    names = *_NAMES, "fixed mask", "moving mask"
    fixed, moving, *regions = read_together(_load_4d, (fixed, moving, *masks), names)
    return load_pair(fixed, moving, (regions[0], regions[1]), points)


def load_inputs(images: Sequence[Any], masks: Sequence[Any], points: tuple[Any, Any]) -> Pair:
    """As elastix takes them: lists of images, which may be 3D+t. Colour counts as grey."""
    return _load_lists(_load_4d_pair, (*images, *masks), points)


def frame_points(sources: Any, series: Series) -> np.ndarray:
    """(frames, N, dim) points from one array or file for each frame."""
    sets = [
        checked_points(one, series.grid.dim) for one in matched_points(sources, repeat(series.grid))
    ]
    counts = [len(points) for points in sets]
    if len(sets) != len(series) or not counts[0]:
        raise InputError(
            f"The {len(series)} frames have point sets of the sizes {counts}. Give one set for "
            "each frame, matched by row."
        )
    return np.array(sets)
