"""Penalties on a transform. Each is a mean over its domain, times a weight."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from itk_regopt.images.cloud import Cloud, padded
from itk_regopt.images.filters import AxisFilter
from itk_regopt.images.geometry import Grid
from itk_regopt.kernels import bending, lattice
from itk_regopt.kernels.threads import thread_count
from itk_regopt.metrics.stiff_nodes import Stiffness
from itk_regopt.transforms import knots
from itk_regopt.transforms.base import Parametric, Transform, chained
from itk_regopt.transforms.fields import Lattice


class Penalty(ABC):
    quadratic = False
    """Whether the gradient is linear in the parameters, and so is the curvature's product."""

    @abstractmethod
    def add(self, transform: Any, gradient: np.ndarray) -> float:
        """Return the value, and add its gradient to `gradient`."""

    def add_curvature(self, transform: Any, direction: np.ndarray, out: np.ndarray) -> None:
        """Add the product of its curvature with a direction, if it has one."""
        if self.quadratic:
            self.add(transform.with_parameters(direction), out)

    def node_stiffness(self, transform: Lattice) -> Stiffness | None:
        """For a penalty that is stiff in some places only."""
        return None

    def use_sample(self, cloud: Cloud, mapped: Cloud, inputs: Cloud) -> None:  # noqa: B027
        """Take note of a new sample: its points, their places after any initial transform, and
        the points that the transform acts on."""


def at_nodes(transform: Lattice, points: Cloud, amounts: np.ndarray) -> np.ndarray:
    """Each node's share of amounts that lie at some points."""
    out, scales = np.zeros_like(transform.parameters), amounts[None].astype(np.float32)
    transform.scatter(points, np.ones_like(points.array), scales, out)
    return np.maximum(out[:: transform.dim], 0)  # rounding can leave a weight just under 0


def _bands(matrices: np.ndarray) -> np.ndarray:
    """The seven diagonals of (3, n, n) matrices, as (n, 7, 3)."""
    rows = np.arange(matrices.shape[1])[:, None]
    wide = np.pad(matrices, ((0, 0), (0, 0), (3, 3)))
    return np.ascontiguousarray(wide[:, rows, rows + np.arange(7)].transpose(1, 2, 0), np.float32)


class Bending(Penalty):
    """The squared Frobenius norm of a B-spline's second derivatives: an exact quadratic form.

    `time_grams` adds the derivatives over time, for a spline whose frames are knots in time.
    Without them, it is the mean over the frames.
    """

    quadratic = True

    def __init__(
        self, grid: Grid, weight: float, time_grams: np.ndarray | None = None, degree: int = 3
    ) -> None:
        # In units of the mean spacing, so that single precision holds for any physical unit.
        unit, orders = grid.mean_spacing, 2 * np.arange(3)[:, None, None]
        axes = [
            knots.grams(n, degree=degree) / (h / unit) ** orders
            for n, h in zip(grid.size, grid.spacing, strict=True)
        ]
        x, y, z = [*axes, np.array([1.0, 0, 0]).reshape(3, 1, 1)][:3]
        self._z, self._y = _bands(z), _bands(y)
        along_x = np.repeat(_bands(x), grid.dim, axis=0).transpose(1, 2, 0)
        self._x = np.ascontiguousarray(np.pad(along_x, ((0, 0), (0, 0), (0, 16))))
        self._gain, self._time = 2 * weight / unit**4, []
        self._orders = np.empty(0, np.float32)
        if time_grams is not None:
            self._time = [AxisFilter.of(gram) for gram in time_grams * unit**orders]

    def add(self, transform: Lattice, gradient: np.ndarray) -> float:
        field = transform.field
        if self._time and self._orders.shape[1:] != field.shape:
            self._orders = np.empty((3, *field.shape), np.float32)
        orders = self._orders if self._time else field[None]
        for order, gram in enumerate(self._time):
            gram.apply(field, 0, orders[order])
        work = np.zeros((thread_count(), 7, field[0, 0].size + bending.MARGIN), np.float32)
        values, out = np.empty(field.shape[:2]).ravel(), gradient.reshape(field.shape)
        gain = self._gain if self._time else self._gain / len(field)
        bending.bend(field, orders, self._z, self._y, self._x, gain, work, values, out)
        return float(values.sum() * gain / 2)


class _OnDifferences(Penalty):
    def __init__(self, grid: Grid, weight: float, kind: int, a: float, b: float = 0.0) -> None:
        self._weight, self._law = weight, (kind, float(a), float(b))
        # A 2D lattice goes to the kernel as (y, 1, x), which shares it among threads by rows.
        self._to_index = np.zeros((4, 4))
        self._to_index[[0, 1, 2] if grid.dim == 3 else [0, 2], : grid.dim] = grid.to_index[:-1, :-1]

    def add(self, transform: Lattice, gradient: np.ndarray) -> float:
        field = transform.field if transform.grid.dim == 3 else transform.vectors[:, :, None]
        values, gain = np.empty(field.shape[:2]).ravel(), self._weight / field[..., 0].size
        lattice.penalize(
            field, self._to_index, *self._law, gain, values, gradient.reshape(field.shape)
        )
        return float(values.sum() * gain)


