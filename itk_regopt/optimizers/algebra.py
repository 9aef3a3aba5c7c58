"""Operations on whole vectors."""

import math

import numpy as np
from scipy.linalg import blas

_LEAST_SINGLE = 1e-25  # a smaller float32 sum may have lost terms, which underflow at 1e-38


def add_scaled(target: np.ndarray, factor: float, vector: np.ndarray) -> np.ndarray:
    """Add `factor * vector` to the contiguous `target` in place, and return it."""
    return (blas.saxpy if target.dtype == np.float32 else blas.daxpy)(vector, target, a=factor)


def moved(x: np.ndarray, step: float, direction: np.ndarray) -> np.ndarray:
    """A new vector `x + step * direction`."""
    return add_scaled(x.copy(), step, direction)


class Algebra:
    """Inner products and linear combinations, by BLAS. An objective may bring a faster form."""

    def _single_dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return blas.sdot(a, b)

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        """The inner product, redone in double precision where single runs out of range."""
        if a.dtype == b.dtype == np.float32:
            product = self._single_dot(a, b)
            if _LEAST_SINGLE < abs(product) < math.inf:
                return product
        return blas.ddot(a, b)

    def norm(self, a: np.ndarray) -> float:
        """The Euclidean length."""
        return math.sqrt(self.dot(a, a))

    def combine(
        self, a: float, x: np.ndarray, b: float, y: np.ndarray, out: np.ndarray | None = None
    ) -> np.ndarray:
        """a · x + b · y. `out` may be x."""
        return add_scaled(np.multiply(x, float(a), out=out), b, y)

    def distance(self, x: np.ndarray, y: np.ndarray) -> float:
        return self.norm(self.combine(1, x, -1, y))


PLAIN = Algebra()
dot, norm = PLAIN.dot, PLAIN.norm
