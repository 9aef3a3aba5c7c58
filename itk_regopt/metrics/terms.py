"""The terms of a cost as settings, and how each becomes an object for one level."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from itk_regopt.images.geometry import Grid
from itk_regopt.metrics import penalties
from itk_regopt.metrics.mutual_information import HistogramAxis, MutualInformation, robust_range
from itk_regopt.metrics.similarity import (
    Correlation,
    MeanSquares,
    Similarity,
    WindowCorrelation,
    gradient_stencil,
    window_stencil,
)

SimilarityKind = Literal[
    "squares",
    "correlation",
    "information",
    "normalized-information",
    "local-correlation",
    "gradients",
]
PenaltyKind = Literal["bending", "elastic", "variation", "folding", "points", "consistency"]


@dataclass(frozen=True)
class SimilarityTerm:
    kind: SimilarityKind
    weight: float = 1.0
    divisor: Literal["none", "variance", "range"] = "none"
    """What mean squares are divided by: the fixed variance, or elastix's (range / 10)²."""
    subtract_mean: bool = True
    bins: tuple[int, int] = (32, 32)
    degrees: tuple[int, int] = (0, 3)
    radius: float = 2.0
    noise: float = 0.3
    """The contrast that counts as flat in a window, as a share of the image's typical one."""

    def stencil(self, grid: Grid) -> np.ndarray | None:
        """The physical offsets of the samples that form one window, if the term has windows."""
        if self.kind == "local-correlation":
            return window_stencil(grid, self.radius)
        return gradient_stencil(grid) if self.kind == "gradients" else None

    def build(self, fixed: np.ndarray, moving: np.ndarray) -> Similarity:
        """The term for images with these typical intensities, one row for each window."""
        if self.kind == "correlation":
            return Correlation(self.subtract_mean)
        if self.kind == "squares":
            reach = max(fixed.max() - moving.min(), moving.max() - fixed.min())
            divisors = {
                "none": 1.0,
                "variance": fixed.var(dtype=float),
                "range": (reach / 10.0) ** 2,
            }
            return MeanSquares(1 / (float(divisors[self.divisor]) or 1))
        if self.kind in ("local-correlation", "gradients"):
            f, m = (self.noise * float(v.std(axis=1).mean()) or 1.0 for v in (fixed, moving))
            return WindowCorrelation(fixed.shape[1], f, m, squared=self.kind == "gradients")
        return MutualInformation(
            HistogramAxis(*robust_range(fixed), self.bins[0], self.degrees[0]),
            HistogramAxis(*robust_range(moving), self.bins[1], self.degrees[1]),
            normalized=self.kind == "normalized-information",
        )


@dataclass(frozen=True)
class PenaltyTerm:
    """A penalty. "points" and "consistency" need more than a grid: their drivers build them."""

    kind: PenaltyKind
    weight: float = 1.0
    mu: float = 1.0
    lam: float = 0.0
    epsilon: float = 0.02
    floor: float = 0.3

    def build(
        self, grid: Grid, unit: float, time_grams: np.ndarray | None = None
    ) -> penalties.Penalty:
        """The penalty for a lattice, with lengths counted in `unit`."""
        if self.kind == "bending":
            return penalties.Bending(grid, self.weight * unit**2, time_grams)
        if self.kind == "elastic":
            return penalties.Elastic(grid, self.weight, self.mu, self.lam)
        if self.kind == "variation":
            return penalties.TotalVariation(grid, self.weight, self.epsilon)
        return penalties.Folding(grid, self.weight, self.floor)
