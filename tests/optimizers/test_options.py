"""What the options refuse, and whether what they say of themselves is true."""

import re
import tracemalloc

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from itk_regopt.errors import InputError
from itk_regopt.optimizers import METHODS, CurvatureOperator, Objective, Stop, check_method, solve
from itk_regopt.optimizers.functions import Functions
from itk_regopt.optimizers.methods import FAMILIES
from itk_regopt.optimizers.options import declared


@pytest.mark.parametrize(
    ("method", "options", "facts", "words"),
    [
        ("lbgfs", {}, {}, "Did you mean 'lbfgs'"),
        ("lbfgs", {"memroy": 3}, {}, "Did you mean 'memory'"),
        ("cg", {}, {"has_gradient": False}, "powell"),
        ("powell", {"gtol": 1}, {}, "no gradient"),
        ("marquardt", {}, {"has_curvature": False}, "lbfgs"),
        ("gauss-newton", {}, {"has_curvature": False}, "lbfgs"),
        ("newton", {}, {"size": 4001}, "Use 'gauss-newton'"),
        *[(name, {}, {"size": 4001}, "Use 'lbfgs'") for name in ("bfgs", "univariate", "powell")],
    ],
)
def test_refusals(method, options, facts, words):
    with pytest.raises(InputError, match=words):
        check_method(method, options, **{"size": 2} | facts)


@pytest.mark.parametrize("method", METHODS)
def test_each_method_takes_its_defaults_and_what_it_needs(method):
    check_method(method, METHODS[method].options, size=4000)
    check_method(
        method, size=4001 if method not in ("newton", "bfgs", "univariate", "powell") else 1
    )
    if method not in ("newton", "gauss-newton", "marquardt"):
        check_method(method, size=2, has_gradient=method != "powell", has_curvature=False)
    assert METHODS[method].by_axis == (method in ("univariate", "powell"))


@pytest.mark.parametrize(
    ("method", "name", "good", "bad"),
    [
        ("ascg", "alpha", [1e-200, 3, None], [0, -1, np.inf, np.nan, True, "1"]),
        ("ascg", "averaging", [0, 1], [-0.1, 1.1]),
        ("ascg", "sigmoid_min", [-1e-9, -50], [0, 0.5]),
        ("ascg", "adaptive", [True, np.False_], [1, None]),
        ("ascg", "scheme", ["paper"], ["Paper", 1, np.array(["paper"])]),
        ("lbfgs", "memory", [1, np.int8(9)], [0, 2.0, None]),
        ("lbfgs", "noise_window", [0, 2], [1, -1, 2.5]),
        ("lbfgs", "gtol", [0], [-1e-9]),
        ("nesterov-1983", "lipschitz", [2, "power"], [0, "newton"]),
    ],
)
def test_the_values_of_an_option(method, name, good, bad):
    for value in good:
        check_method(method, {name: value}, size=2)
    for value in bad:
        with pytest.raises(InputError, match=f"'{name}' of '{method}' must be"):
            check_method(method, {name: value}, size=2)


def test_what_only_a_run_can_refuse():
    objective = Functions(rosen, (), rosen_der)
    for start in ([], [[1.0, 2]], [1j, 2], ["1"], [np.nan, 1]):
        with pytest.raises(InputError, match="The start"):
            solve(objective, start, "lbfgs")
    with pytest.raises(InputError, match="cannot exceed"):
        solve(objective, [0, 0], "nesterov-general", {"lipschitz": 1, "convexity": 2})
    with pytest.raises(InputError, match="needs curvature"):
        solve(objective, [0, 0], "newton")


def test_the_schemes_of_a_family():
    schemes = [method.scheme for method in FAMILIES["Nesterov"]]
    assert schemes == ["1983", "general", "constant-1", "constant-2"] and "" not in FAMILIES


