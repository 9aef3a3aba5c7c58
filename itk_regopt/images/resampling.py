"""Images on another grid, through any map of points."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.images.cloud import Cloud
from itk_regopt.images.continuous import ImageModel, as_volume
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.kernels.interpolation import apply_mask
from itk_regopt.kernels.threads import side_by_side

Mover = Callable[[Cloud], Cloud]

_DEGREES = {"nearest": 0, "linear": 1, "quadratic": 2, "cubic": 3}
_FLOAT = np.dtype(np.float32)
_SLAB = 1 << 17  # points at a time: they stay in the cache, and the memory stays small


def degree_of(interpolation: str) -> int:
    """The spline degree that users mean by a word."""
    if interpolation not in _DEGREES:
        raise InputError(f"Unknown interpolation {interpolation!r}. Use one of {list(_DEGREES)}.")
    return _DEGREES[interpolation]


def _by_slabs(grid: Grid, compute: Callable[[Cloud], np.ndarray], out: np.ndarray) -> Image:
    """Fill an array with a function of the voxel centres, in pieces of the last axis."""
    *across, length = grid.size
    step = min(max(1, _SLAB * length // grid.count), length)
    indices = Cloud.of_grid(Grid.of((*across, step))).array

    def fill(start: int) -> None:
        piece, frame = out[start : start + step], grid.to_physical.copy()
        frame[:-1, -1] += start * frame[:-1, -2]
        count = len(piece) * grid.count // length
        values = compute(Cloud(indices[:, :count], frame, (*across, len(piece))))
        piece[...] = values.reshape(piece.shape)

    list(side_by_side(fill, range(0, length, step)))
    return Image(out, grid)


def resample(
    image: Image,
    grid: Grid,
    move: Mover | None = None,
    degree: int = 1,
    fill: float | None = 0.0,
    kind: np.dtype = _FLOAT,
) -> Image:
    """The image at the moved voxel centres of `grid`, with `fill` outside it.

    Degree 0 keeps the pixel type and the exact values; the others give pixels of a `kind`. A voxel
    near a NaN or infinite one becomes NaN. Without a `fill`, they continue the values at the edge.
    """
    if image.grid.dim != grid.dim:
        raise InputError(f"The image is {image.grid.dim}D, but the map is {grid.dim}D.")
    if degree == 0:
        return _nearest(image, grid, move, fill or 0.0)
    if image.array.dtype.kind == "f" and not (finite := np.isfinite(image.array)).all():
        filler = np.median(image.array[finite]) if finite.any() else 0
        out = resample(
            Image(np.where(finite, image.array, filler), image.grid), grid, move, degree, fill
        )
        out.array[resample(Image(~finite, image.grid), grid, move).array > 1e-3] = np.nan
        return Image(as_pixels(out.array, kind), grid)
    model = ImageModel([image.array], image.grid, degree)

    def sampled(cloud: Cloud) -> np.ndarray:
        values, weights, _ = model.sample(move(cloud) if move else cloud)
        if fill is not None:
            np.copyto(values, fill, where=weights == 0)
        return as_pixels(values, kind)

    return _by_slabs(grid, sampled, np.empty(grid.shape, kind))


def resample_channels(
    image: Image, grid: Grid, move: Mover, degree: int, fill: float, kind: np.dtype
) -> Image:
    """`resample` to a pixel type, for an image that may have channels."""
    if image.array.ndim == image.grid.dim:
        return Image(as_pixels(resample(image, grid, move, degree, fill, kind).array, kind), grid)
    channels = (Image(one, image.grid) for one in np.moveaxis(image.array, -1, 0))
    moved = [resample_channels(one, grid, move, degree, fill, kind).array for one in channels]
    return Image(np.stack(moved, -1), grid)


def _nearest(image: Image, grid: Grid, move: Mover | None, fill: float) -> Image:
    with np.errstate(invalid="ignore"):
        held = np.array(fill).astype(image.array.dtype)
    if image.array.dtype.kind != "f" and held != fill:
        raise InputError(f"{image.array.dtype} pixels cannot hold the fill value {fill}.")

    def sampled(cloud: Cloud) -> np.ndarray:
        moved = move(cloud) if move else cloud
        to_index = moved.to_index_of(image.grid).astype(np.float32)
        index = to_index[:-1, :-1] @ moved.array[0, :, : grid.dim].T + to_index[:-1, -1:]
        index = np.floor(index + 0.5).astype(np.int64)
        inside = ((index >= 0) & (index < np.array(image.grid.size)[:, None])).all(axis=0)
        return np.where(inside, image.array[tuple(index[::-1] * inside)], held)

    return _by_slabs(grid, sampled, np.empty(grid.shape, image.array.dtype))


def as_pixels(values: np.ndarray, kind: np.dtype) -> np.ndarray:
    """Interpolated values in a pixel type, rounded and clipped. NaN becomes 0 where it must."""
    if kind.kind == "f" or values.dtype == kind:
        return values.astype(kind, copy=False)
    if kind.kind == "b":
        return values >= 0.5
    limits = np.iinfo(kind)
    whole = np.rint(values, dtype="f4" if limits.bits <= 16 else "f8")
    np.clip(whole, limits.min, min(limits.max, 2**62), out=whole)
    whole[np.isnan(whole)] = 0
    return whole.astype(kind)


def displacement_field(move: Mover, grid: Grid) -> Image:
    """The physical displacement of every voxel centre, as a float32 vector image."""

    def vectors_at(cloud: Cloud) -> np.ndarray:
        moved = move(cloud)
        # Both maps take (x, y, z, 1), and all numbers are small, so single precision serves.
        maps = np.zeros((2, 4, grid.dim), np.float32)
        maps[0, : grid.dim] = moved.frame[:-1, :-1].T
        maps[1, [*range(grid.dim), 3]] = (moved.frame - cloud.frame)[:-1].T
        return (moved.array[0] - cloud.array[0]) @ maps[0] + cloud.array[0] @ maps[1]

    return _by_slabs(grid, vectors_at, np.empty((*grid.shape, grid.dim), np.float32))


def _slopes(move: Mover, cloud: Cloud) -> tuple[list[np.ndarray], np.ndarray]:
    """The (dim, n) changes of the moved points along each axis of the cloud, and their frame."""
    columns, step = [], 0.05
    for offset in np.eye(4, dtype=np.float32)[: cloud.dim] * step:
        ahead, behind = (move(Cloud(cloud.array + o, cloud.frame)) for o in (offset, -offset))
        columns.append((ahead.array - behind.array)[0, :, : cloud.dim].T / (2 * step))
    return columns, ahead.frame


def jacobian_determinant(move: Mover, grid: Grid) -> Image:
    """The local change of volume at every voxel centre; at or below zero the map folds."""

    def determinants_at(cloud: Cloud) -> np.ndarray:
        columns, frame = _slopes(move, cloud)
        return np.linalg.det(frame) / np.linalg.det(cloud.frame) * determinant(columns)

    return _by_slabs(grid, determinants_at, np.empty(grid.shape, np.float32))


def jacobian_matrix(move: Mover, grid: Grid) -> Image:
    """The physical derivatives of the map at every voxel centre, row by row in one channel each."""

    def matrices_at(cloud: Cloud) -> np.ndarray:
        columns, frame = _slopes(move, cloud)
        return frame[:-1, :-1] @ np.transpose(columns) @ cloud.to_frame[:-1, :-1]

    return _by_slabs(grid, matrices_at, np.empty((*grid.shape, grid.dim**2), np.float32))


def determinant(columns: Sequence[Any]) -> np.ndarray:
    """The determinants of many 2 × 2 or 3 × 3 matrices, from (dim, ...) columns."""
    a, b = columns[:2]
    if len(columns) == 2:
        return a[0] * b[1] - a[1] * b[0]
    x, y, z = (columns[2][i] * (a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2]) for i in range(3))
    return x + y + z


def covered(region: Image, grid: Grid, move: Mover) -> np.ndarray:
    """Which voxels of a grid are moved into the true voxels of a boolean image."""
    volume = as_volume(np.ascontiguousarray(region.array))

    def hits(cloud: Cloud) -> np.ndarray:
        moved, weights = move(cloud), np.ones(cloud.count, np.float32)
        apply_mask(volume, moved.array[0], moved.to_index_of(region.grid), weights)
        return weights

    return _by_slabs(grid, hits, np.empty(grid.shape, bool)).array


def values_at(image: Image, points: np.ndarray, order: int = 1) -> np.ndarray:
    """The image at (..., dim) physical points, by order 0 or 1, and NaN outside it."""
    grid = image.grid
    index = np.ascontiguousarray(np.moveaxis(grid.index(points), -1, 0))
    inside, stride = np.ones(index.shape[1:], bool), 1
    places, shares = [np.zeros(inside.shape, np.intp)], list[np.ndarray]()
    for along, count in zip(index, grid.size, strict=True):
        inside &= (along >= -0.5) & (along < count - 0.5)
        along = np.fmin(np.fmax(along + (order == 0) / 2, 0), count - 1)
        below = along.astype(np.intp)
        sides = [below, np.minimum(below + 1, count - 1)][: order + 1]
        places = [place + side * stride for side in sides for place in places]
        shares, stride = [*shares, along - below], stride * count
    array = image.array
    values = [array.take(p) if array.flags.c_contiguous else array.flat[p] for p in places]
    with np.errstate(invalid="ignore"):
        for share in shares if order else ():
            values = [
                a + share * np.subtract(b, a, dtype=float)
                for a, b in zip(values[::2], values[1::2], strict=True)
            ]
    return np.where(inside & np.isfinite(values[0]), values[0].astype(float), np.nan)
