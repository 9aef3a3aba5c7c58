"""The images of one resolution level."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from itk_regopt.images.filling import filled, filtered_within
from itk_regopt.images.filters import apply_filters, gaussian, least_squares, thinned_centers
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.images.normalizing import Normalizer

_FEWEST = 8  # an axis is not thinned below this many voxels
_BLUR = 0.1  # the variance of an image's own blur, in squared voxels


@dataclass(frozen=True)
class Scale:
    """How an image is reduced for one level.

    `shrink` and `sigma` are in voxels for each axis (x, y, z). A single `shrink` is in units of
    the finest spacing instead, so that voxels tend to cubes; `max_voxels` may then raise it, and
    a single `sigma` is in the reduced voxels' edge.
    """

    shrink: float | tuple[float, ...] = 1
    sigma: float | tuple[float, ...] = 0
    physical_sigma: bool = False
    max_voxels: float = np.inf
    max_pixels: float = np.inf
    """In place of `max_voxels`, for an image of one plane."""
    spline_degree: int | None = None
    """Reduce by least squares in the splines of this degree, after any smoothing."""
    normalization: float = 0
    """The sigma, in reduced voxels, over which the local mean and contrast are removed."""
    noise: float = 0.3
    """Contrast under this share of the typical one is not amplified by that."""
    masked: bool = False
    """Whether voxels outside a mask stay out of the filters. In elastix they enter."""

    @property
    def isotropic(self) -> bool:
        return not isinstance(self.shrink, tuple)

    def like(self, reference: Grid, grid: Grid, axes: np.ndarray) -> Scale:
        """The scale at which an image on `grid` shows what this one shows of a `reference`.

        `axes` are the directions of the image's axes in the reference's space.
        """
        shrink, sigma = self.resolve(reference)
        shares = (axes.T @ reference.direction) ** 2
        variance = shares @ ((sigma**2 + _BLUR) * reference.spacing**2) - _BLUR * grid.spacing**2
        steps = np.floor(np.sqrt(shares @ (shrink * reference.spacing) ** 2) / grid.spacing + 0.2)
        sigmas = np.sqrt(np.maximum(variance, 0))
        own = replace(self, shrink=tuple(steps), sigma=tuple(sigmas), physical_sigma=True)
        window = self.normalization * self.grid(reference).mean_spacing
        return replace(own, normalization=window / own.grid(grid).mean_spacing)

    @lru_cache(maxsize=16)  # noqa: B019 - it keeps only settings and geometry alive
    def resolve(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """The whole shrink factors, and the sigmas in voxels, for a grid."""
        size = np.array(grid.size)
        most = np.maximum(size // _FEWEST, 1)
        if isinstance(self.shrink, tuple):
            shrink = np.clip(np.floor(self.shrink), 1, most)
            sigma = np.array(self.sigma) / (grid.spacing if self.physical_sigma else 1)
        else:
            edge = self.shrink * grid.spacing.min()
            cap = self.max_voxels if np.count_nonzero(size > 1) > 2 else self.max_pixels
            while True:
                shrink = np.clip(np.floor(edge / grid.spacing + 0.5), 1, most)
                if np.prod(np.ceil(size / shrink)) <= cap or (shrink == most).all():
                    break
                edge *= 1.05
            # What is thinned needs smoothing against aliases, also where none is asked for.
            least = np.where(shrink > 1, 0.4 * shrink, 0) * (self.spline_degree is None)
            sigma = np.maximum(np.array(self.sigma) * edge / grid.spacing, least)
        return shrink.astype(int), np.minimum(sigma, size / 6)

    def grid(self, grid: Grid) -> Grid:
        """The grid of the reduced image."""
        shrink, _ = self.resolve(grid)
        axes = [thinned_centers(n, s) for n, s in zip(grid.size, shrink, strict=True)]
        origin = grid.physical([axis[0] for axis in axes])
        return Grid.of([len(axis) for axis in axes], grid.spacing * shrink, origin, grid.direction)

    def image(self, image: Image, mask: Image | None = None) -> Image:
        """The reduced float32 image, before any normalization. A mask is on the image's grid."""
        inside = mask.array if mask is not None and self.masked else None
        return Image(self._reduced(image.array, image.grid, inside), self.grid(image.grid))

    def normalizer(self, grid: Grid, weights: np.ndarray | None) -> Normalizer:
        """The local normalization of images on a reduced grid."""
        return Normalizer(grid, self.normalization, self.noise, weights)

    def _reduced(self, array: np.ndarray, grid: Grid, inside: np.ndarray | None) -> np.ndarray:
        shrink, sigma = self.resolve(grid)
        axes = list(zip(grid.shape, sigma[::-1].tolist(), shrink[::-1].tolist(), strict=True))
        if self.spline_degree is None:
            filters = [gaussian(*axis) for axis in axes]
            if inside is None:
                return apply_filters(array, filters)
            return filtered_within(array, inside, filters)
        array = array if inside is None else filled(array, inside)
        array = apply_filters(array, [gaussian(n, s) for n, s, _ in axes])
        return apply_filters(array, [least_squares(n, self.spline_degree, m) for n, _, m in axes])
