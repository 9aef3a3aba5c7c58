"""The one loop that runs every method."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from itk_regopt.errors import InputError
from itk_regopt.optimizers.methods import METHODS, check_method
from itk_regopt.optimizers.objective import Objective
from itk_regopt.optimizers.problem import Halt, Options, Point, Problem
from itk_regopt.optimizers.result import Iteration, Solution, Stop
from itk_regopt.optimizers.stopping import Rules

Callback = Callable[[Iteration, np.ndarray], bool | None]


def as_vector(x: ArrayLike) -> np.ndarray:
    """A flat, finite copy: float32 if it was, and otherwise float64."""
    given = np.atleast_1d(np.asarray(x))
    if given.dtype.kind not in "fiu" or given.ndim != 1 or not given.size:
        raise InputError(
            f"The start must be a flat vector of real numbers, not {given.dtype} of shape "
            f"{given.shape}."
        )
    if not np.isfinite(given).all():
        raise InputError("The start holds NaN or infinite entries. Give finite numbers.")
    return given.astype(np.float32 if given.dtype == np.float32 else np.float64)


def solve(
    objective: Objective,
    x0: ArrayLike,
    method: str,
    options: Mapping[str, Any] | None = None,
    callback: Callback | None = None,
) -> Solution:
    """Minimize an objective from `x0` by one of `METHODS`.

    `callback(iteration, x)` follows each step and must not change `x`. It cancels the run by
    returning True or raising StopIteration. A deterministic method returns its best point, and a
    stochastic one its last point or the mean of its last points.
    """
    x = as_vector(x0)
    check_method(
        method,
        options,
        size=x.size,
        has_gradient=objective.has_gradient,
        has_curvature=objective.has_curvature,
    )
    entry = METHODS[method]
    settings = Options(**{**entry.options, **(options or {})})
    newton_steps = method == "univariate" or getattr(settings, "line_search", "") == "newton"
    curvature = entry.needs_curvature or (newton_steps and objective.has_curvature)
    problem = Problem(objective, settings, curvature)
    averaging = getattr(settings, "averaging", 0)
    if averaging is None:
        averaging = 0.25 if settings.scheme == "safeguarded" else 0
    history: list[Iteration] = []
    best = Point(x, math.nan, np.empty(0))
    initial_value = math.nan
    average, averaged = np.zeros_like(x), 0
    try:
        if entry.stochastic:
            objective.resample()
        best = point = problem.at(x) if entry.needs_gradient else problem.value_at(x)
        initial_value = point.value
        if not point.finite:
            raise Halt(Stop.NOT_FINITE)
        rules = Rules(problem, point, entry.stochastic)
        stop = Stop.ZERO_GRADIENT if rules.stationary(point) else None
        steps = entry.run(problem, point, settings)
        while stop is None and problem.iterations < settings.max_iterations:
            before, (point, step) = point, next(steps)
            if entry.stochastic or point.value <= best.value:
                best = point
            history.append(
                Iteration(
                    problem.iterations,
                    point.value,
                    point.gradient_norm,
                    step,
                    problem.evaluations,
                    problem.seconds,
                )
            )
            problem.iterations += 1
            if averaging and problem.progress > 1 - averaging:
                averaged += 1
                problem.algebra.combine(1 - 1 / averaged, average, 1 / averaged, point.x, average)
            if callback is not None and _cancels(callback, history[-1], point.x):
                raise Halt(Stop.CANCELLED)
            stop = rules.check(before, point, history)
        stop = stop or Stop.MAX_ITERATIONS
    except Halt as halt:
        stop = rules.stalled(best) if halt.stop is Stop.NO_DESCENT else halt.stop
    except KeyboardInterrupt:
        stop = Stop.INTERRUPTED
    noisy = objective.stochastic and stop not in (Stop.INTERRUPTED, Stop.CANCELLED)
    if averaged > 1 and noisy:
        settings.max_evaluations = settings.max_seconds = None
        mean = problem.at(average)
        best = mean if mean.finite else best
    return Solution(
        best.x,
        best.value,
        best.gradient if best.gradient.size else None,
        stop,
        history,
        initial_value,
        problem.evaluations,
        problem.gradient_evaluations,
        problem.curvature_evaluations,
    )


def _cancels(callback: Callback, iteration: Iteration, x: np.ndarray) -> bool:
    try:
        return bool(callback(iteration, x))
    except StopIteration:
        return True
