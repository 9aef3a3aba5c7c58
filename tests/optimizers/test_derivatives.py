"""Derivatives by differences, their check, and the forms in which functions may come."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import rosen, rosen_der, rosen_hess

from itk_regopt.errors import InputError
from itk_regopt.optimizers import Objective, check_derivatives, classify_stationary_point, minimize
from itk_regopt.optimizers.algebra import PLAIN
from itk_regopt.optimizers.differences import FiniteDifferences
from itk_regopt.optimizers.functions import Functions
from itk_regopt.optimizers.objective import Wrapped, tabulated
from itk_regopt.optimizers.problem import curvature_product

EPS = np.finfo(float).eps


def differences(f, jac=None, hess=None, with_curvature=False, step=None):
    return FiniteDifferences(f, (), (jac, hess, None), with_curvature, step)


@pytest.mark.parametrize("size", [3, 100, 101])
@pytest.mark.parametrize("jac", ["2-point", "3-point", "cs", rosen_der])
def test_the_differences_are_the_derivatives(jac, size):
    x, direction = np.random.default_rng(0).normal(size=(2, size))
    objective = differences(rosen, jac, with_curvature=True)
    np.testing.assert_allclose(objective.value_and_gradient(x)[1], rosen_der(x), atol=1e-3)
    if jac is rosen_der or (size == 3 and jac != "2-point"):
        curvature = objective.curvature(x)
        assert isinstance(curvature, np.ndarray) == (size <= 100)
        found = curvature_product(curvature, direction)
        np.testing.assert_allclose(found, rosen_hess(x) @ direction, atol=0.01)
        assert not curvature_product(curvature, 0 * x).any()


@pytest.mark.parametrize(
    ("jac", "given", "steps"),
    [
        ("2-point", None, EPS**0.5 * np.array([[1, 0], [0, 50]])),
        (None, None, EPS ** (1 / 3) * np.array([[1, 0], [-1, 0], [0, 50], [0, -50]])),
        ("2-point", [0.1, 0.2], [[0.1, 0], [0, 0.2]]),
    ],
)
def test_the_steps_balance_truncation_and_rounding(jac, given, steps):
    x, seen = np.array([0.2, -50]), []
    differences(lambda y: seen.append(y - x) or rosen(y), jac, step=given).value_and_gradient(x)
    np.testing.assert_allclose(seen[1:], steps, 1e-6)


@pytest.mark.parametrize("place", [0.001, -70.0])
def test_so_do_those_of_a_product_with_the_hessian(place):
    x, seen = np.full(121, place), []
    objective = differences(rosen, lambda y: seen.append(y - x) or y, "3-point")
    assert objective.has_curvature and not differences(rosen).has_curvature
    objective.curvature(x).product(np.full(121, 3.0))
    length = EPS ** (1 / 3) * max(np.linalg.norm(x), 1)
    np.testing.assert_allclose(seen, np.outer([1, -1], np.full(121, length / 11)), 1e-6)


@pytest.mark.parametrize(("first", "limit"), [(50, 0.05), (0.5, 1e-3)])
def test_forward_differences_turn_central_near_a_minimum(first, limit):
    objective, calls = differences(lambda x: x[0] ** 2 / 2, "2-point"), []
    for x in (first, 1.1 * limit, 0.9 * limit, first):
        objective.value_and_gradient(np.array([x, 0.0]))
        calls.append(objective.calls)
    assert np.diff(calls).tolist() == [3, 3, 5]


@pytest.mark.parametrize("side", [1, -1])
def test_differences_at_the_edge_of_the_domain_are_one_sided(side):
    objective = differences(lambda x: (x[0] - 1) ** 2 if side * x[0] >= 0 else np.nan)
    assert objective.value_and_gradient(np.zeros(1))[1] == pytest.approx(-2, 1e-4)
    assert objective.value_and_gradient(np.array([-side], float))[1] == 0 and objective.calls == 4
    isolated = differences(lambda x: np.nan if x[0] else 0)
    assert np.isnan(isolated.value_and_gradient(np.zeros(1))[1])


@pytest.mark.parametrize(
    "given",
    [
        {"hess": lambda x, a: (a * rosen_hess(x)).tolist()},
        {"hess": lambda x, a: sparse.csr_array(a * rosen_hess(x))},
        {"hessp": lambda x, v, a: a * rosen_hess(x) @ v},
    ],
)
@pytest.mark.parametrize("args", [3, (3,)])
def test_the_forms_of_scipys_functions(args, given):
    def both(x, a):
        found = a * rosen(x), a * rosen_der(x)
        x[:] = 0  # it must have been a copy
        return found

    x, v = np.array([0.3, -1, 2]), np.array([1.0, 2, 3])
    objective = FiniteDifferences(both, args, (True, given.get("hess"), given.get("hessp")), False)
    value, gradient, curvature = objective.value_gradient_curvature(x)
    assert value == objective.value(x) == 3 * rosen(x) and objective.calls == 2
    assert objective.has_curvature and (gradient == 3 * rosen_der(x)).all()
    np.testing.assert_allclose(curvature_product(curvature, v), 3 * rosen_hess(x) @ v)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"jac": "4-point"}, "one of 2-point"),
        ({"jac": 3}, "jac must be a function"),
        ({"jac": lambda x: [1, 2, 3]}, "jac must give 2 numbers"),
        ({"hess": np.eye(2)}, "must be functions"),
        ({"hess": lambda x: np.eye(3)}, "must return shape"),
        ({"fun": lambda x: x}, "one number"),
        ({"fun": lambda x: (1.0, x)}, "jac=True"),
    ],
)
def test_functions_that_are_refused(given, words):
    with pytest.raises(InputError, match=words):
        minimize(**{"fun": rosen, "x0": [0.0, 0], "method": "newton"} | given)


@pytest.mark.parametrize("factor", [1, 1.00005, 1.00015, 1.25, -1])
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_derivative_check_measures_the_relative_error(factor, scale):
    f, g, h = lambda x: scale * x @ x / 2, lambda x: scale * x, lambda x: scale * np.eye(2)
    error = abs(factor - 1) / abs(factor)
    first = check_derivatives(f, [-1.2, 1], jac=lambda x: factor * g(x))
    second = check_derivatives(f, [-1.2, 1], jac=g, hess=lambda x: factor * h(x))
    for found in (first.gradient_error, second.curvature_error):
        assert found == pytest.approx(error, abs=1e-7)
    assert first.ok == second.ok == (error < 1e-4) and first.curvature_error is None


def test_the_derivative_check_steps_in_the_objectives_unit():
    class Tiny(Objective):
        def value_and_gradient(self, x):
            return np.sin(1e12 * x).sum(), 1e12 * np.cos(1e12 * x)

        def step_length(self, step):
            return 1e12 * np.abs(step).max()

    assert check_derivatives(Tiny(), [1e-12, 0]).ok
    assert check_derivatives(lambda x: 0, [1.0], jac=lambda x: 0).gradient_error == 0
    with pytest.raises(InputError, match="no derivative"):
        check_derivatives(rosen, [1, 2])


@pytest.mark.parametrize(
    ("eigenvalues", "kind"),
    [
        ((6, 4, 9e-8), "minimum"),
        ((-6, -4, -9e-8), "maximum"),
        ((6, 4, -9e-8), "saddle"),
        ((-6, -4, 9e-8), "saddle"),
        *[((a, a, b), "degenerate") for a in (6, -6) for b in (5e-8, -5e-8)],
    ],
)
def test_stationary_points(eigenvalues, kind):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    skew = 9 * (turn - turn.T)
    assert classify_stationary_point(turn * eigenvalues @ turn.T + skew) == kind
    for bad in ([[1, 2]], [[1, 0], [0, np.nan]]):
        with pytest.raises(InputError, match="square matrix"):
            classify_stationary_point(bad)


def test_a_tabulated_curvature_is_the_symmetric_part():
    assert tabulated(np.array([[1, 4], [2, 5]]).dot, np.zeros(2)).tolist() == [[1, 3], [3, 5]]


@pytest.mark.parametrize("size", [1e-30, 1e-21, 1, 1e30])
def test_lengths_in_single_precision_neither_underflow_nor_overflow(size):
    assert PLAIN.norm(np.float32([3 * size, 4 * size])) / size == pytest.approx(5)


def test_a_wrapped_objective_shares_all_but_its_evaluations():
    class Outer(Wrapped):
        value_and_gradient = None

    inner = Functions(rosen, (), rosen_der, rosen_hess)
    assert not (inner.stochastic or inner._enlarge() or Objective.has_curvature)
    inner.resample, inner.stochastic = (draws := [1, 2]).pop, True
    inner._enlarge, inner._overlap, inner.step_length = lambda: True, lambda: 7, np.sum
    (outer := Outer(inner)).resample()
    assert draws == [1] and outer.stochastic and outer.has_curvature and outer._enlarge()
    assert (outer._overlap(), outer.step_length(np.ones(3))) == (7, 3)
