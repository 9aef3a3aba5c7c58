"""Changes of variables x = x₀ + S z that make a cost rounder, for any optimizer."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from itk_regopt.images.cloud import Cloud
from itk_regopt.images.continuous import Samples
from itk_regopt.images.filters import AxisFilter, apply_filters
from itk_regopt.images.geometry import Grid
from itk_regopt.kernels.arithmetic import combine
from itk_regopt.kernels.threads import thread_count
from itk_regopt.metrics.threaded_algebra import THREADED, is_long
from itk_regopt.optimizers.objective import Curvature, CurvatureOperator, Objective, Wrapped
from itk_regopt.transforms.fields import BSpline, Lattice
from itk_regopt.transforms.linear import Linear

_SHARP = 0.4  # the share of a step that `_blurred` leaves as it is


class Preconditioner(NamedTuple):
    """The products with S and with its transpose."""

    forward: Callable[[np.ndarray], np.ndarray]
    transpose: Callable[[np.ndarray], np.ndarray]
    scales: np.ndarray | None = None
    """The diagonal of S, if it has nothing else."""


class Contrast(NamedTuple):
    """The settings of `by_contrast`."""

    floor: float = 0.1
    """It is added to the squared gradient, as a share of its mean, and bounds the gain."""
    blur: float = 0.0
    """The sigma, in grid cells, over which a control point's step carries its neighbours."""


class Preconditioned(Wrapped):
    """An objective in the variables z. They start at zero."""

    def __init__(self, objective: Objective, origin: np.ndarray, by: Preconditioner) -> None:
        super().__init__(objective)
        self._origin, self._by = origin, by

    def parameters(self, z: np.ndarray) -> np.ndarray:
        if self._by.scales is not None and is_long(z):
            return combine(1, z, 1, self._origin, scales=self._by.scales)
        x = self._by.forward(z)
        x += self._origin
        return x

    def value(self, x: np.ndarray) -> float:
        return self._objective.value(self.parameters(x))

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self._objective.value_and_gradient(self.parameters(x))
        return value, self._by.transpose(gradient)

    def value_gradient_curvature(self, x: np.ndarray) -> tuple[float, np.ndarray, Curvature]:
        value, gradient, curvature = self._objective.value_gradient_curvature(self.parameters(x))
        forward, transpose, _ = self._by
        if isinstance(curvature, CurvatureOperator):
            product = curvature.product
            return (
                value,
                transpose(gradient),
                CurvatureOperator(lambda z: transpose(product(forward(z)))),
            )
        columns = np.array([forward(z) for z in np.eye(len(x))])
        return value, transpose(gradient), columns @ curvature @ columns.T

    def step_length(self, step: np.ndarray) -> float:
        return self._objective.step_length(self._by.forward(step))


def diagonal(scales: np.ndarray) -> Preconditioner:
    """S = diag(scales), repeated if the vector is a multiple of their length."""

    def scaled(vector: np.ndarray) -> np.ndarray:
        if is_long(vector):
            return combine(1, vector, scales=scales)
        return (vector.reshape(-1, len(scales)) * scales).ravel()

    return Preconditioner(scaled, scaled, scales)


def blockwise(block: np.ndarray) -> Preconditioner:
    """S has one small matrix all along its diagonal. It is for single precision."""
    matrix = block.astype(np.float32)
    return Preconditioner(
        lambda z: (z.reshape(-1, len(matrix)) @ matrix.T).ravel(),
        lambda g: (g.reshape(-1, len(matrix)) @ matrix).ravel(),
    )


def composed(outer: Preconditioner, inner: Preconditioner) -> Preconditioner:
    """S = outer · inner."""
    return Preconditioner(
        lambda z: outer.forward(inner.forward(z)), lambda g: inner.transpose(outer.transpose(g))
    )


