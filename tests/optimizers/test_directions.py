"""Where the classical methods step, against the textbook's matrices and SciPy's solvers."""

import itertools

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess
from scipy.sparse.linalg import cg

from itk_regopt.optimizers import CurvatureOperator, Objective, Stop, solve

START = np.array([-1.2, 1, 0.5, -0.3])


class Recorded(Objective):
    """It keeps the points of all evaluations."""

    def __init__(self, f=rosen, gradient=rosen_der, curvature=None):
        self.f, self.gradient, self.curvature, self.points = f, gradient, curvature, []
        self.has_curvature = curvature is not None

    def value_and_gradient(self, x):
        self.points.append(x)
        return self.f(x), self.gradient(x)

    def value_gradient_curvature(self, x):
        return *self.value_and_gradient(x), self.curvature(x)

    def run(self, method, steps, start=START, **options):
        """The iterates, and the first trial from each of them."""
        path, marks = [np.array(start, float)], [1]

        def note(iteration, x):
            path.append(x)
            marks.append(iteration.evaluations)

        self.solution = solve(self, start, method, options | {"max_iterations": steps}, note)
        return np.array(path), np.array([self.points[mark] for mark in marks[:-1]])


def quadratic(seed=0, size=4, offset=0.0):
    """A Hessian with unequal scales, and its function and gradient."""
    root = np.random.default_rng(seed).normal(size=(size + 1, size)) * np.geomspace(1, 4, size)
    h = root.T @ root
    return h, lambda x: offset + x @ h @ x / 2, lambda x: h @ x


def operator(matrix, with_diagonal):
    return CurvatureOperator(matrix.__matmul__, matrix.diagonal() if with_diagonal else None)


def inverse_hessian(pairs, scaled_by):
    s, y = pairs[scaled_by]
    inverse = (eye := np.eye(len(s))) * (s @ y) / (y @ y)
    for s, y in pairs:
        v = eye - np.outer(y, s) / (s @ y)
        inverse = v.T @ inverse @ v + np.outer(s, s) / (s @ y)
    return inverse


@pytest.mark.parametrize("rule", ["wolfe", "armijo"])
@pytest.mark.parametrize(("method", "memory"), [("bfgs", None), ("lbfgs", 3), ("lbfgs", None)])
def test_bfgs_tries_the_whole_quasi_newton_step(method, memory, rule):
    options = {"memory": memory} if memory else {}
    path, trials = Recorded().run(method, 25, line_search=rule, **options)
    gradients = np.array([rosen_der(x) for x in path])
    np.testing.assert_allclose(trials[0], START - gradients[0] / np.abs(gradients[0]).max())
    for k in range(1, len(trials)):
        changes = zip(np.diff(path, axis=0)[:k], np.diff(gradients, axis=0)[:k], strict=True)
        pairs = [(s, y) for s, y in changes if s @ y > 0]
        used = (pairs, 0) if method == "bfgs" else (pairs[-(memory or 8) :], -1)
        np.testing.assert_allclose(trials[k], path[k] - inverse_hessian(*used) @ gradients[k], 1e-7)


@pytest.mark.parametrize("rule", ["wolfe", "armijo"])
@pytest.mark.parametrize("beta", ["polak-ribiere", "fletcher-reeves", None])
def test_conjugate_directions_and_a_trial_that_promises_twice_the_last_fall(beta, rule):
    method, options = ("cg", {"beta": beta}) if beta else ("gradient-descent", {})
    path, trials = Recorded().run(method, 30, line_search=rule, **options)
    direction = -rosen_der(START)
    for before, x, trial in zip(path, path[1:-1], trials[1:], strict=False):
        last, g = rosen_der(before), rosen_der(x)
        factor = g @ (g - last if beta == "polak-ribiere" else g) / (last @ last)
        direction = -g + (max(factor, 0) if beta and g @ last <= 0.9 * g @ g else 0) * direction
        step = 2 * last @ (x - before) / (g @ direction)
        expected = x + step * direction
        if g @ direction >= 0:  # start afresh
            expected, direction = x - g / np.abs(g).max(), 0
        np.testing.assert_allclose(trial, expected, 1e-7)


def first_newton_step(curvature, gradient, method="newton", **options):
    objective = Recorded(lambda x: gradient @ x, lambda x: gradient, lambda x: curvature)
    return objective.run(method, 1, 0 * gradient, **options)[1][0]


