"""SciPy's calling convention, the diagnostics and the example."""

import runpy
from pathlib import Path

import mgh
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import rosen, rosen_der, rosen_hess

from itk_regopt import optimizers
from itk_regopt.errors import InputError
from itk_regopt.optimizers import check_derivatives, classify_stationary_point, minimize
from itk_regopt.optimizers.differences import FiniteDifferences
from itk_regopt.optimizers.problem import curvature_product


@pytest.mark.parametrize("name", optimizers.METHODS)
def test_scipy_runs_each_method(name):
    path = []
    common = {"jac": rosen_der, "hess": rosen_hess, "options": {"maxiter": 5}}
    method = getattr(optimizers, name.replace("-", "_"))
    result = scipy.optimize.minimize(
        rosen, [-1.2, 1], method=method, callback=path.append, **common
    )
    assert result.nit == len(path) == 5
    np.testing.assert_array_equal(result.x, minimize(rosen, [-1.2, 1], method=name, **common).x)


def test_tol_bounds_and_interrupt():
    def run(**keywords):
        return scipy.optimize.minimize(
            rosen, [-1.2, 1], method=optimizers.lbfgs, jac=rosen_der, **keywords
        )

    def interrupt(intermediate_result):
        assert intermediate_result.fun == rosen(intermediate_result.x)
        raise KeyboardInterrupt

    assert run(tol=1e-4).nit < run().nit
    with pytest.raises(InputError, match="bounds"):
        run(bounds=[(0, 1)] * 2)
    with pytest.raises(KeyboardInterrupt):
        run(callback=interrupt)


@pytest.mark.parametrize("name", optimizers.METHODS)
@pytest.mark.slow
def test_success_is_never_far_from_a_minimum(name):
    solved = set()
    for label, problem in mgh.PROBLEMS.items():
        limit = {"maxiter": 60 if name == "univariate" else 1000}
        result = minimize(problem.value, problem.start, (), name, problem.gradient, options=limit)
        near = any(abs(result.fun - least) <= 1e-5 * least + 1e-6 for least in problem.minima)
        flat = np.abs(problem.gradient(result.x)).max() < 1e-5
        assert near or flat or not result.success, label
        assert result.success == (result.status == 0) == result.stop.success
        solved |= {label} if near and result.success else set()
    if name in ("bfgs", "lbfgs", "cg", "marquardt", "newton", "gauss-newton", "powell"):
        assert solved >= mgh.PROBLEMS.keys() - {"meyer", "box"}


@pytest.mark.parametrize("label", mgh.PROBLEMS)
def test_scipy_finds_the_published_minima_of_the_problems(label):
    problem = mgh.PROBLEMS[label]
    found = scipy.optimize.minimize(problem.value, problem.start, jac=problem.gradient).fun
    assert any(abs(found - least) <= 1e-5 * least + 1e-6 for least in problem.minima)


@pytest.mark.parametrize("gtol", [1e-2, 1e-7])
@pytest.mark.parametrize("name", [name for name in optimizers.METHODS if name != "powell"])
def test_success_means_that_the_gradient_is_within_gtol(name, gtol):
    for problem in (mgh.PROBLEMS[label] for label in ("rosenbrock", "beale", "brown-dennis")):
        common = {"method": name, "jac": problem.gradient}
        result = minimize(
            problem.value, problem.start, tol=gtol, options={"maxiter": 200}, **common
        )
        assert result.success == (np.abs(problem.gradient(result.x)).max() <= gtol)
        options = {"gtol": gtol, "maxiter": 200}
        assert minimize(problem.value, problem.start, options=options, **common).nit == result.nit


@pytest.mark.parametrize("name", ["lbfgs", "bfgs", "cg", "nesterov-1983", "marquardt"])
def test_a_steep_start_or_a_small_function_is_no_convergence(name):
    with np.errstate(over="ignore"):
        steep = minimize(lambda x: np.cosh(x).sum(), [50, 3], method=name, jac=np.sinh)
    assert steep.success and steep.fun == pytest.approx(2)
    small = lambda x: 1e-12 * rosen(x), [-1.2, 1], (), name, lambda x: 1e-12 * rosen_der(x)
    assert not minimize(*small, options={"maxiter": 5}).success
    np.testing.assert_allclose(minimize(*small).x, 1, atol=1e-4)


@pytest.mark.parametrize("jac", [None, False, "2-point", "3-point", "cs"])
@pytest.mark.parametrize("name", ["BFGS", "L-BFGS-B", "CG", "marquardt", None])
def test_derivatives_by_differences(name, jac):
    calls = []
    result = minimize(lambda x: calls.append(1) or rosen(x), [-1.2, 1, 0.5], method=name, jac=jac)
    assert result.success and result.nfev == len(calls)
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize("size", [3, 120])
@pytest.mark.parametrize("jac", ["2-point", "3-point", "cs", rosen_der])
def test_the_differences_are_the_derivatives(jac, size):
    x, direction = np.random.default_rng(0).normal(size=(2, size))
    objective = FiniteDifferences(rosen, (), (jac, None, None), with_curvature=True)
    _, gradient, curvature = objective.value_gradient_curvature(x)
    np.testing.assert_allclose(gradient, rosen_der(x), atol=1e-3)
    if jac != "2-point":
        np.testing.assert_allclose(
            curvature_product(curvature, direction), rosen_hess(x) @ direction, atol=1
        )


def test_differences_at_the_edge_of_the_domain():
    result = minimize(lambda x: (x[0] - 1) ** 2 if x[0] >= 0 else np.nan, [0.0])
    assert result.success and result.x[0] == pytest.approx(1)


@pytest.mark.parametrize(
    "keywords",
    [
        {"bounds": [(None, None)] * 2},
        {"bounds": scipy.optimize.Bounds(-np.inf, np.inf)},
        {"bounds": np.array([[-np.inf, np.inf]] * 2)},
        {"options": {"maxiter": 1e3, "maxfun": 1e4, "maxcor": 10, "disp": False}},
        {"options": {"maxiter": np.inf, "gtol": 1e-6, "eps": 1e-7}},
        {"options": {"maxiter": None, "ftol": 1e-3, "xtol": 1e-3}},
        {"jac": "2-point", "hess": "2-point"},
    ],
)
def test_what_scipys_users_pass(keywords):
    result = scipy.optimize.minimize(rosen, [-1.2, 1], method=optimizers.lbfgs, **keywords)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


def test_maxfev_counts_the_differences():
    result = minimize(rosen, [-1.2, 1], options={"maxfev": 40})
    assert 30 < result.nfev <= 40 and not result.success and "gtol" in result.message


def test_the_derivative_check_sees_size_and_sign():
    assert check_derivatives(rosen, [-1.2, 1], jac=rosen_der, hess=rosen_hess).ok
    assert not check_derivatives(rosen, [-1.2, 1], jac=lambda x: 1.1 * rosen_der(x)).ok
    wrong = check_derivatives(rosen, [-1.2, 1], jac=rosen_der, hess=lambda x: -rosen_hess(x))
    assert wrong.curvature_error == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(
    ("diagonal", "kind"),
    [((6, 4), "minimum"), ((-6, -4), "maximum"), ((6, -4), "saddle"), ((6, 0), "degenerate")],
)
def test_stationary_points(diagonal, kind):
    assert classify_stationary_point(np.diag(diagonal)) == kind


def test_the_example_finds_the_pose():
    path = Path(__file__).parents[2] / "examples" / "point_set_fit.py"
    names = runpy.run_path(str(path), run_name="__main__")
    np.testing.assert_allclose(names["result"].x, names["truth"], atol=0.02)
