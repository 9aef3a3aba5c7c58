"""What stands still while the specimen moves: an aperture, a vignette, burnt-in text.

Its edges are often the strongest, and hold all frames at no motion. So a few frames are registered
with every region counting alike, and without the third that changes least. Each place then shows
whether it follows that motion, or matches far better without any. What hides a specimen leaves
nothing in between, as tissue does between a breathing organ and the spine.
"""

from collections.abc import Callable

import numpy as np

from itk_regopt.images.filters import apply_filters, gaussian
from itk_regopt.images.geometry import Grid, Image, Series
from itk_regopt.images.masks import dilated, mask_on
from itk_regopt.images.normalizing import Normalizer
from itk_regopt.images.pyramids import Scale
from itk_regopt.images.resampling import resample
from itk_regopt.motion.maps import MotionMaps
from itk_regopt.transforms.fitting import nearest_matrix
from itk_regopt.transforms.linear import Linear

_SCALE = Scale(1, 0.7, max_voxels=250_000, max_pixels=40_000, masked=True)
_NARROWEST = 40  # voxels: across fewer, one window holds both what moves and what does not
_FRAMES = 6  # at growing distances from the first, as the drift may be slow or fast
_WINDOW, _NOISE = 1.5, 0.02  # of the local correlation: its sigma in voxels, and what is flat
_STEADIEST = 1 / 3  # of the voxels stay out of the trial
_BETTER, _CLEAR = 0.8, 0.4  # a mismatch under these shares of the other is better, and clearly so
_MATCHED = 0.7  # a place with more mismatch under both motions shows only noise
_SUPPORT = 0.6  # voxels that follow the motion, for each that does not; breathing gives about 0.3
_MOST_LAGGING = 0.15  # voxels that follow it by half, for each of those; breathing fades out so
_EXACT = 0.07  # the mismatch of what stands quite still; a body wall beside the liver has more
_LEAST = 0.002  # of the voxels must stand still


def _local_mean(array: np.ndarray, grid: Grid) -> np.ndarray:
    sigmas = _WINDOW * grid.mean_spacing / grid.spacing[::-1]
    return apply_filters(array, list(map(gaussian, grid.shape, sigmas)))


def _mismatch(first: np.ndarray, others: np.ndarray, grid: Grid) -> np.ndarray:
    """1 − the local correlation of a frame with some others, which are NaN where absent."""
    gaps = _local_mean(np.nansum((others - first) ** 2, axis=0), grid)
    sizes = _local_mean(np.nansum(others**2 + first**2, axis=0), grid)
    return np.asarray((gaps + 1e-3) / (sizes + 1e-3))


def _with_surroundings(still: np.ndarray, steady: np.ndarray, follows: np.ndarray) -> np.ndarray:
    """The still voxels, the steady ones that join them, and whatever those cut off from motion."""
    from scipy import ndimage  # slow to load

    found = dilated(ndimage.binary_propagation(still, mask=steady))
    parts, count = ndimage.label(~found)
    moving, sizes = (np.bincount(parts.ravel(), w, count + 1) for w in (follows.ravel(), None))
    shares = moving / np.maximum(sizes, 1)
    return np.asarray(found | (shares < shares[1:].max(initial=0) / 4)[parts])


def still_region(
    series: Series, mask: Image | None, solve: Callable[[Series], MotionMaps | None]
) -> Image | None:
    """The voxels that stand still, if most of what else the frames show moves as one."""
    grid = _SCALE.grid(series.grid)
    if sorted(grid.size)[-2] < _NARROWEST:
        return None
    inside = np.ones(grid.shape, bool) if mask is None else mask_on(mask, grid)
    normalized = Normalizer(grid, _WINDOW, _NOISE, inside)
    numbers = np.unique(np.geomspace(1, len(series), _FRAMES).round().astype(int)) - 1
    frames = np.array([inside * normalized(_SCALE.image(series[t], mask).array) for t in numbers])
    unmoved = _mismatch(frames[0], frames[1:], grid)
    shown = unmoved[inside & (unmoved < 0.999)]
    if np.count_nonzero(shown <= _EXACT) <= _LEAST / 2 * inside.sum():
        return None
    trial = frames * _local_mean(~dilated(unmoved <= np.quantile(shown, _STEADIEST)), grid)
    if (maps := solve(Series(tuple(trial), grid))) is None:
        return None
    matrices = [nearest_matrix(maps.between(0, t), grid) for t in range(1, len(frames))]

    def under(share: float) -> np.ndarray:
        """The other frames under this share of their motion."""
        eye = np.eye(grid.dim + 1)
        moves = (Linear.of_matrix(eye + share * (one - eye)).move for one in matrices)
        each = zip(frames[1:], moves, strict=True)
        return np.array([resample(Image(a, grid), grid, move, 3, np.nan).array for a, move in each])

    moved = under(1)
    gains = np.nansum((moved - frames[1:]) * trial[0], axis=tuple(range(1, frames.ndim)))
    if not (found := gains > 0).any():  # a frame that the trial has lost says nothing
        return None
    unmoved, halfway, moved = (
        _mismatch(frames[0], one[found], grid) for one in (frames[1:], under(0.5), moved)
    )
    matched = inside & (np.minimum(unmoved, moved) < _MATCHED)
    still, follows = matched & (unmoved < _CLEAR * moved), matched & (moved < _BETTER * unmoved)
    against = np.count_nonzero(matched & (unmoved < _BETTER * moved))
    lags = matched & (halfway < _BETTER * np.minimum(unmoved, moved))
    if still.sum() < _LEAST * inside.sum() or follows.sum() < _SUPPORT * against:
        return None
    if lags.sum() > _MOST_LAGGING * follows.sum() or np.median(unmoved[still]) > _EXACT:
        return None
    region = Image(_with_surroundings(still, matched & (unmoved < moved), follows), grid)
    return Image(resample(region, series.grid, fill=None).array > 0.25, series.grid)
