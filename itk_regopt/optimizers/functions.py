"""An objective made from functions in SciPy's style."""

from collections.abc import Callable
from typing import Any

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.optimizers.objective import Curvature, CurvatureOperator, Objective


class Functions(Objective):
    """`fun`, `jac`, `hess` and `hessp` as `scipy.optimize.minimize` takes them."""

    def __init__(
        self, fun: Callable, args: Any = (), jac: Any = None, hess: Any = None, hessp: Any = None
    ) -> None:
        if not (jac is None or isinstance(jac, bool) or callable(jac)):
            raise InputError(f"jac must be a function, or True if fun returns it; not {jac!r}.")
        if not all(given is None or callable(given) for given in (hess, hessp)):
            raise InputError("hess and hessp must be functions. Leave them out, or use 'bfgs'.")
        self._fun, self._jac, self._hess, self._hessp = fun, jac, hess, hessp
        self._args = args if isinstance(args, tuple) else (args,)
        self.has_gradient = bool(jac)
        self.has_curvature = hess is not None or hessp is not None

    def _call(self, function: Callable, *vectors: np.ndarray) -> Any:
        return function(*(vector.copy() for vector in vectors), *self._args)

    def value(self, x: np.ndarray) -> float:
        value = self._call(self._fun, x)
        return as_scalar(value[0] if self._jac is True else value)

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value = self._call(self._fun, x)
        value, gradient = value if self._jac is True else (value, self._call(self._jac, x))
        return as_scalar(value), _vector(gradient, x, "jac")

    def value_gradient_curvature(self, x: np.ndarray) -> tuple[float, np.ndarray, Curvature]:
        return *self.value_and_gradient(x), self.curvature(x)

    def curvature(self, x: np.ndarray) -> Curvature:
        """The Hessian: dense as given, or an operator for `hessp` and sparse matrices."""
        if self._hess is None:
            return CurvatureOperator(lambda v: _vector(self._call(self._hessp, x, v), x, "hessp"))
        matrix = self._call(self._hess, x)
        dense = isinstance(matrix, np.ndarray | np.generic) or not hasattr(matrix, "shape")
        if dense:
            matrix = np.atleast_2d(np.array(matrix, np.float64))
        if matrix.shape != (x.size, x.size):
            raise InputError(f"hess must return shape {(x.size, x.size)}, not {matrix.shape}.")
        return matrix if dense else CurvatureOperator(lambda v: _vector(matrix @ v, x, "hess"))


def as_scalar(value: Any) -> float:
    if isinstance(value, tuple) or np.size(value) != 1:
        raise InputError("fun must return one number, or (value, gradient) with jac=True.")
    return float(np.asarray(value).item())


def _vector(given: Any, x: np.ndarray, name: str) -> np.ndarray:
    vector = np.array(given, x.dtype).ravel()
    if vector.size != x.size:
        raise InputError(
            f"{name} must give {x.size} numbers, one for each of x, not {vector.size}."
        )
    return vector
