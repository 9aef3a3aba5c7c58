"""Penalties, against their values for simple fields and against differences."""

import numpy as np
import pytest
from support import oblique_grid, points_in, random_spline

from itk_regopt.images.cloud import Cloud
from itk_regopt.kernels.threads import use_threads
from itk_regopt.metrics import terms
from itk_regopt.metrics.penalties import (
    Bending,
    DisplacementMagnitude,
    Elastic,
    Folding,
    PointDistance,
    TotalVariation,
)
from itk_regopt.transforms import knots
from itk_regopt.transforms.fields import SPLINES, BSpline
from itk_regopt.transforms.linear import Linear

dims = pytest.mark.parametrize("dim", [2, 3])


def value_of(penalty, field):
    return penalty.add(field, np.zeros_like(field.parameters))


@dims
@pytest.mark.parametrize("degree", [2, 3])
def test_bending_of_a_quadratic_field_is_a_mean_over_frames(dim, degree):
    grid = random_spline(oblique_grid(dim)).grid
    hessians = np.random.default_rng(0).normal(0, 0.01, (dim, dim, dim))
    hessians += hessians.transpose(0, 2, 1)
    x = grid.points() - grid.center
    vectors = np.einsum("kij,...i,...j->...k", hessians, x, x) / 2
    field = SPLINES[degree].of(grid, np.array([vectors, 3 * vectors]))
    penalty = terms.BendingTerm(3.0).build(grid, 1.5, None, degree)
    assert value_of(penalty, field) == pytest.approx(3 * 1.5**2 * 5 * (hessians**2).sum(), rel=1e-3)


def test_bending_of_one_cubic_basis_function():
    # The integrals of its square, its slope's and its second derivative's are 151/315, ⅔ and 8/3.
    grid, vectors = oblique_grid(2, (9, 10)), np.zeros((10, 9, 2))
    vectors[4, 4, 1] = 1
    a, b = grid.spacing
    expected = (8 / 3 * 151 / 315 * (a**-4 + b**-4) + 2 * (2 / 3 / a / b) ** 2) / (6 * 7)
    for penalty in (Bending(grid, 1.0), terms.BendingTerm().build(grid, 1.0, None)):
        assert value_of(penalty, BSpline.of(grid, vectors)) == pytest.approx(expected, rel=1e-5)


def test_bending_over_time():
    grid, t = random_spline(oblique_grid(3)).grid, np.arange(7.0).reshape(7, 1, 1, 1, 1)
    x = grid.points() - grid.center
    field = BSpline.of(grid, 0.3 * t**2 + 0.02 * t * x)  # u_tt = 0.6 and u_xt = 0.02 I
    expected = 3 * 0.6**2 + 2 * 3 * 0.02**2
    assert value_of(Bending(grid, 1.0, knots.grams(7)), field) == pytest.approx(expected, rel=1e-3)


@dims
def test_lattice_penalties_take_forward_differences_with_free_borders(dim):
    field = random_spline(oblique_grid(dim), size=2.0, frames=2)
    grid, u = field.grid, field.vectors.astype(float)
    steps = [np.diff(u, axis=k, append=u.take([-1], k)) for k in range(dim, 0, -1)]
    strain = np.stack(steps, axis=-1) @ grid.to_index[:-1, :-1]
    squares, divergence = (strain**2).sum(axis=(-2, -1)), np.trace(strain, axis1=-2, axis2=-1)
    expected = [
        (terms.ElasticTerm(3.0, 2.0, 0.5), squares + 1.25 * divergence**2),
        (terms.VariationTerm(3.0, 0.1), np.sqrt(squares + 0.01) - 0.1),
        (
            terms.FoldingTerm(3.0, 0.9),
            np.maximum(0.9 - np.linalg.det(np.eye(dim) + strain), 0) ** 2,
        ),
    ]
    for term, values in expected:
        assert value_of(term.build(grid, 7.0, None), field) == pytest.approx(
            3 * values.mean(), 1e-4
        )
    assert value_of(Elastic(grid, 2.0), field) == pytest.approx((squares + divergence**2).mean())


@dims
def test_the_elastic_stiffness_is_the_mean_over_waves_along_and_across(dim):
    grid = oblique_grid(dim, (6,) * dim)
    penalty, ramp = Elastic(grid, 3.0, 2.0, 0.5), grid.index(grid.points())[..., :1]
    values = [value_of(penalty, BSpline.of(grid, ramp * axis)) for axis in np.eye(dim)]
    squares = grid.count * 5 / 6 / grid.spacing[0] ** 2
    assert np.mean(values) == pytest.approx(penalty.stiffness * squares / 2, 1e-5)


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
    product = np.zeros_like(gradient)
    penalty.add_curvature(field.with_parameters(0 * gradient), field.parameters, product)
    np.testing.assert_array_equal(product, gradient * (kind not in ("variation", "folding")))


def slopes_of(function, transform):
    x, steps = transform.parameters, 1e-6 * np.eye(len(transform.parameters))
    rises = [
        function(transform.with_parameters(x + s)) - function(transform.with_parameters(x - s))
        for s in steps
    ]
    return np.array(rises) / 2e-6


def two_affine_maps(grid):
    still, rng = Linear.start("affine", grid.center), np.random.default_rng(0)
    changes = rng.normal(0, 0.1, (2, len(still.values)))
    return [still.with_parameters(still.values + change) for change in changes]


@dims
@pytest.mark.parametrize("chain", ["alone", "composed", "added"])
def test_the_distance_of_points(dim, chain):
    grid = oblique_grid(dim)
    (first, current), p = two_affine_maps(grid), points_in(grid, 9)
    q = p + np.random.default_rng(1).normal(0, 0.7, p.shape)

    def expected(t):
        moved = t.map_points(first.map_points(p) if chain == "composed" else p)
        moved += first.map_points(p) - p if chain == "added" else 0
        return 3 * np.linalg.norm(moved - q, axis=1).mean()

    penalty = PointDistance(
        (p, q), grid, 3.0, None if chain == "alone" else first, chain == "added"
    )
    gradient = np.zeros_like(current.values)
    assert penalty.add(current, gradient) == pytest.approx(expected(current))
    np.testing.assert_allclose(gradient, slopes_of(expected, current), atol=1e-4)
    met, gradient = PointDistance((p, current.map_points(p)), grid, 3.0, None, False), 0 * gradient
    assert met.add(current, gradient) == 0 and not gradient.any()


@dims
def test_the_magnitude_of_the_whole_chains_displacement(dim):
    grid = oblique_grid(dim)
    (first, current), p = two_affine_maps(grid), points_in(grid, 9)
    cloud, penalty = Cloud.of(p, grid), DisplacementMagnitude(3.0)
    cloud.weights[:] = weights = np.arange(9)
    penalty.use_sample(cloud, first.move(cloud), first.move(cloud))

    def expected(t):
        return 3 * np.average(((t.map_points(first.map_points(p)) - p) ** 2).sum(1), 0, weights)

    gradient, product = np.zeros((2, len(current.values)))
    assert penalty.add(current, gradient) == pytest.approx(expected(current), 1e-5)
    np.testing.assert_allclose(gradient, slopes_of(expected, current), atol=1e-3)
    penalty.add_curvature(current, first.values, product)
    ahead = slopes_of(expected, current.with_parameters(current.values + first.values))
    np.testing.assert_allclose(product, ahead - gradient, atol=1e-2)
