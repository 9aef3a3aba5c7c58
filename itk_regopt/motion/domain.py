"""Where a series is sampled when whole frames move, or each has its own mask."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from itk_regopt.errors import warn
from itk_regopt.images.geometry import Grid, Image, apply_affine
from itk_regopt.images.masks import eroded, mask_on
from itk_regopt.images.pyramids import Scale
from itk_regopt.images.resampling import covered
from itk_regopt.images.samplers import Sampler
from itk_regopt.plan.levels import Level
from itk_regopt.transforms.linear import Linear
from itk_regopt.transforms.linear_stack import LinearStack

_RIMS = 3, 2, 1  # of a level's voxels
_MOST_GROWTH = 4  # of the sample, over a domain that a drift has widened; it bounds the time


def swept_grid(grid: Grid, start: LinearStack) -> Grid:
    """The grid, with as many more voxels as hold every frame when it is moved back."""
    backs = np.linalg.inv(start.matrices())
    index = grid.index(np.concatenate([apply_affine(back, grid.corners()) for back in backs]))
    low = np.minimum(np.rint(index.min(axis=0) + 0.5), 0)
    high = np.maximum(np.rint(index.max(axis=0) + 0.5), grid.size)
    return grid.window(low, high)


def interior(grid: Grid, mask: Image | None, scale: Scale, finest: bool) -> Image:
    """A level's voxels but for the rim where the filters feel a border of the image or mask."""
    reach = (2 * scale.normalization + 1) * grid.mean_spacing / grid.spacing
    rim = np.minimum(np.rint(reach).astype(int), np.array(grid.size) // 8)[::-1]
    inner = np.pad(np.ones(grid.shape - 2 * rim, bool), np.c_[rim, rim])
    if mask is None:
        return Image(inner, grid)
    inside = mask_on(mask, grid)
    for radii in (rim, -(-rim // 2), np.minimum(rim, 1)):  # a small mask cannot spare it all
        kept = inner & eroded(Image(inside, grid), radii[::-1]).array
        if kept.sum() > max(inside.sum() / 12, 100):
            break
    else:
        kept, radii = None, 0 * rim
    if finest and (2 * radii < rim).any():
        warn(
            "The mask is so thin or ragged that its edge, which stands still, holds the frames "
            "back. Fill its holes and widen it."
        )
    return mask if kept is None else Image(kept, grid)


def trimmed(mask: Image, grid: Grid) -> Image:
    """A frame's mask without the rim where a level's filters feel its edge, if a third is left."""
    for rim in _RIMS:
        inner = eroded(mask, np.rint(rim * grid.mean_spacing / mask.grid.spacing).tolist())
        if 3 * np.count_nonzero(inner.array) > np.count_nonzero(mask.array):
            return inner
    return mask


def held_by(masks: Sequence[Image], start: LinearStack | None, domain: Grid) -> tuple[Image, float]:
    """What any frame's mask holds of the common domain, and that over a mean mask's size."""
    matrices = start.matrices() if start else [np.eye(domain.dim + 1)] * len(masks)
    counts = np.zeros(domain.shape, np.int32)
    for mask, matrix in zip(masks, matrices, strict=True):
        counts += covered(mask, domain, Linear.of_matrix(matrix).move)
    growth = len(masks) * np.count_nonzero(counts) / (int(counts.sum()) or 1)
    return Image((counts > 0) | (not growth), domain), growth or 1.0


def sampler_over(
    domain: Grid,
    growth: float,
    level: Level,
    grid: Grid,
    rng: np.random.Generator,
    mask: Image | None = None,
) -> Sampler:
    """An even sampler of a domain that is so many times as large as the frames' level `grid`."""
    wide = domain.resized(np.ceil(domain.extent / grid.spacing).astype(int))
    count = int(level.sampling.count * min(growth, _MOST_GROWTH))
    sampling = replace(level.sampling, count=count, importance=0)
    blank = Image(np.broadcast_to(np.float32(0), wide.shape), wide)
    return Sampler(sampling, blank, mask, rng, level.stencil(grid))
