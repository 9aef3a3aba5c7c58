"""elastix's TransformRigidityPenalty (Staring, Klein and Pluim 2007), at a B-spline's nodes.

With F the Jacobian of the B-spline, and c the rigidity coefficient of a node, it is the mean under
c of three weighted conditions:

    linearity       the squared second derivatives, of which the unmixed ones are halved
    orthonormality  the squares of the upper triangle of FᵀF − I
    properness      (det F − 1)²
"""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from itk_regopt.images.cloud import Cloud
from itk_regopt.images.filters import AxisFilter
from itk_regopt.images.geometry import Grid
from itk_regopt.metrics.penalties import Penalty
from itk_regopt.metrics.stiff_nodes import Stiffness
from itk_regopt.transforms.fields import Lattice

_TAPS = np.array([[1 / 6, 4 / 6, 1 / 6], [-0.5, 0, 0.5], [0.5, -1, 0.5]])
"""Of a value, a first and half a second derivative at a node."""
_Orders = tuple[int, ...]


def _matrices(count: int, step: float) -> np.ndarray:
    """For each order, its filter along an axis whose end nodes are repeated."""
    rows, found = np.arange(count), np.zeros((3, count, count))
    for offset, taps in zip((-1, 0, 1), _TAPS.T, strict=True):
        found[:, rows, np.clip(rows + offset, 0, count - 1)] += taps[:, None]
    return found / step ** np.arange(3)[:, None, None]


def _cofactors(matrices: np.ndarray) -> np.ndarray:
    """Of (n, dim, dim) matrices: the derivatives of their determinants."""
    if matrices.shape[1] == 2:
        return matrices[:, ::-1, ::-1] * np.array([[1, -1], [-1, 1]], np.float32)
    return np.cross(matrices[:, [1, 2, 0]], matrices[:, [2, 0, 1]])


class Rigidity(Penalty):
    """`coefficients` gives c for a spline. It is asked again with each new sample."""

    def __init__(
        self,
        spline: Lattice,
        weights: Sequence[float],
        coefficients: Callable[[Lattice], np.ndarray],
    ) -> None:
        self._grid: Grid = spline.grid
        grid, self._weights, self._coefficients = spline.grid, weights, coefficients
        axes = list(map(_matrices, grid.shape, grid.spacing[::-1]))
        self._filters = [[AxisFilter.of(one) for one in axis] for axis in axes]
        self._transposed = [[AxisFilter.of(one.T) for one in axis] for axis in axes]
        every = list(product(range(3), repeat=grid.dim))  # in the order of an array's axes
        self._first = [orders for orders in every if sum(orders) == 1]
        self._second = [orders for orders in every if sum(orders) == 2]
        self._to_axes = np.linalg.inv(grid.direction).T.astype(np.float32)
        self._last = spline
        self._take_coefficients()

    def _take_coefficients(self) -> None:
        found = self._coefficients(self._last).ravel()
        self._nodes = np.flatnonzero(found > 0)
        self._shares = (found[self._nodes] / (found[self._nodes].sum() or 1)).astype(np.float32)

    def use_sample(self, cloud: Cloud, mapped: Cloud, inputs: Cloud) -> None:
        self._take_coefficients()

    def _derivatives(self, spline: Lattice) -> tuple[np.ndarray, np.ndarray]:
        """The first and the second ones at the rigid nodes, as (n, component, derivative)."""
        arrays: dict[_Orders, np.ndarray] = {(): spline.vectors[0]}
        for axis, filters in enumerate(self._filters):
            arrays = {
                (*orders, order): filters[order].apply(array, axis)
                for orders, array in arrays.items()
                for order in range(3 - sum(orders))
            }
        first, second = (
            np.stack(
                [arrays[o].reshape(-1, spline.dim)[self._nodes] @ self._to_axes for o in some], -1
            )
            for some in (self._first, self._second)
        )
        return first, second

    def _scatter(self, first: np.ndarray, second: np.ndarray, out: np.ndarray) -> None:
        """The transpose of `_derivatives`, after the nodes' shares."""
        grid, arrays = self._grid, dict[_Orders, np.ndarray]()
        forces = np.concatenate([first, second], -1) * self._shares[:, None, None]
        for k, orders in enumerate(self._first + self._second):
            arrays[orders] = np.zeros((*grid.shape, grid.dim), np.float32)
            arrays[orders].reshape(-1, grid.dim)[self._nodes] = forces[..., k] @ self._to_axes.T
        for axis in reversed(range(grid.dim)):
            later, arrays = arrays, {}
            for (*before, order), array in later.items():
                found = self._transposed[axis][order].apply(array, axis)
                arrays[tuple(before)] = found + arrays.get(tuple(before), 0)
        out += arrays[()].ravel()

    def _pull(
        self,
        jacobians: np.ndarray,
        second: np.ndarray,
        skews: np.ndarray,
        growths: np.ndarray,
        out: np.ndarray,
    ) -> None:
        """Add the forces of these residuals of the three conditions."""
        linearity, orthonormality, properness = (2 * weight for weight in self._weights)
        forces = orthonormality * jacobians @ (skews + skews.transpose(0, 2, 1))
        forces += properness * growths[:, None, None] * _cofactors(jacobians)
        self._scatter(forces, linearity * second, out)

    def add(self, transform: Lattice, gradient: np.ndarray) -> float:
        self._last, eye = transform, np.eye(transform.dim, dtype=np.float32)
        slopes, second = self._derivatives(transform)
        jacobians = slopes + eye
        skews = np.triu(jacobians.transpose(0, 2, 1) @ jacobians - eye)
        growths = np.einsum("nk,nk->n", jacobians[:, 0], _cofactors(jacobians)[:, 0]) - 1
        self._pull(jacobians, second, skews, growths, gradient)
        squares = (second**2).sum(axis=(1, 2)), (skews**2).sum(axis=(1, 2)), growths**2
        return float(np.einsum("c,cn,n", self._weights, squares, self._shares, dtype=float))

    def add_curvature(self, transform: Lattice, direction: np.ndarray, out: np.ndarray) -> None:
        jacobians = self._derivatives(transform)[0] + np.eye(transform.dim, dtype=np.float32)
        slopes, second = self._derivatives(transform.with_parameters(direction))
        halves = jacobians.transpose(0, 2, 1) @ slopes
        growths = np.einsum("nij,nij->n", _cofactors(jacobians), slopes)
        self._pull(jacobians, second, np.triu(halves + halves.transpose(0, 2, 1)), growths, out)

    def node_stiffness(self, transform: Lattice) -> Stiffness:
        linearity, orthonormality, properness = self._weights
        shares, cell = np.zeros(self._grid.shape, np.float32), self._grid.spacing.min()
        shares.flat[self._nodes] = self._shares
        for axis, filters in enumerate(self._transposed):
            shares = filters[0].apply(shares, axis)
        gain = 2 * (linearity / cell**2 + 4 * orthonormality + properness)
        return Stiffness(of_strains=gain * shares.ravel())
