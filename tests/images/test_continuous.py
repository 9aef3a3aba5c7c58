import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from support import oblique_grid, points_in, texture

from itk_regopt.images.cloud import Cloud
from itk_regopt.images.continuous import ImageModel
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.images.resampling import resample


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("degree", [0, 1, 2, 3])
def test_values_are_scipys(dim, degree):
    image = texture(oblique_grid(dim), sigma=0.7)
    points = points_in(image.grid, 333)
    values = (
        ImageModel([image.array], image.grid, degree).sample(Cloud.of(points, image.grid)).values
    )
    indices = image.grid.index(points).T[::-1]
    expected = ndimage.map_coordinates(image.array, indices, order=degree, mode="mirror")
    np.testing.assert_allclose(values[0], expected, atol=5e-3)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_gradients_are_physical_differences(dim, degree):
    image = texture(oblique_grid(dim))
    grid, model = image.grid, ImageModel([image.array], image.grid, degree)
    points = grid.physical(np.floor(grid.index(points_in(grid))) + 0.3)
    gradients = model.sample(Cloud.of(points, grid), gradients=True).gradients[0]
    for axis, step in enumerate(0.02 * np.eye(dim)):
        ahead, behind = (model.sample(Cloud.of(points + s, grid)).values[0] for s in (step, -step))
        np.testing.assert_allclose(gradients[:, axis], (ahead - behind) / 0.04, atol=0.03)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_points_outside_or_not_finite_get_no_weight(degree):
    image = texture(Grid.of((9, 8, 7)))
    x = [-0.49, 8.49, -0.51, 8.51, 1e30, -1e30, np.nan, np.inf]
    with np.errstate(invalid="ignore"):
        cloud = Cloud.of(np.array([[value, 3, 3] for value in x]), image.grid)
    samples = ImageModel([image.array], image.grid, degree).sample(cloud, gradients=True)
    assert samples.weights[0].tolist() == [1, 1, 0, 0, 0, 0, 0, 0]
    assert np.isfinite(samples.values).all() and np.isfinite(samples.gradients).all()


@given(st.lists(st.integers(1, 20), min_size=2, max_size=3), st.integers(0, 3))
def test_every_model_interpolates_its_voxels(size, degree):
    grid = Grid.of(size, 0.7, -3.0)
    array = np.random.default_rng(sum(size)).normal(size=grid.shape)
    np.testing.assert_allclose(
        resample(Image(array, grid), grid, degree=degree).array, array, atol=1e-4
    )


def test_nearest_resampling_keeps_labels_beyond_single_precision():
    grid = Grid.of((5, 4))
    labels = np.arange(20).reshape(4, 5) + 2**40
    moved = resample(Image(labels, grid), Grid.of((5, 4), 1.0, (1.2, 0)), degree=0, fill=7).array
    np.testing.assert_array_equal(moved, np.c_[labels[:, 1:], [7] * 4])


def test_a_nan_voxel_stays_local():
    image = texture(Grid.of((20, 20)))
    image.array[10, 10] = np.nan
    result = resample(image, Grid.of((20, 20), 1.0, 0.3), degree=3).array
    assert np.isnan(result).sum() == 4
