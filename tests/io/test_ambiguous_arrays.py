"""Channels and bare arrays are read rightly, or the doubt is named."""

import numpy as np
import pytest
import SimpleITK as sitk
from PIL import Image as Picture
from support import oblique_grid, texture

import itk_regopt
from itk_regopt import InputError, RegistrationWarning
from itk_regopt.images.geometry import Grid
from itk_regopt.io.images import as_image, image_on

SCENE = (texture(Grid.of((64, 64))).array / 4 + 128).clip(0, 255).astype(np.uint8)


def shift_found(fixed, moving):
    result = itk_regopt.register(fixed, moving, "ascg-translation")
    return result.map_points([[32, 32]])[0] - 32


@pytest.mark.parametrize("count", [2, 4])
def test_the_last_channel_counts(count):
    stripes = [np.tile(SCENE[:, 9 * k, None], 64) for k in range(count - 1)]  # alike at any shift
    fixed, moving = (
        sitk.GetImageFromArray(np.dstack([*stripes, np.roll(SCENE, shift, 1)]), isVector=True)
        for shift in (0, 3)
    )
    np.testing.assert_allclose(shift_found(fixed, moving), [3, 0], atol=0.3)
    with (
        pytest.raises(InputError, match="2 values")
        if count == 2
        else pytest.warns(RegistrationWarning, match="fourth")
    ):
        as_image(fixed)


def test_a_png_says_that_its_second_channel_is_opacity(tmp_path):
    Picture.fromarray(np.dstack([SCENE, SCENE.T])).save(tmp_path / "a.png")
    np.testing.assert_array_equal(as_image(tmp_path / "a.png").array, SCENE)


def test_a_colour_array_is_no_thin_volume():
    fixed = np.dstack([SCENE, SCENE.T, 255 - SCENE])
    with pytest.warns(RegistrationWarning, match="last axis is taken as channels"):
        np.testing.assert_allclose(shift_found(fixed, np.roll(fixed, 3, 1)), [3, 0], atol=0.1)


def test_an_array_of_another_size_has_no_place():
    grid = oblique_grid(2)
    assert image_on(np.ones(grid.shape), grid, "mask").grid.matches(grid)
    with pytest.raises(InputError, match="Transpose"):
        image_on(np.ones(grid.size), grid, "mask")
    with pytest.raises(InputError, match="place is unknown"):
        image_on(np.ones((9, 9)), grid, "mask")
    with pytest.warns(RegistrationWarning, match="first voxels"):
        image_on(np.ones((9, 9)), Grid.of((20, 20)), "mask")


def test_an_array_beside_an_image_with_a_geometry():
    image = sitk.GetImageFromArray(SCENE)
    image.SetSpacing([1.02, 1])
    with pytest.warns(RegistrationWarning, match="moving image is an array"):
        shift_found(image, SCENE)


def test_a_channel_of_noise_is_left_out():
    noise = np.random.default_rng(0).poisson(3, (2, 64, 64)).astype(np.uint8)
    fixed, moving = (
        sitk.GetImageFromArray(np.dstack([noise[k], np.roll(SCENE, 3 * k, 1)]), isVector=True)
        for k in (0, 1)
    )
    with pytest.warns(RegistrationWarning, match="constant or noise"):
        np.testing.assert_allclose(shift_found(fixed, moving), [3, 0], atol=0.15)
