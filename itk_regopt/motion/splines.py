"""B-splines as the transforms of a series' frames."""

import numpy as np

from itk_regopt.images.cloud import Cloud
from itk_regopt.images.filters import AxisFilter, apply_filters
from itk_regopt.images.geometry import Grid
from itk_regopt.kernels.threads import side_by_side
from itk_regopt.metrics.penalties import Penalty
from itk_regopt.metrics.preconditioning import Preconditioner, by_contrast
from itk_regopt.metrics.terms import LatticeTerm
from itk_regopt.motion.energy import Terms
from itk_regopt.motion.family import Family
from itk_regopt.plan.preparing import TYPICAL_SAMPLES
from itk_regopt.plan.stages import SeriesStage
from itk_regopt.transforms import knots
from itk_regopt.transforms.fields import BSpline
from itk_regopt.transforms.unfolding import unfolded

_MARGIN = 0.5  # grid cells around the image while solving


def _extended(spline: BSpline, cells: int) -> BSpline:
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
    goal, wide = Cloud.of_grid(probe), _extended(spline, 4)

    def of_frame(field: np.ndarray) -> np.ndarray:
        frame = BSpline(wide.grid, field[None])
        back = -frame.displacements(goal)
        for _ in range(7):  # damped, so that it also converges where the map stretches strongly
            back -= 0.7 * (back + frame.displacements(goal.shifted(back)))
        return apply_filters(back[:, : grid.dim].reshape(*probe.shape, -1), fits[::-1])

    return BSpline.of(grid, np.array(list(side_by_side(of_frame, list(wide.field)))))


class Splines(Family[BSpline]):
    def __init__(self, stage: SeriesStage, grid: Grid) -> None:
        super().__init__(stage, grid)
        self._grids = knots.control_grids(grid, stage.spacings(grid), _MARGIN)

    def identity(self, number: int, count: int) -> BSpline:
        return BSpline.of(self._grids[number], frames=count)

    def inverted(self, frames: BSpline) -> BSpline:
        return inverted(frames)

    def preconditioner(self, number: int, terms: Terms, knots: BSpline) -> Preconditioner | None:
        if (contrast := self.stage.levels[number].contrast) is None:
            return None
        cloud = terms.sampler.draw(2 * TYPICAL_SAMPLES)
        image = terms.frames.sample(cloud, gradients=True)
        return by_contrast(knots, cloud, image, terms.frames.grid.mean_spacing, contrast)

    def on_level(self, number: int, knots: BSpline) -> BSpline:
        return knots.on(self._grids[number])

    def penalties(self, number: int, time_grams: np.ndarray) -> list[Penalty]:
        stage, cell = self.stage, self._grids[-1].mean_spacing
        grams = time_grams * (stage.time_stiffness / cell**2) ** np.arange(3)[:, None, None]
        return [
            term.build(self._grids[number], stage.unit(self.grid), grams)
            for term in stage.levels[number].penalties
            if isinstance(term, LatticeTerm)
        ]

    def unfolded(self, frames: BSpline) -> BSpline:
        return unfolded(frames)

    def finished(self, forward: BSpline, inverse: BSpline) -> list[BSpline]:
        """Their grid reaches as far beyond the images as these move."""
        reach = np.abs(forward.field).max() / forward.grid.spacing.min()
        return [_extended(one, int(np.clip(np.ceil(reach), 1, 4))) for one in (forward, inverse)]
