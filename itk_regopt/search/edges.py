"""The orientation of an image's edges, at a few coarse scales.

An edge's orientation does not depend on contrast, shading or brightness. It is held as the tensor
n nᵀ of the softly normalized gradient n, less its mean over the surroundings. So flat regions and
noise count for little, and unrelated images have a product of zero on average.

Everything here is 3D: a 2D image is a volume of one slice.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from itk_regopt.images.filters import AxisFilter, apply_filters, gaussian
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.images.masks import plateaus
from itk_regopt.images.normalizing import subsample

ENTRIES = np.array([(0, 0), (1, 1), (0, 1), (2, 2), (0, 2), (1, 2)])
"""The entries of a tensor that are kept. Those of a 2D image come first."""
GAINS = np.where(ENTRIES[:, 0] == ENTRIES[:, 1], 1, np.sqrt(2))
"""With these, the product of two tensors is that of their kept entries."""

_BLUR = 0.45  # in cells, against aliasing
_SURROUNDINGS = 6.0  # cells over which the tensors' mean is removed: a common direction is no match
_OUTLIERS = 1.0  # percent of the voxels are clipped at each end, or their edges would win
_SOFTNESS = 0.5  # a squared gradient of this many times the median counts half
_OUTLINE = 0.1  # the weight of an edge beside padding: it counts if there is no other
_THUMBNAIL = 64  # voxels along each axis, on which the foreground is found

_Box = Sequence[slice]


def _part(image: Image, box: _Box) -> Image:
    array, grid = image.array[tuple(box)], image.grid
    first, strides = np.transpose([(s.start or 0, s.step or 1) for s in box[::-1]])
    spacing = grid.spacing * strides
    return Image(array, Grid.of(array.shape[::-1], spacing, grid.physical(first), grid.direction))


def foreground(image: Image, mask: Image | None) -> tuple[Image, np.ndarray | None]:
    """The image within the box around its mask, or without a constant border; and the mask."""
    array = image.array
    strides = 1 + np.array(array.shape) // _THUMBNAIL * (mask is None)
    thumbnail = array[tuple(slice(None, None, stride) for stride in strides)]
    marked, box = thumbnail != array.flat[0] if mask is None else mask.array, []
    for axis, stride in enumerate(strides):
        hits = np.flatnonzero(marked.any(axis=tuple(k for k in range(array.ndim) if k != axis)))
        first, last = hits[[0, -1]] if len(hits) else (0, array.shape[axis])
        margin = 3 * (mask is None)  # so that an outline keeps its other side
        box.append(slice(max(first - margin, 0) * stride, (last + margin) * stride + 1))
    return _part(image, box), None if mask is None else mask.array[tuple(box)]


def thinned(
    image: Image, inside: np.ndarray | None, cell: float
) -> tuple[Image, np.ndarray | None]:
    """Every few voxels of an image and its mask: at least two along each side of a cell."""
    sizes = np.array(image.grid.size)
    strides = np.maximum(np.minimum(cell / 2 // image.grid.spacing, sizes // 2), 1).astype(int)
    box = tuple(slice((n - 1) % s // 2, None, s) for n, s in zip(sizes, strides, strict=True))[::-1]
    part = _part(image, box)
    return Image(np.ascontiguousarray(part.array), part.grid), None if inside is None else inside[
        box
    ]


def _without_outliers(array: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Float32 values from 0 to 1."""
    low, high = np.percentile(subsample(array, counted).astype(float), [_OUTLIERS, 100 - _OUTLIERS])
    if low == high:
        low, high = float(array.min()), float(array.max())
    values = np.subtract(array, low, dtype=np.result_type(array, np.float32))
    values *= 1 / ((high - low) or 1)
    return np.clip(values, 0, 1, out=values).astype(np.float32, copy=False)


@lru_cache(maxsize=64)
def _averaging(before: int, after: int, sigma: float) -> AxisFilter:
    """Gaussian means, from so many cells of an axis to so many others that cover the same."""
    centers = (np.arange(after)[:, None] + 0.5) * before / after - 0.5
    reach = np.ceil(2.5 * sigma)
    taps = np.rint(centers) + np.arange(-reach, reach + 1)
    gains = np.exp(-0.5 * ((taps - centers) / sigma) ** 2) * (taps >= 0) * (taps < before)
    gains /= gains.sum(axis=1, keepdims=True)
    return AxisFilter(np.clip(taps, 0, before - 1).astype(np.int64), gains.astype(np.float32))


