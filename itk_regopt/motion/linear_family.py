"""Translations, rigid or affine maps as the transforms of a series' frames."""

from typing import cast

import numpy as np

from itk_regopt.images.geometry import Grid
from itk_regopt.metrics.preconditioning import Preconditioner, blockwise, motion_gram, whitening
from itk_regopt.metrics.similarity import MeanSquares
from itk_regopt.motion.energy import SymmetricEnergy
from itk_regopt.motion.family import Family
from itk_regopt.motion.level import EnergyTerms
from itk_regopt.optimizers.objective import Curvature, CurvatureOperator
from itk_regopt.plan.axes import confined_linear
from itk_regopt.plan.preparing import TYPICAL_SAMPLES
from itk_regopt.plan.stages import LinearSeriesStage
from itk_regopt.transforms.linear import Linear
from itk_regopt.transforms.linear_stack import LinearStack


class _GaussNewtonEnergy(SymmetricEnergy):
    """Mean squares, whose Gauss-Newton curvature is one small block for each frame."""

    _wants_blocks = False

    def _on_sampled(self, gradients: np.ndarray, weights: np.ndarray) -> None:
        if self._wants_blocks:
            stack = self._maps[0].stack
            assert isinstance(stack, LinearStack)
            gain = sum(2 * w * cast(MeanSquares, term).scale for w, term in self.terms.similarities)
            blocks = stack.gauss_newton(self._points, gradients, weights)
            self._blocks = (blocks * (gain / (float(weights.sum()) or 1))).astype(np.float32)

    def value_gradient_curvature(self, x: np.ndarray) -> tuple[float, np.ndarray, Curvature]:
        self._wants_blocks = True
        value, gradient = self.value_and_gradient(x)
        blocks, mixing, self._wants_blocks = self._blocks, self._mixings[0], False

        def product(direction: np.ndarray) -> np.ndarray:
            moves, out = mixing.at_frames(self.maps(direction)[0]).field, np.empty_like(direction)
            mixing.to_knots((blocks @ moves[..., None])[..., 0], out)
            return out

        return value, gradient, CurvatureOperator(product)


class LinearFamily(Family[LinearStack]):
    def __init__(self, stage: LinearSeriesStage, grid: Grid) -> None:
        self._stage = stage
        self._center = grid.center if stage.center is None else np.array(stage.center)

    def identity(self, number: int, count: int) -> LinearStack:
        matrices = np.tile(np.eye(len(self._center) + 1), (count, 1, 1))
        return LinearStack.of(self._stage.kind, matrices, self._center, self._stage.zyx)

    def energy(self, terms: EnergyTerms, knots: LinearStack) -> SymmetricEnergy:
        squares = all(isinstance(term, MeanSquares) for _, term in terms.similarities)
        alone = not terms.groupwise and terms.features is None
        return (_GaussNewtonEnergy if squares and alone else SymmetricEnergy)(terms, knots)

    def preconditioner(
        self, number: int, terms: EnergyTerms, knots: LinearStack, along: np.ndarray | None
    ) -> Preconditioner | None:
        if not self._stage.preconditioned and along is None:
            return None
        still, grid = Linear.start(knots.kind, knots.center, zyx=knots.zyx), terms.frames.grid
        each = np.eye(len(still.parameters))
        if self._stage.preconditioned:
            gram = motion_gram(still, terms.sampler.draw(TYPICAL_SAMPLES))
            each = whitening(gram, grid.mean_spacing).forward(each)
        return blockwise(each if along is None else confined_linear(each, still, grid, along))