@pytest.mark.parametrize("method", ["ascg", "lbfgs", "marquardt", "nesterov-general"])
def test_a_default_is_the_one_that_its_help_names(method):
    in_elastix = {"gain_exponent", "settling", "leap_length", "round_length"}
    for name, option in declared(type(METHODS[method].defaults)).items():
        stated = re.search(r"; ([\d.]+) by default", option.help)
        if stated and name not in in_elastix and METHODS[method].options[name] is not None:
            assert METHODS[method].options[name] == float(stated[1]), name


class Sampled(Objective):
    stochastic = has_curvature = True

    def __init__(self):
        self.rng, self.tilt = np.random.default_rng(0), np.zeros(2)

    def resample(self):
        self.tilt = self.rng.normal(0, 0.3, 2)

    def value_and_gradient(self, x):
        return np.hypot(x, 0.3).sum() + self.tilt @ x, x / np.hypot(x, 0.3) + self.tilt

    def value_gradient_curvature(self, x):
        return *self.value_and_gradient(x), np.diag(0.09 / np.hypot(x, 0.3) ** 3)


CHANGES = {"first_step": 0.11, "gain": 0.013, "gain_offset": 3, "gain_exponent": 0.5, "alpha": 0.1}
CHANGES |= {"initial_time": 5, "noise_reach": 1e-3, "settling": 1, "noise_tolerance": 1e9}
SIGMOID = {"sigmoid_max": 3, "sigmoid_min": -0.2, "sigmoid_scale": 5}


@pytest.mark.parametrize(
    ("method", "given"),
    [
        ("asgd", {}),
        ("asgd", {"gain": 1, "adaptive": False}),
        *[("ascg", {"scheme": name}) for name in ("safeguarded", "paper", "decaying-fr", "asgd")],
        ("ascg", {"gain": 1}),
        ("cg", {"noise_window": 2, "noise_tolerance": 1e-9}),
        ("cg", {"line_search": "constant", "first_step": 0.1}),
        ("cg", {"line_search": "constant", "gain": 0.1}),
        ("cg", {"line_search": "decaying", "first_step": 0.1}),
        ("nesterov-1983", {}),
        ("nesterov-1983", {"lipschitz": 20}),
        ("marquardt", {}),
    ],
)
def test_an_option_is_idle_if_and_only_if_it_changes_nothing(method, given):
    def end(options):
        return solve(Sampled(), [-1.2, 1], method, options | {"max_iterations": 12}).x.tolist()

    idle, usual = METHODS[method].configured(given).idle(), end(given)
    for name, value in (CHANGES | SIGMOID).items():
        if name in METHODS[method].options:
            assert (end(given | {name: value}) == usual) == (name in idle), name


@pytest.mark.parametrize(
    ("method", "options"),
    [("ascg", {}), ("marquardt", {}), *[("lbfgs", {"memory": n}) for n in (1, 30, 1000)]],
)
def test_the_estimate_of_memory_bounds_a_run(method, options):
    class Bowl(Objective):
        has_curvature, scales = True, np.geomspace(1, 1e4, 5000)

        def value_and_gradient(self, x):
            return x**2 @ self.scales / 2, x * self.scales

        def value_gradient_curvature(self, x):
            return *self.value_and_gradient(x), CurvatureOperator(self.scales.__mul__)

    options, start = options | {"max_iterations": 40}, np.ones(5000)
    solve(Bowl(), start, method, options)  # with the imports that it needs
    tracemalloc.start()
    solve(Bowl(), start, method, options)
    peak = tracemalloc.get_traced_memory()[1] / start.nbytes
    tracemalloc.stop()
    assert peak <= METHODS[method].configured(options).vectors <= peak + 20


def test_curvature_is_evaluated_only_for_those_who_use_it():
    for method, options, uses in [
        ("cg", {}, False),
        ("cg", {"line_search": "newton"}, True),
        ("nesterov-1983", {}, False),
        ("univariate", {}, True),
    ]:
        solution = solve(Sampled(), [-1.2, 1], method, options | {"max_iterations": 2})
        assert solution.curvature_evaluations == uses * solution.evaluations
    without = Functions(rosen, (), rosen_der, lambda x: np.diag([1, np.nan]))
    assert solve(without, [0, 0], "newton").stop is Stop.NOT_FINITE
