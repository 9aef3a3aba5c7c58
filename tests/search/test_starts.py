"""Every preset finds its own start, and nothing undoes a good one."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from posed_scenes import body, motion, placed, voxels_off
from support import FOR_PAIRS

from itk_regopt import RegistrationWarning, register
from itk_regopt.images.geometry import Image, apply_affine
from itk_regopt.transforms.fitting import fitted_to_points
from itk_regopt.transforms.linear import Linear

pytestmark = pytest.mark.filterwarnings("error::itk_regopt.RegistrationWarning")
ANGLES = st.tuples(*[st.floats(-180, 180)] * 3)
FLAT = body(2)


@pytest.mark.parametrize("preset", FOR_PAIRS)
def test_every_preset_from_far_away(preset):
    true = motion(FLAT.grid, (0, 0, 130 * (preset != "ascg-translation")), [900, -400])
    assert voxels_off(register(FLAT, placed(FLAT, true), preset), true, FLAT.grid) < 0.3


@settings(max_examples=6)
@given(ANGLES, st.floats(0.7, 1.4), st.sampled_from([2, 3]))
def test_any_turn_and_scale(degrees, scale, dim):
    image = body(dim)
    true = motion(image.grid, degrees, 300, scale)
    assert voxels_off(register(image, placed(image, true), "ascg-affine"), true, image.grid) < 0.3


@pytest.mark.parametrize("transform", ["EulerTransform", "SimilarityTransform", "AffineTransform"])
@pytest.mark.parametrize("degrees", [(0, 0, 180), (90, 0, 0), (50, -70, 110)])
def test_each_kind_holds_a_half_turn_and_a_gimbal_lock(transform, degrees):
    image = body(3)
    true, other = motion(image.grid, degrees, 20), Image(np.abs(image.array - 380), image.grid)
    result = register(image, placed(other, true), "mi-ml-rigid", overrides={"Transform": transform})
    assert voxels_off(result, true, image.grid) < 0.3


@pytest.mark.parametrize("swapped", [False, True])
@pytest.mark.parametrize(
    ("low", "high"),
    [((0, 0, 17), (56, 48, 23)), ((10, 8, 8), (34, 32, 28)), ((0, 0, 0), (28, 48, 40))],
)
def test_a_slab_a_small_view_and_a_half(low, high, swapped):
    whole = body(3)
    part = Image(
        whole.array[tuple(map(slice, low[::-1], high[::-1]))], whole.grid.window(low, high)
    )
    true = motion(whole.grid, (5, -8, 160), 150)
    images = [part, placed(whole, true)][:: -1 if swapped else 1]
    result = register(*images, "mi-ml-rigid")
    assert voxels_off(result.inverse() if swapped else result, true, part.grid) < 0.3


def test_a_single_slice_is_turned_within_its_plane():
    image = Image(FLAT.array[None], FLAT.grid.stacked(1, 7.0, 3.0))
    true = motion(image.grid, (0, 0, -100), [40, 10, 0])
    points = image.grid.points().reshape(-1, 3)
    found = register(image, placed(image, true), "mi-ml-rigid").map_points(points)
    misses = np.abs(found - apply_affine(true, points)).max(axis=0) / image.grid.spacing
    assert misses[:2].max() < 0.05 and misses[2] < 0.5  # nothing tells a depth within the slice


def test_a_symmetric_organ_is_not_flipped_for_a_small_gain():
    twofold = FLAT.array + FLAT.array[::-1, ::-1]
    fixed, moving = (
        Image(twofold + 0.2 * a, FLAT.grid) for a in (FLAT.array, FLAT.array[::-1, ::-1])
    )
    assert voxels_off(register(fixed, moving, "mi-ml-rigid"), np.eye(3), FLAT.grid) < 0.3


def test_headers_that_fit_stay_exactly():
    result = register(FLAT, FLAT)
    np.testing.assert_array_equal(result._links[0].source.matrix, np.eye(3))
    assert "kept its start" in result.notes[0] and {now.stage for now in result.history} == {1}


@pytest.mark.parametrize("combined", ["Compose", "Add"])
def test_the_search_corrects_an_initial_transform(combined):
    true, wrong = motion(FLAT.grid, (0, 0, 150), 30), motion(FLAT.grid, (0, 0, 40), -20)
    first = register(FLAT, placed(FLAT, wrong), "ascg-affine")
    result = register(
        FLAT,
        placed(FLAT, true),
        "ascg-affine",
        initial_transform=first,
        overrides={"HowToCombineTransforms": combined},
    )
    assert voxels_off(result, true, FLAT.grid) < 0.1


def test_the_range_of_turns_is_kept():
    moving = placed(FLAT, motion(FLAT.grid, (0, 0, 130)))
    with pytest.warns(RegistrationWarning) as said:
        result = register(FLAT, moving, "mi-ml-rigid", overrides={"RotationSearchRange": 20})
    assert "Another place fits better" in str(said[0].message) and result._map.matrix[0, 0] > 0.6


@pytest.mark.parametrize(("count", "preset"), [(2, "mi-ml-rigid"), (5, "ascg-bspline")])
def test_landmarks_choose_between_equal_places(count, preset):
    image, true = (
        Image(FLAT.array + FLAT.array[::-1, ::-1], FLAT.grid),
        motion(FLAT.grid, (0, 0, 180)),
    )
    points = FLAT.grid.physical([[20, 30], [95, 70], [60, 15], [40, 90], [100, 40]][:count])
    clicks = apply_affine(true, points) + np.random.default_rng(0).normal(0, 1.5, points.shape)
    with pytest.warns(RegistrationWarning, match="fits as well"):
        result = register(image, image, preset, fixed_points=points, moving_points=clicks)
    assert voxels_off(result, true, FLAT.grid) < 0.3


@pytest.mark.parametrize("count", [1, 2, 3, 9])
def test_points_are_fitted_exactly_and_turn_no_more_than_they_must(count):
    true, points = (
        motion(body(3).grid, (20, 30, 40), 5),
        np.random.default_rng(0).normal(size=(count, 3)),
    )
    found = fitted_to_points(points, apply_affine(true, points), "rigid")
    np.testing.assert_allclose(apply_affine(found, points), apply_affine(true, points), atol=1e-4)
    assert np.trace(found) > np.trace(true) - 1e-4 and np.linalg.det(found) == pytest.approx(1)


@given(
    ANGLES,
    st.sampled_from(["rigid", "similarity", "affine"]),
    st.sampled_from([2, 3]),
    st.booleans(),
)
def test_a_matrix_becomes_any_kind_that_can_hold_it(degrees, kind, dim, zyx):
    grid = body(dim).grid
    true = motion(grid, np.round(np.divide(degrees, 45)) * 45, 7, 1 if kind == "rigid" else 1.3)
    found = Linear.start(kind, grid.origin, zyx=zyx).nearest(true, grid.center)
    np.testing.assert_allclose(found.matrix, true, atol=1e-4)


def astray(fixed, moving):
    return float(moving.mean()), np.full(len(moving), 1 / len(moving))


@pytest.mark.parametrize("preset", ["ascg-affine", "ascg-bspline", "lung-ct"])
def test_a_level_that_walks_away_is_undone(preset):
    with pytest.warns(RegistrationWarning, match="undone"):
        result = register(FLAT, FLAT, preset, metric=astray)
    assert voxels_off(result, np.eye(3), FLAT.grid) < 0.5


def test_levels_may_be_left_alone():
    with pytest.warns(RegistrationWarning):
        free = register(
            FLAT, FLAT, "ascg-affine", metric=astray, overrides={"ConfirmCoarseLevels": False}
        )
    assert voxels_off(free, np.eye(3), FLAT.grid) > 1


def test_a_tiny_mask_starts_from_the_whole_image():
    mask, true = np.zeros(FLAT.array.shape, "u1"), motion(FLAT.grid, shift=[6, -4])
    mask[50:55, 40:45] = 1
    with pytest.warns(RegistrationWarning, match="too little"):
        result = register(FLAT, placed(FLAT, true), fixed_mask=Image(mask, FLAT.grid))
    assert voxels_off(result, true, FLAT.grid.window((40, 50), (45, 55))) < 0.5


def spoiled(trouble):
    array, (y, x) = FLAT.array.copy(), np.indices(FLAT.array.shape)
    if trouble == "hot":
        array.flat[np.random.default_rng(1).integers(array.size, size=12)] = 65535
    if trouble == "object":
        array[np.hypot(x - 14, (y - 52) / 2) < 10] = 4000
    if trouble == "aperture":
        array[np.hypot(x - 60, y - 52) > 38] = -300
    return Image(array, FLAT.grid)


@pytest.mark.parametrize("swapped", [False, True])
@pytest.mark.parametrize("preset", ["ascg-affine", "ascg-bspline", "multimodal", "lung-ct"])
@pytest.mark.parametrize("trouble", ["hot", "object", "aperture"])
def test_what_only_one_image_shows_bends_nothing(trouble, preset, swapped):
    true, (fixed, moving) = (
        motion(FLAT.grid, (0, 0, 8), 11),
        [FLAT, spoiled(trouble)][:: 1 - 2 * swapped],
    )
    result = register(fixed, placed(moving, true), preset)
    assert voxels_off(result, true, FLAT.grid) < 0.25
    assert any("is left out" in note for note in result.notes) == (trouble != "hot")


def test_what_both_images_show_stays():
    image = spoiled("object")
    result = register(image, placed(image, motion(FLAT.grid, shift=9)))
    assert not any("is left out" in note for note in result.notes)


def test_beads_are_not_taken_for_hot_pixels():
    warnings.filterwarnings("ignore", "The map is distorted")  # between the beads is only noise
    rng, pixels = np.random.default_rng(0), np.moveaxis(np.indices((400, 400))[::-1], 0, -1)
    centres, shift = rng.uniform(60, 340, (8, 2)), np.array([2.3, -1.4])
    fixed, moving = (
        sum(100 * np.exp(-((pixels - one) ** 2).sum(-1) / 3.4) for one in centres + by)
        + rng.normal(size=(400, 400))
        for by in (0, shift)
    )
    misses = register(fixed, moving).map_points(centres) - centres - shift
    assert np.linalg.norm(misses, axis=1).mean() < 0.1
