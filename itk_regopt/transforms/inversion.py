"""Inverse maps. Each rests on `invert_points`, which solves forward(x) = y point by point."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.images.cloud import Cloud
from itk_regopt.images.geometry import Grid
from itk_regopt.kernels.threads import side_by_side
from itk_regopt.transforms.base import Chain, Transform
from itk_regopt.transforms.fields import BSpline, Dense
from itk_regopt.transforms.fitting import fitted_spline, nearest_affine
from itk_regopt.transforms.linear import Linear

PointMap = Callable[[np.ndarray], np.ndarray]

_MOST_ITERATIONS = 40
_FIXED_POINT = np.inf  # marks the damping of a point that takes no Newton steps yet
_LEAST_DAMPING = 1e-3  # a point that gains nothing even so has met a fold
_SLOW = 0.7  # a fixed-point step that leaves more of the error costs more than Newton's method
_SPLINE_TOLERANCE = 5e-4  # in grid cells: under the error of the fit that follows
_MOST_NODES = 1_000_000  # of an inverse field; it bounds time and memory
_PROBES = 20_000  # points at which an inverse is judged


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))


def _jacobians(forward: PointMap, points: np.ndarray, moved: np.ndarray, step: float) -> np.ndarray:
    """By forward differences. The identity stands in for one that is singular."""
    axes = np.eye(points.shape[1], dtype=points.dtype)
    jacobians = np.stack([forward(points + step * axis) - moved for axis in axes], axis=2) / step
    jacobians[np.abs(np.linalg.det(jacobians)) < 1e-3] = axes
    return jacobians


def invert_points(
    forward: PointMap, targets: np.ndarray, start: np.ndarray, unit: float, tolerance: float = 1e-4
) -> tuple[np.ndarray, np.ndarray]:
    """The (n, dim) points that `forward` takes to the targets, and the distance left for each.

    A point takes fixed-point steps while they converge quickly, and then damped Newton steps.
    `unit` is a length over which the map is smooth, and the `tolerance` is a share of it. Where
    the map folds, the nearest point found is returned.
    """
    found, distances = np.empty_like(start), np.empty(len(start))
    rows: np.ndarray = np.arange(len(start))
    damping: np.ndarray = np.full(len(start), _FIXED_POINT, np.float32)
    points, errors = start, forward(start) - targets
    left = _lengths(errors)
    for iteration in range(_MOST_ITERATIONS, -1, -1):
        going = (left > tolerance * unit) & (damping > _LEAST_DAMPING) & bool(iteration)
        if not going.all():
            (done,), (kept,) = np.nonzero(~going), np.nonzero(going)
            found[rows[done]], distances[rows[done]] = points.take(done, axis=0), left[done]
            rows, points, targets, errors, left, damping = (
                one.take(kept, axis=0) for one in (rows, points, targets, errors, left, damping)
            )
        if not len(rows):
            break
        trial, (newton,) = points - errors, np.nonzero(damping != _FIXED_POINT)
        if len(newton):
            here, missed = points[newton], errors[newton]
            jacobians = _jacobians(forward, here, targets[newton] + missed, unit / 20)
            steps = np.linalg.solve(jacobians, missed[..., None])[..., 0]
            trial[newton] = here - damping[newton, None] * steps
        missed = forward(trial) - targets
        after = _lengths(missed)
        damping[newton] *= np.where(after[newton] < left[newton], 2, 0.25)
        np.minimum(damping, 1, out=damping, where=(damping < _FIXED_POINT) | (after > _SLOW * left))
        (worse,) = np.nonzero(~(after < left))
        trial[worse], missed[worse], after[worse] = points[worse], errors[worse], left[worse]
        points, errors, left = trial, missed, after
    return found, distances


def inverse_displacements(spline: BSpline, cloud: Cloud) -> np.ndarray:
    """The (n, dim) vectors by which the inverse of a B-spline moves the points."""
    grid = spline.grid
    to_cells = grid.to_index[:-1, :-1].T.astype(np.float32)

    def forward(index: np.ndarray) -> np.ndarray:
        return index + spline.clamped(index) @ to_cells

    targets = cloud.index_on(grid)
    found, _ = invert_points(forward, targets, targets, 1.0, _SPLINE_TOLERANCE)
    return (found - targets) @ grid.to_physical[:-1, :-1].T.astype(np.float32)


def inverted(spline: BSpline) -> BSpline:
    """For each frame, the B-spline on the same grid that is nearest to the inverse."""

    def of_frame(field: np.ndarray) -> np.ndarray:
        vectors = partial(inverse_displacements, spline.with_field(field[None]))
        return fitted_spline(spline.grid, vectors, spline.degree).field[0]

    return spline.with_field(np.array(list(side_by_side(of_frame, list(spline.field)))))


class Residual(NamedTuple):
    """The physical distance from x to inverse(forward(x)), over the forward map's domain."""

    mean: float
    max: float


def _inverse_affine(matrix: np.ndarray) -> Linear:
    if abs(np.linalg.det(matrix)) < 1e-12:
        raise InputError("The map collapses space, so it has no inverse. Check the registration.")
    return Linear.of_matrix(np.linalg.inv(matrix))


def _inverse_field(forward: Transform, grid: Grid, probes: np.ndarray) -> Transform:
    """The nearest affine map's inverse, and then a field that covers all that `grid` maps to."""
    moved = forward.map_points(probes)
    affine = nearest_affine(probes, moved)
    back = _inverse_affine(affine.matrix)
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
        own = _inverse_field(forward, grid, probes) if matrix is None else _inverse_affine(matrix)
        found.append(judged(own))
    return min(found, key=lambda one: one[1].max)
