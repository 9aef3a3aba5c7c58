"""Changes of variables x = x₀ + S z that make a cost rounder, for any optimizer."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from itk_regopt.images.cloud import Cloud
from itk_regopt.images.model import Samples
from itk_regopt.kernels.arithmetic import combine
from itk_regopt.kernels.threads import thread_count
from itk_regopt.metrics.algebra import is_long
from itk_regopt.optimizers.objective import Curvature, CurvatureOperator, Objective
from itk_regopt.transforms.fields import BSpline, Lattice
from itk_regopt.transforms.linear import Linear


class Preconditioner(NamedTuple):
    """The products with S and with its transpose."""

    forward: Callable[[np.ndarray], np.ndarray]
    transpose: Callable[[np.ndarray], np.ndarray]
    scales: np.ndarray | None = None
    """The diagonal of S, if it has nothing else."""


class Preconditioned(Objective):
    """An objective in the variables z. They start at zero."""

    def __init__(self, objective: Objective, origin: np.ndarray, by: Preconditioner) -> None:
        self._objective, self._origin, self._by = objective, origin, by
        self.has_curvature, self.stochastic = objective.has_curvature, objective.stochastic
        self._algebra = objective._algebra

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

    def resample(self) -> None:
        self._objective.resample()

    def step_length(self, step: np.ndarray) -> float:
        return self._objective.step_length(self._by.forward(step))


def diagonal(scales: np.ndarray) -> Preconditioner:
    """S = diag(scales), repeated if the vector is a multiple of their length."""

    def scaled(vector: np.ndarray) -> np.ndarray:
        if is_long(vector):
            return combine(1, vector, scales=scales)
        return (vector.reshape(-1, len(scales)) * scales).ravel()

    return Preconditioner(scaled, scaled, scales)


def motion_gram(transform: Linear, cloud: Cloud) -> np.ndarray:
    """The mean of JᵀJ over the points, J the derivative of a point by the parameters."""
    few = cloud.thinned(2000)
    moves = np.array(
        [transform.velocities(few, e).ravel() for e in np.eye(len(transform.values))], float
    )
    return moves @ moves.T / few.count


def whitening(gram: np.ndarray, unit: float) -> Preconditioner:
    """Every direction of length one moves the points by `unit`, in the root mean square."""
    sizes = np.sqrt(np.diagonal(gram))
    sizes = np.where(sizes > 0, sizes, np.inf)
    spectrum, axes = np.linalg.eigh(gram / np.outer(sizes, sizes))
    matrix = unit / sizes[:, None] * (axes / np.sqrt(np.maximum(spectrum, 1e-4))) @ axes.T
    return Preconditioner(matrix.__matmul__, matrix.T.__matmul__)


def by_contrast(
    spline: BSpline, cloud: Cloud, image: Samples, floor: float, unit: float
) -> Preconditioner:
    """Jacobi scaling: a control point over weak image gradients takes longer steps.

    `floor` is added to the squared gradient, as a share of its mean, and bounds that gain.
    """
    energy = BSpline.of(spline.grid)
    slopes = image.gradients * np.float32(unit)
    squares = (np.square(slopes, out=slopes) @ np.ones(4, np.float32)).mean(axis=0, keepdims=True)
    masses = squares * image.weights.min(axis=0)
    energy.scatter(cloud, np.ones_like(slopes[:1]), masses, energy.parameters)
    e = energy.parameters
    typical = float(np.vdot(e, e)) / (float(e.sum()) or 1) or 1
    return diagonal(unit / np.sqrt(e / typical + floor))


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
