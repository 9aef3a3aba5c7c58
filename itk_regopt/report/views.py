"""Planes through an image, turned as a radiologist expects them."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from itk_regopt.images.geometry import Grid

_PIXELS = 320  # along the longest side of the image
# Each plane's name, the LPS axes that run to the right and down, and the one that it cuts.
_PLANES = (("Axial", 0, 1, 2), ("Coronal", 0, 2, 1), ("Sagittal", 1, 2, 0))


@dataclass(frozen=True, eq=False)
class View:
    """A plane of square pixels, whose first row is the top one."""

    name: str
    grid: Grid
    sides: tuple[str, ...]
    """Where the left, right, top and bottom edges point."""

    @cached_property
    def points(self) -> np.ndarray:
        """The physical point of each pixel, (rows, columns, dim)."""
        return self.grid.points().reshape(*self.grid.shape[-2:], -1)


def _upright_axes(grid: Grid) -> np.ndarray:
    """The image's own axes as columns, in the order and sense nearest to L, P and S."""
    if grid.dim == 2:
        return np.eye(2)
    left, _, right = np.linalg.svd(grid.direction)
    choices = [(left @ right)[:, order] for order in itertools.permutations(range(3))]
    axes = max(choices, key=lambda axes: np.abs(np.diagonal(axes)).sum())
    return axes * np.where(np.diagonal(axes) < 0, -1, 1)


def _letters(direction: np.ndarray) -> str:
    """A direction in DICOM's letters, the main one first."""
    order = [k for k in np.argsort(-np.abs(direction)) if abs(direction[k]) > 0.25]
    return "".join(("RL", "AP", "IS")[k][int(direction[k] > 0)] for k in order)


def views(grid: Grid, center: np.ndarray) -> list[View]:
    """Three planes through a point, on one scale; or the one plane of a 2D image.

    An oblique volume is cut along its own axes, so that thick slices stay sharp.
    """
    axes = _upright_axes(grid)
    corners = (grid.corners() - center) @ axes
    low, high = corners.min(axis=0), corners.max(axis=0)
    pixel = (high - low).max() / _PIXELS
    counts = np.maximum(np.rint((high - low) / pixel), 1).astype(int)
    if grid.dim == 2:
        return [
            View("", Grid.of(counts, pixel, center + low + pixel / 2), ("−x", "+x", "−y", "+y"))
        ]
    found = []
    for name, across, along, cut in _PLANES:
        right, down = axes[:, across], axes[:, along] * (-1 if along == 2 else 1)
        top = -high[2] if along == 2 else low[along]
        origin = center + right * (low[across] + pixel / 2) + down * (top + pixel / 2)
        direction = np.column_stack([right, down, axes[:, cut]])
        plane = Grid.of([counts[across], counts[along], 1], pixel, origin, direction)
        sides = tuple(map(_letters, (-right, right, -down, down)))
        found.append(View(name if axes[cut, cut] > 0.99 else f"{name}, oblique", plane, sides))
    return found


def heaviest_point(grid: Grid, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The voxel centre whose planes hold the most weight; of equal ones, the most central."""
    center = []
    for index, size in zip(grid.index(points).T, grid.size, strict=True):
        sums, edges = np.histogram(index, 31, (-0.5, size - 0.5), weights=weights + 1e-9)
        best = np.argmax(ndimage.gaussian_filter1d(sums, 1.0) * np.hanning(37)[3:-3] ** 0.5)
        center.append(np.rint(edges[best : best + 2].mean()))
    return grid.physical(center)
