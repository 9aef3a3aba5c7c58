"""SciPy's calling convention, the diagnostics and the example."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import rosen, rosen_der, rosen_hess

from itk_regopt import optimizers
from itk_regopt.errors import InputError
from itk_regopt.optimizers import check_derivatives, classify_stationary_point, minimize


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
