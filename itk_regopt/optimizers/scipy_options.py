"""SciPy's arguments and options, as those of `solve`."""

import math
import sys
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.optimizers.method import Method

GTOL = 1e-5
"""SciPy's default."""
_RULES = ("value_tolerance", "step_tolerance", "gradient_tolerance")
_COUNTS = {
    "maxiter": "max_iterations",
    "maxfev": "max_evaluations",
    "maxfun": "max_evaluations",
    "maxcor": "memory",
}


def require_unconstrained(bounds: Any, constraints: Any) -> None:
    """Raise `InputError` for constraints, or for a bound other than None or infinity."""
    if hasattr(bounds, "lb"):
        bounds = zip(*np.broadcast_arrays(np.ravel(bounds.lb), np.ravel(bounds.ub)), strict=True)
    free = bounds is None or all(
        low in (None, -math.inf) and high in (None, math.inf) for low, high in bounds
    )
    if constraints or not free:
        raise InputError(
            "These methods take no bounds or constraints. Use SciPy's 'L-BFGS-B' or 'SLSQP'."
        )


def _whole(value: Any) -> Any:
    if isinstance(value, Real) and not isinstance(value, bool) and float(value) >= 0:
        return sys.maxsize if value == math.inf else math.ceil(value)
    return value


def _tolerances(method: Method, given: dict[str, Any], tol: float | None) -> dict[str, Any]:
    """The rules that SciPy's tolerances stand for. It takes them out of `given`."""
    ftol, xtol = given.pop("ftol", None), given.pop("xtol", None)
    if not method.needs_gradient:
        ftol, xtol = (tol if one is None else one for one in (ftol, xtol))
    elif tol is not None:
        given.setdefault("gtol", tol)
    asked = {"value_tolerance": ftol, "step_tolerance": xtol and xtol**2}
    rules = {name: value for name, value in asked.items() if value is not None}
    if rules or "gtol" in given:
        rules = dict.fromkeys(_RULES, 0) | rules
    elif method.stochastic or given.keys() & set(_RULES):
        return {}
    return rules | ({"gtol": GTOL} if method.needs_gradient else {})


def engine_options(
    method: Method, options: Mapping[str, Any], tol: float | None, calls: int
) -> dict[str, Any]:
    """The options for `solve`. One of its evaluations calls the function `calls` times."""
    given = {name: value for name, value in options.items() if value is not None}
    for alias, name in _COUNTS.items():
        if alias in given:
            if name in given:
                raise InputError(f"'{alias}' and '{name}' are the same option. Give one of them.")
            given[name] = _whole(given.pop(alias))
            if name == "max_evaluations" and isinstance(given[name], int) and given[name] > 0:
                given[name] = max(given[name] // calls, 1)
    return _tolerances(method, given, tol) | given
