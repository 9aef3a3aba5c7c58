"""The filters' kernels against dense matrices, and lookups against SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from support import oblique_grid, points_in, texture

from itk_regopt.images import filters
from itk_regopt.images.filters import AxisFilter, apply_filters
from itk_regopt.images.resampling import values_at


@given(st.lists(st.integers(1, 70), min_size=3, max_size=3), st.integers(0, 2), st.integers(1, 23))
def test_any_shape_along_any_axis(shape, axis, count):
    rng = np.random.default_rng(count)
    array, matrix = rng.normal(size=shape), rng.normal(size=(count, shape[axis]))
    right = np.moveaxis(np.tensordot(matrix, array, (1, axis)), 0, axis)
    np.testing.assert_allclose(AxisFilter.of(matrix).apply(array, axis), right, atol=1e-4)


@pytest.mark.parametrize("kind", ["i2", "u2", "u1", "?", ">i2", "i4"])
def test_large_images_of_integers(monkeypatch, kind):
    monkeypatch.setattr(filters, "_LARGE", 100)
    array = np.random.default_rng(0).integers(-(2**15), 2**15, (9, 21, 37)).astype(kind)
    found = apply_filters(array, [filters.gaussian(n, 1.0) for n in array.shape])
    right = ndimage.gaussian_filter(array.astype(float), 1, mode="mirror", truncate=3)
    np.testing.assert_allclose(found, right, atol=1e-5 * np.abs(right).max())


@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize("dim", [2, 3])
def test_values_at_points(dim, order):
    image = texture(grid := oblique_grid(dim))
    points = points_in(grid.padded(2))
    right = ndimage.map_coordinates(
        image.array, grid.index(points).T[::-1], order=order, mode="nearest"
    )
    right[~grid.contains(points)] = np.nan
    np.testing.assert_allclose(values_at(image, points, order), right, atol=1e-4)
