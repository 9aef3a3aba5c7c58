"""Structures as probability maps: one image, its channels, or a list or a dict of images."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.images.segmentation import Segment, Segmentation, chosen
from itk_regopt.io.images import image_on, with_channels
from itk_regopt.io.labels import Labels, as_labels, has_names
from itk_regopt.io.selection import Selection

_SLACK = 0.05  # by which interpolation may leave 0 to 1, and a sum of all classes miss 1


@dataclass(frozen=True, eq=False)
class Probabilities:
    """As much of a `Segmentation` as guidance needs."""

    grid: Grid
    segments: Sequence[Segment]
    maps: Mapping[int, np.ndarray]
    named: bool = False

    def mask(self, segment: Segment) -> np.ndarray:
        return self.maps[segment.number]


def _of_arrays(
    arrays: Sequence[np.ndarray], grid: Grid, names: Sequence[str] | None, name: str
) -> Probabilities:
    """Channels are numbered from 1, as labels are. A first one that is the background is 0."""
    arrays = [np.nan_to_num(one) for one in arrays]
    low, top = min(one.min() for one in arrays), float(max(one.max() for one in arrays))
    if top in (100, 255):
        arrays = [one / np.float32(top) for one in arrays]
    elif low < -_SLACK or top > 1 + _SLACK:
        raise InputError(
            f"The {name} have values from {low:g} to {top:g}. Give one image of whole numbers, or "
            "a probability from 0 to 1 for each structure."
        )
    if names is None and arrays[1:] and arrays[0].flat[0] > 0.5:
        whole = np.abs(sum(one.astype(np.float32) for one in arrays) - 1).max() < _SLACK
        arrays = arrays[1:] if whole else arrays
    maps = dict(enumerate(arrays, 1))
    segments = list(map(Segment, maps, names or [f"label {number}" for number in maps]))
    return Probabilities(grid, segments, maps, names is not None)


def as_structures(source: Any, grid: Grid, name: str) -> Segmentation | Probabilities:
    """Labels in any form of `as_labels`, or probability maps, for an image on `grid`."""
    if isinstance(source, list | tuple) and len(source) == 1:
        (source,) = source
    if isinstance(source, Mapping | list | tuple) and not isinstance(source, Labels):
        names = list(map(str, source)) if isinstance(source, Mapping) else None
        each = source.values() if isinstance(source, Mapping) else source
        images = [image_on(one, grid, name) for one in each]
        if not images or not all(one.grid.matches(images[0].grid) for one in images):
            raise InputError(f"The {name} need an image for each structure, all on one grid.")
        return _of_arrays([one.array for one in images], images[0].grid, names, name)
    if has_names(source):
        return as_labels(source, grid, name)
    if isinstance(source, np.ndarray) and source.shape[1:] == grid.shape:
        source = np.moveaxis(source, 0, -1)
    image = with_channels(source, name, grid)
    wanted = source.structures if isinstance(source, Selection) else ()
    array, own = image.array, image.grid
    if own.dim == grid.dim + 1 == array.ndim and own.dim > 3:
        size, axes = own.size[:-1], own.direction[:-1, :-1]
        arrays, own = list(array), Grid.of(size, own.spacing[:-1], own.origin[:-1], axes)
    else:
        arrays = list(np.moveaxis(array, -1, 0)) if array.ndim > own.dim else [array]
    if len(arrays) == 3 and all(np.array_equal(one, arrays[0]) for one in arrays):
        arrays = arrays[:1]  # grey, stored as colour
    if len(arrays) == 1 and (arrays[0].max() > 1 + _SLACK or not (arrays[0] % 1).any()):
        return Segmentation.of_image(Image(arrays[0], own)).only(wanted)
    found = _of_arrays(arrays, own, None, name)
    return Probabilities(own, chosen(found.segments, wanted), found.maps)
