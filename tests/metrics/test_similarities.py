"""Each similarity against its formula in double precision, and that formula's differences."""

import dataclasses

import numpy as np
import pytest
from scipy.spatial.distance import pdist
from support import oblique_grid

from itk_regopt.errors import InputError
from itk_regopt.metrics import groupwise, terms
from itk_regopt.metrics.custom import CustomSimilarity
from itk_regopt.metrics.similarity import Correlation, MeanSquares, weighted_sum
from itk_regopt.settings.reader import Settings
from itk_regopt.settings.terms import METRICS


def sample(scale=1.0):
    """Fixed and moving intensities, weights, and a change of the moving ones."""
    rng = np.random.default_rng(0)
    f = rng.normal(20, 10, 60)
    rows = scale * f, scale * (f + rng.normal(5, 6, 60)), rng.random(60), rng.normal(1, 2, 60)
    return np.array(rows, np.float32)


def slopes(function, x):
    steps = 1e-5 * x.std() * np.eye(x.size).reshape(-1, *x.shape)
    return np.array([function(x + s) - function(x - s) for s in steps]) / (2 * steps.max())


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("swapped", [False, True])
@pytest.mark.parametrize("divisor", ["none", "variance", "range", "descriptors", "plain"])
def test_mean_squares(divisor, swapped):
    f, m, w, change = sample()[[1, 0, 2, 3] if swapped else slice(None)]
    by_range = np.abs(np.subtract.outer(f, m)).max() ** 2 / 100
    scale = {"variance": f.var(), "descriptors": f.var(), "range": by_range}.get(divisor, 1)
    term = terms.SelfSimilarityTerm() if divisor == "descriptors" else terms.SquaresTerm(1, divisor)
    match = (MeanSquares() if divisor == "plain" else term.build(f, m))(f, m, w)
    assert match.value == pytest.approx(np.average((f - m) ** 2, weights=w) / scale)
    assert_close(match.forces(), 2 * w * (m - f) / w.sum() / scale)
    assert_close(match.curvature(change), 2 * w * change / w.sum() / scale)


@pytest.mark.parametrize("scale", [1e-3, 1])
@pytest.mark.parametrize("centered", [False, True])
def test_correlation_is_the_cosine_of_unit_vectors(centered, scale):
    f, m, w, change = sample(scale)

    def unit(v):
        v = np.sqrt(w, dtype=float) * (v - centered * np.average(v.astype(float), weights=w))
        return v / np.linalg.norm(v)

    match = (terms.CorrelationTerm().build(f, m) if centered else Correlation(False))(f, m, w)
    jacobian = slopes(unit, m)
    assert match.value == pytest.approx(-unit(f) @ unit(m), 1e-5)
    assert_close(match.forces(), -jacobian @ unit(f))
    assert_close(match.curvature(change), jacobian @ jacobian.T @ change)


def test_constant_images_have_no_correlation_and_no_scale():
    (f, m, w, _), flat = sample(), np.zeros(60, np.float32)
    for pair in ((f, flat), (flat, m)):
        match = Correlation()(*pair, w)
        assert match.value == 0 and not match.forces().any() and not match.curvature(m).any()
    assert terms.SquaresTerm(divisor="variance").build(flat, m) == MeanSquares(1)
    window = terms.GradientsTerm().build(flat.reshape(-1, 4), flat.reshape(-1, 4))
    assert window(flat, flat, w).value == 0 and window.fixed_noise == 1
    assert window(f, m, flat).value == np.inf


@pytest.mark.parametrize(
    ("term", "power"),
    [(terms.LocalCorrelationTerm(noise=0.4), 1), (terms.GradientsTerm(1, 0.4), 2)],
)
def test_window_correlation_adds_the_noise_to_the_covariances(term, power):
    f, m, w, _ = sample()
    noise = 0.4 * np.array([v.reshape(-1, 4).std(axis=1).mean() for v in (f, m)])

    def expected(m):
        windows = np.stack([f, m]).reshape(2, -1, 4).swapaxes(0, 1)
        c = np.array([np.cov(pair, bias=True) for pair in windows]) + np.outer(noise, noise)
        rho = c[:, 0, 1] / np.sqrt(c[:, 0, 0] * c[:, 1, 1])
        return np.average(1 - rho**power, weights=w.reshape(-1, 4).min(axis=1))

    similarity = term.build(f.reshape(-1, 4), m.reshape(-1, 4))
    match = similarity(f, m, w)
    assert match.value == pytest.approx(expected(m), 1e-5)
    assert_close(match.forces(), slopes(expected, m))
    assert not similarity.has_curvature and MeanSquares.has_curvature


@pytest.mark.parametrize("dim", [2, 3])
def test_stencils_follow_the_axes_and_stay_inside_a_thin_image(dim):
    grid, thin = oblique_grid(dim), oblique_grid(dim, (1, 30, 30)[:dim])
    window, gradients = terms.LocalCorrelationTerm(radius=1.5), terms.GradientsTerm()
    steps = np.indices((3,) * dim)[::-1].reshape(dim, -1).T - 1
    assert_close(window.stencil(grid) @ grid.direction, steps * 1.5 * grid.mean_spacing)
    simplex = gradients.stencil(grid)
    assert_close(pdist(simplex), grid.mean_spacing * np.sqrt(dim - 1))
    assert len(simplex) == dim + 1 and np.abs(simplex.sum(axis=0)).max() < 1e-12
    for term in (window, gradients):
        assert np.ptp(term.stencil(thin) @ thin.direction[:, 0]) == pytest.approx(
            thin.extent[0] / 2
        )


