"""Measures of paths, surfaces and overlap."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from itk_regopt.images.geometry import Grid


class Track(NamedTuple):
    """A structure over time: (times,) volumes in the unit of space, and (times, dim) centres."""

    volumes: np.ndarray
    centres: np.ndarray

    @classmethod
    def of(cls, moments: Iterable[tuple[float, np.ndarray]]) -> "Track":
        return cls(*map(np.array, zip(*moments, strict=True)))


class Overlap(NamedTuple):
    """How two structures agree. Distances run between their boundary voxels, in both directions."""

    dice: float
    hausdorff: float
    hausdorff_95: float
    """The larger of the two directions' 95th percentiles."""
    mean_distance: float


def overlap(first: np.ndarray, second: np.ndarray, grid: Grid) -> Overlap:
    """Of two boolean arrays on a grid. If one is empty, the distances are infinite."""
    from scipy import ndimage
    from scipy.spatial import KDTree

    if not (first.any() and second.any()):
        return Overlap(0.0, np.inf, np.inf, np.inf)
    (box,) = ndimage.find_objects((first | second).astype(np.uint8))
    a, b = first[box], second[box]
    p, q = (
        grid.physical(np.argwhere(one & ~ndimage.binary_erosion(one))[:, ::-1]) for one in (a, b)
    )
    distances = [KDTree(p).query(q)[0], KDTree(q).query(p)[0]]
    return Overlap(
        float(2 * (a & b).sum() / (a.sum() + b.sum())),
        float(max(one.max() for one in distances)),
        float(max(np.percentile(one, 95) for one in distances)),
        float(np.concatenate(distances).mean()),
    )


def amplitudes(paths: np.ndarray) -> np.ndarray:
    """For (times, N, dim) paths, (N, dim + 1): the range along each axis, and the widest chord."""
    chord = np.zeros(paths.shape[1])
    for time, points in enumerate(paths):
        chord = np.maximum(chord, np.linalg.norm(paths[time:] - points, axis=-1).max(axis=0))
    return np.column_stack([np.ptp(paths, axis=0), chord])


def is_closed(points: np.ndarray, triangles: np.ndarray) -> bool:
    """Whether a surface has no hole and one orientation: each edge runs once in each direction."""
    corners = np.unique(points, axis=0, return_inverse=True)[1].ravel().astype(np.int64)[triangles]
    start, end = corners.ravel(), np.roll(corners, 1, axis=1).ravel()
    return np.array_equal(np.sort(start * len(points) + end), np.sort(end * len(points) + start))


def enclosed(points: np.ndarray, triangles: np.ndarray) -> tuple[float, np.ndarray]:
    """The volume and centre of a closed surface, from the tetrahedra to its points' mean."""
    apex = points.mean(axis=0)
    corners = (points - apex)[triangles]
    volumes = np.linalg.det(corners) / 6
    return float(abs(volumes.sum())), apex + volumes @ corners.sum(axis=1) / (4 * volumes.sum())
