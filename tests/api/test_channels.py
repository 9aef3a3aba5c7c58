"""Several images for a side, and images with channels."""

import itk
import numpy as np
import pytest
import SimpleITK as sitk
from known_motion import command
from scipy import ndimage
from support import FOR_PAIRS, assert_gradient, mean_distance

import itk_regopt
from itk_regopt import InputError, RegistrationResult, RegistrationWarning, register
from itk_regopt.api.arguments import load_channels
from itk_regopt.optimizers import METHODS
from itk_regopt.pair.forward_cost import level_cost
from itk_regopt.settings.parameter_file import write_parameter_file
from itk_regopt.settings.planning import plan
from itk_regopt.transforms.linear import Linear

SHIFT = np.array([3.0, -2.0])
POINTS = np.random.default_rng(0).uniform(25, 55, (20, 2))


def stripes(shift=(0, 0)):
    """Two channels, of which each shows the shift along one axis only."""
    rng = np.random.default_rng(1)
    lines = [ndimage.gaussian_filter1d(rng.normal(size=200), 4) for _ in range(2)]
    x, y = (ndimage.shift(line, by)[60:140] for line, by in zip(lines, shift, strict=True))
    return [np.full((80, 80), 128 + 150 * one, "f4") for one in (x, y[:, None])]


FIXED, MOVING = stripes(), stripes(SHIFT)
FIELDS = "ascg-bspline", "multimodal", "sliding", "lung-ct", "mi-bspline", "nesterov-elastic"
TWO = {
    "Registration": "MultiMetricMultiResolutionRegistration",
    "Transform": "TranslationTransform",
    "Metric": ["AdvancedMeanSquares", "AdvancedNormalizedCorrelation"],
    "Metric0Weight": 1e-3,
    "Optimizer": "AdaptiveStochasticGradientDescent",
    "NumberOfResolutions": 1,
    "NewSamplesEveryIteration": True,
    "ImageSampler": ["RandomCoordinate"] * 2,
    "Interpolator": ["LinearInterpolator"] * 2,
    "FixedImagePyramid": ["FixedSmoothingImagePyramid"] * 2,
    "MovingImagePyramid": ["MovingSmoothingImagePyramid"] * 2,
}


def error(result):
    return mean_distance(result.map_points(POINTS), POINTS + SHIFT)


def vector(channels, kind="f4"):
    return sitk.GetImageFromArray(np.stack(channels, -1).astype(kind), isVector=True)


@pytest.mark.parametrize("preset", FOR_PAIRS)
def test_every_preset_uses_every_channel(preset):
    assert error(register(vector(FIXED), vector(MOVING), preset)) < 0.25


@pytest.mark.parametrize("optimizer", METHODS)
def test_every_optimizer_with_a_metric_for_each_image(optimizer):
    assert error(register(FIXED, MOVING, TWO, optimizer=optimizer)) < 0.1


def test_a_metric_sees_its_own_images_alone():
    moved = register(FIXED, MOVING, TWO | {"Metric0Use": False}).map_points(POINTS) - POINTS
    np.testing.assert_allclose(moved.mean(axis=0), [0, SHIFT[1]], atol=0.05)


@pytest.mark.parametrize("preset", FIELDS)
@pytest.mark.parametrize("side", ["fixed_mask", "moving_mask"])
def test_each_channel_counts_in_its_own_mask(preset, side):
    """Each shows the motion in its own half, and one that is 4 pixels off in the other."""
    rng, (y, x) = np.random.default_rng(0), np.indices((80, 120))
    scene = ndimage.gaussian_filter(rng.normal(size=x.shape), 2.5).astype("f4")
    wave = 1.5 * np.sin(x / 15)
    true, false = (
        ndimage.map_coordinates(scene, [y + wave + by, x], mode="reflect") for by in (0, 4)
    )
    fixed = [np.where(x < 66, true, false), np.where(x > 54, true, false)]
    result = register(fixed, [scene] * 2, preset, **{side: [x < 60, x >= 60]})
    for half in (slice(15, 45, 5), slice(75, 105, 5)):
        points = np.stack([x, y], -1)[20:60:5, half].reshape(-1, 2).astype(float)
        expected = points + np.c_[0 * points[:, 0], 1.5 * np.sin(points[:, 0] / 15)]
        assert mean_distance(result.map_points(points), expected) < 0.3


@pytest.mark.parametrize("preset", ["mi-ml-rigid", "ascg-bspline", "nesterov-elastic"])
@pytest.mark.parametrize("order", [1, -1])
def test_channels_on_different_grids(preset, order):
    def scans(first, second):
        coarse = sitk.BinShrink(sitk.GetImageFromArray(second), [2, 2])
        return [sitk.GetImageFromArray(first), coarse][::order]

    assert error(register(scans(*FIXED), scans(*MOVING), preset)) < 0.25


