"""Functions in SciPy's style, with differences for the derivatives that they lack."""

from collections.abc import Callable
from typing import Any

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.optimizers.algebra import norm
from itk_regopt.optimizers.functions import Functions, as_scalar
from itk_regopt.optimizers.objective import Curvature, CurvatureOperator, tabulated

_SCHEMES = ("2-point", "3-point", "cs")
_DENSE = 100  # up to this many parameters, the Hessian is tabulated
_NEAR_MINIMUM = 1e-3  # of the first gradient: below it, a forward difference is mostly its error


def _scheme(given: Any, name: str) -> str | None:
    if isinstance(given, str) and given not in _SCHEMES:
        raise InputError(f"{name} is {given!r}. Give a function, or one of {', '.join(_SCHEMES)}.")
    return given if isinstance(given, str) else None


class FiniteDifferences(Functions):
    """`Functions` whose missing gradient is taken by differences.

    So is a missing Hessian, if `with_curvature` is set or `hess` names a scheme.
    """

    def __init__(
        self,
        fun: Callable,
        args: Any,
        derivatives: tuple[Any, Any, Any],
        with_curvature: bool,
        step: Any = None,
    ) -> None:
        jac, hess, hessp = derivatives
        self.scheme = _scheme(jac, "jac") or (None if jac else "3-point")
        """How the gradient is differenced; None if it is given."""
        named = _scheme(hess, "hess")
        super().__init__(fun, args, None if self.scheme else jac, None if named else hess, hessp)
        self._exact_curvature, self._step, self._first_largest = self.has_curvature, step, 0.0
        self.has_gradient = True
        self.has_curvature = self.has_curvature or with_curvature or bool(named)
        self.calls = 0
        """How often `fun` was called."""

    def _call(self, function: Callable, *vectors: np.ndarray) -> Any:
        self.calls += function is self._fun
        return super()._call(function, *vectors)

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if self.scheme is None:
            return super().value_and_gradient(x)
        value = self.value(x)
        if not np.isfinite(value):
            return value, np.zeros_like(x)
        gradient = np.array([self._partial(x, value, i) for i in range(x.size)], x.dtype)
        largest = float(np.abs(gradient).max())
        self._first_largest = self._first_largest or largest
        if self.scheme == "2-point" and largest < _NEAR_MINIMUM * max(self._first_largest, 1):
            self.scheme = "3-point"
        return value, gradient

    def _partial(self, x: np.ndarray, value: float, index: int) -> float:
        if self.scheme == "cs":
            z = x.astype(complex)
            z[index] += 1e-30j
            return as_scalar(np.imag(self._call(self._fun, z))) * 1e30
        forward = self.scheme == "2-point"
        step = np.finfo(x.dtype).eps ** (1 / 2 if forward else 1 / 3) * max(abs(x[index]), 1)
        if self._step is not None:
            step = np.broadcast_to(self._step, x.shape)[index]
        ends = []
        for sign in (1,) if forward else (1, -1):
            there = x.copy()
            there[index] += sign * step
            if np.isfinite(found := self.value(there)):
                ends.append((float(there[index]), found))
        # At the edge of the function's domain, one side has to do.
        (a, fa), (b, fb) = [*ends, (float(x[index]), value), (np.nan, np.nan)][:2]
        return (fa - fb) / (a - b or np.nan)

    def curvature(self, x: np.ndarray) -> Curvature:
        if self._exact_curvature:
            return super().curvature(x)
        relative_step = np.finfo(x.dtype).eps ** (1 / 3)

        def product(direction: np.ndarray) -> np.ndarray:
            if not (length := norm(direction)):
                return np.zeros_like(x)
            step = relative_step * max(float(np.abs(x) @ np.abs(direction)) / length, 1) / length
            ahead, behind = (self.value_and_gradient(x + s * direction)[1] for s in (step, -step))
            return (ahead - behind) / (2 * step)

        return CurvatureOperator(product) if x.size > _DENSE else tabulated(product, x)
