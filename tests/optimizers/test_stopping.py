"""When a run ends, on problems whose iterates are known beforehand."""

import itertools
import time

import numpy as np
import pytest

from itk_regopt.optimizers import Objective, Stop, solve
from itk_regopt.optimizers.functions import Functions
from itk_regopt.optimizers.stochastic_cg import SCHEMES

OFF = {"value_tolerance": 0, "step_tolerance": 0, "gradient_tolerance": 0}
FIXED_GAIN = {"gain": 1, "gain_exponent": 0, "adaptive": False}


@pytest.mark.parametrize("offset", [-40, 7])
@pytest.mark.parametrize(
    "given",
    [
        {},
        OFF | {"value_tolerance": 1e-5},
        OFF | {"step_tolerance": 1e-7},
        OFF | {"gradient_tolerance": 1e-9},
        OFF | {"gtol": 1e-3},
        {"value_tolerance": 1e-2, "step_tolerance": 1e-3, "gradient_tolerance": 1e-3, "gtol": 0.01},
        {"step_tolerance": 0, "gradient_tolerance": 0},
        {"value_tolerance": 0, "step_tolerance": 0},
    ],
)
def test_gill_murray_and_wrights_tests_must_all_hold(given, offset):
    center = np.array([0.3, 0.4])
    x = center + 0.9 ** np.arange(300)[:, None] * [3, -4]
    f, g = offset + ((x - center) ** 2).sum(axis=1) / 2, np.linalg.norm(x - center, axis=1)
    tau = {"value_tolerance": 1e-12, "step_tolerance": 1e-16, "gradient_tolerance": 1e-18} | given
    measures = {
        "value_tolerance": -np.diff(f) / (f[0] - f + abs(f))[1:],
        "step_tolerance": (np.diff(g) / (1 + np.linalg.norm(x[1:], axis=1))) ** 2,
        "gradient_tolerance": (g[1:] / g[0]) ** 3,
        "gtol": np.abs(x - center).max(axis=1)[1:],
    }
    met = np.all([measures[name] <= limit for name, limit in tau.items() if limit], axis=0)
    objective = Functions(
        lambda y: offset + (y - center) @ (y - center) / 2, (), lambda y: y - center
    )
    options = given | {"line_search": "constant", "gain": 0.1}
    solution = solve(objective, x[0], "gradient-descent", options)
    assert solution.stop is Stop.CONVERGED and len(solution.history) == 1 + met.argmax()


class Scripted(Objective):
    """Its evaluations return the given values and slopes in turn, wherever they are made."""

    def __init__(self, values=None, slopes=None, stochastic=False):
        self.values = itertools.count(0, -1) if values is None else iter(values)
        self.slopes = itertools.repeat(1) if slopes is None else iter(slopes)
        self.stochastic = stochastic

    def value_and_gradient(self, x):
        return next(self.values), np.array([next(self.slopes)], float)


def descend(objective, method="gradient-descent", **options):
    steps = {"line_search": "constant", "gain": 1} if method == "gradient-descent" else FIXED_GAIN
    return solve(objective, [0.0], method, OFF | steps | {"max_iterations": 100} | options)


@pytest.mark.parametrize(
    ("lengths", "count"),
    [
        ([0.5, 0.5, 0.5], 3),
        ([2, 0.5, 0.5, 2, 0.5, 0.5, 0.5], 7),
        ([0.1, 0.115, 0.13], 3),
        ([0.1, 0.125, 0.16, 0.2, 0.2, 0.2, 0.2], 7),
    ],
)
def test_three_short_steps_in_a_row_end_a_run_unless_they_grow(lengths, count):
    solution = descend(Scripted(slopes=[*lengths, 9]), min_step_length=1)
    assert solution.stop is Stop.SMALL_STEP and len(solution.history) == count


