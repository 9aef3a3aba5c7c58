"""The option `leap_length`, on steps and ripples whose lowest place is known."""

import numpy as np
import pytest

from itk_regopt.optimizers import Objective, Stop, minimize, solve


@pytest.mark.parametrize("method", ["nesterov-1983", "lbfgs", "marquardt", "univariate"])
def test_it_crosses_a_ripple(method):
    def rippled(x):
        return 0.01 * x @ x - 0.2 * np.cos(2 * np.pi * x).sum()

    def end(**options):
        return minimize(
            rippled, [9.1, -6.05], method=method, options=options | {"first_step": 0.1}
        ).x

    np.testing.assert_allclose(end(), [9, -6], atol=0.1)
    np.testing.assert_allclose(end(leap_length=1), 0, atol=1e-4)


class Pits(Objective):
    """A level with lower values at some places on the first axis. Its unit is half of x's."""

    def __init__(self, pits, level=0.0, slope=0.0, overlap=1.0):
        self.pits, self.level, self.slope, self.overlap = pits, level, slope, overlap

    def value_and_gradient(self, x):
        self.moved = x.any()
        depth = 0 if x[1:].any() else self.pits.get(2 * x[0], 0)
        return self.level - depth, np.r_[self.slope, 0 * x[1:]]

    def _overlap(self):
        return 50 * (self.overlap if self.moved else 1)

    def step_length(self, step):
        return 2 * np.abs(step).max()


def places(objective, method="lbfgs", size=1, **options):
    path = []
    options = {"leap_length": 3, "max_iterations": 5} | options
    objective.solution = solve(
        objective, np.zeros(size), method, options, lambda _, x: path.append(2 * x[0])
    )
    return path


@pytest.mark.parametrize(
    ("pits", "path"),
    [
        ({3: 1, 12: 2, 0.75: 3}, [3]),
        ({-12: 1, 0.75: 2}, [-12]),
        ({-0.75: 1}, [-0.75]),
        ({3: 1, 9: 2, 21: 3, 33: 4, 32.25: 5}, [33, 32.25]),
        ({6: 1, 1.5: 1}, []),
        ({3: 5, 6: 5.004}, [3]),
        ({3: 5, 6: 5.006}, [3, 6]),
    ],
)
def test_strides_of_one_four_and_a_quarter_double_while_they_succeed(pits, path):
    objective = Pits(pits)
    assert places(objective) == path and objective.solution.stop is Stop.ZERO_GRADIENT
    steps = [iteration.step for iteration in objective.solution.history]
    assert steps == np.abs(np.diff([0, *path])).tolist()
    assert places(Pits(pits), max_iterations=1) == path[:1]


def test_a_fall_within_single_precision_does_not_count():
    assert [places(Pits({3: depth}, level=-1e6)) for depth in (0.9, 1.1)] == [[], [3]]


def test_only_a_few_parameters_are_tried_one_by_one():
    assert [places(Pits({-12: 1}), size=size) for size in (32, 33)] == [[-12], []]
    assert places(Pits({-12: 1}, level=1, slope=1), size=33) == [-12]


@pytest.mark.parametrize(
    ("method", "slope", "overlap", "moves"),
    [
        ("lbfgs", -1, 0.985, True),
        ("lbfgs", -1, 0.975, False),
        ("asgd", -1, 0.5, True),
        ("asgd", 1, 0.5, False),
        ("asgd", 0, 0.5, False),
    ],
)
def test_only_a_stride_down_a_gradient_that_has_not_converged_may_lose_overlap(
    method, slope, overlap, moves
):
    assert (places(Pits({12: 1}, 1, slope, overlap), method, size=2)[:1] == [12]) == moves


def test_a_stochastic_method_searches_before_it_starts_and_powell_takes_no_gradient():
    assert places(Pits({3: 1, 6: 2}, slope=1), "asgd")[:2] == [3, 6]
    objective = Pits({-0.75: 1})
    assert places(objective, "powell") == [-0.75]
    assert objective.solution.gradient is None and objective.solution.gradient_evaluations == 0
