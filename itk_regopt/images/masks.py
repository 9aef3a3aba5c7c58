"""Which voxels count: masks, NaN voxels and padding."""

from collections.abc import Sequence

import numpy as np

from itk_regopt.errors import InputError, warn
from itk_regopt.images.filters import AxisFilter, apply_filters
from itk_regopt.images.geometry import Grid, Image, Series
from itk_regopt.images.normalizing import subsample
from itk_regopt.images.resampling import resample
from itk_regopt.kernels.threads import side_by_side

_PADDING_BELOW = -1500  # far under air in CT; scanners pad with −2000, −2048 or −3024
_FEWEST_VOXELS = 16  # of a mask; an affine map alone has 12 parameters
_EXTREME = 0.002  # of the voxels may be hot: far beyond the range of the others


def mask_on(mask: Image, grid: Grid) -> np.ndarray:
    """Which voxels of a grid have their centre in a non-zero voxel of the mask."""
    inside = mask.array if mask.array.dtype == bool else np.abs(mask.array) > 0
    if mask.grid.matches(grid):
        return np.ascontiguousarray(inside)
    return resample(Image(inside, mask.grid), grid).array >= 0.5


def half_filled(mask: Image, grid: Grid) -> np.ndarray:
    """The voxels of a grid that a structure fills at least by half. It ends at its image's edge."""
    return resample(Image(np.pad(mask.array, 1), mask.grid.padded(1)), grid).array >= 0.5


def eroded(mask: Image, radii: Sequence[float]) -> Image:
    """A boolean mask without the voxels within `radii` voxels (x, y, z) of its border."""
    boxes = [
        AxisFilter.mirrored(n, np.arange(n), np.ones(2 * int(radius) + 1))
        for n, radius in zip(mask.grid.shape, radii[::-1], strict=True)
    ]
    return Image(apply_filters(~mask.array, boxes) == 0, mask.grid)


def dilated(marks: np.ndarray) -> np.ndarray:
    """Marked voxels, and those that share a face with one."""
    wider = marks.copy()
    for axis in range(marks.ndim):
        rows, out = np.moveaxis(marks, axis, 0), np.moveaxis(wider, axis, 0)
        out[1:] |= rows[:-1]
        out[:-1] |= rows[1:]
    return wider


def plateaus(array: np.ndarray) -> np.ndarray:
    """The voxels that equal all their neighbours. No measurement does; padding does."""
    flat = np.ones(array.shape, bool)
    for axis in range(array.ndim):
        rows, marks = np.moveaxis(array, axis, 0), np.moveaxis(flat, axis, 0)
        same = rows[1:] == rows[:-1]
        marks[1:] &= same
        marks[:-1] &= same
    return flat


def without_hot_voxels(image: Image) -> Image:
    """The image in which extreme voxels that stand alone have the median of their neighbours.

    Clipping them would also flatten small real things, such as beads.
    """
    array, values = image.array, subsample(image.array, None)[::3].astype(np.float32)
    low, high = np.quantile(values, [_EXTREME, 1 - _EXTREME]).tolist()
    least, most = low - (high - low), high + (high - low)
    if least == most or (least <= array.min() and array.max() <= most):
        return image
    places = np.transpose(
        np.unravel_index(np.flatnonzero((array < least) | (array > most)), array.shape)
    )
    steps = np.eye(array.ndim, dtype=int)[np.array(array.shape) > 1]
    around = np.clip(places + np.r_[steps, -steps][:, None], 0, np.array(array.shape) - 1)
    medians = np.quantile(array[tuple(around.T)], 0.5, axis=1, method="lower")
    middle = (least + most) / 2
    alone = np.abs(medians - middle) < np.minimum(
        np.abs(array[tuple(places.T)] - middle) / 4, (most - least) / 4
    )
    if not alone.any():
        return image
    array = array.copy()
    array[tuple(places[alone].T)] = medians[alone]
    return Image(array, image.grid)


def _range(array: np.ndarray) -> tuple[float, float]:
    return array.min(), array.max()


def _unusable(
    array: np.ndarray, ends: tuple[float, float], name: str, padding: bool
) -> np.ndarray | None:
    """The voxels that hold no measurement, if there are any."""
    low, bad = ends[0], None
    if not np.isfinite(ends).all():
        bad = ~np.isfinite(array)
        if bad.all():
            raise InputError(f"Every voxel of the {name} is NaN or infinite. Check the image.")
        message = f"{bad.sum()} NaN or infinite voxels of the {name} are left out."
        warn(message)
        low = array[~bad].min()
    if padding and low <= _PADDING_BELOW:
        plateau = array == low
        rest = array[~plateau if bad is None else ~(plateau | bad)]
        # Padding is a common value, with next to nothing between it and the range of CT.
        if plateau.mean() > 1e-3 and rest.size and np.mean(rest <= _PADDING_BELOW) < 0.02:
            bad = array <= _PADDING_BELOW if bad is None else bad | (array <= _PADDING_BELOW)
    return bad


def usable(
    series: Series, mask: Image | None, name: str, padding: bool = False
) -> tuple[Series, Image | None]:
    """Frames with finite values, and a boolean mask, on their grid, of what counts in all.

    With `padding`, voxels that a scanner filled in outside its field of view do not count.
    """
    grid, inside, frames = series.grid, None, []
    if mask is not None:
        if mask.grid.dim != grid.dim:
            raise InputError(
                f"The mask of the {name} is {mask.grid.dim}D, but the image is {grid.dim}D. "
                "Give a mask of the image's dimension."
            )
        if not mask.array.any():
            raise InputError(f"The mask of the {name} is empty. Mark the region, or give no mask.")
        inside = mask_on(mask, grid)
        if not inside.any():
            raise InputError(
                f"The mask ({mask.grid}) covers no voxel of the {name} ({grid}). "
                "Give it the image's origin, spacing and direction."
            )
    ranges = list((side_by_side if grid.count > 100_000 else map)(_range, series.frames))
    for number, (frame, ends) in enumerate(zip(series.frames, ranges, strict=True)):
        what = name if len(series) == 1 else f"{name}'s frame {number}"
        bad = _unusable(frame, ends, what, padding)
        if bad is not None:
            ends = _range(frame[~bad])
            frame = np.where(bad, ends[0], frame)
            inside = ~bad if inside is None else inside & ~bad
        if ends[0] == ends[1]:
            raise InputError(
                f"The {what} is constant ({frame.flat[0]}), so there is nothing to align. "
                "Check the file and its intensity scaling."
            )
        frames.append(frame)
    if inside is not None and inside.sum() < _FEWEST_VOXELS:
        raise InputError(
            f"The mask of the {name} leaves {inside.sum()} usable voxels, and a registration "
            f"needs at least {_FEWEST_VOXELS}. Draw a larger region."
        )
    region = None if inside is None else Image(inside, grid)
    return Series(tuple(frames), grid, series.times), region


def region_of(image: Image, mask: Image | None) -> Image:
    """Where an image counts, as a boolean image: its mask, or one voxel that covers it all."""
    dim = image.grid.dim
    return mask or Image(np.ones((1,) * dim, bool), image.grid.resized([1] * dim))
