"""Inverse maps of points, and of B-splines."""

from collections.abc import Callable

import numpy as np

from itk_regopt.images.cloud import Cloud
from itk_regopt.images.filters import AxisFilter, apply_filters
from itk_regopt.images.geometry import Grid
from itk_regopt.kernels.threads import side_by_side
from itk_regopt.transforms import knots
from itk_regopt.transforms.fields import BSpline


def invert_points(
    forward: Callable[[np.ndarray], np.ndarray], targets: np.ndarray, start: np.ndarray, unit: float
) -> tuple[np.ndarray, np.ndarray]:
    """The points that `forward` takes to the targets, and the distance that is left for each.

    `unit` is the size of a voxel. Where the map folds, the nearest point found is returned.
    """
    points = start.copy()
    errors = forward(points) - targets
    left = np.linalg.norm(errors, axis=1)
    damping, axes = np.ones(len(points)), np.eye(targets.shape[1])
    for _ in range(40):
        (active,) = np.nonzero((left > 1e-4 * unit) & (damping > 1e-3))
        if not len(active):
            break
        here, there = points[active], targets[active] + errors[active]
        step = 0.05 * unit
        jacobians = np.stack([forward(here + step * axis) - there for axis in axes], axis=2) / step
        jacobians[np.abs(np.linalg.det(jacobians)) < 1e-3] = axes
        trial = (
            here
            - damping[active, None] * np.linalg.solve(jacobians, errors[active, :, None])[..., 0]
        )
        missed = forward(trial) - targets[active]
        distance = np.linalg.norm(missed, axis=1)
        better = distance < left[active]
        kept = active[better]
        points[kept], errors[kept], left[kept] = trial[better], missed[better], distance[better]
        damping[active] = np.where(better, np.minimum(2 * damping[active], 1), damping[active] / 4)
    return points, left


def extended(spline: BSpline, cells: int) -> BSpline:
    """The same spline on a grid that is wider on each side, where its edge's vectors go on."""
    return spline.of_used(spline.grid, spline.used, cells)


def inverted(spline: BSpline) -> BSpline:
    """For each frame, the spline nearest to the inverse that a fixed-point iteration gives."""
    grid = spline.grid
    counts = [n + n // 3 for n in grid.size]
    positions = [np.linspace(1, n - 2, count) for n, count in zip(grid.size, counts, strict=True)]
    steps = [axis[1] - axis[0] for axis in positions]
    probe = Grid.of(counts, grid.spacing * steps, grid.physical([1] * grid.dim), grid.direction)
    fits = [
        AxisFilter.of(np.linalg.pinv(knots.basis(p, n, degree=spline.degree)))
        for p, n in zip(positions, grid.size, strict=True)
    ]
    goal, wide = Cloud.of_grid(probe), extended(spline, 4)

    def of_frame(field: np.ndarray) -> np.ndarray:
        frame = wide.with_field(field[None])
        back = -frame.displacements(goal)
        for _ in range(7):  # damped, so that it also converges where the map stretches strongly
            back -= 0.7 * (back + frame.displacements(goal.shifted(back)))
        return apply_filters(back[:, : grid.dim].reshape(*probe.shape, -1), fits[::-1])

    found = spline.of(grid, np.array(list(side_by_side(of_frame, list(wide.field)))))
    return spline.of_used(grid, found.used)