class Elastic(_OnDifferences):
    """½ μ ‖∇u‖² + ½ (λ + μ) (div u)², by forward differences, with free borders."""

    quadratic = True

    def __init__(self, grid: Grid, weight: float, mu: float = 1.0, lam: float = 0.0) -> None:
        super().__init__(grid, weight, lattice.ELASTIC, mu, lam + mu)
        self.stiffness = weight * (mu + (lam + mu) / grid.dim) / grid.count
        """The factor of the Laplacian that is nearest to this penalty's Hessian."""


class TotalVariation(_OnDifferences):
    """√(‖∇u‖² + ε²) − ε on the lattice. It charges a jump no more than a ramp: organs may slide."""

    def __init__(self, grid: Grid, weight: float, epsilon: float) -> None:
        super().__init__(grid, weight, lattice.TOTAL_VARIATION, epsilon)


class Folding(_OnDifferences):
    """max(0, floor − det(I + ∇u))² on the lattice: zero until a cell nearly collapses."""

    def __init__(self, grid: Grid, weight: float, floor: float) -> None:
        super().__init__(grid, weight, lattice.FOLDING, floor)


class PointDistance(Penalty):
    """The mean distance from mapped fixed points to their partners, or the mean of its square."""

    def __init__(
        self,
        points: tuple[np.ndarray, np.ndarray],
        grid: Grid,
        weight: float,
        initial: Transform | None,
        added: bool,
        squared: bool = False,
    ) -> None:
        self._fixed, self._moving = points
        self._weight, self._initial, self._added, self._squared = weight, initial, added, squared
        inputs = self._fixed if initial is None or added else initial.map_points(self._fixed)
        self._inputs, self._near = Cloud.of(inputs, grid), grid.mean_spacing / 10

    def _errors(self, transform: Parametric) -> tuple[np.ndarray, np.ndarray]:
        whole = chained(self._initial, transform, self._added)
        errors = whole.map_points(self._fixed) - self._moving
        return errors, np.linalg.norm(errors, axis=1)

    def _gains(self, distances: np.ndarray) -> np.ndarray:
        """The force on each point, over its error."""
        each = np.full(len(distances), 2.0) if self._squared else 1 / distances
        return (self._weight / len(distances) * each)[None].astype(np.float32)

    def add(self, transform: Parametric, gradient: np.ndarray) -> float:
        errors, distances = self._errors(transform)
        gains = self._gains(np.where(distances > 0, distances, np.inf))
        transform.scatter(self._inputs, padded(errors), gains, gradient)
        return self._weight * float(np.mean(distances ** (1 + self._squared)))

    def add_curvature(self, transform: Parametric, direction: np.ndarray, out: np.ndarray) -> None:
        """For plain distances, that of the squares which touch them (Weiszfeld)."""
        gains = self._gains(np.maximum(self._errors(transform)[1], self._near))
        velocities = transform.velocities(self._inputs, direction)[:, : transform.dim]
        transform.scatter(self._inputs, padded(velocities), gains, out)

    def node_stiffness(self, transform: Lattice) -> Stiffness | None:
        gains = self._gains(np.ones(len(self._fixed)))[0]
        return Stiffness(at_nodes(transform, self._inputs, gains)) if self._squared else None


class DisplacementMagnitude(Penalty):
    """The mean squared distance by which the whole chain moves the points of the sample."""

    def __init__(self, weight: float) -> None:
        self._weight = weight

    def use_sample(self, cloud: Cloud, mapped: Cloud, inputs: Cloud) -> None:
        self._inputs, self._moved = inputs, padded(mapped.physical() - cloud.physical())
        self._scales = cloud.weights * np.float32(2 * self._weight / cloud.weights.sum())

    def _add_pull(self, transform: Parametric, moves: np.ndarray, out: np.ndarray) -> float:
        transform.scatter(self._inputs, moves, self._scales, out)
        return float(np.einsum("fn,fnk,fnk", self._scales, moves, moves, dtype=float)) / 2

    def add(self, transform: Parametric, gradient: np.ndarray) -> float:
        own = transform.displacements(self._inputs)[:, : transform.dim]
        return self._add_pull(transform, self._moved + padded(own), gradient)

    def add_curvature(self, transform: Parametric, direction: np.ndarray, out: np.ndarray) -> None:
        velocities = transform.velocities(self._inputs, direction)[:, : transform.dim]
        self._add_pull(transform, padded(velocities), out)
