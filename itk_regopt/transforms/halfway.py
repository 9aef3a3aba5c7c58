"""Two maps from a common domain, one to each image, and the map between the images."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import sqrtm

from itk_regopt.images.cloud import Cloud
from itk_regopt.images.filters import AxisFilter, apply_filters
from itk_regopt.images.geometry import Grid
from itk_regopt.transforms import knots
from itk_regopt.transforms.fields import BSpline


def halves_of(matrix: np.ndarray) -> list[np.ndarray]:
    """The affine maps from midway to the two ends of an affine map.

    A mirror or a half turn has no middle: the common domain then lies at the start.
    """
    root = matrix
    if (np.abs(np.angle(np.linalg.eigvals(matrix))) < 2.8).all():
        root = np.real(sqrtm(matrix))
    return [np.linalg.solve(matrix, root), root]


@lru_cache(maxsize=32)
def _fit(count: int) -> tuple[np.ndarray, AxisFilter]:
    """Positions on an axis of knots, and the filter from values there to the nearest spline."""
    positions = np.linspace(1, count - 2, count + count // 3 + 1)
    inverse = np.linalg.pinv(knots.basis(positions, count))
    return positions, AxisFilter.of(inverse * (np.abs(inverse) > 1e-5))


def fitted(grid: Grid, displacements: Callable[[Cloud], np.ndarray]) -> BSpline:
    """The B-spline on a control grid that is nearest to a field."""
    positions, fits = zip(*map(_fit, grid.size), strict=True)
    steps = [axis[1] - axis[0] for axis in positions]
    sizes, origin = list(map(len, positions)), grid.physical([1] * grid.dim)
    probe = Grid.of(sizes, grid.spacing * steps, origin, grid.direction)
    vectors = displacements(Cloud.of_grid(probe))[:, : grid.dim].reshape(*probe.shape, -1)
    return BSpline.of(grid, apply_filters(vectors, fits[::-1]))


def continued(spline: BSpline, cloud: Cloud) -> np.ndarray:
    """The displacements, which beyond the spline's domain stay as at its edge."""
    grid, to_index = spline.grid, np.zeros((4, 4), np.float32)
    to_index[[*range(grid.dim), 3], : grid.dim] = cloud.to_index_of(grid)[:-1].T
    index = cloud.array[0] @ to_index  # the points' weights are 1
    last = np.array([*grid.size, 4, 4][:4], np.float32) - 2.001
    np.minimum(np.maximum(index, np.float32(1.001), out=index), last, out=index)
    return spline.displacements(Cloud(index[None], grid.to_physical))


def _undone(spline: BSpline, cloud: Cloud) -> np.ndarray:
    """The inverse's displacements, by a fixed-point iteration that slows where it overshoots."""

    def sizes(vectors: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->i", vectors, vectors)

    back = -continued(spline, cloud)
    errors = back + continued(spline, cloud.shifted(back))
    active, left, rates = np.arange(len(back)), sizes(errors), np.full((len(back), 1), 0.9, "f4")
    for _ in range(40):
        (going,) = np.nonzero(left > (0.003 * spline.grid.mean_spacing) ** 2)
        if not len(going):
            break
        active, errors, left, rates = (v.take(going, axis=0) for v in (active, errors, left, rates))
        back[active] = trial = back.take(active, axis=0) - rates * errors
        points = Cloud(cloud.array.take(active, axis=1), cloud.frame)
        errors = trial + continued(spline, points.shifted(trial))
        before, left = left, sizes(errors)
        rates[left > before] = np.maximum(rates[left > before] / 2, 0.15)
    return back


@dataclass(frozen=True, eq=False)
class Halfway:
    """Side k takes x of the common domain to `linear[k]` · (x + `splines[k]`(x)) in image k."""

    linear: list[np.ndarray]
    splines: list[BSpline]

    @classmethod
    def of(cls, linear: list[np.ndarray], motion: BSpline) -> "Halfway":
        """Each side takes half of a motion."""
        return cls(linear, [motion.with_field(motion.field * share) for share in (-0.5, 0.5)])

    def move(self, side: int, cloud: Cloud) -> Cloud:
        moved = self.splines[side].move(cloud)
        return Cloud(moved.array, self.linear[side] @ moved.frame)

    def after(self, motion: BSpline) -> "Halfway":
        """The maps that first take half of a further motion. Small steps do not fold."""

        def composed(outer: BSpline, inner: BSpline) -> BSpline:
            def displacements(cloud: Cloud) -> np.ndarray:
                first = continued(inner, cloud)
                return first + continued(outer, cloud.shifted(first))

            return fitted(motion.grid, displacements)

        steps = Halfway.of(self.linear, motion).splines
        return Halfway(self.linear, list(map(composed, self.splines, steps)))

    def across(self, target: int, cloud: Cloud) -> np.ndarray:
        """What the splines add to the linear map from the other image to image `target`.

        The cloud holds the points under that linear map.
        """
        linear = self.linear[target]
        common = Cloud(cloud.array, np.linalg.solve(linear, cloud.frame))
        back = _undone(self.splines[1 - target], common)
        moves = back + continued(self.splines[target], common.shifted(back))
        return moves[:, : cloud.dim] @ linear[:-1, :-1].T.astype(np.float32)
