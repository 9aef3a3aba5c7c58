"""The first iterates of each scheme, against its formulas written out apart from the code."""

import itertools

import numpy as np
import pytest

from itk_regopt.optimizers import minimize

STEPS = 6
START = np.array([2.0, -1.5, 1.0])
MATRIX = np.array([[3.0, 1, 0], [1, 2, 0.5], [0, 0.5, 1]])
L, MU = 6.0, 0.5  # bounds on the Hessian's eigenvalues


def f(x):
    return x @ MATRIX @ x / 2 + np.log(np.cosh(x)).sum()


def grad(x):
    return MATRIX @ x + np.tanh(x)


def path_of(method, **options):
    path = []
    minimize(f, START, (), method, grad, options=options | {"maxiter": STEPS}, callback=path.append)
    return np.array(path)


def first(iterates):
    return np.array(list(itertools.islice(iterates, STEPS)))


def positive_root(*coefficients):
    return np.roots(coefficients).max()


def halved(y, step):
    while f(y) - f(y - step * grad(y)) < step / 2 * grad(y) @ grad(y):
        step /= 2
    return step


def nesterov_1983(step, searches):
    x, y, a = START, START, 1
    while True:
        step = halved(y, step) if searches else step
        before, x = x, y - step * grad(y)
        yield x
        next_a = (1 + np.sqrt(4 * a * a + 1)) / 2
        y, a = x + (a - 1) / next_a * (x - before), next_a


def estimate_sequence(lipschitz, searches):
    x, v, gamma = START, START, lipschitz
    while True:
        alpha = positive_root(lipschitz, gamma - MU, -gamma)
        next_gamma = lipschitz * alpha**2
        y = (alpha * gamma * v + next_gamma * x) / (gamma + alpha * MU)
        step = halved(y, 1 / lipschitz) if searches else 1 / lipschitz
        x = y - step * grad(y)
        yield x
        v = ((1 - alpha) * gamma * v + alpha * MU * y - alpha * grad(y)) / next_gamma
        gamma = next_gamma


def constant_step_2(lipschitz):
    x, y, q = START, START, MU / lipschitz
    alpha = positive_root(1, 1 - q, -1)
    while True:
        before, x = x, y - grad(y) / lipschitz
        yield x
        next_alpha = positive_root(1, alpha**2 - q, -(alpha**2))
        y, alpha = x + alpha * (1 - alpha) / (alpha**2 + next_alpha) * (x - before), next_alpha


@pytest.mark.parametrize(
    ("method", "options", "expected"),
    [
        ("1983", {"lipschitz": L}, nesterov_1983(1 / L, False)),
        ("1983", {"first_step": 10}, nesterov_1983(10 / np.abs(grad(START)).max(), True)),
        ("general", {"lipschitz": L, "convexity": MU}, estimate_sequence(L, True)),
        ("constant-1", {"lipschitz": L, "convexity": MU}, estimate_sequence(L, False)),
        ("constant-1", {"lipschitz": 2.0, "convexity": MU}, estimate_sequence(2.0, False)),
        ("constant-2", {"lipschitz": L, "convexity": MU}, constant_step_2(L)),
    ],
)
def test_nesterov(method, options, expected):
    found = path_of(f"nesterov-{method}", restart=False, **options)
    np.testing.assert_allclose(found, first(expected), atol=1e-12)


def test_only_the_general_scheme_searches_from_a_given_bound():
    options = {"lipschitz": 2.0, "convexity": MU, "restart": False}
    general, constant = (path_of(f"nesterov-{n}", **options) for n in ("general", "constant-1"))
    assert halved(START, 0.5) < 0.5
    np.testing.assert_allclose(general[0], START - halved(START, 0.5) * grad(START))
    np.testing.assert_allclose(constant[0], START - 0.5 * grad(START))


def test_the_constant_schemes_are_one_method_and_that_of_1983_is_another():
    # As Nesterov shows; each is worked in its own form above.
    one, two = first(estimate_sequence(L, False)), first(constant_step_2(L))
    np.testing.assert_allclose(one, two, atol=1e-12)
    assert np.abs(one - first(nesterov_1983(1 / L, False))).max() > 0.01


GAIN = {"gain": 3.0, "gain_offset": 20, "sigmoid_min": -0.5, "sigmoid_max": 1, "sigmoid_scale": 2}
BETAS = {
    "pr": lambda g, before: g @ (g - before) / (before @ before),
    "fr": lambda g, before: g @ g / (before @ before),
    "none": lambda g, before: 0,
}


def xu(step_rule, beta):
    x, g = START, grad(START)
    direction, lipschitz, time = -g, np.linalg.norm(g), 3.0
    while True:
        step = 5 / (4 * lipschitz) if step_rule == "lipschitz" else 3 / (20 + time + 1)
        before, x = x, x + step * direction
        yield x
        last, g = g, grad(x)
        lipschitz = max(lipschitz, np.linalg.norm(g - last) / np.linalg.norm(x - before))
        time = max(0, time - 0.5 + 1.5 / (1 + 2 * np.exp(g @ last / 2)))
        direction = -g + BETAS[beta](g, last) * direction


def safeguarded(alpha, first_step):
    x, g, lipschitz = START, grad(START), 0
    direction = -g
    for k in itertools.count():
        length = np.linalg.norm(direction)
        if k < 3:
            reach = first_step * length / np.abs(direction).max()
            radius = max(reach, np.linalg.norm(x - START) / 10)
        step = min(radius / length, alpha / (4 * lipschitz)) if k else radius / length
        x = x + step * direction
        yield x
        last, g = g, grad(x)
        if k < 3:
            lipschitz = max(np.linalg.norm(g - last) / (step * length), 0.7 * lipschitz)
        beta = min(0.9, max(BETAS["pr"](g, last), BETAS["fr"](g, last)))
        direction = -g + (beta if beta * g @ direction < g @ g else 0) * direction


SCHEMES = {
    "paper": lambda: xu("lipschitz", "pr"),
    "lipschitz-pr": lambda: xu("lipschitz", "pr"),
    "lipschitz-fr": lambda: xu("lipschitz", "fr"),
    "decaying-pr": lambda: xu("decaying", "pr"),
    "decaying-fr": lambda: xu("decaying", "fr"),
    "asgd": lambda: xu("decaying", "none"),
    "safeguarded": lambda: safeguarded(2, 0.5),
}


@pytest.mark.parametrize("scheme", SCHEMES)
def test_ascg(scheme):
    found = path_of("ascg", scheme=scheme, initial_time=3, first_step=0.5, **GAIN)
    for other, expected in SCHEMES.items():
        same = other == scheme or {other, scheme} == {"paper", "lipschitz-pr"}
        distance = np.abs(found - first(expected())).max()
        assert distance < 1e-12 if same else distance > 1e-3, other


def test_asgd():
    found = path_of("asgd", initial_time=3, **GAIN)
    np.testing.assert_allclose(found, first(xu("decaying", "none")), atol=1e-12)
