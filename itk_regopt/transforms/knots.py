"""The B-spline basis along one axis, and control grids.

Knot k lies at position k, or at k + ½ for degree 2. So the cells are the same for every degree.
"""

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.images.filters import AxisFilter
from itk_regopt.images.geometry import Grid
from itk_regopt.kernels.pieces import POLYNOMIALS

MOST_CONTROL_POINTS = 50_000_000


def _taps(
    positions: np.ndarray, count: int, order: int, cyclic: bool, degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """The four knots around each position, and their weights."""
    cells = np.floor(positions) if cyclic else np.clip(np.floor(positions), 1, count - 3)
    polynomials = np.polynomial.polynomial.polyder(POLYNOMIALS[degree], order)
    weights = np.vander(positions - cells, 4 - order, increasing=True) @ polynomials
    return (cells.astype(np.int64)[:, None] + np.arange(-1, 3)) % count, weights


def basis(
    positions: np.ndarray, count: int, order: int = 0, cyclic: bool = False, degree: int = 3
) -> np.ndarray:
    """The (positions, count) values of the basis functions' derivative of an order.

    An open axis spans 1 to count − 2, and a cyclic one 0 to count.
    """
    taps, weights = _taps(positions, count, order, cyclic, degree)
    matrix = np.zeros((len(positions), count))
    np.add.at(matrix, (np.arange(len(positions))[:, None], taps), weights)
    return matrix


def at(positions: np.ndarray, count: int, degree: int = 3) -> AxisFilter:
    """`basis` on an open axis, as a filter. It is zero beyond the ends."""
    taps, weights = _taps(positions, count, 0, False, degree)
    inside = np.abs(positions - (count - 1) / 2) <= (count - 3) / 2 + 1e-6
    return AxisFilter(taps, (weights * inside[:, None]).astype(np.float32))


def grams(count: int, cyclic: bool = False, degree: int = 3) -> np.ndarray:
    """The means over the axis of the products of the basis's derivatives of order 0, 1 and 2."""
    nodes, weights = np.polynomial.legendre.leggauss(4)  # exact for these polynomials
    cells = np.arange(count) if cyclic else np.arange(1, count - 2)
    positions = (cells[:, None] + (nodes + 1) / 2).ravel()
    shares = np.tile(weights / 2, len(cells)) / len(cells)
    values = [basis(positions, count, order, cyclic, degree) for order in range(3)]
    return np.array([(v.T * shares) @ v for v in values])


def spread(count: int, density: int) -> np.ndarray:
    """`density` even positions in each cell of an open axis, and its end."""
    return np.linspace(1, count - 2, (count - 3) * density + 1)


def control_grids(domain: Grid, spacings: list[np.ndarray], margin: float = 0.0) -> list[Grid]:
    """A control grid for each spacing, coarse to fine, over a domain and `margin` cells more.

    Each covers the next and starts on one of its knots; so halving a spacing refines exactly.
    """
    grids: list[Grid] = []
    finest = spacings[-1]
    cells = np.ceil(domain.extent / finest + 2 * margin + 1e-3)
    low, high = -cells * finest / 2, cells * finest / 2
    for spacing in spacings[::-1]:
        span = np.ceil((high - low) / spacing - 1e-6)
        if grids:  # the fewest cells that cover the finer grid and start on one of its knots
            step = grids[-1].spacing
            low = low - np.floor((span * spacing - (high - low)) / (2 * step) + 1e-6) * step
        high = low + span * spacing
        if np.prod(span + 3) > MOST_CONTROL_POINTS:
            raise InputError(
                f"A grid spacing of {np.round(spacing, 6).tolist()} needs {np.prod(span + 3):.3g} "
                f"control points; the limit is {MOST_CONTROL_POINTS:,}. Choose a larger spacing."
            )
        origin = domain.center + domain.direction @ (low - spacing)
        grids.append(Grid.of(span + 3, spacing, origin, domain.direction))
    return grids[::-1]
