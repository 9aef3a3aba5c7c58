"""The methods in SciPy's calling convention."""

import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from itk_regopt.errors import InputError
from itk_regopt.optimizers.functions import Functions
from itk_regopt.optimizers.loop import Callback, solve
from itk_regopt.optimizers.result import Iteration, Stop

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_SCIPY_NAMES = {"maxiter": "max_iterations", "maxfev": "max_evaluations"}


def minimize(
    fun: Callable,
    x0: ArrayLike,
    args: Any = (),
    method: str = "lbfgs",
    jac: Callable | bool | None = None,
    hess: Callable | None = None,
    hessp: Callable | None = None,
    *,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
    callback: Callable | None = None,
) -> "OptimizeResult":
    """Minimize `fun(x, *args)` without constraints, as `scipy.optimize.minimize` does.

    `tol` is the default of the three Gill-Murray-Wright tolerances. The result also holds `stop`
    and `history`. `callback(x)` or `callback(intermediate_result)` may raise StopIteration.
    """
    from scipy.optimize import OptimizeResult

    if bounds is not None or constraints:
        raise InputError(
            "These methods take no bounds or constraints. Use SciPy's 'L-BFGS-B' or 'SLSQP'."
        )
    given = dict(options or {})
    tol, display = given.pop("tol", tol), given.pop("disp", False)
    for alias, name in _SCIPY_NAMES.items():
        if (value := given.pop(alias, None)) is not None:
            if name in given:
                raise InputError(f"'{alias}' and '{name}' are the same option. Give one of them.")
            given[name] = value
    if tol is not None:
        given = {f"{name}_tolerance": tol for name in ("value", "step", "gradient")} | given
    objective = Functions(fun, args, jac, hess, hessp)
    solution = solve(objective, x0, method, given, _adapted(callback) if callback else None)
    if solution.stop is Stop.INTERRUPTED:
        raise KeyboardInterrupt
    if display:
        print(f"{solution.stop.message} The value is {solution.value:g}.")
    return OptimizeResult(
        x=solution.x,
        fun=solution.value,
        jac=solution.gradient,
        success=solution.stop.success,
        status=0 if solution.stop.success else list(Stop).index(solution.stop),
        message=solution.stop.message,
        nit=len(solution.history),
        nfev=solution.evaluations,
        njev=solution.gradient_evaluations,
        nhev=solution.curvature_evaluations,
        stop=solution.stop,
        history=solution.history,
    )


def _adapted(callback: Callable) -> Callback:
    from scipy.optimize import OptimizeResult

    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:
        wants_result = False

    def report(iteration: Iteration, x: np.ndarray) -> bool:
        if wants_result:
            result = OptimizeResult(x=x.copy(), fun=iteration.value, nit=iteration.number + 1)
            return callback(intermediate_result=result) is True
        return callback(x.copy()) is True

    return report


def scipy_method(name: str) -> Callable[..., "OptimizeResult"]:
    """The function that `scipy.optimize.minimize` accepts as `method` for one of `METHODS`."""

    def method(fun: Callable, x0: ArrayLike, args: Any = (), **options: Any) -> "OptimizeResult":
        keys = ("jac", "hess", "hessp", "bounds", "constraints", "callback")
        arguments = {key: options.pop(key) for key in keys if key in options}
        return minimize(fun, x0, args, name, options=options, **arguments)

    method.__name__ = method.__qualname__ = name.replace("-", "_")
    method.__module__ = __package__
    method.__doc__ = f"'{name}' as a `method` for `scipy.optimize.minimize`."
    return method