def test_a_weighted_sum():
    for weight in (1, 2, 0.5):
        assert weighted_sum([(weight, np.ones(1)), (3, np.full(1, 5.0))]) == weight + 15


def cubes(f, m):
    value, derivative = np.sum(np.abs(m - f) ** 3), 3 * np.abs(m - f) * (m - f)
    f[:] = m[:] = 0  # they must have been copies
    return value, derivative


def test_a_users_function_sees_the_samples_that_count():
    f, m, w, change = sample()
    w[:7] = 0
    match, inside = CustomSimilarity(cubes, 0.5)(f, m, w), w > 0
    assert match.value == pytest.approx(np.sum(np.abs(m - f)[7:] ** 3) / 2)
    assert_close(match.forces(), 1.5 * inside * np.abs(m - f) * (m - f))
    step = 0.1 * m[7:].std() / np.sqrt(np.mean(change[7:] ** 2))  # a secant over a tenth of σ
    ahead = terms.CustomTerm(function=cubes).build(f, m)(f, m + step * change, w).forces() / 2
    assert_close(match.curvature(change), (ahead - match.forces()) / step)
    assert not match.curvature(0 * change).any()
    flat = CustomSimilarity(cubes)(0 * f, 0 * m, w).curvature(np.ones_like(m))
    assert_close(flat, 0.3 * inside)


@pytest.mark.parametrize(
    "function",
    [lambda f, m: 1.0, lambda f, m: (1, m, m), lambda f, m: (m, m), lambda f, m: [1, m[1:]]],
)
def test_a_users_function_must_return_a_value_and_its_derivative(function):
    with pytest.raises(InputError, match="must return its value"):
        CustomSimilarity(function)(*sample()[:3])


@pytest.mark.parametrize(("of_value", "of_slopes"), [(7, 0), (0, 7), (0.07, 0.01), (1, 7)])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_normalized_function_is_scaled_as_mean_squares_over_the_variance(
    sign, of_value, of_slopes
):
    def squares(f, m):
        errors = sign * m - f
        return 3 + of_value * np.mean(errors**2), sign * of_slopes * 2 * errors / len(f)

    f, m = np.random.default_rng(0).normal(0, 2, (2, 150, 200))
    found = terms.CustomTerm(function=squares, normalized=True).build(f, m[:100])
    assert found == CustomSimilarity(squares).normalized(f, m[:100])  # the same in every run
    assert 1 / found.scale == pytest.approx(4 * max(of_value, of_slopes), 0.03)
    for constant in (0, np.inf):
        plain = CustomSimilarity(lambda f, m, c=constant: (1, np.full_like(m, c)))
        assert plain.normalized(f[0], m[0]) is plain


def unexplained(k):
    """For each frame, the variance that a regression on the others leaves."""
    for t in range(len(k)):
        row, others = np.delete(k[t], t), np.delete(np.delete(k, t, 0), t, 1)
        yield k[t, t] - row @ np.linalg.solve(others, row)


LAWS = {
    groupwise.weighted_eigenvalues: lambda k: np.linalg.svd(k)[1] @ [1, 2, 3, 4],
    groupwise.pairwise_correlations: lambda k: 1 - np.sqrt((k**2).sum()) / 4,
    groupwise.total_correlation: lambda k: np.log(np.linalg.eigvalsh(k) + 0.001).mean(),
    groupwise.regression_residual: lambda k: np.log([*unexplained(k + np.eye(4) / 1000)]).mean(),
}


@pytest.mark.parametrize("law", LAWS)
def test_groupwise_similarities(law):
    rng = np.random.default_rng(0)
    values = ((rng.normal(size=30) + rng.normal(1, 0.3, (4, 30))) * [[0.1], [1], [2], [-3]]).astype(
        "f4"
    )
    weights = rng.random(30, np.float32)

    def expected(v):
        c = np.cov(v, aweights=weights)
        return LAWS[law](c / np.sqrt(np.outer(c.diagonal(), c.diagonal())))

    value, forces = groupwise.GroupSimilarity(law)(values, weights)
    assert value == pytest.approx(expected(values), 1e-4)
    assert_close(forces.ravel(), slopes(expected, values))
    value, forces = groupwise.GroupSimilarity(law)(0 * values, weights)
    assert np.isfinite(value) and not forces.any()


@pytest.mark.parametrize("name", METRICS)
def test_a_term_agrees_with_the_table_of_metrics(name):
    metric = METRICS[name]
    given = metric.keys(Settings({"Metric": (name,)}, cubes), 0)
    term = metric.kind(**given)
    if name != "VarianceOverLastDimensionMetric":
        for field in dataclasses.fields(term):
            if field.default is not dataclasses.MISSING and field.name not in (
                "bins",
                "normalized",
            ):
                assert getattr(term, field.name) == field.default
    if isinstance(term, terms.SimilarityTerm):
        assert term.by_histogram == ("MutualInformation" in name)
        assert term.symmetric == (metric.series or name == "SelfSimilarityContext")
