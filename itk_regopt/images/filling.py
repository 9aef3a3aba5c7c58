"""Values for voxels that do not count, made from those that do.

Filters and interpolation reach across a mask's edge. What they find there must neither depend on
the excluded voxels nor look like an edge.
"""

from functools import cache

import numpy as np

from itk_regopt.images.filters import AxisFilter, apply_filters, gaussian, thinned_centers


@cache
def _doubling(length: int) -> AxisFilter:
    """Linear interpolation from every second position of an axis to all."""
    centers = thinned_centers(length, 2)
    places = np.interp(np.arange(length), centers, np.arange(len(centers)))
    below = np.floor(places)
    taps = np.minimum(np.c_[below, below + 1], len(centers) - 1).astype(np.int64)
    return AxisFilter(taps, np.c_[below + 1 - places, places - below].astype(np.float32))


def filtered_within(
    array: np.ndarray, inside: np.ndarray, filters: list[AxisFilter | None]
) -> np.ndarray:
    """Weighted means of the voxels inside a mask, continued smoothly where none is in reach."""
    mass = apply_filters(inside, filters)
    sums = apply_filters(np.multiply(array, inside, dtype=np.float32), filters)
    return filled(sums / np.maximum(mass, np.float32(1e-6)), mass > 1e-3)


def filled(array: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """The array inside a mask, and a smooth continuation of that outside."""
    if inside.all() or not inside.any():
        return array
    coarse = filtered_within(array, inside, [gaussian(n, 1.0, 2) for n in array.shape])
    for axis in reversed(range(array.ndim)):  # x first, while the array is small
        coarse = _doubling(array.shape[axis]).apply(coarse, axis)
    np.copyto(coarse, array, where=inside)
    return coarse
