"""What a registration is to do: the settings that every interface translates into."""

from dataclasses import dataclass, field
from typing import ClassVar, Literal

import numpy as np

from itk_regopt.images.geometry import Grid
from itk_regopt.metrics.terms import MagnitudeTerm, Term
from itk_regopt.optimizers import METHODS
from itk_regopt.plan.axes import Axes
from itk_regopt.plan.levels import (
    DenseLevel,
    Level,
    LinearLevel,
    LinearSeriesLevel,
    OnControlGrid,
    PairLevel,
    SeriesLevel,
    SplineLevel,
    SplineSeriesLevel,
    SymmetricLevel,
)
from itk_regopt.transforms.linear import Kind

LinearStart = Literal["identity", "centers", "mass", "origins", "automatic"]
Scaling = Literal["none", "diagonal", "automatic"] | tuple[float, ...]
"""Parameters are scaled by the diagonal of JᵀJ, as well as we can, or by elastix's scales."""


@dataclass(frozen=True)
class GridSpacing:
    """The final control grid's spacing: one number, or one for each axis."""

    values: tuple[float, ...] = (16.0,)
    unit: Literal["physical", "voxels", "mean voxels"] = "voxels"
    most_cells: float = np.inf
    most_per_axis: float = np.inf
    most_in_2d: float = np.inf

    def on(self, grid: Grid) -> np.ndarray:
        """The physical spacing for an image."""
        units = {"physical": 1.0, "voxels": grid.spacing, "mean voxels": grid.mean_spacing}
        spacing = np.full(grid.dim, self.values) * units[self.unit]
        cells = grid.extent / spacing
        most = min(self.most_cells, self.most_in_2d if grid.dim == 2 else np.inf)
        excess = (np.prod(cells) / most) ** (1 / grid.dim)
        return spacing * max(excess, cells.max() / self.most_per_axis, 1)


@dataclass(frozen=True, kw_only=True)
class Stage:
    """One transform, found from coarse to fine."""

    optimizer: str
    levels: tuple[Level, ...]
    normalized: bool = False
    """Whether penalties count lengths in final grid spacings, and not in physical units."""
    padding: bool = False
    seed: int = 0
    guarded: bool = False
    """Whether a level is undone if the images' edges agree less after it. Only for a pair."""
    axes: Axes | None = None
    """Those along which points may move, if not all."""
    _level_kind: ClassVar[type]

    def __post_init__(self) -> None:
        options = type(METHODS[self.optimizer].defaults)
        fitting = (
            isinstance(one, self._level_kind) and type(one.options) is options
            for one in self.levels
        )
        if not (self.levels and all(fitting)):
            names = (kind.__name__ for kind in (type(self), self._level_kind, options))
            raise TypeError("A {} needs {}s with {}.".format(*names))

    @property
    def idle(self) -> bool:
        """Whether no level has an iteration. Then nothing may move, by a search either."""
        return not any(level.options.max_iterations for level in self.levels)

    def has(self, *kinds: type[Term]) -> bool:
        """Whether a level has a penalty of one of these kinds."""
        return any(level.has(*kinds) for level in self.levels)

    def unit(self, grid: Grid) -> float:
        """The length that penalties count in."""
        return grid.mean_spacing if self.normalized else 1.0


@dataclass(frozen=True, kw_only=True)
class PairStage(Stage):
    levels: tuple[PairLevel, ...]
    added: bool = False
    """Whether it is added to the initial transform, and not composed with it."""
    outside: float | None = None
    """The moving image's value outside it; None leaves such samples out."""
    relative: bool = False
    """Whether a term's weight is the size of its gradient over that of the first term."""

    @property
    def sees_intensities(self) -> bool:
        return any(level.similarities for level in self.levels)