def _reduction(grid: Grid, cell: float, blur: float) -> tuple[Grid, list[AxisFilter | None]]:
    """A grid with cells of about this size, and the filters that lead to it."""
    size = np.clip(np.rint(grid.extent / cell), np.minimum(grid.size, 2), grid.size).astype(int)
    sigmas = np.sqrt(np.maximum((blur / grid.spacing) ** 2 - 0.1, 0.1))
    axes = zip(grid.size, size.tolist(), np.minimum(sigmas, grid.size).tolist(), strict=True)
    return grid.resized(size), [_averaging(*axis) if axis[0] > 1 else None for axis in axes][::-1]


def _tensors(values: np.ndarray, grid: Grid, weights: np.ndarray) -> np.ndarray:
    """The (entries, *shape) weighted tensors n nᵀ."""
    slopes = np.zeros((grid.dim, *values.shape), np.float32)
    for axis in np.flatnonzero(np.array(grid.size) > 1):
        slopes[axis] = np.gradient(values, axis=grid.dim - 1 - axis)
    g = np.tensordot((grid.to_index[:-1, :-1].T * grid.mean_spacing).astype("f4"), slopes, 1)
    squares = np.einsum("i...,i...->...", g, g)
    typical = subsample(squares, weights > 0.6)[::3]
    typical = typical[typical > 1e-10]
    squares += np.float32(_SOFTNESS * np.median(typical) if len(typical) else 1)
    g *= np.sqrt(weights / squares)
    out = np.empty((3 * grid.dim - 3, *values.shape), np.float32)
    for entry, (i, j), gain in zip(out, ENTRIES, GAINS.tolist(), strict=False):
        np.multiply(g[i] * gain if i != j else g[i], g[j], out=entry)
    return out


def _lanes(tensors: np.ndarray, weights: np.ndarray, grid: Grid, cell: float) -> Image:
    """The tensors less their mean over the surroundings, as a volume with eight lanes."""
    # The surroundings are so wide that a coarser grid holds their means.
    coarse, down = _reduction(grid, _SURROUNDINGS * cell / 2, _SURROUNDINGS * cell)
    up = [_averaging(m, n, 0.6) for m, n in zip(coarse.shape, grid.shape, strict=True)]
    mass = np.maximum(apply_filters(weights, down), np.float32(1e-6))
    means = apply_filters(apply_filters(tensors, [None, *down]) / mass, [None, *up])
    means *= weights
    lanes = np.zeros((*grid.shape, 8), np.float32)
    lanes[..., : len(tensors)] = np.moveaxis(np.subtract(tensors, means, out=means), 0, -1)
    return Image(lanes, grid) if grid.dim == 3 else Image(lanes[None], grid.stacked(1, 0, cell))


def edges_of(image: Image, inside: np.ndarray | None, cells: Sequence[float]) -> list[Image]:
    """Images of (z, y, x, 8) tensors, with cells of these rising sizes.

    A coarser one has its own edges and the mean of the finer ones: blur alone would lose thin
    structures, and what is left of two contrasts has little in common.
    """
    image, inside = thinned(image, inside, cells[0])
    array, grid, flat = image.array, image.grid, plateaus(image.array)
    if inside is None:
        layers = [_without_outliers(array, ~flat), flat]
    else:
        layers = [_without_outliers(array, inside & ~flat) * inside, flat & inside, inside]
    found: list[Image] = []
    finer: list[np.ndarray] = []
    for cell in cells:
        grid, filters = _reduction(grid, cell, _BLUR * cell)
        layers = [apply_filters(one, filters) for one in layers]
        values, flat, *mass = layers
        seen = np.clip(2 * mass[0] - 1, 0, 1) if mass else np.float32(1)
        if mass:
            values, flat = (one / np.maximum(mass[0], np.float32(1e-3)) for one in (values, flat))
        beside = np.minimum(8 * apply_filters(flat, [gaussian(n, 0.8) for n in grid.shape]), 1)
        weights = seen * (1 - np.float32(1 - _OUTLINE) * beside)
        tensors = _tensors(values, grid, weights)
        weights *= np.clip(2 - 2 * flat, 0, 1)
        if finer:
            tensors += apply_filters(finer[0], [None, *filters])
            weights += apply_filters(finer[1], filters)
        finer = [tensors, weights]
        found.append(_lanes(tensors, weights, grid, cell))
    return found
