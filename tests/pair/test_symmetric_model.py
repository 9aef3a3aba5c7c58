"""The symmetric model through the interfaces, on a phantom whose motion is known."""

import itk
import numpy as np
import pytest
from scipy import ndimage
from support import itk_map, mean_distance
from transformix import transformix_points

from itk_regopt import InputError, breathing_phantom, register
from itk_regopt.cli import main
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.images.resampling import resample
from itk_regopt.io.images import write_image

PHANTOM = breathing_phantom((96, 96), frames=2)
FIXED, MOVING = PHANTOM.series[0], PHANTOM.series[1]
START, GOAL = PHANTOM.landmarks
VOXEL = FIXED.grid.mean_spacing
OTHER_GRID = resample(MOVING, MOVING.grid.resized([130, 110]), degree=3)
SYMMETRIC = ["ascg-bspline", "sliding", "multimodal"]


@pytest.mark.parametrize("preset", SYMMETRIC)
@pytest.mark.parametrize("moving", [MOVING, OTHER_GRID], ids=["one grid", "two grids"])
def test_swapping_the_images_gives_the_inverse(preset, moving):
    there, back = register(FIXED, moving, preset), register(moving, FIXED, preset)
    moved, inverse = there.map_points(START), there.inverse()
    assert mean_distance(moved, GOAL) < 0.4 * VOXEL
    assert mean_distance(back.map_points(moved), START) < 0.15 * VOXEL
    assert mean_distance(itk_map(inverse.transform, moved), START) < 0.05 * VOXEL
    assert inverse.residual.mean < 0.05 * VOXEL
    np.testing.assert_array_equal(inverse.inverse().map_points(START), moved)


@pytest.mark.parametrize("combination", ["Compose", "Add"])
@pytest.mark.parametrize("start", ["ascg-affine", "nesterov-bspline"])
def test_it_follows_any_earlier_stage(start, combination):
    first = register(FIXED, MOVING, start, overrides={"MaximumNumberOfIterations": 5})
    keys = {"InitialStage": "", "HowToCombineTransforms": combination}
    result = register(FIXED, MOVING, initial_transform=first, overrides=keys)
    assert mean_distance(result.map_points(START), GOAL) < 0.3 * VOXEL
    assert result.inverse().residual.mean < 0.1 * VOXEL


def test_transformix_reads_the_whole_map_from_the_second_file(tmp_path):
    grid = OTHER_GRID.grid
    moving = Image(OTHER_GRID.array, Grid.of(grid.size, grid.spacing, grid.origin + 40))
    for name, image in (("fixed", FIXED), ("moving", moving)):
        write_image(image, tmp_path / f"{name}.mha")
    words = f"-f {tmp_path}/fixed.mha -m {tmp_path}/moving.mha -out {tmp_path}/out"
    assert main(words.split()) == 0
    assert not (tmp_path / "out/TransformParameters.2.txt").exists()
    moved = transformix_points(tmp_path / "out/TransformParameters.1.txt", START)
    assert mean_distance(moved, GOAL + 40) < 0.3 * VOXEL


@pytest.mark.parametrize("optimizer", ["ascg", "asgd", "Nesterov", "lbfgs", "MarquardtLevenberg"])
def test_multimodal_follows_a_contrast_that_folds_the_grey_scale(optimizer):
    other = Image(np.cos(MOVING.array / MOVING.array.std()), MOVING.grid)
    result = register(FIXED, other, "multimodal", optimizer=optimizer)
    assert mean_distance(result.map_points(START), GOAL) < 0.3 * mean_distance(START, GOAL)


def test_refinements_follow_what_the_grid_is_too_coarse_for():
    rng, grid = np.random.default_rng(0), Grid.of((160, 160))
    points = grid.points()

    pattern = np.tanh(20 * ndimage.gaussian_filter(rng.normal(size=grid.shape), 2.0))
    waves = 2.0 * np.sin(points[..., ::-1] / 3)
    fixed = ndimage.map_coordinates(
        pattern, (points + waves).T[::-1].swapaxes(1, 2), mode="nearest"
    )
    errors = []
    for count in (0, 3):
        keys = {"MaximumNumberOfRefinements": count, "FinalGridSpacingInMeanVoxels": 12}
        result = register(fixed, pattern, overrides=keys)
        field = itk.array_from_image(result.displacement_field())
        errors.append(mean_distance(field[8:-8, 8:-8], waves[8:-8, 8:-8]))
        assert itk.array_from_image(result.jacobian_determinant()).min() > 0
    assert errors[1] < 0.6 * errors[0]


def test_descriptors_without_the_symmetric_model_are_refused():
    with pytest.raises(InputError, match="needs a pair's BSplineTransform with"):
        register(FIXED, MOVING, "multimodal", overrides={"UseSymmetricModel": False})
