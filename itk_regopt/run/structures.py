"""The measures of AAPM TG-132 for each structure."""

import math

import numpy as np

from itk_regopt.errors import warn
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.images.masks import dilated
from itk_regopt.images.resampling import resample, values_at
from itk_regopt.images.segmentation import Segment, Segmentation, box_of, partners
from itk_regopt.plan.quality import StructureQuality
from itk_regopt.run.alignment import Alignment
from itk_regopt.transforms.base import Transform

_MOST_POINTS, _MOST_ROUND_TRIPS = 200_000, 5000  # of one structure


def _points(mask: np.ndarray, grid: Grid, surface: bool = False) -> np.ndarray:
    """The centres of the marked voxels, or of those that share a face with an unmarked one."""
    if (box := box_of(mask)) is None:
        return np.empty((0, grid.dim))
    inside = np.pad(mask[box], 1)
    index = np.argwhere(inside & dilated(~inside) if surface else inside)
    return grid.physical((index + [side.start - 1 for side in box])[:, ::-1])


def _some(points: np.ndarray, most: int) -> np.ndarray:
    return points if len(points) <= most else np.random.default_rng(0).choice(points, most, False)


def _agreement(one: np.ndarray, other: np.ndarray, grid: Grid) -> tuple[float, float]:
    """The Dice coefficient and the mean surface distance of two masks."""
    from scipy.spatial import KDTree  # slow to load

    dice = 2 * np.count_nonzero(one & other) / (np.count_nonzero(one) + np.count_nonzero(other))
    a, b = (_points(mask, grid, surface=True) for mask in (one, other))
    if not len(b):
        return dice, math.nan
    return dice, float(np.r_[KDTree(a).query(b)[0], KDTree(b).query(a)[0]].mean())


def _partners(fixed: Segmentation, moving: Segmentation) -> dict[int, Segment]:
    found, alone = partners(fixed.segments, moving.segments, fixed.named and moving.named)
    if alone:
        warn(f"The structures {alone} are labelled in one image only, and get no Dice.")
    return found


def _mean_and(values: np.ndarray, percentile: float) -> tuple[float, float]:
    if not len(values):
        return math.nan, math.nan
    return float(values.mean()), float(np.percentile(values, percentile))


def structure_table(
    images: tuple[Image, Image],
    maps: tuple[Transform, Transform | None],
    errors: Image,
    fixed: Segmentation,
    moving: Segmentation | None,
) -> list[StructureQuality]:
    """A row for each fixed structure. `maps` are the forward one and any inverse."""
    grid, rows = fixed.grid, []
    matched = _partners(fixed, moving) if moving else {}
    layers = moving.layers if moving else ()
    moved = [resample(Image(one, moving.grid), grid, maps[0].move, 0) for one in layers if moving]
    for segment in fixed.segments:
        mask, agreement = fixed.mask(segment), (math.nan, math.nan)
        points = _some(_points(mask, grid), _MOST_POINTS)
        alignment, estimates = (
            Alignment(*images, maps[0], points, maps[1]),
            values_at(errors, points, 0),
        )
        known = np.isfinite(estimates)
        if partner := matched.get(segment.number):
            agreement = _agreement(mask, moved[partner.layer].array == partner.number, grid)
        rows.append(
            StructureQuality(
                segment.name,
                *_mean_and(estimates[known], 95),
                float(known.mean()),
                float(alignment.jacobians.min()),
                float(alignment.jacobians.max()),
                *_mean_and(alignment.round_trips(_some(points, _MOST_ROUND_TRIPS)), 100),
                *agreement,
            )
        )
    return rows
