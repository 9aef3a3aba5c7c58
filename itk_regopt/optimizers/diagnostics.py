"""Checks of derivatives, and the kind of a stationary point."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from itk_regopt.errors import InputError
from itk_regopt.optimizers.functions import Functions
from itk_regopt.optimizers.loop import as_vector
from itk_regopt.optimizers.objective import Objective
from itk_regopt.optimizers.problem import curvature_product

_STEPS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8)  # the best depends on precision and roughness


@dataclass(frozen=True)
class DerivativeCheck:
    """Relative errors against central differences: 0 is exact, and 2 is the wrong sign."""

    gradient_error: float
    curvature_error: float | None
    ok: bool


def check_derivatives(
    fun: Callable | Objective,
    x: ArrayLike,
    args: Any = (),
    jac: Callable | bool | None = None,
    hess: Callable | None = None,
    hessp: Callable | None = None,
    *,
    tolerance: float = 1e-4,
) -> DerivativeCheck:
    """Compare derivatives with differences along eight directions, at the best of several steps.

    Choose an `x` where the gradient is not zero. A Gauss-Newton matrix is not the Hessian, and
    shows an error wherever the residuals are not zero.

    Returns:
        The relative `gradient_error` and `curvature_error`, and `ok` if both are within
        `tolerance`.

    Raises:
        InputError: There is no derivative to check.
    """
    objective = fun if isinstance(fun, Objective) else Functions(fun, args, jac, hess, hessp)
    if not objective.has_gradient:
        raise InputError("There is no derivative to check. Give jac.")
    at = as_vector(x)
    directions = np.random.default_rng(0).standard_normal((8, at.size)).astype(at.dtype)
    directions = np.array([d / (objective.step_length(d) or 1.0) for d in directions])

    def error(function: Callable[[np.ndarray], Any], claimed: np.ndarray) -> float:
        errors = [np.inf]
        for step in _STEPS:
            with np.errstate(all="ignore"):
                rises = [function(at + step * d) - function(at - step * d) for d in directions]
                found = np.array(rises) / (2 * step)
                size = max(np.linalg.norm(found), np.linalg.norm(claimed))
                errors.append(float(np.linalg.norm(found - claimed) / (size or 1.0)))
        return float(np.nanmin(errors))

    first = error(objective.value, directions @ objective.value_and_gradient(at)[1])
    second = None
    if objective.has_curvature:
        curvature = objective.value_gradient_curvature(at)[2]
        products = np.array([curvature_product(curvature, d) for d in directions])
        second = error(lambda y: objective.value_and_gradient(y)[1], products)
    return DerivativeCheck(first, second, max(first, second or 0.0) <= tolerance)


def classify_stationary_point(hessian: ArrayLike, *, tolerance: float = 1e-8) -> str:
    """Return "minimum", "maximum", "saddle" or "degenerate" from the Hessian's eigenvalues.

    An eigenvalue counts as zero within `tolerance` times the largest in size.
    """
    matrix = np.atleast_2d(np.asarray(hessian, np.float64))
    if matrix.shape != (len(matrix),) * 2 or not np.isfinite(matrix).all():
        raise InputError("The Hessian must be a square matrix of finite numbers.")
    values = np.linalg.eigvalsh((matrix + matrix.T) / 2)
    zero = tolerance * np.abs(values).max()
    if values[0] > zero:
        return "minimum"
    if values[-1] < -zero:
        return "maximum"
    return "saddle" if values[0] < -zero and values[-1] > zero else "degenerate"
