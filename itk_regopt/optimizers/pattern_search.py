"""Leaving a dip. A method that only goes downhill ends in the first one that it meets.

Interpolation gives an image's cost a ripple of one voxel, and a sample or a nearest neighbour gives
it steps. Values a whole number of voxels apart show the slope under that.
"""

from collections.abc import Iterator

import numpy as np

from itk_regopt.optimizers.algebra import moved
from itk_regopt.optimizers.objective import FEW
from itk_regopt.optimizers.problem import Point, Problem

_KEPT = 0.98  # of the overlap: fewer points can have a lower value by chance


def _directions(point: Point) -> Iterator[np.ndarray]:
    if point.gradient.any():
        yield -point.gradient
    for axis in np.eye(point.x.size, dtype=point.x.dtype) if point.x.size <= FEW else ():
        yield from (axis, -axis)


def leap(problem: Problem, point: Point, least_fall: float, converged: bool) -> Point | None:
    """A point that is lower by more than `least_fall`, along the gradient or the axes.

    It keeps the overlap of two images. Only a gradient that has not `converged` may lose some.
    """
    objective, length = problem.objective, problem.options.leap_length
    best, least = problem.value_at(point.x), _KEPT * objective._overlap()
    units = [d / size for d in _directions(point) if (size := objective.step_length(d))]
    free = units[0] if point.gradient.any() and units and not converged else None
    for reach in (length, 4 * length, length / 4):
        for unit in units:
            stride = reach
            while (trial := problem.value_at(moved(best.x, stride, unit))).value < best.value:
                if unit is not free and objective._overlap() < least:
                    break
                best, stride = trial, min(2 * stride, 4 * length)
        if point.value - best.value > max(least_fall, 1e-6 * abs(point.value)):
            landed = problem.at(best.x) if point.gradient.size else best
            return landed if landed.finite else None
    return None
