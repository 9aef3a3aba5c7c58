"""Every method on every problem, and the behaviour that they share."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import rosen, rosen_der, rosen_hess

from itk_regopt.optimizers import METHODS, Stop, minimize, solve
from itk_regopt.optimizers.functions import Functions
from itk_regopt.optimizers.line_search import SEARCHES

NESTEROV = [name for name in METHODS if name.startswith("nesterov")]
SECOND_ORDER = ["newton", "gauss-newton", "marquardt"]


def quadratic(matrix, linear):
    h, g = np.array(matrix, float), np.array(linear, float)
    return lambda x: x @ h @ x / 2 + g @ x, lambda x: h @ x + g, lambda x: h


def objective(functions, scale=1.0):
    fun, jac, hess = (lambda x, f=f: scale * f(x) for f in functions)
    return Functions(fun, (), jac, hess)


ROSENBROCK = rosen, rosen_der, rosen_hess
THESIS = quadratic([[1, 0], [0, 4]], [10, 10])
LECTURE = quadratic([[6, 4], [4, 6]], [-50, -50])
WELL = (
    lambda x: 0.1 + 0.1 * x + x**2 / (0.1 + x**2),
    lambda x: 0.1 + 0.2 * x / (0.1 + x**2) ** 2,
    lambda x: 0.2 * (0.1 - 3 * x**2) / (0.1 + x**2) ** 3,
)
BARRIER = (
    lambda x: (x - 0.01 * np.log(x)).sum() if (x > 0).all() else np.nan,
    lambda x: 1 - 0.01 / (x + 1e-300),
    lambda x: np.diag(0.01 / (x**2 + 1e-300)),
)
PROBLEMS = {
    "rosenbrock": (ROSENBROCK, [-1.2, 1], [1, 1]),
    "thesis": (THESIS, [0, 0], [-10, -2.5]),
    "lecture": (LECTURE, [0, 14], [5, 5]),
    "well": (WELL, [0.6], [-0.0050025]),
    "barrier": (BARRIER, [0.3, 0.5], [0.01, 0.01]),
}


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("method", METHODS)
def test_every_method_solves_every_problem(method, problem):
    functions, start, answer = PROBLEMS[problem]
    slow = problem == "rosenbrock" and method in ("asgd", "gradient-descent", "univariate")
    options = {"max_iterations": 15000 if slow else 3000, "first_step": 0.5}
    if (method, problem) == ("asgd", "well"):
        # ASGD never rejects a step, and a longer one jumps out of this merely local minimum.
        options["first_step"] = 0.05
    solution = solve(objective(functions), start, method, options)
    np.testing.assert_allclose(solution.x, answer, atol=2e-2 if slow else 1e-4)
    assert solution.stop.success or slow or METHODS[method].stochastic


@pytest.mark.parametrize("method", METHODS)
def test_the_scale_of_the_value_changes_nothing(method):
    small, large = (
        solve(objective(ROSENBROCK, scale), [-1.2, 1], method, {"max_iterations": 8}).x
        for scale in (2.0**-80, 2.0**20)
    )
    np.testing.assert_allclose(small, large, rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_single_precision_is_kept_and_a_solved_start_is_no_error(method):
    start = np.array([0, 14], np.float32)
    solution = solve(objective(LECTURE), start, method)
    assert solution.x.dtype == np.float32 and start.tolist() == [0, 14]
    np.testing.assert_allclose(solution.x, 5, atol=1e-2)
    assert solve(objective(LECTURE), [5, 5], method).stop.success


@pytest.mark.parametrize("rule", ["constant", "decaying", *SEARCHES])
@pytest.mark.parametrize("method", ["gradient-descent", "cg", "lbfgs"])
def test_every_step_rule(method, rule):
    options = {"line_search": rule, "max_iterations": 3000}
    options |= {"constant": {"gain": 0.05}, "decaying": {"gain": 4.0}}.get(rule, {})
    np.testing.assert_allclose(solve(objective(LECTURE), [0, 14], method, options).x, 5, atol=1e-4)


@pytest.mark.parametrize("rule", ["parabolic", "cubic", "newton"])
def test_exact_steepest_descent_turns_at_right_angles(rule):
    path = [np.array([0.0, 14])]
    options = {"line_search": rule, "max_iterations": 4}
    solve(objective(LECTURE), path[0], "gradient-descent", options, lambda _, x: path.append(x))
    steps = np.diff(path, axis=0)
    steps /= np.linalg.norm(steps, axis=1, keepdims=True)
    np.testing.assert_allclose((steps[1:] * steps[:-1]).sum(axis=1), np.zeros(3), atol=1e-4)


@pytest.mark.parametrize(
    ("method", "options"),
    [(name, {"lipschitz": "power"}) for name in NESTEROV]
    + [("ascg", {"scheme": name}) for name in ("paper", "decaying-pr", "asgd")],
)
def test_variants(method, options):
    solution = solve(objective(THESIS), [0, 0], method, options)
    assert solution.value == pytest.approx(-62.5, abs=1e-2)


@pytest.mark.parametrize("method", NESTEROV)
@given(seed=st.integers(0, 1000), strong=st.booleans())
@settings(max_examples=10, deadline=None, derandomize=True)
def test_nesterov_rates(method, seed, strong):
    strong = strong and method != "nesterov-1983"
    mu = 1e-2 if strong else 1e-6
    start = np.random.default_rng(seed).normal(size=40)
    functions = quadratic(np.diag(np.geomspace(mu, 1, 40)), np.zeros(40))
    options = {"lipschitz": 1.0, "restart": False, "max_iterations": 200}
    options |= {"convexity": mu} if strong else {}
    history = solve(objective(functions), start, method, options).history
    k = np.arange(1, len(history) + 1)
    bound = (1 - np.sqrt(mu)) ** k if strong else 2 / (k + 1) ** 2
    assert len(k) > 100 and ([it.value for it in history] <= bound * (start @ start)).all()


@pytest.mark.parametrize("method", SECOND_ORDER)
def test_curvature_may_be_an_operator_singular_or_indefinite(method):
    found = minimize(rosen, [-1.2, 1], (), method, rosen_der, hessp=lambda x, v: rosen_hess(x) @ v)
    np.testing.assert_allclose(found.x, 1, atol=1e-5)
    singular = quadratic(np.diag([1e8, 1e-4, 0]), [-1e8, -1e-4, 0])
    np.testing.assert_allclose(solve(objective(singular), [0, 0, 7], method).x, [1, 1, 7], 1e-3)
    hump = lambda x: np.cos(x), lambda x: -np.sin(x), lambda x: -np.cos(x)
    assert solve(objective(hump), [0.1], method).value == pytest.approx(-1)


@pytest.mark.parametrize(
    ("options", "stop"),
    [
        ({"max_iterations": 3}, Stop.MAX_ITERATIONS),
        ({"max_evaluations": 5}, Stop.MAX_EVALUATIONS),
        ({"max_seconds": 1e-12}, Stop.MAX_SECONDS),
        ({"min_step_length": 10}, Stop.SMALL_STEP),
    ],
)
@pytest.mark.parametrize("method", ["lbfgs", "ascg", "marquardt", "powell"])
def test_limits(method, options, stop):
    solution = solve(objective(ROSENBROCK), [-1.2, 1], method, options)
    assert solution.stop is stop
    assert solution.evaluations <= options.get("max_evaluations", np.inf)
    assert solution.initial_value == rosen([-1.2, 1])


def test_cancel_interrupt_and_failures():
    def interrupt(iteration, x):
        raise KeyboardInterrupt

    problem = objective(ROSENBROCK)
    cancelled = solve(problem, [-1.2, 1], "cg", None, lambda it, x: it.number == 2)
    assert cancelled.stop is Stop.CANCELLED and len(cancelled.history) == 3
    interrupted = solve(problem, [-1.2, 1], "cg", None, interrupt)
    assert interrupted.stop is Stop.INTERRUPTED and interrupted.value < interrupted.initial_value
    assert solve(problem, [-1.2, 1], "cg", None, lambda *_: next(iter([]))).stop is Stop.CANCELLED
    assert solve(objective(BARRIER), [-1, 1], "ascg").stop is Stop.NOT_FINITE
    assert minimize(rosen, [-1.2, 1], jac=lambda x: -rosen_der(x)).stop is Stop.NO_DESCENT
