"""Translations, rigid or affine maps as the transforms of a series' frames."""

import numpy as np

from itk_regopt.images.geometry import Grid
from itk_regopt.metrics.preconditioning import Preconditioner, motion_gram, whitening
from itk_regopt.motion.energy import Terms
from itk_regopt.motion.family import Family
from itk_regopt.plan.preparing import TYPICAL_SAMPLES
from itk_regopt.plan.stages import LinearSeriesStage
from itk_regopt.transforms.linear import Linear
from itk_regopt.transforms.linear_stack import LinearStack


class Linears(Family[LinearStack]):
    def __init__(self, stage: LinearSeriesStage, grid: Grid) -> None:
        self._stage = stage
        self._center = grid.center if stage.center is None else np.array(stage.center)

    def identity(self, number: int, count: int) -> LinearStack:
        matrices = np.tile(np.eye(len(self._center) + 1), (count, 1, 1))
        return LinearStack.of(self._stage.kind, matrices, self._center, self._stage.zyx)

    def preconditioner(
        self, number: int, terms: Terms, knots: LinearStack
    ) -> Preconditioner | None:
        if not self._stage.preconditioned:
            return None
        still = Linear.start(knots.kind, knots.center, zyx=knots.zyx)
        gram = motion_gram(still, terms.sampler.draw(TYPICAL_SAMPLES))
        each = whitening(gram, terms.frames.grid.mean_spacing).forward(np.eye(len(gram)))
        matrix = each.astype(np.float32)
        return Preconditioner(
            lambda z: (z.reshape(-1, len(gram)) @ matrix.T).ravel(),
            lambda g: (g.reshape(-1, len(gram)) @ matrix).ravel(),
        )
