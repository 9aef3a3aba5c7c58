"""Steps that suit a field of which some nodes are far stiffer than the rest.

One step length serves all directions, so the stiffest would slow all others. The steps are
multiplied by about (1 + K)^−½ instead, with K the stiff penalties' curvature over the others'. A
rigid region then still moves freely as a whole.
"""

from typing import Any, NamedTuple

import numpy as np

from itk_regopt.images.geometry import Grid
from itk_regopt.metrics.preconditioning import Preconditioner, composed, diagonal

_STIFFEST = 1000.0  # of K: beyond it, a region's steps just get shorter, which bounds the time
_SOFTEST = 0.1  # a node with less keeps its steps


class Stiffness(NamedTuple):
    """About a penalty's second derivatives at each node: by its vector, and by its strain."""

    of_vectors: np.ndarray | float = 0.0
    of_strains: np.ndarray | float = 0.0


def _laplacian(grid: Grid, amounts: np.ndarray) -> Any:
    """The sparse matrix of Σ amount · ‖∇u‖² over the nodes."""
    from scipy import sparse  # slow to load

    numbers, total = np.arange(grid.count).reshape(grid.shape), sparse.csr_array((grid.count,) * 2)
    for axis, step in enumerate(grid.spacing[::-1]):
        a, b = (np.delete(numbers, end, axis).ravel() for end in (0, -1))
        links = sparse.csr_array((np.sqrt(amounts[a] * amounts[b]) / step**2, (a, b)), total.shape)
        total += links + links.T
    return sparse.csr_array((total.sum(axis=1), (numbers.ravel(),) * 2)) - total


def _inverse_root(matrix: Any, nodes: np.ndarray, dim: int) -> Preconditioner:
    """(1 + matrix)^−½ on these nodes, as a Chebyshev polynomial."""
    top = float(abs(matrix).sum(axis=1).max())
    root = np.polynomial.Chebyshev.interpolate(
        lambda k: (1 + k) ** -0.5, 2 + int(top**0.5), (0, top)
    )
    *others, last = root.coef.tolist()
    twice = (matrix * (4 / top)).astype(np.float32)
    twice.setdiag(twice.diagonal() - 2)

    def product(vector: np.ndarray) -> np.ndarray:
        out = vector.reshape(-1, dim).copy()
        own = out[nodes]
        now, before = last * own, 0 * own
        for coefficient in others[:0:-1]:  # Clenshaw's recurrence
            now, before = twice @ now - before + coefficient * own, now
        out[nodes] = twice @ now / 2 - before + others[0] * own
        return out.ravel()

    return Preconditioner(product, product)


def relaxed(
    scaling: Preconditioner, grid: Grid, stiffness: Stiffness, gains: np.ndarray
) -> Preconditioner:
    """`gains` are each node's squared step under `scaling`, over the other terms' curvature."""
    links = _laplacian(grid, stiffness.of_strains * np.ones(grid.count))
    damping = 1 / (1 + gains * (stiffness.of_vectors + 2 * links.diagonal() / _STIFFEST))
    roots = np.sqrt(gains * damping)
    nodes = np.flatnonzero(roots**2 * links.diagonal() > _SOFTEST)

    def by_node(factors: np.ndarray) -> Preconditioner:
        return diagonal(np.repeat(factors, grid.dim).astype(np.float32))

    if not len(nodes):
        return composed(by_node(np.sqrt(damping)), scaling)
    matrix = (links * roots * roots[:, None]).tocsr()[nodes][:, nodes]
    inner = composed(
        _inverse_root(matrix, nodes, grid.dim), composed(by_node(gains**-0.5), scaling)
    )
    return composed(by_node(roots), inner)