def motion_gram(transform: Linear, cloud: Cloud) -> np.ndarray:
    """The mean of JᵀJ over the points, J the derivative of a point by the parameters."""
    few = cloud.thinned(2000)
    moves = np.array(
        [transform.velocities(few, e).ravel() for e in np.eye(len(transform.values))], float
    )
    return moves @ moves.T / few.count


def unless_frozen(gains: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """The gains, with 0 where a huge scale was given to freeze a parameter.

    A method that finds its own scales would undo that one.
    """
    moves = gains * np.sqrt(np.diagonal(gram))
    return gains * (moves > 1e-3 * moves.max())


def whitening(gram: np.ndarray, unit: float) -> Preconditioner:
    """Every direction of length one moves the points by `unit`, in the root mean square."""
    sizes = np.sqrt(np.diagonal(gram))
    sizes = np.where(sizes > 0, sizes, np.inf)
    spectrum, axes = np.linalg.eigh(gram / np.outer(sizes, sizes))
    matrix = unit / sizes[:, None] * (axes / np.sqrt(np.maximum(spectrum, 1e-4))) @ axes.T
    return Preconditioner(matrix.__matmul__, matrix.T.__matmul__)


def by_contrast(
    spline: BSpline, channels: Sequence[tuple[Cloud, Samples]], unit: float, contrast: Contrast
) -> Preconditioner:
    """Jacobi scaling: a control point over weak image gradients takes longer steps.

    Each channel is a sample with its images' gradients there, and counts equally.
    """
    floor, blur = contrast
    energies = np.zeros((len(channels), spline.field[0].size), np.float32)
    for energy, (cloud, image) in zip(energies, channels, strict=True):
        slopes = image.gradients * np.float32(unit)
        squares = (np.square(slopes, out=slopes) @ np.ones(4, "f4")).mean(axis=0, keepdims=True)
        masses = squares * image.weights.min(axis=0)
        spline.of(spline.grid).scatter(cloud, np.ones_like(slopes[:1]), masses, energy)
        energy /= float(np.vdot(energy, energy)) / (float(energy.sum()) or 1) or 1
    scaling = diagonal(unit / np.sqrt(energies.mean(axis=0) + floor))
    return composed(_blurred(spline.grid, blur), scaling) if blur else scaling


def _blurred(grid: Grid, sigma: float) -> Preconditioner:
    """Steps that also carry a control point's neighbours, as far as `sigma` cells.

    Part of each step stays sharp, so that every field remains in reach: the minimum is the same.
    """
    filters: list[AxisFilter | None] = [None]
    for count in grid.shape:
        distances = np.subtract.outer(np.arange(count), np.arange(count)) / sigma
        weights = np.exp(-0.5 * distances**2) * (np.abs(distances) < 3)
        filters.append(AxisFilter.of(weights / weights.sum(axis=1).max()))  # it stays symmetric

    def blur(vector: np.ndarray) -> np.ndarray:
        smooth = apply_filters(vector.reshape(-1, *grid.shape, grid.dim), filters).ravel()
        return THREADED.combine(1 - _SHARP, smooth, _SHARP, vector, smooth)

    return Preconditioner(blur, blur)


def by_smoothing(field: Lattice, data: float, stiffness: float) -> Preconditioner:
    """S Sᵀ = (data − stiffness · Δ)⁻¹, in the cosine basis, which makes the Laplacian diagonal."""
    from scipy.fft import dctn, idctn

    grid, shape = field.grid, field.vectors.shape[1:]
    waves = [
        (2 * np.sin(np.pi * np.arange(n) / (2 * n)) / h) ** 2
        for n, h in zip(grid.shape, grid.spacing[::-1], strict=True)
    ]
    gains = ((data + stiffness * sum(np.ix_(*waves))) ** -0.5).astype(np.float32)[..., None]
    how = {"axes": range(grid.dim), "norm": "ortho", "workers": thread_count()}
    return Preconditioner(
        lambda z: idctn(z.reshape(shape) * gains, overwrite_x=True, **how).ravel(),
        lambda g: (dctn(g.reshape(shape), **how) * gains).ravel(),
    )
