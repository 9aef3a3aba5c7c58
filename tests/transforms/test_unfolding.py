"""The guard against folding."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from support import oblique_grid, random_spline

from itk_regopt.images.geometry import Grid
from itk_regopt.images.resampling import jacobian_determinant
from itk_regopt.transforms.fields import BSpline, Dense
from itk_regopt.transforms.unfolding import unfolded


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("kind", [BSpline, Dense])
def test_it_mends_a_fold_and_leaves_the_rest(dim, kind):
    grid = oblique_grid(dim, (60, 50, 40)[:dim])
    field = random_spline(grid, spacing=3, size=0.1)
    field = kind(field.grid, field.field)
    field.vectors[(0, *[6] * dim)] = 12
    mended = unfolded(field)
    assert jacobian_determinant(field.move, grid).array.min() < 0
    assert jacobian_determinant(mended.move, grid).array.min() > 0
    np.testing.assert_array_equal(mended.vectors[0, 20:], field.vectors[0, 20:])


@pytest.mark.parametrize("spacing", [(0.1, 7), (7, 0.1)])
@pytest.mark.parametrize("determinant", [0.11, 0.09, -1])
def test_it_acts_where_the_determinant_is_under_a_tenth(determinant, spacing):
    grid = Grid.of((30, 30), spacing)
    field = Dense.of(grid, (grid.points() - grid.center) * [determinant - 1, 0])
    mended = unfolded(field)
    assert np.array_equal(mended.field, field.field) == (determinant > 0.1)
    assert mended.least_determinants(0).min() >= 0.1


@pytest.mark.parametrize("height", [2, 9, 60])
def test_each_pass_blends_toward_a_gaussian_where_folds_have_been(height):
    grid, vectors = Grid.of((40, 24)), np.zeros((24, 40, 2))
    vectors[12:, :, 1] = -height
    field, memory = Dense.of(grid, vectors), 0
    for number in range(200):
        folded = Dense.of(grid, vectors).least_determinants(0) < 0.1
        if not folded.any():
            break
        memory = gaussian_filter(0.8 * memory + folded, 1, mode="mirror", truncate=3)
        smooth = gaussian_filter(vectors, (1, 1, 0), mode="mirror", truncate=3)
        vectors = vectors + np.minimum(2 * memory, 1)[..., None] * (smooth - vectors)
        vectors *= 0.97 if number >= 50 else 1
    np.testing.assert_allclose(unfolded(field).vectors[0], vectors, atol=1e-3)


def test_a_field_that_is_added_to_an_affine_map_is_judged_with_it():
    grid, matrix = Grid.of((12, 12)), np.array([[0.3, 0.5, 4], [0, 2, 5], [0, 0, 1]])
    field = Dense.of(grid, grid.points() * [-0.4, 0])
    assert np.array_equal(unfolded(field).field, field.field)
    whole = unfolded(field, matrix).vectors + grid.points() @ (matrix[:2, :2] - np.eye(2)).T
    assert Dense.of(grid, whole).least_determinants(0).min() >= 0.1 * 0.6 - 1e-5
    field = Dense.of(grid, grid.points()[..., ::-1] * [0, 1.5])  # det 0.6 − 0.5 · 1.5
    assert np.abs(unfolded(field, matrix).field - field.field).max() > 0.1
    field = Dense.of(grid, grid.points()[..., ::-1] * [3, 0])
    np.testing.assert_allclose(unfolded(field, matrix).field, field.field, atol=1e-5)
