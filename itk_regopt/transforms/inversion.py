"""Inverse maps of points, by Newton's method."""

from collections.abc import Callable

import numpy as np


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
