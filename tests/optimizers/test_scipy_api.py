"""SciPy's calling convention, the diagnostics and the example."""

import pickle
import runpy
from pathlib import Path

import mgh
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import rosen, rosen_der, rosen_hess

from itk_regopt import optimizers
from itk_regopt.errors import InputError
from itk_regopt.optimizers import minimize, scipy_api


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


def test_an_interrupt_reaches_the_caller():
    def interrupt(intermediate_result):
        assert intermediate_result.fun == rosen(intermediate_result.x)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        scipy.optimize.minimize(rosen, [-1.2, 1], method=optimizers.lbfgs, callback=interrupt)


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


@pytest.mark.parametrize(
    "keywords",
    [
        {"bounds": [(None, None), (0, None)]},
        {"bounds": [(-np.inf, 1)] * 2},
        {"bounds": scipy.optimize.Bounds([-np.inf, 0], np.inf)},
        {"method": "simplex"},
        {"constraints": {"type": "eq", "fun": sum}},
        {"options": {"maxiter": 3, "max_iterations": 3}},
        *[{"options": {"maxiter": value}} for value in (True, -0.5, "3")],
        {"options": {"maxfev": 0}},
    ],
)
def test_what_is_refused(keywords):
    with pytest.raises(
        InputError, match=r"Unknown optimizer|no bounds|the same option|whole number"
    ):
        minimize(rosen, [-1.2, 1], **keywords)


OFF = {"value_tolerance": 0, "step_tolerance": 0, "gradient_tolerance": 0}


@pytest.mark.parametrize(
    ("name", "theirs", "ours"),
    [
        ("lbfgs", {}, {"gtol": 1e-5}),
        ("lbfgs", {"tol": 0.1}, OFF | {"gtol": 0.1}),
        ("lbfgs", {"tol": 0.1, "gtol": 0.2}, OFF | {"gtol": 0.2}),
        ("lbfgs", {"ftol": 0.1}, OFF | {"value_tolerance": 0.1, "gtol": 1e-5}),
        ("lbfgs", {"xtol": 0.25}, OFF | {"step_tolerance": 0.0625, "gtol": 1e-5}),
        ("lbfgs", {"step_tolerance": 0.1}, {"step_tolerance": 0.1}),
        ("powell", {}, {}),
        ("powell", {"tol": 3, "ftol": 2}, OFF | {"value_tolerance": 2, "step_tolerance": 9}),
        ("ascg", {"maxiter": 0.5}, {"max_iterations": 1}),
        ("ascg", {"maxiter": 0, "maxfun": 7}, {"max_iterations": 0, "max_evaluations": 7}),
    ],
)
def test_what_scipys_options_stand_for(name, theirs, ours, monkeypatch):
    seen = []
    monkeypatch.setattr(scipy_api, "solve", lambda *a: seen.append(a[3]) or optimizers.solve(*a))
    minimize(lambda x: x @ x, [1.0], (), name, lambda x: 2 * x, options=theirs)
    assert seen == [ours]


@pytest.mark.parametrize(
    ("name", "most", "calls"), [("lbfgs", 44, 42), ("lbfgs", 1, 7), ("powell", 44, 44)]
)
def test_maxfev_counts_the_differences(name, most, calls):
    result = minimize(rosen, [-1.2, 1, 0], method=name, options={"maxfev": most})
    assert result.nfev == calls and not result.success
    assert ("gtol" in result.message) == (name != "powell")


@pytest.mark.parametrize(
    ("value", "x", "slopes", "gtol", "success"),
    [
        (0, 9, [9e-6, 0], None, True),
        (0, 9, [0, -11e-6], None, False),
        (-100, 0.1, [9e-4, 0], None, True),
        (-100, 0.1, [11e-4, 0], None, False),
        (-100, -3, [3e-4, 0], None, True),
        (-100, -3, [0, 4e-4], None, False),
        (-100, 0.1, [9e-4, 0], 8e-4, False),
        (0, 0.1, [9e-4, 0], 1e-3, True),
    ],
)
def test_where_rounding_ends_a_run_the_gradient_may_count_relative_to_the_value(
    value, x, slopes, gtol, success
):
    result = minimize(lambda _: value, [x, x], jac=lambda _: slopes, options={"gtol": gtol})
    assert result.success == success == (result.status == 0) == ("gtol" not in result.message)


@pytest.mark.parametrize(
    ("scale", "steps", "options", "success"),
    [
        (1, 18, {}, True),
        (1, 17, {}, False),  # small, but not 1e-5 of the first iterate's
        (8, 19, {}, False),  # the reverse
        (1, 18, {"gtol": 1e-9}, False),
    ],
)
def test_at_a_limit_the_gradient_must_be_small_and_have_fallen(scale, steps, options, success):
    options = options | {"line_search": "constant", "gain": 0.5, "maxiter": steps}
    result = minimize(
        lambda x: x @ x / 2, [scale], (), "gradient-descent", np.copy, options=options
    )
    assert result.nit == steps and result.success == success


def test_callbacks_and_display(capsys):
    def run(callback=None, **options):
        return minimize(rosen, [-1.2, 1], jac=rosen_der, callback=callback, options=options)

    assert run(lambda intermediate_result: intermediate_result.nit == 3).nit == 3
    assert run(lambda x: True).stop is optimizers.Stop.CANCELLED
    assert run(lambda x: x.fill(0) or 1).nit == run(max).nit == run().nit
    assert not capsys.readouterr().out
    assert run(disp=True).message in capsys.readouterr().out
    assert pickle.loads(pickle.dumps(optimizers.nesterov_1983)) is optimizers.nesterov_1983
    assert "nesterov_1983" in optimizers.__all__ and "'cg'" in optimizers.cg.__doc__


def test_the_example_finds_the_pose():
    path = Path(__file__).parents[2] / "examples" / "point_set_fit.py"
    names = runpy.run_path(str(path), run_name="__main__")
    np.testing.assert_allclose(names["result"].x, names["truth"], atol=0.02)
