"""The registry of methods, and the check of a choice from it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from itk_regopt.errors import InputError, suggestion
from itk_regopt.optimizers.coordinate import powell, univariate
from itk_regopt.optimizers.descent import Bfgs, Conjugate, LimitedBfgs, Steepest
from itk_regopt.optimizers.line_search import SEARCHES
from itk_regopt.optimizers.nesterov import ConstantStep1, ConstantStep2, General, Momentum1983
from itk_regopt.optimizers.options import KINDS
from itk_regopt.optimizers.problem import Options, Point, Problem, Steps
from itk_regopt.optimizers.second_order import Newton, marquardt
from itk_regopt.optimizers.stochastic_cg import ascg
from itk_regopt.optimizers.stochastic_descent import asgd

_DENSE_LIMIT = 4000


@dataclass(frozen=True)
class Method:
    """What a method needs, and its options with their defaults."""

    run: Callable[[Problem, Point, Options], Steps]
    options: Mapping[str, Any]
    stochastic: bool = False
    """It draws a fresh sample for each iteration."""
    needs_gradient: bool = True
    needs_curvature: bool = False
    dense: bool = False
    """It stores an n × n matrix, or makes O(n) evaluations an iteration."""


_LIMITS = {
    "max_iterations": 1000,
    "max_seconds": None,
    "max_evaluations": None,
    "value_tolerance": 1e-12,
    "step_tolerance": 1e-16,
    "gradient_tolerance": 1e-18,
    "gtol": None,
    "min_step_length": 0.0,
    "noise_window": 0,
    "noise_tolerance": 1.0,
    "first_step": 1.0,
    "leap_length": 0.0,
}
_COMMON = _LIMITS | {"round_length": 0}
_GAIN = {
    "gain": None,
    "gain_offset": 20.0,
    "gain_exponent": 1.0,
    "adaptive": True,
    "sigmoid_max": 1.0,
    "sigmoid_min": None,
    "sigmoid_scale": None,
    "initial_time": 0.0,
}
_NOISY = _LIMITS | _GAIN | {"value_tolerance": 0, "step_tolerance": 0, "gradient_tolerance": 0}
_ASCG = {
    "scheme": "safeguarded",
    "alpha": None,
    "averaging": None,
    "noise_reach": 20.0,
    "settling": 0,
}
_WOLFE = _COMMON | _GAIN | {"adaptive": False, "line_search": "wolfe"}
_INNER = {"inner_iterations": 50, "inner_tolerance": 1e-2}
_NEWTON = _WOLFE | _INNER | {"line_search": "armijo"}
_NESTEROV = _COMMON | {"lipschitz": "backtracking", "restart": True}
_CONVEX = _NESTEROV | {"convexity": 0.0}

METHODS: dict[str, Method] = {
    "nesterov-1983": Method(Momentum1983.run, _NESTEROV),
    "nesterov-general": Method(General.run, _CONVEX),
    "nesterov-constant-1": Method(ConstantStep1.run, _CONVEX),
    "nesterov-constant-2": Method(ConstantStep2.run, _CONVEX),
    "ascg": Method(ascg, _NOISY | _ASCG, stochastic=True),
    "asgd": Method(asgd, _NOISY | {"averaging": 0.0}, stochastic=True),
    "marquardt": Method(marquardt, _COMMON | _INNER | {"damping": 1e-2}, needs_curvature=True),
    "gauss-newton": Method(Newton.run, _NEWTON, needs_curvature=True),
    "newton": Method(Newton.run, _NEWTON, needs_curvature=True, dense=True),
    "bfgs": Method(Bfgs.run, _WOLFE, dense=True),
    "lbfgs": Method(LimitedBfgs.run, _WOLFE | {"memory": 8}),
    "cg": Method(Conjugate.run, _WOLFE | {"beta": "polak-ribiere"}),
    "gradient-descent": Method(Steepest.run, _WOLFE | {"line_search": "armijo"}),
    "univariate": Method(
        univariate, _COMMON | {"rule": "cyclic", "line_search": "newton"}, dense=True
    ),
    "powell": Method(powell, _COMMON, needs_gradient=False, dense=True),
}


def check_method(
    method: str,
    options: Mapping[str, Any] | None = None,
    *,
    size: int,
    has_gradient: bool = True,
    has_curvature: bool = True,
) -> None:
    """Raise `InputError` unless the method and options can work on `size` parameters."""
    if method not in METHODS:
        raise InputError(
            f"Unknown optimizer '{method}'.{suggestion(str(method), METHODS)} "
            f"Choose from: {', '.join(METHODS)}."
        )
    entry, options = METHODS[method], options or {}
    for name, value in options.items():
        if name not in entry.options:
            raise InputError(
                f"'{method}' has no option '{name}'.{suggestion(str(name), entry.options)} "
                f"Its options are: {', '.join(entry.options)}."
            )
        words, accepts = KINDS[name]
        if not (accepts(value) or (value is None and entry.options[name] is None)):
            raise InputError(f"The option '{name}' of '{method}' must be {words}, not {value!r}.")
    if method == "univariate" and options.get("line_search", "newton") not in SEARCHES:
        raise InputError(f"'univariate' needs a line_search from: {', '.join(SEARCHES)}.")
    if not entry.needs_gradient and options.get("gtol") is not None:
        raise InputError(f"'{method}' has no gradient for 'gtol'. Give 'value_tolerance' or 'tol'.")
    if entry.needs_gradient and not has_gradient:
        raise InputError(f"'{method}' needs the gradient (jac). Give it, or use 'powell'.")
    if entry.needs_curvature and not has_curvature:
        raise InputError(
            f"'{method}' needs curvature (hess or hessp), which this objective does not offer. "
            "Use 'lbfgs', which needs only the gradient."
        )
    if entry.dense and size > _DENSE_LIMIT:
        other = "gauss-newton" if entry.needs_curvature else "lbfgs"
        raise InputError(
            f"'{method}' cannot handle {size:,} parameters (at most {_DENSE_LIMIT:,}): it stores a "
            f"dense matrix or searches along each parameter. Use '{other}' or 'ascg'."
        )
