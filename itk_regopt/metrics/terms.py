"""The terms of a cost as settings, and how each becomes an object for one level."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, Literal

import numpy as np

from itk_regopt.images.geometry import Grid
from itk_regopt.inputs import MetricFunction
from itk_regopt.metrics import penalties
from itk_regopt.metrics.custom import CustomSimilarity
from itk_regopt.metrics.groupwise import Law
from itk_regopt.metrics.mutual_information import HistogramAxis, MutualInformation, robust_range
from itk_regopt.metrics.similarity import (
    Correlation,
    MeanSquares,
    Similarity,
    WindowCorrelation,
    gradient_stencil,
    window_stencil,
)


@dataclass(frozen=True)
class Term:
    weight: float = 1.0


@dataclass(frozen=True)
class SimilarityTerm(Term, ABC):
    channel: int | None = field(default=None, kw_only=True)
    """Which of several pairs of images it compares; None shares its weight among all."""
    by_histogram: ClassVar = False
    """Whether a few extreme voxels would spoil it."""
    symmetric: ClassVar = True
    """Whether its two images may change places, as in a series."""

    @property
    def spans_all(self) -> bool:
        """Whether `build` needs every intensity, hot pixels too, and not just typical ones."""
        return False

    @abstractmethod
    def build(self, fixed: np.ndarray, moving: np.ndarray) -> Similarity:
        """The term for images with these typical intensities, one row for each window."""


@dataclass(frozen=True)
class SquaresTerm(SimilarityTerm):
    divisor: Literal["none", "variance", "range"] = "none"
    """The fixed variance, or elastix's (range / 10)²."""

    def build(self, fixed: np.ndarray, moving: np.ndarray) -> Similarity:
        reach = max(fixed.max() - moving.min(), moving.max() - fixed.min())
        divisors = {"none": 1.0, "variance": fixed.var(dtype=float), "range": (reach / 10.0) ** 2}
        return MeanSquares(1 / (float(divisors[self.divisor]) or 1))


class SelfSimilarityTerm(SimilarityTerm):
    """Mean squares of MIND-SSC descriptors, over their variance."""

    def build(self, fixed: np.ndarray, moving: np.ndarray) -> Similarity:
        return SquaresTerm(divisor="variance").build(fixed, moving)


class CorrelationTerm(SimilarityTerm):
    def build(self, fixed: np.ndarray, moving: np.ndarray) -> Similarity:
        return Correlation()


@dataclass(frozen=True)
class InformationTerm(SimilarityTerm):
    bins: tuple[int, int] = (32, 32)
    degrees: tuple[int, int] = (0, 3)
    normalized: bool = False
    robust: bool = True
    by_histogram: ClassVar = True
    symmetric: ClassVar = False

    @property
    def spans_all(self) -> bool:
        return not self.robust

    def _range(self, values: np.ndarray) -> tuple[float, float]:
        return robust_range(values) if self.robust else (float(values.min()), float(values.max()))

    def build(self, fixed: np.ndarray, moving: np.ndarray) -> Similarity:
        return MutualInformation(
            HistogramAxis(*self._range(fixed), self.bins[0], self.degrees[0]),
            HistogramAxis(*self._range(moving), self.bins[1], self.degrees[1]),
            self.normalized,
        )


@dataclass(frozen=True, kw_only=True)
class CustomTerm(SimilarityTerm):
    function: MetricFunction
    normalized: bool = False
    symmetric: ClassVar = False

    def build(self, fixed: np.ndarray, moving: np.ndarray) -> Similarity:
        plain = CustomSimilarity(self.function)
        return plain.normalized(fixed, moving) if self.normalized else plain


@dataclass(frozen=True)
class WindowTerm(SimilarityTerm):
    """A similarity that needs neighbours: each sample becomes a window of points."""

    noise: float = 0.3
    """The contrast that counts as flat in a window, as a share of the image's typical one."""
    _squared: ClassVar[bool]

    @abstractmethod
    def stencil(self, grid: Grid) -> np.ndarray:
        """The physical offsets of the samples that form one window."""

    def build(self, fixed: np.ndarray, moving: np.ndarray) -> Similarity:
        f, m = (self.noise * float(v.std(axis=1).mean()) or 1.0 for v in (fixed, moving))
        return WindowCorrelation(fixed.shape[1], f, m, self._squared)


@dataclass(frozen=True)
class LocalCorrelationTerm(WindowTerm):
    radius: float = 2.0
    _squared: ClassVar = False

    def stencil(self, grid: Grid) -> np.ndarray:
        return window_stencil(grid, self.radius)


class GradientsTerm(WindowTerm):
    _squared = True

    def stencil(self, grid: Grid) -> np.ndarray:
        return gradient_stencil(grid)


@dataclass(frozen=True, kw_only=True)
class GroupTerm(Term):
    """A similarity of all frames of a series at once."""

    law: Law


@dataclass(frozen=True)
class PointsTerm(Term):
    """The distance of corresponding points. The solvers build it, as they have the points."""

    squared: bool = False


class GuidanceTerm(Term):
    """It comes with an input of a pair, and has no entry in Metric."""


class LabelTerm(GuidanceTerm):
    """The distance between the surfaces of matching structures."""


@dataclass(frozen=True)
class StrainTerm(GuidanceTerm):
    """The strain of the whole map in the rigid masks."""

    adapts: bool = False
    """Whether its weight rises where the images pull so hard that it is not enough."""


@dataclass(frozen=True)
class RigidityTerm(Term):
    """elastix's rigidity penalty."""

    conditions: tuple[float, float, float] = (1.0, 1.0, 1.0)
    """The weights of linearity, orthonormality and properness."""
    dilation: float = 0.0
    files: tuple[str, str] = ("", "")
    """Of the fixed and the moving rigidity image."""


class MagnitudeTerm(Term):
    """The squared displacement under the whole chain, at the samples. At 0, it is inverted."""


class ConsistencyTerm(Term):
    """The miss of a round trip through both maps of a series."""


class LatticeTerm(Term, ABC):
    """A penalty on a field."""

    @abstractmethod
    def build(
        self, grid: Grid, unit: float, time: np.ndarray | None, degree: int = 3
    ) -> penalties.Penalty:
        """The penalty, with lengths counted in `unit`. `time` holds a series' Gram matrices."""


class BendingTerm(LatticeTerm):
    def build(
        self, grid: Grid, unit: float, time: np.ndarray | None, degree: int = 3
    ) -> penalties.Penalty:
        return penalties.Bending(grid, self.weight * unit**2, time, degree)


@dataclass(frozen=True)
class ElasticTerm(LatticeTerm):
    mu: float = 1.0
    lam: float = 0.0

    def build(
        self, grid: Grid, unit: float, time: np.ndarray | None, degree: int = 3
    ) -> penalties.Penalty:
        return penalties.Elastic(grid, self.weight, self.mu, self.lam)


@dataclass(frozen=True)
class VariationTerm(LatticeTerm):
    epsilon: float = 0.02

    def build(
        self, grid: Grid, unit: float, time: np.ndarray | None, degree: int = 3
    ) -> penalties.Penalty:
        return penalties.TotalVariation(grid, self.weight, self.epsilon)


@dataclass(frozen=True)
class FoldingTerm(LatticeTerm):
    floor: float = 0.3

    def build(
        self, grid: Grid, unit: float, time: np.ndarray | None, degree: int = 3
    ) -> penalties.Penalty:
        return penalties.Folding(grid, self.weight, self.floor)