def test_newtons_step_mirrors_negative_eigenvalues_and_bounds_flat_ones():
    g = np.array([1.0, -2])
    np.testing.assert_allclose(first_newton_step(np.diag([4.0, -8]), g), [-0.25, 0.25])
    mirrored = np.array([[3.0, 1], [1, 3]])
    np.testing.assert_allclose(first_newton_step(mirrored[::-1], g), -np.linalg.solve(mirrored, g))
    step = first_newton_step(np.ones((2, 2)), g)
    assert np.isfinite(step).all() and step[1] == pytest.approx(-step[0]) and step[1] > 1e6
    # Without curvature a parameter is damped as the stiffest one is.
    for scale in (1e-30, 1):
        step = first_newton_step(np.diag([4 * scale, 0]), scale * g, "marquardt", damping=0.5)
        np.testing.assert_allclose(step, [-1 / 6, 1])
    step = first_newton_step(np.eye(2), g * [1, 0], "marquardt", damping=0.5, first_step=9)
    np.testing.assert_allclose(step, [-2 / 3, 0])
    step = first_newton_step(np.zeros((2, 2)), g, "marquardt", damping=0.5)
    np.testing.assert_allclose(step, -2 * g)


@pytest.mark.parametrize("method", ["newton", "marquardt"])
def test_without_any_curvature_the_step_follows_the_gradient(method):
    options = {"damping": 0} if method == "marquardt" else {}
    step = first_newton_step(np.zeros((2, 2)), np.array([1.0, -2]), method, first_step=3, **options)
    np.testing.assert_allclose(step, [-1.5, 3])


def test_that_step_is_damped_too():
    objective = Recorded(lambda x: 1e-170 * x[0], lambda x: [1e-150], lambda x: np.eye(1) * 1e200)
    _, trials = objective.run("marquardt", 1, [0.0], damping=0.25)
    assert trials[0] == pytest.approx(-0.8)


@pytest.mark.parametrize("damping", [0, 0.3])
@pytest.mark.parametrize("with_diagonal", [False, True])
def test_the_inner_iterations_are_scipys_conjugate_gradients(with_diagonal, damping):
    h, g = quadratic(size=12)[0] + 9 * np.eye(12), np.linspace(-1, 2, 12)
    scales = np.diag(h) if with_diagonal else np.full(12, np.linalg.norm(h @ g) / np.linalg.norm(g))
    damped, steps = h + damping * np.diag(scales), []
    cg(damped, -g, rtol=1e-9, M=np.diag(1 / scales), callback=lambda x: steps.append(x.copy()))
    left = [np.sqrt((damped @ s + g) ** 2 @ (1 / scales) / (g**2 @ (1 / scales))) for s in steps]
    cases = [({"inner_iterations": n}, n - 1) for n in (1, 3)]
    cases += [({}, np.argmax(np.less(left, 0.01))), ({"inner_tolerance": 1.01 * left[3]}, 3)]
    for options, index in cases:
        found = first_newton_step(
            operator(h, with_diagonal), g, "marquardt", damping=damping, **options
        )
        np.testing.assert_allclose(found, steps[index], 1e-7)


def test_the_inner_iterations_end_at_negative_curvature():
    g, saddle = np.array([4.0, 1]), np.diag([2.0, -1])
    scaled = -g / [2, 1]
    cauchy = scaled * -(g @ scaled) / (scaled @ saddle @ scaled)
    np.testing.assert_allclose(first_newton_step(operator(saddle, True), g), cauchy)
    hill = operator(np.diag([-2.0, -1]), True)
    np.testing.assert_allclose(first_newton_step(hill, g, "marquardt", damping=0.25), scaled / 1.25)


def marquardt_trials(hessian, damping):
    """λ / 5 at a success, and 4 λ, 8 λ, … at failures. Lengthened steps are shortened first."""
    x, factor, failures = START, 1, 0
    while True:
        h, g = hessian(x), rosen_der(x)
        step = -factor * np.linalg.solve(h + damping * np.diag(np.diag(h)), g)
        yield x + step
        if (change := rosen(x + step) - rosen(x)) < 0:
            bow = change - g @ step  # the parabola along the step is t g·δ + t² bow
            factor = max(1, factor * (min(-g @ step / (2 * bow), 2) if bow > 0 else 2))
            x, damping, failures = x + step, damping / 5, 0
        elif factor > 1:
            factor = max(1, factor / 4)
        else:
            damping, failures = max(damping * 4 * 2**failures, 1e-6), failures + 1


@pytest.mark.parametrize(("scale", "damping"), [(1, None), (30, None), (0.05, 0), (0.3, 2)])
def test_marquardts_trials(scale, damping):
    def hessian(x):
        values, vectors = np.linalg.eigh(rosen_hess(x))
        return scale * (vectors * np.abs(values)) @ vectors.T

    objective = Recorded(curvature=hessian)
    objective.run("marquardt", 15, **{} if damping is None else {"damping": damping})
    expected = marquardt_trials(hessian, 0.01 if damping is None else damping)
    found = objective.points[1:]
    np.testing.assert_allclose(found, list(itertools.islice(expected, len(found))), 1e-6)
    if scale == 30:
        assert objective.solution.history[0].step == pytest.approx(1 / 1.01)