def test_the_summed_gradient():
    pair = load_channels((FIXED, MOVING), (None, None), (None, None))
    stage = plan("ascg-affine", {"BSplineInterpolationOrder": 3}, 2)[0].stage
    start = Linear.start("affine", pair.fixed.grid.center, scale=0.8)
    cost = level_cost(pair, stage, stage.levels[-1], start, None, np.random.default_rng(0))
    assert_gradient(cost, start.parameters)


@pytest.mark.parametrize(
    "optimizer", ["AdaptiveStochasticGradientDescent", "PreconditionedStochasticGradientDescent"]
)
def test_the_flags_and_the_object_on_the_engine_and_in_stock(optimizer, tmp_path):
    write_parameter_file(TWO | {"Optimizer": optimizer}, tmp_path / "map.txt")
    method, flags = itk_regopt.ElastixRegistrationMethod.New(), []
    for side, images in (("Fixed", FIXED), ("Moving", MOVING)):
        for number, array in enumerate(images):
            getattr(method, f"Add{side}Image")(itk.image_from_array(array))
            sitk.WriteImage(sitk.GetImageFromArray(array), path := tmp_path / f"{side}{number}.mha")
            flags += f"-{side[0].lower()}{number}", path
    method.SetParameterObject(tmp_path / "map.txt")
    found = method.GetTransformParameterObject().GetParameter(0, "TransformParameters")
    np.testing.assert_allclose(np.array(found, float), SHIFT, atol=0.1)
    assert command(*flags, "-p", tmp_path / "map.txt", "-out", tmp_path / "out") == 0
    assert error(RegistrationResult.load(tmp_path / "out")) < 0.1


def test_colour_with_an_empty_channel_is_registered_and_kept(tmp_path):
    fixed, moving = (vector([*one, 0 * one[0]], "u1") for one in (FIXED, MOVING))
    with pytest.warns(RegistrationWarning, match="1 of the channels"):
        result = register(fixed, moving, "ascg-translation")
    aligned = result.resample(moving)
    assert itk.template(aligned)[1][0] == itk.RGBPixel[itk.UC]
    difference = np.asarray(aligned).astype(int) - sitk.GetArrayFromImage(fixed)
    assert np.abs(difference[8:-8, 8:-8]).max() <= 2
    many = np.stack(MOVING * 3, -1)
    np.testing.assert_array_equal(
        itk.array_from_image(result.resample(many))[..., 5], result.resample(MOVING[1])
    )


@pytest.mark.parametrize(
    ("fixed", "moving", "keys", "message"),
    [
        (FIXED, MOVING * 2, {}, "2 fixed and 4 moving"),
        (FIXED, MOVING, {"Metric": ["AdvancedMeanSquares"] * 3}, "Entry 2 of Metric has no images"),
    ],
)
def test_counts_that_do_not_fit_are_refused(fixed, moving, keys, message):
    with pytest.raises(InputError, match=message):
        register(fixed, moving, TWO | keys)


@pytest.mark.parametrize("place", [0, 2])
@pytest.mark.parametrize("each", [False, True], ids=["one metric", "a metric for each"])
def test_an_empty_channel_is_left_out(place, each):
    y, x = np.indices((64, 64))
    sides = [[(np.hypot(x - 24 - d, y - at) < 8) * 1.0 for at in (20, 44)] for d in (0, 3)]
    sides[0].insert(place, 0.0 * x)
    sides[1].insert(place, 0.0 * x + (x > 50) * (place == 2))
    keys = {"Metric": ["AdvancedMeanSquares"] * 3} if each else {}
    with pytest.warns(itk_regopt.RegistrationWarning, match=rf"channels \[{place}\] are constant"):
        result = itk_regopt.register(*sides, "ascg-translation", overrides=keys)
    assert result.map_points([[24, 20]])[0] == pytest.approx([27, 20], abs=0.1)


def test_the_channels_of_one_image_take_a_mask_each():
    scene = itk_regopt.breathing_phantom((48, 48), 4).series.frames
    lists = [[frame, np.roll(frame, 9, 0) ** 2] for frame in (scene[0], scene[2])]
    vectors = [np.stack(one, -1) for one in lists]
    masks, points = list(np.indices((48, 48)) > 12), [[20.0, 20], [30, 8]]
    with pytest.warns(itk_regopt.RegistrationWarning, match="taken as channels"):
        found = itk_regopt.register(*vectors, fixed_mask=masks).map_points(points)
    assert np.array_equal(found, itk_regopt.register(*lists, fixed_mask=masks).map_points(points))
