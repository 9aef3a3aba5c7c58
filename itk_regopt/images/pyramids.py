"""The images of one resolution level."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from itk_regopt.images.filters import apply_filters, gaussian, least_squares, thinned_centers
from itk_regopt.images.geometry import Grid, Image

_FEWEST = 8  # an axis is not thinned below this many voxels
_NOISE = 0.3  # contrast under this share of the typical one is not amplified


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

    def image(self, image: Image) -> Image:
        return Image(self.apply(image.array, image.grid), self.grid(image.grid))

    def apply(self, array: np.ndarray, grid: Grid) -> np.ndarray:
        """The reduced float32 array."""
        array = self._reduced(array, grid)
        if self.normalization:
            array = normalized(array, self.grid(grid), self.normalization)
        return array

    def _reduced(self, array: np.ndarray, grid: Grid) -> np.ndarray:
        shrink, sigma = self.resolve(grid)
        axes = list(zip(grid.shape, sigma[::-1].tolist(), shrink[::-1].tolist(), strict=True))
        if self.spline_degree is None:
            return apply_filters(array, [gaussian(*axis) for axis in axes])
        array = apply_filters(array, [gaussian(n, s) for n, s, _ in axes])
        return apply_filters(array, [least_squares(n, self.spline_degree, m) for n, _, m in axes])


def normalized(array: np.ndarray, grid: Grid, sigma: float) -> np.ndarray:
    """Remove the local mean and divide by the local deviation.

    The mean squared difference of two such images is 2 − 2 × their local correlation, for
    windows that move rigidly.
    """
    sigmas = np.maximum(sigma * grid.mean_spacing / grid.spacing, 0.5)
    window = [gaussian(n, s) for n, s in zip(grid.shape, sigmas[::-1], strict=True)]
    detail = array - apply_filters(array, window)
    variance = apply_filters(np.square(detail), window)
    typical = np.sqrt(variance.ravel()[::7]).mean()
    variance += np.float32(max((_NOISE * typical) ** 2, 1e-30))
    return np.divide(detail, np.sqrt(variance, out=variance), out=detail)
