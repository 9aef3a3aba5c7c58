"""Two maps from a common domain, one to each image, and the map between the images."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import sqrtm

from itk_regopt.images.cloud import Cloud
from itk_regopt.images.geometry import Grid
from itk_regopt.transforms.fields import BSpline
from itk_regopt.transforms.fitting import fitted_spline
from itk_regopt.transforms.inversion import inverse_displacements

_HALF_TURN = 2.8  # radians: near π, a matrix's square root is ill-conditioned


def halves_of(matrix: np.ndarray) -> list[np.ndarray]:
    """The affine maps from midway to the two ends of an affine map.

    A mirror or a half turn has no middle: the common domain then lies at the start.
    """
    root = matrix
    if (np.abs(np.angle(np.linalg.eigvals(matrix))) < _HALF_TURN).all():
        root = np.real(sqrtm(matrix))
    return [np.linalg.solve(matrix, root), root]


@dataclass(frozen=True, eq=False)
class Halfway:
    """Side k takes x of the common domain to `linear[k]` · (x + `splines[k]`(x)) in image k."""

    linear: list[np.ndarray]
    splines: list[BSpline]

    @classmethod
    def of(cls, linear: list[np.ndarray], motion: BSpline) -> "Halfway":
        """Each side takes half of a motion."""
        return cls(linear, [motion.with_field(motion.field * share) for share in (-0.5, 0.5)])

    @property
    def motion(self) -> BSpline:
        """The motion from the first image to the second, while each side takes half of one."""
        return self.splines[1].with_field(2 * self.splines[1].field)

    def on(self, grid: Grid) -> "Halfway":
        """The nearest maps on another control grid."""
        return Halfway.of(self.linear, self.motion.on(grid))

    def move(self, side: int, cloud: Cloud) -> Cloud:
        moved = self.splines[side].move(cloud)
        return Cloud(moved.array, self.linear[side] @ moved.frame)

    def after(self, motion: BSpline) -> "Halfway":
        """The maps that first take half of a further motion. Small steps do not fold."""

        def composed(outer: BSpline, inner: BSpline) -> BSpline:
            def displacements(cloud: Cloud) -> np.ndarray:
                first = inner.clamped(cloud.index_on(inner.grid))
                return first + outer.clamped(cloud.shifted(first).index_on(outer.grid))

            return fitted_spline(motion.grid, displacements)

        steps = Halfway.of(self.linear, motion).splines
        return Halfway(self.linear, list(map(composed, self.splines, steps)))

    def across(self, target: int, cloud: Cloud) -> np.ndarray:
        """What the splines add to the linear map from the other image to image `target`.

        The cloud holds the points under that linear map.
        """
        linear = self.linear[target]
        common = Cloud(cloud.array, np.linalg.solve(linear, cloud.frame))
        spline, back = self.splines[target], inverse_displacements(self.splines[1 - target], common)
        moves = back + spline.clamped(common.shifted(back).index_on(spline.grid))
        return moves @ linear[:-1, :-1].T.astype(np.float32)
