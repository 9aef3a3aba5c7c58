"""What a registration is to do: the settings that every door translates into."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Grid
from itk_regopt.images.pyramids import Scale
from itk_regopt.images.samplers import Sampling
from itk_regopt.metrics.terms import PenaltyTerm, SimilarityTerm
from itk_regopt.transforms.linear import Kind

StepUnit = Literal["physical", "voxels", "level voxels", "typical"]
"""A "typical" length is physical, and bounds all moves but the rare long ones."""


@dataclass(frozen=True)
class Level:
    """One resolution."""

    similarities: tuple[SimilarityTerm, ...]
    penalties: tuple[PenaltyTerm, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)
    """The optimizer's options."""
    sampling: Sampling = field(default_factory=Sampling)
    fixed_scale: Scale = field(default_factory=Scale)
    moving_scale: Scale = field(default_factory=Scale)
    degrees: tuple[int, int] = (1, 1)
    """The spline degrees of the fixed and the moving image."""
    erosion: tuple[tuple[float, ...] | None, tuple[float, ...] | None] = (None, None)
    """The radii, in voxels, by which the fixed and the moving mask shrink."""
    grid_factor: tuple[float, ...] = (1.0,)
    """The control grid's spacing, as a multiple of the final one."""
    least_overlap: float = 0.05
    contrast_floor: float = 0.1
    step_blur: float = 0.0
    """The sigma, in grid cells, over which a control point's step carries its neighbours."""
    shifts: int = 0
    propagation: int = 0
    """The shifts, and the rounds of their neighbours' motion, that control points try first."""
    step: tuple[float, StepUnit] = (1.0, "level voxels")
    """The longest move of a point in the optimizer's first step."""

    def options_on(self, grid: Grid) -> dict[str, Any]:
        """The optimizer's options for a fixed image on this grid."""
        voxel, (length, unit) = self.fixed_scale.grid(grid).mean_spacing, self.step
        size = {"voxels": grid.spacing[:2].mean(), "level voxels": voxel}.get(unit, 1.0)
        return {"first_step": float(length * size / voxel), **self.options}

    def stencil(self, grid: Grid) -> np.ndarray | None:
        """The offsets of one window of samples, if a similarity has windows."""
        stencils = [s for term in self.similarities if (s := term.stencil(grid)) is not None]
        if len(stencils) > 1:
            raise InputError("Only one metric with local windows can run at a time. Keep one.")
        return stencils[0] if stencils else None


@dataclass(frozen=True)
class GridSpacing:
    """The final control grid's spacing: one number, or one for each axis."""

    values: tuple[float, ...] = (16.0,)
    unit: Literal["physical", "voxels", "mean voxels"] = "voxels"
    most_cells: float = np.inf
    most_per_axis: float = np.inf

    def on(self, grid: Grid) -> np.ndarray:
        """The physical spacing for an image."""
        units = {"physical": 1.0, "voxels": grid.spacing, "mean voxels": grid.mean_spacing}
        spacing = np.full(grid.dim, self.values) * units[self.unit]
        cells = grid.extent / spacing
        excess = (np.prod(cells) / self.most_cells) ** (1 / grid.dim)
        return spacing * max(excess, cells.max() / self.most_per_axis, 1)


@dataclass(frozen=True)
class Motion:
    """What a stage over a whole series adds."""

    cyclic: bool = False
    frames_per_knot: float | None = 1.5
    """None gives each frame a spline of its own, as elastix's stack transform does."""
    fewest_knots: int = 8
    time_stiffness: float = 0.1
    """The weight of a derivative over one knot in time, against one over a final grid cell."""
    zero_mean: bool = True
    alternations: int = 1
    alternation_iterations: int = 50
    find_features: bool = False


@dataclass(frozen=True)
class Stage:
    """One transform, found from coarse to fine."""

    transform: Kind | Literal["bspline", "dense"]
    optimizer: str
    levels: tuple[Level, ...]
    grid_spacing: GridSpacing = field(default_factory=GridSpacing)
    start: Literal["identity", "centers", "mass", "origins", "automatic"] = "identity"
    rotation_range: float = 0.0
    """Rotations up to this many degrees are tried as starts."""
    confirmed: bool = False
    """Whether a linear map's levels also run from the start, in case coarser ones misled."""
    center: tuple[float, ...] | None = None
    zyx: bool = False
    scaling: Literal["none", "diagonal", "automatic"] | tuple[float, ...] = "automatic"
    """Parameters are scaled by the diagonal of JᵀJ, as well as we can, or by elastix's scales."""
    added: bool = False
    normalized: bool = False
    """Whether penalties count lengths in final grid spacings, and not in physical units."""
    outside: float | None = None
    """The moving image's value outside it; None leaves such samples out."""
    padding: bool = False
    unfold: bool = False
    seed: int = 0
    motion: Motion | None = None
    """Set for the 4D model of a series."""

    def spacings(self, grid: Grid) -> list[np.ndarray]:
        """The control grid's spacing at each level."""
        return [self.grid_spacing.on(grid) * level.grid_factor for level in self.levels]

    def unit(self, grid: Grid) -> float:
        """The length that penalties count in."""
        if not self.normalized:
            return 1.0
        spline = self.transform == "bspline"
        return (
            float(np.exp(np.log(self.grid_spacing.on(grid)).mean()))
            if spline
            else grid.mean_spacing
        )
