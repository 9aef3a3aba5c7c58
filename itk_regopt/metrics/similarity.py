"""Similarity terms: from sampled intensities to a value and a force on each moving intensity.

With weights w that sum to one:

- mean squares: Σ w (m − f)²
- correlation: −ρ(f, m)
- local correlation: the mean of 1 − ρ over small windows
- normalized gradient fields: the mean of 1 − cos²(∇f, ∇m). The covariance over the corners of a
  small regular simplex is the dot product of the gradients, so this is 1 − ρ² over such windows.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from itk_regopt.images.geometry import Grid
from itk_regopt.kernels import similarity as kernels
from itk_regopt.kernels.compiling import chunk_count


class Match(NamedTuple):
    """A similarity's value on one sample. Derivatives are by the moving intensities."""

    value: float
    forces: Callable[[], np.ndarray]
    curvature: Callable[[np.ndarray], np.ndarray] | None = None
    """The product of a positive approximation of the Hessian with a change of the intensities."""
    local_curvature: Callable[[np.ndarray], np.ndarray] | None = None
    """A better approximation for transforms with many local parameters, if there is one."""


class Similarity(ABC):
    has_curvature = True

    @abstractmethod
    def __call__(self, fixed: np.ndarray, moving: np.ndarray, weights: np.ndarray) -> Match:
        """Compare flat float32 intensities. Some weight must be positive."""


def _blend(f: np.ndarray, m: np.ndarray, w: np.ndarray, a: float, b: float, c: float) -> np.ndarray:
    out = np.empty_like(w)
    kernels.blend(f, m, w, a, b, c, out)
    return out


@dataclass(frozen=True)
class MeanSquares(Similarity):
    scale: float = 1.0

    def __call__(self, fixed: np.ndarray, moving: np.ndarray, weights: np.ndarray) -> Match:
        sums = np.zeros((chunk_count(len(weights)), 2, 16))
        kernels.squared_differences(fixed, moving, weights, sums)
        total, squares = sums.sum(axis=(0, 2)).tolist()
        gain = 2 * self.scale / total
        return Match(
            gain * squares / 2,
            lambda: _blend(fixed, moving, weights, -gain, gain, 0.0),
            lambda change: _blend(fixed, change, weights, 0.0, gain, 0.0),
        )


@dataclass(frozen=True)
class Correlation(Similarity):
    subtract_mean: bool = True

    def _centered(self, f: np.ndarray, m: np.ndarray, w: np.ndarray) -> tuple[float, ...]:
        total, sf, sm, ff, fm, mm = kernels.moments(f, m, w)
        a, b = (sf / total, sm / total) if self.subtract_mean else (0.0, 0.0)
        return a, b, ff - a * sf, fm - a * sm, mm - b * sm

    def __call__(self, fixed: np.ndarray, moving: np.ndarray, weights: np.ndarray) -> Match:
        mean_f, mean_m, ff, fm, mm = self._centered(fixed, moving, weights)
        if ff <= 0 or mm <= 0:
            return Match(0.0, lambda: np.zeros_like(weights), np.zeros_like)
        a = -1 / np.sqrt(ff * mm)
        b = -a * fm / mm

        def curvature(change: np.ndarray) -> np.ndarray:
            # −ρ is half the squared distance of two unit vectors, less one: this is Gauss-Newton.
            _, mean, _, shared, _ = self._centered(moving, change, weights)
            along = shared / mm
            return _blend(
                moving, change, weights, -along / mm, 1 / mm, (along * mean_m - mean) / mm
            )

        constant = -a * mean_f - b * mean_m
        return Match(a * fm, lambda: _blend(fixed, moving, weights, a, b, constant), curvature)


@dataclass(frozen=True)
class WindowCorrelation(Similarity):
    """Over runs of `size` samples. Contrast under an image's `noise` counts as flat."""

    size: int
    fixed_noise: float
    moving_noise: float
    squared: bool
    has_curvature = False

    def __call__(self, fixed: np.ndarray, moving: np.ndarray, weights: np.ndarray) -> Match:
        windows = [array.reshape(-1, self.size) for array in (fixed, moving, weights)]
        costs, forces = np.empty((2, len(windows[0]))), np.empty_like(windows[0])
        noise = self.fixed_noise, self.moving_noise
        kernels.window_correlation(*windows, *noise, self.squared, costs, forces)
        cost, total = costs.sum(axis=1)
        if total == 0:
            return Match(np.inf, forces.ravel)
        return Match(cost / total, lambda: forces.ravel() * np.float32(1 / total))


def window_stencil(grid: Grid, radius: float) -> np.ndarray:
    """Physical offsets that stand for a window: 3 points on each axis, `radius` voxels apart."""
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=grid.dim)))[:, ::-1]
    reach = np.minimum(radius * grid.mean_spacing, grid.extent / 4)
    return (steps * reach) @ grid.direction.T


def gradient_stencil(grid: Grid) -> np.ndarray:
    """The corners of a regular simplex, about a voxel across."""
    if grid.dim == 3:
        corners = np.array([[-1, -1, -1], [1, 1, -1], [1, -1, 1], [-1, 1, 1]]) / 2
    else:
        corners = np.array([[-0.5, -0.5 / 3**0.5], [0.5, -0.5 / 3**0.5], [0, 1 / 3**0.5]])
    return (corners * np.minimum(grid.mean_spacing, grid.extent / 2)) @ grid.direction.T


def weighted_sum(terms: list[tuple[float, np.ndarray]]) -> np.ndarray:
    """Σ weight · array, in the first array's memory."""
    (weight, total), *others = terms
    if weight != 1:
        total *= weight
    for weight, array in others:
        total += weight * array
    return total
