"""Maps that files hold and the engine cannot adjust: thin-plate splines, and inverses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.images.cloud import Cloud
from itk_regopt.transforms.base import Parametric, Transform, chained
from itk_regopt.transforms.inversion import invert_points


@dataclass(frozen=True, eq=False)
class Formula(Transform):
    """A function of (n, dim) points."""

    axes: int
    function: Callable[[np.ndarray], np.ndarray]

    @property
    def dim(self) -> int:
        return self.axes

    def map_points(self, points: np.ndarray) -> np.ndarray:
        return self.function(points)

    def move(self, cloud: Cloud) -> Cloud:
        points = cloud.physical()[0]
        return cloud.shifted((self.function(points) - points).astype(np.float32))


def thin_plate(sources: np.ndarray, targets: np.ndarray) -> Formula:
    """ITK's spline through landmarks, whose kernel is the distance itself."""
    from scipy.interpolate import RBFInterpolator

    spline = RBFInterpolator(sources, targets - sources, kernel="linear", degree=1)
    return Formula(sources.shape[1], lambda points: points + spline(points))


def pointwise_inverse(forward: Transform, unit: float) -> Formula:
    """The inverse, found for each point. `unit` is the length over which the map is smooth."""

    def inverse(points: np.ndarray) -> np.ndarray:
        start = 2 * points - forward.map_points(points)
        found, left = invert_points(forward.map_points, points, start, unit)
        if len(left) and np.median(left) > unit / 10:
            raise InputError("The inverted transform folds. Convert it to a grid in Slicer.")
        return found

    return Formula(forward.dim, inverse)


def in_turn(transforms: Sequence[Transform]) -> Transform:
    """One after another, from the first."""
    first, *others = transforms
    singles = [one for one in transforms if isinstance(one, Parametric)]
    if len(singles) == len(transforms) or not others:
        return reduce(chained, singles[1:], first)
    return Formula(first.dim, lambda x: reduce(lambda y, one: one.map_points(y), transforms, x))
