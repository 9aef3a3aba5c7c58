"""The stochastic methods on noisy, ill-conditioned least squares."""

import numpy as np
import pytest

from itk_regopt.optimizers import Objective, Stop, minimize, solve


class Regression(Objective):
    stochastic = True

    def __init__(self, seed=0):
        self.rng = np.random.default_rng(seed)
        self.matrix = self.rng.normal(size=(4000, 50)) * np.logspace(0, -1.5, 50)
        self.target = self.matrix @ np.full(50, 3.0) + self.rng.normal(0, 0.5, 4000)

    def resample(self):
        self.rows = self.rng.integers(4000, size=32)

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


def test_asgd_without_adaptation_is_standard_gradient_descent():
    options = {
        "gain": 2,
        "gain_offset": 50,
        "gain_exponent": 0.602,
        "adaptive": False,
        "maxiter": 9,
    }
    result = minimize(lambda x: x @ x / 2, [1.0], method="asgd", jac=lambda x: x, options=options)
    assert result.x[0] == pytest.approx(np.prod(1 - 2 / (50 + np.arange(9) + 1) ** 0.602))
