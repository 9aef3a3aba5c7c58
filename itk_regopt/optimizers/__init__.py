"""Optimizers. They use NumPy and SciPy only, and know nothing of images."""

from itk_regopt.optimizers.diagnostics import check_derivatives, classify_stationary_point
from itk_regopt.optimizers.loop import solve
from itk_regopt.optimizers.methods import METHODS, check_method
from itk_regopt.optimizers.objective import CurvatureOperator, Objective
from itk_regopt.optimizers.result import Iteration, Solution, Stop
from itk_regopt.optimizers.scipy_api import minimize
from itk_regopt.optimizers.scipy_api import scipy_method as _scipy_method

nesterov_1983 = _scipy_method("nesterov-1983")
nesterov_general = _scipy_method("nesterov-general")
nesterov_constant_1 = _scipy_method("nesterov-constant-1")
nesterov_constant_2 = _scipy_method("nesterov-constant-2")
ascg = _scipy_method("ascg")
asgd = _scipy_method("asgd")
marquardt = _scipy_method("marquardt")
gauss_newton = _scipy_method("gauss-newton")
newton = _scipy_method("newton")
bfgs = _scipy_method("bfgs")
lbfgs = _scipy_method("lbfgs")
cg = _scipy_method("cg")
gradient_descent = _scipy_method("gradient-descent")
univariate = _scipy_method("univariate")
powell = _scipy_method("powell")

__all__ = [
    "METHODS",
    "CurvatureOperator",
    "Iteration",
    "Objective",
    "Solution",
    "Stop",
    "ascg",
    "asgd",
    "bfgs",
    "cg",
    "check_derivatives",
    "check_method",
    "classify_stationary_point",
    "gauss_newton",
    "gradient_descent",
    "lbfgs",
    "marquardt",
    "minimize",
    "nesterov_1983",
    "nesterov_constant_1",
    "nesterov_constant_2",
    "nesterov_general",
    "newton",
    "powell",
    "solve",
    "univariate",
]
