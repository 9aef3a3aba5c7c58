"""The two maps of a solved 4D model."""

from dataclasses import dataclass

import numpy as np

from itk_regopt.images.cloud import Cloud
from itk_regopt.images.filters import AxisFilter, apply_filters
from itk_regopt.images.geometry import Grid
from itk_regopt.kernels.threads import side_by_side
from itk_regopt.transforms import knots
from itk_regopt.transforms.base import Chain
from itk_regopt.transforms.fields import BSpline
from itk_regopt.transforms.spacetime import SpaceTimeSpline, TimeAxis


@dataclass(frozen=True, eq=False)
class MotionMaps:
    """T (`forward`) from the common domain to any time, and H (`inverse`) back."""

    forward: SpaceTimeSpline
    inverse: SpaceTimeSpline
    grid: Grid

    @property
    def time(self) -> TimeAxis:
        return self.forward.time

    def between(self, source: float, target: float) -> Chain:
        """The map of points at one time to another: T(H(x, source), target)."""
        return Chain(self.inverse.at(source), self.forward.at(target))


def extended(spline: BSpline, cells: int) -> BSpline:
    """The same spline on a grid that is wider on each side, where its edge's vectors go on."""
    widths = [(0, 0), *[(cells, cells)] * spline.grid.dim, (0, 0)]
    return BSpline.of(spline.grid.padded(cells), np.pad(spline.vectors, widths, "edge"))


def inverted(spline: BSpline) -> BSpline:
    """For each frame, the spline nearest to the inverse that a fixed-point iteration gives."""
    grid = spline.grid
    counts = [n + n // 3 for n in grid.size]
    positions = [np.linspace(1, n - 2, count) for n, count in zip(grid.size, counts, strict=True)]
    steps = [axis[1] - axis[0] for axis in positions]
    probe = Grid.of(counts, grid.spacing * steps, grid.physical([1] * grid.dim), grid.direction)
    fits = [
        AxisFilter.of(np.linalg.pinv(knots.basis(p, n)))
        for p, n in zip(positions, grid.size, strict=True)
    ]
    goal, wide = Cloud.of_grid(probe), extended(spline, 4)

    def of_frame(field: np.ndarray) -> np.ndarray:
        frame = BSpline(wide.grid, field[None])
        back = -frame.displacements(goal)
        for _ in range(7):  # damped, so that it also converges where the map stretches strongly
            back -= 0.7 * (back + frame.displacements(goal.shifted(back)))
        return apply_filters(back[:, : grid.dim].reshape(*probe.shape, -1), fits[::-1])

    return BSpline.of(grid, np.array(list(side_by_side(of_frame, list(wide.field)))))
