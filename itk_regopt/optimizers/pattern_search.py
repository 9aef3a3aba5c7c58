"""A pattern search, to leave a shallow local minimum: the option `leap_length`.

Interpolation gives an image's cost a ripple of one voxel, and a sample or a nearest neighbour gives
it steps. Values a whole number of voxels apart show the slope under that.
"""

from collections.abc import Iterator

import numpy as np

from itk_regopt.optimizers.algebra import moved
from itk_regopt.optimizers.objective import FEW
from itk_regopt.optimizers.problem import Point, Problem

_LEAST_OVERLAP = 0.98  # of that at the start: fewer points can have a lower value by chance
_RANGE = 4  # strides this much longer and shorter are tried too, for a ripple of another period
_LEAST_FALL = 1e-6  # of the value: less may be the rounding of single precision


def _directions(point: Point) -> Iterator[np.ndarray]:
    if point.gradient.any():
        yield -point.gradient
    for axis in np.eye(point.x.size, dtype=point.x.dtype) if point.x.size <= FEW else ():
        yield from (axis, -axis)


def pattern_search(
    problem: Problem, point: Point, least_fall: float, converged: bool
) -> Point | None:
    """A point that is lower by more than `least_fall`, along the gradient and the axes, or None.

    A stride that succeeds is doubled. Strides must keep the overlap of two images, but for those
    along the gradient at a point that has not `converged`.
    """
    objective, length = problem.objective, problem.options.leap_length
    best, least_overlap = problem.value_at(point.x), _LEAST_OVERLAP * objective._overlap()
    units = [d / size for d in _directions(point) if (size := objective.step_length(d))]
    exempt = units[0] if point.gradient.any() and units and not converged else None
    for first_stride in (length, _RANGE * length, length / _RANGE):
        for unit in units:
            stride = first_stride
            while (trial := problem.value_at(moved(best.x, stride, unit))).value < best.value:
                if unit is not exempt and objective._overlap() < least_overlap:
                    break
                best, stride = trial, min(2 * stride, _RANGE * length)
        if point.value - best.value > max(least_fall, _LEAST_FALL * abs(point.value)):
            lower = problem.at(best.x) if point.gradient.size else best
            return lower if lower.finite else None
    return None
