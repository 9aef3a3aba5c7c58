import numpy as np
import pytest
from support import (
    assert_gradient,
    core_mask,
    oblique_grid,
    points_in,
    random_spline,
    similarity,
    texture,
)

from itk_regopt.images.geometry import Image
from itk_regopt.images.samplers import Sampling
from itk_regopt.metrics.preconditioning import Contrast, Preconditioned
from itk_regopt.metrics.terms import (
    CorrelationTerm,
    ElasticTerm,
    InformationTerm,
    PointsTerm,
    SquaresTerm,
)
from itk_regopt.optimizers import METHODS
from itk_regopt.pair.forward_cost import level_cost
from itk_regopt.pair.inputs import Pair
from itk_regopt.pair.preconditioners import preconditioner
from itk_regopt.plan.levels import DenseLevel, LinearLevel, SplineLevel, View
from itk_regopt.plan.stages import DenseStage, LinearStage, SplineStage
from itk_regopt.settings.terms import METRICS, PENALTIES
from itk_regopt.transforms.fields import Dense
from itk_regopt.transforms.linear import Linear

SIMILARITIES = [name for name, one in METRICS.items() if one.pairs and name not in PENALTIES]
SIMILARITIES.remove("SelfSimilarityContext")  # only in the symmetric model
LINEAR = ["translation", "rigid", "similarity", "affine"]
dims = pytest.mark.parametrize("dim", [2, 3])


def start_of(kind, grid):
    if kind in LINEAR:
        angles = np.array([0.03, -0.02, 0.04])[: 2 * grid.dim - 3]
        return Linear.start(kind, grid.center + 2, np.full(grid.dim, 0.6), angles)
    spline = random_spline(grid)
    return (
        spline
        if kind == "bspline"
        else Dense.of(grid, spline.map_points(p := grid.points().reshape(-1, grid.dim)) - p)
    )


def cost_of(dim, kind, *terms, penalties=(), initial=None, added=False, same=False):
    grid = oblique_grid(dim)
    fixed = texture(grid)
    moving = fixed if same else Image(fixed.array + 0.3 * texture(grid, 1).array, grid)
    pair = Pair(fixed, moving, core_mask(grid), None, (points_in(grid, 9), points_in(grid, 9, 1)))
    shared = {"similarities": terms, "options": METHODS["lbfgs"].defaults}
    shared |= {"view": View(degree=3), "moving": View(degree=3), "penalties": penalties}
    sampling = Sampling(count=8000)
    if kind == "dense":
        stage = DenseStage(optimizer="lbfgs", levels=(DenseLevel(**shared),))
    elif kind == "bspline":
        levels = (SplineLevel(**shared, sampling=sampling, contrast=Contrast()),)
        stage = SplineStage(optimizer="lbfgs", levels=levels, added=added)
    else:
        shared["penalties"] = tuple(term for term in penalties if isinstance(term, PointsTerm))
        levels = (LinearLevel(**shared, sampling=sampling),)
        stage = LinearStage(kind=kind, optimizer="lbfgs", levels=levels, added=added)
    (level,) = stage.levels
    cost = level_cost(pair, stage, level, start_of(kind, grid), initial, np.random.default_rng(0))
    return cost, stage, level


@dims
@pytest.mark.parametrize("kind", [*LINEAR, "bspline"])
@pytest.mark.parametrize("name", SIMILARITIES)
def test_gradient(dim, kind, name):
    cost, *_ = cost_of(dim, kind, similarity(name, 0.7))
    assert_gradient(cost, cost.transform.parameters)


@pytest.mark.parametrize("degrees", [(0, 3), (1, 2), (2, 1)])
def test_gradient_for_other_parzen_windows(degrees):
    cost, *_ = cost_of(3, "affine", InformationTerm(bins=(12, 20), degrees=degrees))
    x = cost.transform.parameters
    assert_gradient(cost, x, tolerance=0.03)
    value, gradient, _ = cost.value_gradient_curvature(x)
    assert value == pytest.approx(cost.value(x))
    np.testing.assert_allclose(gradient, cost.value_and_gradient(x)[1], rtol=1e-3, atol=1e-5)


@dims
@pytest.mark.parametrize("kind", ["rigid", "bspline", "dense"])
@pytest.mark.parametrize("initial", ["affine", "bspline"])
@pytest.mark.parametrize("added", [False, True])
def test_gradient_of_a_weighted_sum_after_an_initial_transform(dim, kind, initial, added):
    terms = SquaresTerm(0.5, "variance"), CorrelationTerm(2.0)
    penalties = PointsTerm(0.01), ElasticTerm(0.1)
    first = start_of(initial, oblique_grid(dim))
    if kind == "dense":
        penalties, added = penalties[1:], True
    cost, stage, level = cost_of(dim, kind, *terms, penalties=penalties, initial=first, added=added)
    x = cost.transform.parameters
    assert_gradient(cost, x)
    assert_gradient(
        Preconditioned(cost, x, preconditioner(cost, stage, level, None)), np.zeros_like(x)
    )


@dims
@pytest.mark.parametrize("kind", ["affine", "bspline", "dense"])
@pytest.mark.parametrize("name", ["AdvancedMeanSquares", "AdvancedNormalizedCorrelation"])
def test_curvature_is_the_hessian_where_the_images_match(dim, kind, name):
    cost, *_ = cost_of(
        dim,
        kind,
        similarity(name),
        penalties=(ElasticTerm(0.1),),
        same=True,
    )
    x = (
        Linear.start(kind, cost.transform.center).parameters
        if kind == "affine"
        else 0 * cost.transform.parameters
    )
    curvature = cost.value_gradient_curvature(x)[2]
    step = np.random.default_rng(0).normal(size=len(x)).astype(x.dtype)
    step *= 0.02 / cost.step_length(step)
    change = (cost.value_and_gradient(x + step)[1] - cost.value_and_gradient(x - step)[1]) / 2
    product = curvature @ step if kind == "affine" else curvature.product(step)
    assert np.linalg.norm(product - change) < 0.01 * np.linalg.norm(change)


@dims
@pytest.mark.parametrize("normalized", [False, True])
def test_the_one_pass_hessian_is_positive_and_equals_the_matrix_free_one(dim, normalized):
    term = InformationTerm(bins=(16, 16), degrees=(3, 3), normalized=normalized)
    one_pass, *_ = cost_of(dim, "rigid", term)
    general, *_ = cost_of(dim, "rigid", term, SquaresTerm(0.0))
    x = one_pass.transform.parameters
    hessian, expected = (cost.value_gradient_curvature(x)[2] for cost in (one_pass, general))
    scale = np.sqrt(np.outer(*[np.diagonal(expected)] * 2))
    np.testing.assert_allclose(hessian / scale, expected / scale, atol=2e-3)
    assert np.linalg.eigvalsh(hessian).min() > 0


def test_the_value_is_infinite_without_overlap():
    cost, *_ = cost_of(2, "translation", SquaresTerm())
    assert cost.value(np.array([500.0, 0])) == np.inf
