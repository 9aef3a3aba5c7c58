import numpy as np
import pytest
from scipy.interpolate import BSpline as ScipySpline
from support import oblique_grid, random_spline

from itk_regopt.kernels.threads import use_threads
from itk_regopt.metrics.mutual_information import HistogramAxis, MutualInformation, robust_range
from itk_regopt.metrics.penalties import Bending, Elastic, Folding, TotalVariation
from itk_regopt.metrics.similarity import Correlation, MeanSquares, WindowCorrelation
from itk_regopt.transforms import knots
from itk_regopt.transforms.fields import BSpline

dims = pytest.mark.parametrize("dim", [2, 3])


@pytest.fixture
def sample():
    rng = np.random.default_rng(0)
    fixed = rng.normal(50, 10, 3000)
    return [a.astype(np.float32) for a in (fixed, fixed + rng.normal(5, 6, 3000), rng.random(3000))]


def test_mean_squares_and_correlation_are_numpys(sample):
    f, m, w = sample
    covariance = np.cov(f, m, aweights=w)
    assert MeanSquares()(f, m, w).value == pytest.approx(np.average((f - m) ** 2, weights=w))
    assert Correlation()(f, m, w).value == pytest.approx(
        -covariance[0, 1] / np.sqrt(np.diagonal(covariance).prod())
    )


@pytest.mark.parametrize("squared", [False, True])
def test_window_correlation_is_numpys(sample, squared):
    f, m, _ = sample
    rho = np.array(
        [np.corrcoef(a, b)[0, 1] for a, b in zip(f.reshape(-1, 10), m.reshape(-1, 10), strict=True)]
    )
    value = WindowCorrelation(10, 1e-6, 1e-6, squared)(f, m, np.ones_like(f)).value
    assert value == pytest.approx(1 - np.mean(rho ** (1 + squared)))


@pytest.mark.parametrize("degrees", [(0, 3), (1, 1), (2, 2), (3, 3)])
def test_mutual_information_follows_its_definition(sample, degrees):
    f, m, w = sample

    def windows(values, degree):
        bump = ScipySpline.basis_element(
            np.arange(degree + 2) - (degree + 1) / 2, extrapolate=False
        )
        return np.nan_to_num(bump(np.clip((values[:, None] - 30) / 3.0, 0, 15) - np.arange(-2, 18)))

    p = (windows(f, degrees[0]).T * w) @ windows(m, degrees[1]) / w.sum()
    joint, fixed, moving = (-(q[q > 0] * np.log(q[q > 0])).sum() for q in (p, p.sum(1), p.sum(0)))
    axes = [HistogramAxis(30, 75, 16, degree) for degree in degrees]
    assert MutualInformation(*axes)(f, m, w).value == pytest.approx(
        joint - fixed - moving, rel=1e-4
    )
    assert MutualInformation(*axes, True)(f, m, w).value == pytest.approx(
        -(fixed + moving) / joint, rel=1e-4
    )


def test_a_few_extreme_voxels_do_not_squeeze_the_histogram(sample):
    values = sample[0].copy()
    values[:3] = 1e6, 3e4, -1e5
    low, high = robust_range(values)
    assert 5 < low < 25 and 75 < high < 95


def value_of(penalty, field):
    return penalty.add(field, np.zeros_like(field.parameters))


@dims
def test_bending_of_a_quadratic_field(dim):
    grid = random_spline(oblique_grid(dim)).grid
    hessians = np.random.default_rng(0).normal(0, 0.01, (dim, dim, dim))
    hessians += hessians.transpose(0, 2, 1)
    x = grid.points() - grid.center
    field = BSpline.of(grid, np.einsum("kij,...i,...j->...k", hessians, x, x) / 2)
    assert value_of(Bending(grid, 3.0), field) == pytest.approx(3 * (hessians**2).sum(), rel=1e-3)


def test_bending_over_time():
    grid, t = random_spline(oblique_grid(3)).grid, np.arange(7.0).reshape(7, 1, 1, 1, 1)
    x = grid.points() - grid.center
    field = BSpline.of(grid, 0.3 * t**2 + 0.02 * t * x)  # u_tt = 0.6 and u_xt = 0.02 I
    expected = 3 * 0.6**2 + 2 * 3 * 0.02**2
    assert value_of(Bending(grid, 1.0, knots.grams(7)), field) == pytest.approx(expected, rel=1e-3)


@dims
def test_lattice_penalties_of_a_uniform_strain(dim):
    grid = oblique_grid(dim, (90,) * dim)
    strain = np.random.default_rng(1).normal(0, 0.1, (dim, dim)) - 0.4 * np.eye(dim)
    field, squares = BSpline.of(grid, (grid.points() - grid.center) @ strain.T), (strain**2).sum()
    expected = [
        (Elastic(grid, 1.0, 2.0, 0.5), squares + 1.25 * np.trace(strain) ** 2),
        (TotalVariation(grid, 1.0, 0.1), np.sqrt(squares + 0.01) - 0.1),
        (Folding(grid, 1.0, 0.9), (0.9 - np.linalg.det(np.eye(dim) + strain)) ** 2),
    ]
    for penalty, value in expected:
        assert value_of(penalty, field) == pytest.approx(
            value, rel=0.03
        )  # the last nodes lack a step


@dims
@pytest.mark.parametrize("kind", ["bending", "timed", "elastic", "variation", "folding"])
def test_penalty_gradients_on_any_number_of_threads(dim, kind):
    field = random_spline(oblique_grid(dim), size=2.0, frames=5)
    penalty = {
        "bending": Bending(field.grid, 2.0),
        "timed": Bending(
            field.grid, 2.0, knots.grams(5, cyclic=True) * [[[1]], [[0.01]], [[1e-4]]]
        ),
        "elastic": Elastic(field.grid, 2.0, 1.0, 0.5),
        "variation": TotalVariation(field.grid, 2.0, 0.05),
        "folding": Folding(field.grid, 2.0, 0.8),
    }[kind]
    gradients = np.zeros((2, field.parameters.size), np.float32)
    for threads, out in zip((1, 2), gradients, strict=True):
        with use_threads(threads):
            penalty.add(field, out)
    np.testing.assert_array_equal(*gradients)
    gradient = gradients[0]
    for wobble in (0, 1):
        step = 0.005 * (
            gradient / gradient.std() + wobble * np.random.default_rng(3).normal(size=len(gradient))
        )
        ahead, behind = (
            value_of(penalty, field.with_parameters(field.parameters + s)) for s in (step, -step)
        )
        assert (ahead - behind) / 2 == pytest.approx(gradient @ step, rel=5e-3)