def test_a_stochastic_method_measures_every_tenth_step():
    assert len(descend(Scripted(), "asgd", min_step_length=2).history) == 30


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("window", "tolerance"), [(4, None), (9, None), (6, 2.5)])
def test_the_noise_rule_compares_the_means_of_two_windows(seed, window, tolerance):
    values = 30 / np.arange(1, 400) + np.random.default_rng(seed).normal(0, 0.1, 399)
    for end in range(2 * window, 398, window):
        earlier, later = values[1:][end - 2 * window : end].reshape(2, window)
        error = np.diff([earlier[-1], *later]).std() / np.sqrt(window)
        if earlier.mean() - later.mean() <= (tolerance or 1) * error:
            break
    options = {"noise_window": window} | ({"noise_tolerance": tolerance} if tolerance else {})
    solution = descend(Scripted(values), max_iterations=398, **options)
    assert solution.stop is Stop.NOISE and len(solution.history) == end
    off = descend(Scripted(values), noise_window=window, noise_tolerance=0)
    assert off.stop is Stop.MAX_ITERATIONS


@pytest.mark.parametrize(
    ("bottom", "patience", "limit"),
    [(0, 1, 100), (0, 25, 100), (20, 10, 100), (26, 10, 100), (33, 10, 100), (33, 10, 75)],
)
def test_patience_ends_a_run_half_as_long_again_after_a_plateau(bottom, patience, limit):
    values = np.abs(np.arange(200) - bottom)
    plateau = next(
        n
        for n in range(10, 100, 10)
        if n >= patience
        and values[1:][n - n // 3 : n].sum() >= values[1:][n - n // 3 * 2 : n - n // 3].sum()
    )
    options = {"scheme": "asgd", "patience": patience, "max_iterations": limit}
    solution = descend(Scripted(values, stochastic=True), "ascg", **options)
    assert len(solution.history) == min(1.5 * plateau, limit)
    assert solution.stop is (Stop.NOISE if 1.5 * plateau < limit else Stop.MAX_ITERATIONS)
    assert len(descend(Scripted(values), "ascg", **options).history) == limit


@pytest.mark.parametrize("method", ["gradient-descent", "asgd"])
def test_a_zero_gradient_ends_a_run_unless_it_is_one_samples(method):
    for slopes in ([0], [1, 1, 0]):
        solution = descend(Scripted(slopes=slopes), method)
        assert solution.stop is Stop.ZERO_GRADIENT and len(solution.history) == len(slopes) - 1
    sampled = Scripted(slopes=itertools.repeat(0), stochastic=True)
    stop = descend(sampled, method, gtol=1).stop
    assert stop is (Stop.MAX_ITERATIONS if method == "asgd" else Stop.ZERO_GRADIENT)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_ascg_rests_on_samples_without_a_gradient(scheme):
    sampled = Scripted(slopes=itertools.repeat(0), stochastic=True)
    solution = solve(sampled, [1.0], "ascg", {"scheme": scheme, "max_iterations": 5})
    assert solution.stop is Stop.MAX_ITERATIONS and solution.x == 1


@pytest.mark.parametrize(("slope", "stop"), [(0.045, Stop.PRECISION), (0.055, Stop.NO_DESCENT)])
def test_a_failed_search_is_convergence_once_a_hundredth_of_the_gradient_is_left(slope, stop):
    values, slopes = (itertools.chain([a], itertools.repeat(b)) for a, b in [(2, 1), (5, slope)])
    assert solve(Scripted(values, slopes), [0.0], "gradient-descent").stop is stop


def test_a_deterministic_method_returns_its_best_point_and_a_stochastic_one_its_last():
    values = [5, 3, 4, 9]
    best = descend(Scripted(values), max_iterations=3)
    assert (best.x[0], best.value, best.initial_value) == (-1, 3, 5)
    assert [(i.number, i.value, i.evaluations) for i in best.history] == [
        (0, 3, 2),
        (1, 4, 3),
        (2, 9, 4),
    ]
    assert (best.evaluations, best.gradient_evaluations, best.curvature_evaluations) == (4, 4, 0)
    assert descend(Scripted(values), "asgd", max_iterations=3).value == 9
    assert descend(Scripted(values, [1, 1, 0.1]), gtol=0.5).value == 4  # the point that meets gtol


@pytest.mark.parametrize("limit", ["max_iterations", "max_evaluations", "max_seconds"])
@pytest.mark.parametrize("share", [0.12, 0.27])
def test_the_last_share_of_the_tightest_limit_is_averaged(limit, share, monkeypatch):
    objective = Scripted(itertools.count(), stochastic=True)
    evaluate, clock = objective.value_and_gradient, [50.0]
    objective.value_and_gradient = lambda x: clock.append(clock[-1] + 1) or evaluate(x)
    monkeypatch.setattr(time, "perf_counter", lambda: clock[-1])
    solution = descend(objective, "asgd", averaging=share, **{limit: 20})
    last = 20 if limit == "max_iterations" else 19
    assert solution.x[0] == pytest.approx(-(last - int(20 * share) / 2))
    assert solution.evaluations == last + 2 and solution.history[-1].seconds == last + 1


def test_no_mean_is_returned_after_a_cancel_or_where_it_is_not_finite():
    options = FIXED_GAIN | {"averaging": 1, "max_iterations": 3}
    for values, callback, x in [
        ([0] * 5, None, -2),
        ([0, 0, 0, 0, np.nan], None, -3),
        ([0] * 5, lambda iteration, x: iteration.number == 2, -3),
    ]:
        assert solve(Scripted(values, stochastic=True), [0.0], "asgd", options, callback).x == x
    assert solve(Scripted([0] * 5), [0.0], "asgd", options).x == -3


class Samples(Objective):
    """On sample k, each step to the right lowers the value by `falls[k]`."""

    stochastic = True

    def __init__(self, falls, enlargements):
        self.falls, self.left, self.sample, self.enlarged = falls, enlargements, 0, []

    def resample(self):
        self.sample += 1

    def _enlarge(self):
        self.enlarged += [self.sample] * (len(self.enlarged) < self.left)
        return self.sample in self.enlarged

    def value_and_gradient(self, x):
        return 7 - self.falls[self.sample] * x[0], -np.ones(1)


@pytest.mark.parametrize(
    ("falls", "enlargements", "enlarged", "x"),
    [
        ([1, 0.55, 0.25, 0.03, -1], 1, [2], 6),  # under a half, over a tenth, and then a rise
        ([1, 0.11, 0.01], 0, [], 4),  # over a tenth, and under it
        ([9, 5, 3, 1.6, 0.9, 0.5, 0.26, 0.14, 0.1], 1, [7], 16),  # under 2% of all so far
        ([1, -50, 1, 0.6, 0.35, 0.2, 0.11, 0.06, 0.035, 0.02], 2, [1, 2], 14),  # no rise counts
    ],
)
def test_a_new_sample_validates_each_round(falls, enlargements, enlarged, x):
    objective = Samples(falls, enlargements)
    solution = descend(objective, round_length=2)
    assert solution.stop is Stop.NOISE and objective.sample == len(falls) - 1
    assert objective.enlarged == enlarged and solution.x == x


def test_rounds_at_a_limit_and_on_samples_without_a_value():
    objective = Samples([1] * 9, 0)
    solution = descend(objective, round_length=2, max_iterations=5)
    assert (solution.stop, solution.x, objective.sample) == (Stop.MAX_ITERATIONS, 5, 2)
    for new_sample, stop, x in [
        ([np.inf, np.inf], Stop.NOT_FINITE, -1),
        ([1, 0, np.inf], Stop.NOT_FINITE, -1),
        ([np.inf, 0, 0, -1], Stop.MAX_ITERATIONS, -2),
        ([0, np.inf, 0], Stop.NOISE, 0),
    ]:
        objective = Scripted([1, 0, *new_sample], stochastic=True)
        solution = descend(objective, round_length=1, max_iterations=2)
        assert (solution.stop, solution.x) == (stop, x)
    assert descend(Scripted(), round_length=2, max_iterations=5).evaluations == 6
