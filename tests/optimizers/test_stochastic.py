"""The stochastic methods on noisy, ill-conditioned least squares."""

import numpy as np
import pytest

from itk_regopt.optimizers import Objective, Stop, solve


class Regression(Objective):
    stochastic, size = True, 32

    def __init__(self, seed=0):
        self.rng = np.random.default_rng(seed)
        self.matrix = self.rng.normal(size=(4000, 50)) * np.logspace(0, -1.5, 50)
        self.target = self.matrix @ np.full(50, 3.0) + self.rng.normal(0, 0.5, 4000)

    def resample(self):
        self.rows = self.rng.integers(4000, size=self.size)

    def value_and_gradient(self, x):
        residual = self.matrix[self.rows] @ x - self.target[self.rows]
        return (residual**2).mean() / 2, self.matrix[self.rows].T @ residual / len(residual)

    def excess(self, x):
        self.rows = slice(None)
        return self.value(x) - self.value(np.linalg.lstsq(self.matrix, self.target, rcond=None)[0])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("first_step", [0.01, 1, 100])
def test_safeguarded_ascg_settles_from_any_first_step(seed, first_step):
    problem = Regression(seed)
    options = {"max_iterations": 500, "first_step": first_step}
    solution = solve(problem, np.zeros(50), "ascg", options)
    assert problem.excess(solution.x) < 1e-3 * problem.excess(np.zeros(50))
    assert solution.evaluations < 1.25 * 500


def test_asgd_estimates_its_gain_and_the_noise_rule_stops_it():
    problem = Regression()
    solution = solve(problem, np.zeros(50), "asgd", {"noise_window": 50, "max_iterations": 5000})
    assert solution.stop is Stop.NOISE
    assert problem.excess(solution.x) < 2e-2 * problem.excess(np.zeros(50))


class Flat(Objective):
    """A steep axis that sets the step, and others on which there is nothing but noise."""

    stochastic = True

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def resample(self):
        self.noise = self.rng.normal(size=200)

    def value_and_gradient(self, x):
        return 0.001 * x[0] ** 2 + self.noise @ x, np.r_[0.002 * x[0], np.zeros(199)] + self.noise


@pytest.mark.parametrize("reach", [0.5, 5])
@pytest.mark.parametrize("iterations", [200, 3000])
def test_noise_walks_free_parameters_no_farther_than_its_reach(iterations, reach):
    options = {"max_iterations": iterations, "noise_reach": reach, "first_step": 0.05}
    assert np.abs(solve(Flat(0), np.zeros(200), "ascg", options).x).max() < 2 * reach


@pytest.mark.parametrize("seed", range(3))
def test_ascg_passes_asgd_on_half_its_evaluations_and_gains_from_more(seed):
    def excess(method, evaluations):
        problem = Regression(seed)
        options = {"max_evaluations": evaluations, "max_iterations": 10**6}
        return problem.excess(solve(problem, np.zeros(50), method, options).x)

    assert excess("ascg", 1200) < excess("ascg", 300) < excess("asgd", 600)


class Growing(Regression):
    has_curvature = True

    def __init__(self):
        super().__init__()
        self.resample()

    def _enlarge(self):
        if larger := self.size < 2000:
            self.size *= 4
            self.resample()
        return larger

    def value_gradient_curvature(self, x):
        rows = self.matrix[self.rows]
        return *self.value_and_gradient(x), rows.T @ rows / len(rows)


@pytest.mark.parametrize("method", ["nesterov-1983", "lbfgs", "marquardt"])
def test_rounds_keep_a_deterministic_method_from_fitting_one_sample(method):
    problem = Growing()
    fitted = problem.excess(solve(problem, np.zeros(50), method).x)
    assert problem.size == 32
    problem = Growing()
    solution = solve(problem, np.zeros(50), method, {"round_length": 10})
    assert solution.stop is Stop.NOISE and problem.size == 2048
    assert problem.excess(solution.x) < fitted / 10
