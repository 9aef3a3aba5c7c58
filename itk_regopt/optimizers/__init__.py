"""Optimizers. They use NumPy and SciPy only, and know nothing of images."""

from .loop import solve
from .methods import METHODS, check_method
from .objective import CurvatureOperator, Objective
from .result import Iteration, Solution, Stop

__all__ = [
    "METHODS",
    "CurvatureOperator",
    "Iteration",
    "Objective",
    "Solution",
    "Stop",
    "check_method",
    "solve",
]
