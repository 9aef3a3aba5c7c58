"""Least-squares fits of a transform to points, to a field or to another transform."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from itk_regopt.images.cloud import Cloud
from itk_regopt.images.filters import AxisFilter, apply_filters
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.transforms import knots
from itk_regopt.transforms.base import Parametric, Transform
from itk_regopt.transforms.fields import SPLINES, BSpline, Dense
from itk_regopt.transforms.linear import Kind, Linear

_PROBES = 200_000  # voxels of a field that must all fit an affine map


def nearest_affine(points: np.ndarray, moved: np.ndarray) -> Linear:
    """The affine map that takes (n, dim) points nearest to others."""
    center, target = points.mean(axis=0), moved.mean(axis=0)
    matrix = np.linalg.lstsq(points - center, moved - target, rcond=None)[0].T
    return Linear("affine", np.r_[matrix.ravel(), target - center], center)


def nearest_matrix(transform: Transform | None, grid: Grid) -> np.ndarray:
    """The homogeneous matrix of the affine map that is nearest to a transform over a grid."""
    if transform is None:
        return np.eye(grid.dim + 1)
    if (matrix := transform.matrix) is not None:
        return matrix
    points = grid.resized([5] * grid.dim).points().reshape(-1, grid.dim)
    return nearest_affine(points, transform.map_points(points)).matrix


def fitted_to_points(points: np.ndarray, moved: np.ndarray, kind: Kind) -> np.ndarray:
    """The matrix of the shift, rigid map or similarity that takes points nearest to others.

    "affine" gives a similarity too. A turn that the points leave open is not made.
    """
    (_, dim), center, target = points.shape, points.mean(axis=0), moved.mean(axis=0)
    products, matrix = (moved - target).T @ (points - center), np.eye(dim + 1)
    if kind != "translation" and products.any():
        left, _, right = np.linalg.svd(products + 1e-6 * np.abs(products).max() * np.eye(dim))
        signs = np.r_[np.ones(dim - 1), np.sign(np.linalg.det(left @ right))]
        scale = (
            1 if kind == "rigid" else np.sqrt(moved.var(axis=0).sum() / points.var(axis=0).sum())
        )
        matrix[:-1, :-1] = scale * (left * signs) @ right
    matrix[:-1, -1] = target - matrix[:-1, :-1] @ center
    return matrix


def of_field(field: Image) -> Parametric:
    """The transform of an image of displacements: an affine one if that fits, else a dense one."""
    grid = field.grid
    index = np.random.default_rng(0).integers(0, grid.size, (_PROBES, grid.dim))
    points = grid.physical(index)
    moved = points + field.array[tuple(index.T[::-1])]
    affine = nearest_affine(points, moved)
    if (
        min(grid.size) > 1
        and np.abs(affine.map_points(points) - moved).max() < 1e-4 * grid.spacing.min()
    ):
        return affine
    return Dense.of(grid, field.array)


@lru_cache(maxsize=32)
def _fit_along(count: int, degree: int) -> tuple[np.ndarray, AxisFilter]:
    """Positions on an axis of knots, and the filter from values there to the nearest spline."""
    positions = np.linspace(1, count - 2, count + count // 3 + 1)
    inverse = np.linalg.pinv(knots.basis(positions, count, degree=degree))
    return positions, AxisFilter.of(inverse * (np.abs(inverse) > 1e-5))


def fitted_spline(
    grid: Grid, displacements: Callable[[Cloud], np.ndarray], degree: int = 3
) -> BSpline:
    """The B-spline on a control grid that is nearest to a field, in least squares."""
    positions, fits = zip(*(_fit_along(count, degree) for count in grid.size), strict=True)
    steps = [axis[1] - axis[0] for axis in positions]
    sizes, origin = list(map(len, positions)), grid.physical([1] * grid.dim)
    probe = Grid.of(sizes, grid.spacing * steps, origin, grid.direction)
    vectors = displacements(Cloud.of_grid(probe))[:, : grid.dim].reshape(*probe.shape, -1)
    return SPLINES[degree].of(grid, apply_filters(vectors, fits[::-1])).extended(0)
