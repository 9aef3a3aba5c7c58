"""Optimizers. They use NumPy and SciPy only, and know nothing of images."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from itk_regopt.optimizers.diagnostics import check_derivatives, classify_stationary_point
from itk_regopt.optimizers.loop import solve
from itk_regopt.optimizers.methods import METHODS, check_method
from itk_regopt.optimizers.objective import CurvatureOperator, Objective
from itk_regopt.optimizers.result import Iteration, Solution, Stop
from itk_regopt.optimizers.scipy_api import minimize
from itk_regopt.optimizers.scipy_api import scipy_method as _scipy_method

__all__ = [
    "METHODS",
    "CurvatureOperator",
    "Iteration",
    "Objective",
    "Solution",
    "Stop",
    "check_derivatives",
    "check_method",
    "classify_stationary_point",
    "minimize",
    "solve",
]

# Each method is also a function for `scipy.optimize.minimize`, with _ for - in its name.
_FUNCTIONS = {function.__name__: function for function in map(_scipy_method, METHODS)}
globals().update(_FUNCTIONS)
__all__ += [*_FUNCTIONS]

if TYPE_CHECKING:

    def __getattr__(name: str) -> Callable[..., Any]: ...
