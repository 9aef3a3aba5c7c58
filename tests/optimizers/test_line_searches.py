"""The points that each line search tries on a function of one variable, from 0 to the right."""

import numpy as np
import pytest
from scipy import optimize
from scipy.interpolate import CubicHermiteSpline

from itk_regopt.optimizers import Stop, solve
from itk_regopt.optimizers.functions import Functions

PARABOLA = lambda t: (t - 1) ** 2, lambda t: 2 * (t - 1), lambda t: 2.0
CURVES = {
    "exponential": (lambda t: np.exp(t) - 3 * t, lambda t: np.exp(t) - 3, np.exp),
    "quartic": (lambda t: (t - 2) ** 4, lambda t: 4 * (t - 2) ** 3, lambda t: 12 * (t - 2) ** 2),
    "concave": (
        lambda t: np.cos(t + 0.3),
        lambda t: -np.sin(t + 0.3),
        lambda t: -np.cos(t + 0.3),
    ),
    "hyperbola": (
        lambda t: np.hypot(t - 5, 0.5),
        lambda t: (t - 5) / np.hypot(t - 5, 0.5),
        lambda t: 0.25 / np.hypot(t - 5, 0.5) ** 3,
    ),
    "barrier": (
        lambda t: -4 * t - np.log(2 - t) if t < 2 else np.inf,
        lambda t: -4 + 1 / (2 - t) if t < 2 else np.inf,
        lambda t: (2 - t) ** -2.0 if t < 2 else np.inf,
    ),
    "kink": (lambda t: abs(t - 0.777), lambda t: np.sign(t - 0.777), lambda t: 0.0),
}


def search(functions, rule, first_step, method="gradient-descent", start=0.0, **options):
    """The trials of one search, and its solution."""
    trials, (f, *derivatives) = [], functions
    objective = Functions(
        lambda x: trials.append(x[0]) or f(x[0]), (), *(lambda x, d=d: d(x[0]) for d in derivatives)
    )
    options |= {"line_search": rule, "first_step": first_step, "max_iterations": 1}
    solution = solve(objective, [start], method, options)
    return trials[1:], solution


@pytest.mark.parametrize(("first", "halvings"), [(0.3, 0), (1.9997, 0), (1.9999, 1), (24, 4)])
def test_armijo_halves_until_the_fall_is_sufficient(first, halvings):
    # On this parabola the condition is t ≤ 2 (1 − c₁).
    trials, solution = search(PARABOLA, "armijo", first)
    assert trials == pytest.approx(first / 2.0 ** np.arange(halvings + 1))
    assert solution.x[0] == trials[-1] == solution.history[0].step * 2


def test_armijo_takes_its_lowest_trial_if_the_gradient_promises_too_much():
    _, solution = search((PARABOLA[0], lambda t: -1e6), "armijo", 4)
    assert solution.x[0] == 1 and solution.stop is Stop.MAX_ITERATIONS


@pytest.mark.parametrize(
    ("value", "start", "last", "stop"),
    [
        (lambda t: 1e6 + t, 0.0, 1e6 * np.finfo(float).epsneg / 3, Stop.NO_DESCENT),
        (lambda t: t - 1024, np.float32(1024), np.spacing(np.float32(1024)) / 4, Stop.NO_DESCENT),
        (lambda t: np.nan if t else 1.0, 0.0, np.finfo(float).epsneg / 3, Stop.NOT_FINITE),
    ],
)
def test_armijo_gives_up_where_the_value_or_x_would_only_round(value, start, last, stop):
    trials, solution = search((value, lambda t: -3.0), "armijo", 1 / 3, start=start)
    assert solution.stop is stop and solution.x[0] == start
    assert len(trials) == pytest.approx(1 + np.log2(1 / 3 / last), abs=1)


@pytest.mark.parametrize("first", [0.01, 0.07, 0.13, 0.85, 1.05, 1.85, 1.95, 5.97, 7])
@pytest.mark.parametrize(("method", "c2"), [("gradient-descent", 0.9), ("cg", 0.1)])
@pytest.mark.parametrize("curve", [PARABOLA, CURVES["exponential"], CURVES["concave"]])
def test_wolfe_tries_what_scipy_tries(curve, method, c2, first):
    (f, slope, _), theirs = curve, []
    optimize.line_search(
        lambda x: theirs.append(x[0]) or f(x[0]), slope, np.zeros(1), np.array([first]), c2=c2
    )
    trials, solution = search(curve, "wolfe", first, method)
    assert trials == pytest.approx(theirs[1:])
    assert solution.x[0] == min(trials, key=f)


