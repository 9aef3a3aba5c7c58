"""The optimizers' vector updates, on the kernels."""

import numpy as np

from itk_regopt.kernels import arithmetic
from itk_regopt.optimizers.algebra import Algebra

_SHORT = 8192  # below this, calling a kernel takes longer than the work


def is_long(vector: np.ndarray) -> bool:
    """Whether a vector is one for the kernels."""
    return vector.dtype == np.float32 and vector.size >= _SHORT


class _Threaded(Algebra):
    def _single_dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return arithmetic.dot(a, b) if is_long(a) else super()._single_dot(a, b)

    def combine(
        self, a: float, x: np.ndarray, b: float, y: np.ndarray, out: np.ndarray | None = None
    ) -> np.ndarray:
        return (arithmetic.combine if is_long(x) else super().combine)(a, x, b, y, out)


THREADED = _Threaded()