@pytest.mark.parametrize(
    ("value", "options", "stop", "last"),
    [
        (lambda x: 1e9 + x[0], {}, Stop.NO_DESCENT, 1e-7),
        (lambda x: 1e9 + x[0], {"min_step_length": 0.01}, Stop.SMALL_STEP, 0.01),
        (lambda x: x[0], {}, Stop.NO_DESCENT, None),
        (lambda x: np.inf if x[0] else 0, {"min_step_length": 0.01}, Stop.NOT_FINITE, None),
    ],
)
def test_marquardt_gives_up_at_the_first_step_that_is_too_short(value, options, stop, last):
    objective = Recorded(value, lambda x: -np.ones(1), lambda x: np.eye(1))
    objective.run("marquardt", 1, [0.0], **options)
    assert objective.solution.stop is stop
    assert objective.points[-1] < last < objective.points[-2] if last else objective.points[-1] > 0


@pytest.mark.parametrize("rule", ["cyclic", "greatest-gain"])
@pytest.mark.parametrize("kind", ["matrix", "operator", "diagonal", "none"])
def test_univariate_search_is_gauss_seidel_or_gauss_southwell(kind, rule):
    h, f, gradient = quadratic()
    given = h if kind == "matrix" else operator(h, kind == "diagonal")
    objective = Recorded(f, gradient, None if kind == "none" else lambda x: given)
    path, _ = objective.run("univariate", 3, rule=rule)
    x = START.copy()
    for found in path[1:]:
        for i in range(4):
            if rule == "greatest-gain":
                i = np.argmax(gradient(x) ** 2 / (1 if kind == "none" else np.diag(h)))
            x[i] -= gradient(x)[i] / h[i, i]
        np.testing.assert_allclose(found, x, 1e-6)
    lengths = np.linalg.norm(np.diff(path, axis=0), axis=1)
    assert [iteration.step for iteration in objective.solution.history] == pytest.approx(lengths)


def test_univariate_search_starts_from_twice_an_axis_last_step():
    objective = Recorded(lambda x: (x[1] - 9) ** 2, lambda x: np.array([0, 2 * (x[1] - 9)]))
    objective.run("univariate", 3, [0, 0], line_search="armijo", first_step=0.5)
    np.testing.assert_allclose(objective.points, [[0, 0], [0, 0.5], [0, 1.5], [0, 3.5]])


def test_the_greatest_gain_is_the_steepest_axis_if_one_has_no_curvature():
    g, h = np.array([1.0, -3, 0.5]), np.diag([1e-3, 1, 0])
    objective = Recorded(lambda x: g @ x, lambda x: g, lambda x: h)
    _, trials = objective.run("univariate", 1, 0 * g, rule="greatest-gain", line_search="armijo")
    assert trials[0].tolist() == [0, 1, 0]


@pytest.mark.parametrize("rule", ["cyclic", "greatest-gain"])
def test_univariate_search_passes_over_an_axis_with_a_wrong_gradient(rule):
    objective = Recorded(lambda x: 1 + x @ x, lambda x: np.array([-50, 2]) * x)
    objective.run("univariate", 9, [1, 1], rule=rule)
    np.testing.assert_allclose(objective.solution.x, [1, 0], atol=1e-6)
    assert objective.solution.stop is Stop.NO_DESCENT
    objective.run("univariate", 9, [1, 1], rule=rule, max_evaluations=3)
    assert objective.solution.stop is Stop.MAX_EVALUATIONS


def powell(h, f, x):
    """Powell (1964), with exact searches. A sweep that stalls is followed by one along the axes."""

    def sweep(x, directions):
        return list(
            itertools.accumulate(
                directions, lambda y, d: y - d * (d @ h @ y) / (d @ h @ d), initial=x
            )
        )

    directions = axes = list(np.eye(len(x)))
    while True:
        points = sweep(x, directions)
        if directions is not axes and f(x) - f(points[-1]) <= 1e-6 * f(points[-1]):
            points = sweep(points[-1], directions := axes)
        falls, end = -np.diff([f(point) for point in points]), points[-1]
        f1, f2, f3, most = f(x), f(end), f(2 * end - x), falls.max()
        if f3 < f1 and (f1 - 2 * f2 + f3) * (f1 - f2 - most) ** 2 < most * (f1 - f3) ** 2 / 2:
            directions = [*np.delete(directions, falls.argmax(), 0), end - x]
            end = sweep(end, directions[-1:])[-1]
        yield (x := end)


@pytest.mark.parametrize("offset", [0, 3e5])
@pytest.mark.parametrize("seed", range(1, 9))
def test_powells_iterates(seed, offset):
    h, f, gradient = quadratic(seed, 6, offset)
    start, objective = np.linspace(-1, 2, 6), Recorded(f, gradient)
    path, trials = objective.run("powell", 4, start, first_step=0.3)
    np.testing.assert_allclose(path[1:], list(itertools.islice(powell(h, f, start), 4)), atol=1e-3)
    np.testing.assert_allclose(trials[0], start + 0.3 * np.eye(6)[0])
    assert objective.solution.history[0].step == pytest.approx(np.linalg.norm(path[1] - start))