@pytest.mark.parametrize("first", [0.1, 1.3, 9])
def test_the_parabolic_search_brackets_by_doubling_and_then_is_brents(first):
    f = (curve := CURVES["exponential"])[0]
    trials, solution = search(curve, "parabolic", first)
    expected = [first]
    while f(expected[-1]) >= f(0):
        expected.append(expected[-1] / 2)
    middle = expected[-1]
    while f(2 * middle) < f(middle):
        expected.append(middle := 2 * middle)
    expected += [2 * middle, 2 * middle * (3 - 5**0.5) / 2]  # a golden section of the bracket
    assert trials[: len(expected)] == pytest.approx(expected)
    assert solution.x[0] == pytest.approx(np.log(3), abs=1e-6)


def hermite_minimum(curve, a, b):
    (f, slope, _), ends = curve, sorted([a, b])
    if not np.isfinite(f(a)):
        return np.nan
    cubic = CubicHermiteSpline(ends, [f(t) for t in ends], [slope(t) for t in ends])
    return next((t for t in cubic.derivative().roots() if cubic(t, 2) > 0), np.nan)


def newton_point(curve, _, b):
    return b - curve[1](b) / curve[2](b) if curve[2](b) > 0 else np.nan


def secant_point(curve, a, b):
    second = (curve[1](b) - curve[1](a)) / (b - a)
    return b - curve[1](b) / second if second > 0 else np.nan


def safeguarded(curve, propose, t, shortest):
    """Proposals inside the bracket and within a hundredfold; else bisection, or a fourfold."""
    (f, slope, _), low, high, last, lowest = curve, 0, np.inf, 0, 0
    while True:
        yield t
        lowest = t if f(t) < f(lowest) else lowest
        if (best := t == lowest) and abs(slope(t) / slope(0)) <= (1e-2 if shortest else 1e-4):
            return
        low, high = (t, high) if t < lowest or (best and slope(t) < 0) else (low, t)
        if high < np.inf and high - low <= 1e-6 * high + shortest:
            return
        new = propose(curve, last, t) if np.isfinite(f(t)) else np.nan
        if not low < new < min(high, 100 * t):
            new = (low + high) / 2 if high < np.inf else 4 * t
        if best and abs(new - t) < shortest:
            return
        last, t = t, new


@pytest.mark.parametrize("name", CURVES)
@pytest.mark.parametrize("propose", [hermite_minimum, newton_point, secant_point])
def test_interpolating_searches(name, propose):
    curve, rule = CURVES[name], "cubic" if propose is hermite_minimum else "newton"
    for first in (0.007, 0.3, 2.9):
        start = newton_point(curve, 0, 0) if propose is newton_point else np.nan
        for shortest in (0, 1e-3, 0.05):
            given = curve[:2] if propose is secant_point else curve
            trials, solution = search(given, rule, first, min_step_length=shortest)
            expected = list(safeguarded(curve, propose, start if start > 0 else first, shortest))
            assert trials == pytest.approx(expected, rel=1e-6)
            assert solution.x[0] == min(trials, key=curve[0])
            if not shortest and name != "kink":
                assert abs(curve[1](solution.x[0]) / curve[1](0)) <= 1e-4


@pytest.mark.parametrize("rule", ["wolfe", "cubic", "newton"])
def test_a_search_that_finds_nothing_falls_back_on_backtracking(rule):
    def spike(t):
        return -t if t < 1e-12 else np.inf

    assert 0.4e-12 < search((spike, lambda t: -1.0), rule, 1)[1].x[0] < 1e-12


def test_a_point_without_a_finite_gradient_is_no_candidate():
    functions = PARABOLA[0], lambda t: np.nan if t > 0.6 else PARABOLA[1](t)
    assert search(functions, "armijo", 1)[1].x[0] == 0.5


@pytest.mark.parametrize("rule", ["constant", "decaying"])
def test_a_fixed_step_is_quartered_until_the_value_is_finite(rule):
    trials, solution = search(CURVES["barrier"], rule, 20)
    assert trials[-3:] == pytest.approx([20, 5, 1.25])
    assert solution.history[0].step == pytest.approx(1.25 / 3.5)
    trials, solution = search((lambda t: np.nan if t else 0, lambda t: -1), rule, 1)
    assert solution.stop is Stop.NOT_FINITE and trials[-1] < 1e-14
