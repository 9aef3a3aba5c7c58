"""B-splines as the transforms of a series' frames."""

import numpy as np

from itk_regopt.images.geometry import Grid
from itk_regopt.metrics.penalties import Penalty
from itk_regopt.metrics.preconditioning import Preconditioner, by_contrast
from itk_regopt.metrics.terms import LatticeTerm
from itk_regopt.motion.energy import InversionEnergy, SymmetricEnergy
from itk_regopt.motion.family import Family
from itk_regopt.motion.level import EnergyTerms
from itk_regopt.plan.axes import confined_field
from itk_regopt.plan.preparing import TYPICAL_SAMPLES
from itk_regopt.plan.stages import SplineSeriesStage
from itk_regopt.transforms import knots
from itk_regopt.transforms.fields import SPLINES, BSpline

_MARGIN = 0.5  # grid cells around the image while solving


class SplineFamily(Family[BSpline]):
    def __init__(self, stage: SplineSeriesStage, grid: Grid) -> None:
        self.stage, self.grid = stage, grid
        self.grids = knots.control_grids(grid, stage.spacings(grid), _MARGIN)

    def identity(self, number: int, count: int) -> BSpline:
        return SPLINES[self.stage.degree].of(self.grids[number], frames=count)

    def preconditioner(
        self, number: int, terms: EnergyTerms, knots: BSpline, along: np.ndarray | None
    ) -> Preconditioner | None:
        scaling = None
        if (contrast := self.stage.levels[number].contrast) is not None:
            cloud = terms.sampler.draw(2 * TYPICAL_SAMPLES)
            image = terms.frames.sample(cloud, gradients=True)
            scaling = by_contrast(knots, [(cloud, image)], terms.frames.grid.mean_spacing, contrast)
        return scaling if along is None else confined_field(scaling, along)

    def energy(self, terms: EnergyTerms, knots: BSpline) -> SymmetricEnergy:
        return (SymmetricEnergy if terms.to_invert is None else InversionEnergy)(terms, knots)

    def penalties(self, number: int, time_grams: np.ndarray | None) -> list[Penalty]:
        stage, cell = self.stage, self.grids[-1].mean_spacing
        stiffness = (stage.time_stiffness / cell**2) ** np.arange(3)[:, None, None]
        grams = None if time_grams is None else time_grams * stiffness
        return [
            term.build(self.grids[number], stage.unit(self.grid), grams, stage.degree)
            for term in stage.levels[number].penalties
            if isinstance(term, LatticeTerm)
        ]
