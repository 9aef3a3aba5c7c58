"""The methods in SciPy's calling convention."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from itk_regopt.optimizers.differences import FiniteDifferences
from itk_regopt.optimizers.loop import Callback, as_vector, solve
from itk_regopt.optimizers.methods import METHODS, check_method
from itk_regopt.optimizers.result import Iteration, Solution, Stop
from itk_regopt.optimizers.scipy_options import GTOL, engine_options, require_unconstrained

if TYPE_CHECKING:
    from scipy.optimize import Bounds, OptimizeResult


def minimize(
    fun: Callable,
    x0: ArrayLike,
    args: Any = (),
    method: str | None = "lbfgs",
    jac: Callable | bool | str | None = None,
    hess: Callable | str | None = None,
    hessp: Callable | None = None,
    *,
    bounds: "Bounds | Sequence[tuple[float | None, float | None]] | None" = None,
    constraints: Sequence[object] | Mapping[str, object] | None = (),
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
    callback: Callable | None = None,
) -> "OptimizeResult":
    """Minimize `fun(x, *args)` without constraints, as `scipy.optimize.minimize` does.

    `success` means that no entry of the gradient exceeds the option `gtol`, whose default is `tol`
    or else 1e-5. Missing derivatives are taken by differences. The result also holds `stop` and
    `history`. `callback(x)` or `callback(intermediate_result)` may raise StopIteration.

    Returns:
        A `scipy.optimize.OptimizeResult`.

    Raises:
        InputError: The method or an option is unknown, or there are bounds or constraints.
    """
    from scipy.optimize import OptimizeResult

    require_unconstrained(bounds, constraints)
    x, given = as_vector(x0), dict(options or {})
    name = "lbfgs" if method is None else str(method).lower().replace("l-bfgs-b", "lbfgs")
    check_method(name, size=x.size)
    entry = METHODS[name]
    tol, display = given.pop("tol", tol), given.pop("disp", False)
    derivatives = jac, hess, hessp
    objective = FiniteDifferences(
        fun, args, derivatives, entry.needs_curvature, given.pop("eps", None)
    )
    calls = 1 + 2 * x.size if objective.scheme and entry.needs_gradient else 1
    settings = engine_options(entry, given, tol, calls)
    solution = solve(
        objective, x, name, settings, _as_solve_callback(callback) if callback else None
    )
    if solution.stop is Stop.INTERRUPTED:
        raise KeyboardInterrupt
    stop, message = _stop_and_message(solution, tol if given.get("gtol") is None else given["gtol"])
    if display:
        print(f"{message} The value is {solution.value:g}.")
    return OptimizeResult(
        x=solution.x,
        fun=solution.value,
        jac=solution.gradient,
        success=stop.success,
        status=0 if stop.success else list(Stop).index(stop),
        message=message,
        nit=len(solution.history),
        nfev=objective.calls,
        njev=solution.gradient_evaluations,
        nhev=solution.curvature_evaluations,
        stop=stop,
        history=solution.history,
    )


def _stop_and_message(solution: Solution, gtol: float | None) -> tuple[Stop, str]:
    """Why the run ended, by the gradient at its result. `gtol` is None unless the user gave it."""
    stop, gradient = solution.stop, solution.gradient
    if gradient is None or stop in (Stop.CANCELLED, Stop.NOT_FINITE):
        return stop, stop.message
    largest, limit = float(np.abs(gradient).max()), GTOL if gtol is None else gtol
    if stop in (Stop.PRECISION, Stop.NO_DESCENT):
        # A large value rounds coarsely, so the default counts the gradient relative to it.
        relative = float(np.abs(gradient * np.maximum(np.abs(solution.x), 1)).max())
        met = largest <= limit or (gtol is None and relative <= GTOL * abs(solution.value))
        stop = Stop.PRECISION if met else Stop.NO_DESCENT
    elif gtol is None and not stop.success and solution.history:
        # A function can be small throughout, so the gradient must also have fallen.
        fallen = np.linalg.norm(gradient) <= GTOL * solution.history[0].gradient_norm
        stop = Stop.CONVERGED if largest <= limit and fallen else stop
    remark = f" The gradient's largest entry is {largest:.3g}, and gtol is {limit:g}."
    return stop, stop.message if stop.success else stop.message + remark


def _as_solve_callback(callback: Callable) -> Callback:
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
