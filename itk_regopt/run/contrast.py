"""Whether the contrast of a series changes in ways that no motion explains."""

from collections.abc import Callable

import numpy as np

from itk_regopt.images.geometry import Image, Series
from itk_regopt.images.masks import mask_on
from itk_regopt.images.pyramids import Scale
from itk_regopt.images.resampling import resample
from itk_regopt.kernels.threads import side_by_side
from itk_regopt.motion.maps import MotionMaps
from itk_regopt.run.alignment import grey_window

Masks = Callable[[int], Image | None]

_SCALE = Scale(1, 0.7, max_voxels=100_000, max_pixels=40_000, masked=True)
# The most frames compared, the fewest points that tell, and the voxels left out at a border.
_FRAMES, _FEWEST, _RIM = 10, 100, 6
_FAR = 0.25  # of the grey window


def _local_extreme(array: np.ndarray, extreme: np.ufunc) -> np.ndarray:
    """The least or the greatest value within one voxel."""
    for axis in range(array.ndim):
        rows = np.moveaxis(array, axis, 0)
        wider = rows.copy()
        extreme(wider[1:], rows[:-1], out=wider[1:])
        extreme(wider[:-1], rows[1:], out=wider[:-1])
        array = np.moveaxis(wider, 0, axis)
    return array


def _aligned(series: Series, mask_of: Masks, maps: MotionMaps) -> np.ndarray:
    """Some frames, reduced and in the common domain; NaN where they show nothing."""
    grid = _SCALE.grid(series.grid)

    def moved(frame: int) -> np.ndarray:
        inside = True if (mask := mask_of(frame)) is None else mask_on(mask, grid)
        reduced = Image(np.where(inside, _SCALE.image(series[frame], mask).array, np.nan), grid)
        return resample(reduced, grid, maps.to_time(frame).move, fill=np.nan).array

    chosen = np.unique(np.linspace(0, len(series) - 1, _FRAMES).round().astype(int))
    return np.array(list(side_by_side(moved, chosen.tolist())))


def changing_share(series: Series, mask_of: Masks, maps: MotionMaps) -> float:
    """The share of the voxels around which two frames' values lie far apart.

    A frame's overall gain and offset do not count, and nor does a misalignment of a voxel or two.
    """
    frames = _aligned(series, mask_of, maps)
    seen = np.isfinite(frames).all(axis=0)
    rim = np.minimum(_RIM, np.array(seen.shape) // 8)  # few frames hold the motion there
    seen &= np.pad(np.ones(seen.shape - 2 * rim, bool), np.c_[rim, rim])
    if seen.sum() < _FEWEST:
        return 0.0
    few = frames[:, seen][:, :: 1 + seen.sum() // 5000].T
    middles = few.mean(axis=0)
    spreads = np.abs(few - middles).mean(axis=0)
    spreads[spreads == 0] = 1
    low, high = grey_window(((few - middles) / spreads).min(axis=1))
    scaled = np.moveaxis((np.moveaxis(frames, 0, -1) - middles) / spreads, -1, 0)
    floors = np.max([_local_extreme(frame, np.minimum) for frame in scaled], axis=0)
    ceilings = np.min([_local_extreme(frame, np.maximum) for frame in scaled], axis=0)
    return float(np.mean((floors - ceilings)[seen] > _FAR * (high - low)))
