import numpy as np
import pytest
from support import assert_gradient, core_mask, oblique_grid, random_spline, similarity, texture

from itk_regopt.images.geometry import Grid
from itk_regopt.images.normalizing import self_similarities
from itk_regopt.images.pyramids import Scale
from itk_regopt.images.samplers import Sampling
from itk_regopt.metrics.terms import BendingTerm
from itk_regopt.optimizers import METHODS
from itk_regopt.pair.common_domain import MidwayPair, symmetric_cost
from itk_regopt.pair.cost import Cost
from itk_regopt.plan.levels import SymmetricLevel, View
from itk_regopt.settings.terms import METRICS, PENALTIES

SYMMETRIC = [
    name
    for name, one in METRICS.items()
    if one.pairs and name not in PENALTIES and one.kind.symmetric
]
dims = pytest.mark.parametrize("dim", [2, 3])


def cost_of(dim, name, swapped=False, other=0.3, penalties=()):
    grid = oblique_grid(dim)
    fixed = texture(grid).array
    arrays = [fixed, fixed + np.float32(other) * texture(grid, 1).array][:: -1 if swapped else 1]
    level = SymmetricLevel(
        similarities=(similarity(name),),
        penalties=penalties,
        options=METHODS["lbfgs"].defaults,
        view=View(Scale(normalization=3), degree=3),
        moving=View(),
        sampling=Sampling(count=8000, fresh=False),
        global_share=0.3,
    )
    pair = MidwayPair(grid, arrays, [np.ones(grid.shape, bool)] * 2)
    pair.inside = core_mask(grid).array  # no sample leaves an image
    return symmetric_cost([pair], level, random_spline(grid), 1.0, np.random.default_rng(0))


@dims
@pytest.mark.parametrize("name", SYMMETRIC)
def test_the_gradient_is_the_finite_difference(dim, name):
    cost = cost_of(dim, name, penalties=(BendingTerm(1.0),))
    assert_gradient(cost, cost.transform.parameters)


@dims
def test_the_sum_of_two_channels_has_the_gradient_and_the_curvature_of_its_terms(dim):
    names = "AdvancedMeanSquares", "AdvancedNormalizedCorrelation"
    parts = [cost_of(dim, name, other=other) for name, other in zip(names, (0.3, 0.6), strict=True)]
    both = Cost(parts[0].transform, [one.terms[0] for one in parts])
    assert_gradient(both, x := both.transform.parameters)
    whole, *each = (one.value_gradient_curvature(x) for one in (both, *parts))
    assert whole[0] == pytest.approx(each[0][0] + each[1][0])
    product = each[0][2].product(x) + each[1][2].product(x)
    np.testing.assert_allclose(whole[2].product(x), product, atol=1e-4 * np.abs(product).max())


@dims
@pytest.mark.parametrize("name", SYMMETRIC)
def test_swapping_the_images_only_changes_the_sign_of_the_motion(dim, name):
    cost, swapped = cost_of(dim, name), cost_of(dim, name, swapped=True)
    x = cost.transform.parameters
    (value, gradient), (other, opposite) = (
        cost.value_and_gradient(x),
        swapped.value_and_gradient(-x),
    )
    assert value == pytest.approx(other, rel=1e-4)
    np.testing.assert_allclose(gradient, -opposite, atol=1e-3 * np.abs(gradient).max())


@dims
@pytest.mark.parametrize("name", ["AdvancedMeanSquares", "SelfSimilarityContext"])
def test_the_curvature_at_a_perfect_match_is_the_change_of_the_gradient(dim, name):
    cost = cost_of(dim, name, other=0, penalties=(BendingTerm(1.0),))
    step = 0.02 * cost.transform.parameters
    product = cost.value_gradient_curvature(0 * step)[2].product(step)
    change = (cost.value_and_gradient(step)[1] - cost.value_and_gradient(-step)[1]) / 2
    assert np.linalg.norm(product - change) < 0.01 * np.linalg.norm(change)


@dims
def test_descriptors_are_blind_to_gain_offset_and_sign(dim):
    grid = Grid.of([20] * dim)
    array = texture(grid).array
    plain, other = (self_similarities(a, grid, None) for a in (array, 500 - 3 * array))
    assert len(plain) == {2: 6, 3: 12}[dim] and np.std(plain) > 0.1
    np.testing.assert_allclose(plain, other, atol=1e-3)


@dims
@pytest.mark.parametrize("seed", range(3))
def test_the_least_determinant_of_a_spline_is_that_of_finite_differences(dim, seed):
    spline = random_spline(oblique_grid(dim), size=4.0, seed=seed)
    grid = spline.grid
    thirds = np.meshgrid(*(np.arange(1.0001, n - 2.01, 1 / 3) for n in grid.size))
    points = grid.physical(np.stack(thirds, -1).reshape(-1, dim))
    ahead = [
        spline.map_points(points + step) - spline.map_points(points)
        for step in 0.01 * np.eye(dim) @ grid.direction.T
    ]
    determinants = np.linalg.det(np.stack(ahead, -1) / 0.01)
    assert spline.least_determinants(0).min() == pytest.approx(determinants.min(), abs=0.06)
    assert determinants.min() < 0.7