@dataclass(frozen=True, kw_only=True)
class LinearStage(PairStage):
    kind: Kind
    levels: tuple[LinearLevel, ...]
    start: LinearStart = "identity"
    rotation_range: float = 0.0
    """The search for a start tries turns of up to this many degrees."""
    tentative: bool = False
    """Whether it is only a start, and ends at once unless the search finds a better place."""
    center: tuple[float, ...] | None = None
    zyx: bool = False
    scaling: Scaling = "automatic"
    _level_kind: ClassVar = LinearLevel


@dataclass(frozen=True, kw_only=True)
class DenseStage(PairStage):
    levels: tuple[DenseLevel, ...]
    added: bool = field(default=True, init=False)
    unfold: bool = False
    preconditioned: bool = True
    staggered: bool = False
    """Whether the components lie on the voxels' faces. It has only the elastic penalty."""
    _level_kind: ClassVar = DenseLevel


@dataclass(frozen=True, kw_only=True)
class _OnControlGrids(Stage):
    levels: tuple[OnControlGrid, ...]
    grid_spacing: GridSpacing = field(default_factory=GridSpacing)
    degree: int = 3
    unfold: bool = False

    def spacings(self, grid: Grid) -> list[np.ndarray]:
        """The control grid's spacing at each level."""
        return [self.grid_spacing.on(grid) * level.grid_factor for level in self.levels]

    def unit(self, grid: Grid) -> float:
        return float(np.exp(np.log(self.grid_spacing.on(grid)).mean())) if self.normalized else 1.0


@dataclass(frozen=True, kw_only=True)
class SplineStage(PairStage, _OnControlGrids):
    levels: tuple[SplineLevel, ...]
    _level_kind: ClassVar = SplineLevel


@dataclass(frozen=True, kw_only=True)
class SymmetricStage(SplineStage):
    """Both images move to a common domain."""

    levels: tuple[SymmetricLevel, ...]
    outside: None = field(default=None, init=False)
    degree: int = field(default=3, init=False)
    refinements: int = 0
    """The most further steps on a finer grid, each composed with the maps before it."""
    detects_contrast: bool = False
    """Whether descriptors replace the similarities if the images' contrasts differ."""
    _level_kind: ClassVar = SymmetricLevel


@dataclass(frozen=True, kw_only=True)
class SeriesStage(Stage):
    """All frames of a series move to a common domain."""

    levels: tuple[SeriesLevel, ...]
    cyclic: bool = False
    zero_mean: bool = True
    search_shifts: bool = False
    """Whether each frame starts from a shift that is found by correlation."""
    find_features: bool = False
    most_samples: float = np.inf
    """Of all frames together."""
    detects_ruined: bool = False
    """Whether frames that match no other in the end are left out, and the run repeated."""


@dataclass(frozen=True, kw_only=True)
class LinearSeriesStage(SeriesStage):
    kind: Kind
    levels: tuple[LinearSeriesLevel, ...]
    center: tuple[float, ...] | None = None
    zyx: bool = False
    preconditioned: bool = True
    detects_still: bool = False
    """Whether regions that stand still while the rest moves are left out."""
    _level_kind: ClassVar = LinearSeriesLevel


@dataclass(frozen=True, kw_only=True)
class SplineSeriesStage(SeriesStage, _OnControlGrids):
    levels: tuple[SplineSeriesLevel, ...]
    frames_per_knot: float | None = 1.5
    """None gives each frame a spline of its own, as elastix's stack transform does."""
    fewest_knots: int = 8
    adapt_knots: bool = False
    """Whether each frame gets a spline of its own if the motion turns out not to be smooth."""
    time_stiffness: float = 0.1
    """The weight of a derivative over one knot in time, against one over a final grid cell."""
    alternations: int = 1
    alternation_iterations: int = 50
    always_alternate: bool = False
    _level_kind: ClassVar = SplineSeriesLevel

    @property
    def inverts(self) -> bool:
        """Whether it undoes the initial transform, and looks at no intensities."""
        return bool(self.levels[0].weight_of(MagnitudeTerm))
