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


def _directions(point: Point, overlap: float) -> Iterator[tuple[np.ndarray, float]]:
    """Each with the least overlap that a leap along it must keep. An axis is a mere guess."""
    if point.gradient.any():
        yield -point.gradient, 0.0
    for axis in np.eye(point.x.size, dtype=point.x.dtype) if point.x.size <= FEW else ():
        yield from ((axis, _KEPT * overlap), (-axis, _KEPT * overlap))


def leap(problem: Problem, point: Point, least_fall: float) -> Point | None:
    """A point that is lower by more than `least_fall`, along the gradient or the axes."""
    best, length, objective = problem.value_at(point.x), problem.options.leap_length, problem.objective
    ways = list(_directions(point, objective._overlap()))
    units = [(d / size, least) for d, least in ways if (size := objective.step_length(d))]
    for reach in (length, 4 * length, length / 4):
        for unit, least in units:
            stride = reach
            while (trial := problem.value_at(moved(best.x, stride, unit))).value < best.value:
                if objective._overlap() < least:
                    break
                best, stride = trial, min(2 * stride, 4 * length)
        if point.value - best.value > max(least_fall, 1e-6 * abs(point.value)):
            landed = problem.at(best.x) if point.gradient.size else best
            return landed if landed.finite else None
    return None
