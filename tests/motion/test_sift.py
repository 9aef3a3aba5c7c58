import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.transform import Rotation

from itk_regopt.images.geometry import Grid, Image
from itk_regopt.motion.sift import find_keypoints

OBLIQUE = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix()
GRIDS = [Grid.of((64, 48), (1, 1.5), 7), Grid.of((44, 44, 24), (1, 1, 2), -30, OBLIQUE)]


def blob(grid, centre, widths):
    return Image(np.exp(-(((grid.points() - centre) / widths) ** 2).sum(axis=-1) / 2), grid)


def texture(shape):
    return ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 1.5)


@example(GRIDS[0], 0, 2.5, -1)
@example(GRIDS[1], 0, 3, -1)  # midway between voxels
@given(st.sampled_from(GRIDS), st.floats(-2, 2), st.floats(2.2, 4.5), st.sampled_from([-1, 1]))
def test_a_blob_is_found_at_its_place_and_scale(grid, shift, width, sign):
    centre = grid.center + shift
    keys = find_keypoints(Image(sign * blob(grid, centre, width).array, grid))
    assert np.linalg.norm(keys.points[0] - centre) < 0.2
    # The scale-normalised Laplacian of a Gaussian blob peaks at width * sqrt(2 / dim).
    # Levels lie 26% apart; a small blob between coarse voxels reads up to 16% too wide.
    assert keys.scales[0] == pytest.approx(width * (2 / grid.dim) ** 0.5, rel=0.2)


def test_ridges_faint_blobs_and_flat_images_give_nothing():
    grid = GRIDS[0]
    assert len(find_keypoints(blob(grid, grid.center + 0.2, (2, 30))).points) == 0
    assert find_keypoints(Image(np.ones(grid.shape), grid)).descriptors.shape == (0, 128)
    step = grid.points()[..., 0] > 65
    spot = blob(grid, grid.center - 10.2, 3).array
    assert len(find_keypoints(Image(step + 0.005 * spot, grid)).points) == 0
    assert len(find_keypoints(Image(step + 0.2 * spot, grid)).points) > 0


@pytest.mark.parametrize("grid", GRIDS)
def test_neither_storage_order_nor_intensity_scale_matters(grid):
    array = texture(grid.shape)
    keys = find_keypoints(Image(array, grid), limit=20)
    turned = Grid.of(grid.shape, grid.spacing[::-1], grid.origin, grid.direction[:, ::-1])
    others = find_keypoints(Image(1e-6 * array.T + 5, turned), limit=20)
    assert np.linalg.norm(keys.descriptors, axis=1) == pytest.approx(np.ones(20), abs=1e-5)
    assert others.points == pytest.approx(keys.points, abs=1e-2)
    assert others.descriptors == pytest.approx(keys.descriptors, abs=1e-2)


def test_a_mask_on_another_grid_confines_the_keypoints():
    grid = GRIDS[0]
    image, mask = Image(texture(grid.shape), grid), Image(np.ones((3, 3)), Grid.of((3, 3), 10, 20))
    everywhere = find_keypoints(image).points
    inside = everywhere[mask.grid.contains(everywhere)]
    assert 0 < len(inside) < len(everywhere)
    assert np.array_equal(find_keypoints(image, mask=mask).points, inside)
