"""The settings of one resolution. Each kind of stage has a kind of level, with what it uses."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Grid
from itk_regopt.images.pyramids import Scale
from itk_regopt.images.samplers import Sampling
from itk_regopt.metrics.preconditioning import Contrast
from itk_regopt.metrics.terms import (
    BendingTerm,
    ConsistencyTerm,
    GroupTerm,
    GuidanceTerm,
    LabelTerm,
    LatticeTerm,
    MagnitudeTerm,
    PointsTerm,
    RigidityTerm,
    SelfSimilarityTerm,
    SimilarityTerm,
    Term,
    WindowTerm,
)
from itk_regopt.optimizers.common_options import Options

StepUnit = Literal["physical", "voxels", "level voxels", "typical"]
"""A "typical" length is physical, and bounds all moves but the rare long ones."""


class View(NamedTuple):
    """How a level sees one image."""

    scale: Scale = Scale()
    degree: int = 1
    """The degree of the image's spline."""
    erosion: tuple[float, ...] | None = None
    """The radii, in voxels, by which its mask shrinks."""


@dataclass(frozen=True, kw_only=True)
class Level:
    similarities: tuple[SimilarityTerm, ...]
    penalties: tuple[Term, ...] = ()
    options: Options
    view: View = field(default_factory=View)
    """Of the fixed image, or of all frames of a series."""
    sampling: Sampling = field(default_factory=Sampling)
    least_overlap: float = 0.05
    step: tuple[float, StepUnit] = (1.0, "level voxels")
    """The longest move of a point in the optimizer's first step."""
    _penalty_kinds: ClassVar[tuple[type, ...]] = ()
    _describes: ClassVar = False

    def __post_init__(self) -> None:
        guided = isinstance(self, PairLevel) and self.has(PointsTerm, LabelTerm)
        if not (self.similarities or guided or getattr(self, "groupwise", ())):
            raise ValueError("A level needs a similarity, or for a pair points or labels.")
        if not self._describes and any(
            isinstance(t, SelfSimilarityTerm) for t in self.similarities
        ):
            raise InputError(
                "SelfSimilarityContext needs a pair's BSplineTransform with (UseSymmetricModel "
                '"true"), and what that needs. Start from the preset multimodal.'
            )
        if len(self.windows) > len({term.channel for term in self.windows}):
            raise InputError("Only one metric with local windows can run at a time. Keep one.")
        for term in self.penalties:
            if not isinstance(term, self._penalty_kinds):
                raise TypeError(f"A {type(self).__name__} has no {type(term).__name__}.")

    def has(self, *kinds: type[Term]) -> bool:
        """Whether it has a penalty of one of these kinds."""
        return any(isinstance(term, kinds) for term in self.penalties)

    def weight_of(self, kind: type[Term]) -> float:
        return sum(term.weight for term in self.penalties if isinstance(term, kind))

    @property
    def windows(self) -> list[WindowTerm]:
        return [term for term in self.similarities if isinstance(term, WindowTerm)]

    def stencil(self, grid: Grid) -> np.ndarray | None:
        """The offsets of one window of samples, if a similarity has windows."""
        return self.windows[0].stencil(grid) if self.windows else None

    def options_on(self, grid: Grid) -> dict[str, Any]:
        """The optimizer's options for a fixed image on this grid."""
        voxel, (length, unit) = self.view.scale.grid(grid).mean_spacing, self.step
        size = {"voxels": grid.spacing[:2].mean(), "level voxels": voxel}.get(unit, 1.0)
        return vars(self.options) | {"first_step": float(length * size / voxel)}


@dataclass(frozen=True, kw_only=True)
class PairLevel(Level):
    moving: View = field(default_factory=View)

    def by_channel(self, count: int) -> dict[int, Self]:
        """The level for each of so many pairs that it compares."""
        found: dict[int, Self] = {}
        for channel in range(count):
            terms = tuple(
                term if term.channel == channel else replace(term, weight=term.weight / count)
                for term in self.similarities
                if term.channel in (None, channel)
            )
            if terms:
                found[channel] = replace(self, similarities=terms)
        return found


class LinearLevel(PairLevel):
    _penalty_kinds = PointsTerm, MagnitudeTerm, LabelTerm


@dataclass(frozen=True, kw_only=True)
class DenseLevel(PairLevel):
    sampling: Sampling = field(default=Sampling("nodes"), init=False)
    _penalty_kinds: ClassVar = LatticeTerm, PointsTerm, MagnitudeTerm, GuidanceTerm

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.windows:
            raise InputError(
                "A dense field cannot use a metric with local windows. Use AdvancedMeanSquares "
                "with LocalNormalizationSigma, or a BSplineTransform."
            )
        if any(isinstance(term, BendingTerm) for term in self.penalties):
            raise InputError(
                "A dense field has no TransformBendingEnergyPenalty. Use ElasticPenalty or "
                "TotalVariationPenalty."
            )


@dataclass(frozen=True, kw_only=True)
class OnControlGrid(Level):
    grid_factor: tuple[float, ...] = (1.0,)
    """The control grid's spacing, as a multiple of the final one."""
    contrast: Contrast | None = None
    """The preconditioner, if there is one."""
    search_radius: int = 0
    """Of the discrete search before the level, in its voxels."""


@dataclass(frozen=True, kw_only=True)
class SplineLevel(PairLevel, OnControlGrid):
    _penalty_kinds: ClassVar[tuple[type, ...]] = (*DenseLevel._penalty_kinds, RigidityTerm)


@dataclass(frozen=True, kw_only=True)
class SymmetricLevel(SplineLevel):
    """Both images are seen by `view`, on one grid."""

    global_share: float = 0.0
    """The share of the similarity that sees intensities without local normalization."""
    _penalty_kinds: ClassVar = LatticeTerm, GuidanceTerm
    _describes: ClassVar = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.view.scale.isotropic and all(term.symmetric for term in self.similarities)):
            raise TypeError(
                "A symmetric level needs an isotropic scale and symmetric similarities."
            )


@dataclass(frozen=True, kw_only=True)
class SeriesLevel(Level):
    groupwise: tuple[GroupTerm, ...] = ()
    """Similarities of all frames at once. The others compare a frame with the mean."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not all(term.symmetric for term in self.similarities):
            raise TypeError("A series needs similarities whose images may change places.")


class LinearSeriesLevel(SeriesLevel):
    _penalty_kinds = (PointsTerm,)


@dataclass(frozen=True, kw_only=True)
class SplineSeriesLevel(SeriesLevel, OnControlGrid):
    _penalty_kinds: ClassVar = LatticeTerm, PointsTerm, ConsistencyTerm, MagnitudeTerm
