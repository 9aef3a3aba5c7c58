"""Transforms that stand in for a sampled map, or for the inverse of another transform."""

from typing import NamedTuple

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.transforms.base import Chain, Parametric, Transform
from itk_regopt.transforms.fields import Dense
from itk_regopt.transforms.inversion import invert_points
from itk_regopt.transforms.linear import Kind, Linear

_MOST_NODES = 1_000_000
_PROBES = 20_000


class Residual(NamedTuple):
    """The physical distance from x to inverse(forward(x)), over the forward map's domain."""

    mean: float
    max: float


def _nearest_affine(points: np.ndarray, moved: np.ndarray) -> Linear:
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
    return _nearest_affine(points, transform.map_points(points)).matrix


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
    index = np.random.default_rng(0).integers(0, grid.size, (10 * _PROBES, grid.dim))
    points = grid.physical(index)
    moved = points + field.array[tuple(index.T[::-1])]
    affine = _nearest_affine(points, moved)
    if (
        min(grid.size) > 1
        and np.abs(affine.map_points(points) - moved).max() < 1e-4 * grid.spacing.min()
    ):
        return affine
    return Dense.of(grid, field.array)


def _undone(matrix: np.ndarray) -> Linear:
    if abs(np.linalg.det(matrix)) < 1e-12:
        raise InputError("The map collapses space, so it has no inverse. Check the registration.")
    return Linear.of_matrix(np.linalg.inv(matrix))


def _inverse_field(forward: Transform, grid: Grid, probes: np.ndarray) -> Transform:
    """The nearest affine map's inverse, and then a field that covers all that `grid` maps to."""
    moved = forward.map_points(probes)
    affine = _nearest_affine(probes, moved)
    back = _undone(affine.matrix)
    reached = np.r_[grid.index(back.map_points(moved)), grid.index(grid.corners())]
    low, high = reached.min(axis=0) - 2, reached.max(axis=0) + 2
    step = max((np.prod(high - low) / _MOST_NODES) ** (1 / grid.dim), 1)
    size = np.ceil((high - low) / step) + 1
    nodes = Grid.of(size, grid.spacing * step, grid.physical(low), grid.direction)

    def continued(points: np.ndarray) -> np.ndarray:  # past the image, as at its nearest voxel
        inside = grid.physical(np.clip(grid.index(points), -0.49, np.array(grid.size) - 0.51))
        return back.map_points(forward.map_points(inside)) + points - inside

    targets = nodes.points().reshape(-1, grid.dim)
    found, _ = invert_points(
        continued, targets, 2 * targets - continued(targets), grid.mean_spacing
    )
    return Chain(back, Dense.of(nodes, found - targets))


def inverse_of(
    forward: Transform, grid: Grid, known: Transform | None = None
) -> tuple[Transform, Residual]:
    """The inverse of a map of the points of `grid`: exact if it is affine, else a dense field.

    A `known` one serves instead, unless it misses by half a voxel and the field by less.
    """
    shares = np.random.default_rng(0).random((_PROBES, grid.dim))
    probes, matrix = grid.physical(shares * (np.array(grid.size) - 1)), forward.matrix
    moved = forward.map_points(probes)

    def judged(inverse: Transform) -> tuple[Transform, Residual]:
        left = np.linalg.norm(inverse.map_points(moved) - probes, axis=1)
        return inverse, Residual(float(left.mean()), float(left.max()))

    found = [judged(known)] if known else []
    if not found or found[0][1].max > grid.mean_spacing / 2:
        own = _inverse_field(forward, grid, probes) if matrix is None else _undone(matrix)
        found.append(judged(own))
    return min(found, key=lambda one: one[1].max)
