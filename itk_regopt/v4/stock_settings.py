"""The setters and getters of ITK's own optimizers, for scripts that now call them on ours."""

import re
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import itk
import numpy as np

from itk_regopt.errors import InputError, warn
from itk_regopt.v4.subclassing import PythonSubclass

_STOCK = """
    RegularStepGradientDescentOptimizerv4 ConjugateGradientLineSearchOptimizerv4Template
    QuasiNewtonOptimizerv4Template LBFGSBOptimizerv4 LBFGSOptimizerv4 LBFGS2Optimizerv4Template
    AmoebaOptimizerv4 PowellOptimizerv4 OnePlusOneEvolutionaryOptimizerv4
    RegularStepGradientDescentOptimizer LBFGSBOptimizer LBFGSOptimizer AmoebaOptimizer
    FRPROptimizer OnePlusOneEvolutionaryOptimizer SPSAOptimizer
""".split()  # noqa: SIM905
_SYNONYMS = {
    "MaximumIteration": "NumberOfIterations",
    "MaximumIterations": "NumberOfIterations",
    "MaximumNumberOfIterations": "NumberOfIterations",
    "CurrentCost": "Value",
    "CachedValue": "Value",
    "CachedCurrentPosition": "CurrentPosition",
}
_OF_ONE_FRAMEWORK = {"Metric", "CostFunction", "CostFunctionAdaptor", "Maximize", "Minimize"}
_ACCESSOR = re.compile(r"(Set|Get)(\w+)|(\w+?)(On|Off)")


@cache
def _stock_class(setting: str) -> Any:
    """An optimizer of ITK that has the setting, or None."""
    for name in _STOCK:
        kind: Any = getattr(itk, name, None)
        if hasattr(kind, "values"):
            kind = kind[itk.D] if (itk.D,) in kind.keys() else None  # noqa: SIM118
        if hasattr(kind, f"Set{setting}"):
            return kind
    return None


def _unused_setter(owner: PythonSubclass, method: str, setting: str) -> Callable[..., None]:
    def setter(*values: Any) -> None:
        if setting == "BoundSelection" and np.any(list(values[0])):
            raise InputError(
                f"{owner.GetNameOfClass()} takes no bounds. Keep ITK's L-BFGS-B for this problem, "
                "or hold a parameter by a weight of 0."
            )
        kept = values[0] if values else method.endswith("On")
        owner._state.unused[setting] = kept
        warn(f"{owner.GetNameOfClass()} has its own rules: {method} has no effect. Remove it.")

    return setter


def stock_method(owner: PythonSubclass, method: str) -> Callable[..., Any] | None:
    """What stands in for a method of ITK's optimizers. A setter without effect warns."""
    if method == "Initialize":  # the first radius of the evolutionary optimizer
        return _unused_setter(owner, method, "InitialRadius")
    if not (found := _ACCESSOR.fullmatch(method)):
        return None
    setting = found[2] or found[3]
    if setting in _SYNONYMS:
        return getattr(owner, method.replace(setting, _SYNONYMS[setting]), None)
    if setting in _OF_ONE_FRAMEWORK or (kind := _stock_class(setting)) is None:
        return None
    if found[1] != "Get":
        return _unused_setter(owner, method, setting)
    if setting in owner._state.unused:
        return lambda: owner._state.unused[setting]
    if not hasattr(kind, method):
        return None
    stock = kind.New()
    default = getattr(stock, method)()
    owner._state.defaults = [*owner._state.defaults, stock]  # it may own what it returned
    return lambda: default


def disable_settings(kind: type, *settings: str) -> None:
    """Hand these inherited C++ settings, which would silently do nothing, to `stock_method`."""
    for setting in settings:
        for method in (f"Set{setting}", f"Get{setting}", f"{setting}On", f"{setting}Off"):
            if hasattr(kind, method) and method != "GetLearningRate":
                setattr(kind, method, property(partial(stock_method, method=method)))
