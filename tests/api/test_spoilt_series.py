"""A mask for each frame, bad frames, and what stands still."""

import warnings

import itk
import numpy as np
import pytest
from scipy import ndimage
from support import FOR_SERIES, mean_distance

import itk_regopt
from itk_regopt import InputError, MotionModel, RegistrationWarning
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.io.images import to_itk, write_image
from itk_regopt.optimizers import METHODS
from itk_regopt.report import write_motion_report

pytestmark = pytest.mark.filterwarnings("ignore::itk_regopt.RegistrationWarning")
Y, X = np.indices((80, 80))
POINTS = np.random.default_rng(0).uniform(28, 52, (30, 2))


def scene(seed=0, size=120):
    return 1000 * ndimage.gaussian_filter(np.random.default_rng(seed).random((size, size)), 2)


def drifting(shifts, contrast=1.0):
    noise = np.random.default_rng(1).normal(0, contrast, (len(shifts), 80, 80))
    pale = 500 + contrast * (scene() - 500)
    return [ndimage.shift(pale, s[::-1])[20:100, 20:100] for s in shifts] + noise


def errors(model, shifts, points=POINTS, first=0):
    found = (
        model.map_points(points, first, t) - points + shifts[first] for t in range(len(shifts))
    )
    return np.array([mean_distance(one, s) for one, s in zip(found, shifts, strict=True)])


def crossing_disc(step=(4, 1), count=6):
    shifts = np.arange(count)[:, None] * step
    masks = [np.hypot(X - 26 - x, Y - 36 - y) < 15 for x, y in shifts]
    each = zip(masks, shifts, strict=True)
    frames = [np.where(m, np.roll(scene(1, 80), s[::-1], (0, 1)), scene(2, 80)) for m, s in each]
    return (
        frames,
        masks,
        shifts,
        np.argwhere(ndimage.binary_erosion(masks[0], iterations=4))[:, ::-1],
    )


@pytest.mark.parametrize("preset", [*FOR_SERIES, ["rigid-series", "ascg-4d"]], ids=str)
def test_a_mask_for_each_frame_follows_a_disc_over_a_still_scene(preset):
    frames, masks, shifts, points = crossing_disc()
    model = itk_regopt.register_sequence(frames, preset, mask=masks)
    assert errors(model, shifts, points).max() < 0.3
    assert model.quality.correlation > 0.95


@pytest.mark.parametrize("optimizer", [name for name, one in METHODS.items() if not one.by_axis])
def test_with_every_optimizer(optimizer):
    frames, masks, shifts, points = crossing_disc(count=3)
    model = itk_regopt.register_sequence(frames, "rigid-series", mask=masks, optimizer=optimizer)
    assert errors(model, shifts, points).max() < 0.3


def test_masks_hide_a_thing_that_crosses_the_scene():
    shifts = np.arange(6)[:, None] * [0.4, -0.3]
    hidden = [np.hypot(X - 15 - 9 * t, Y - 40) < 9 for t in range(6)]
    frames = [np.where(h, 3000, f) for h, f in zip(hidden, drifting(shifts), strict=True)]
    found = [itk_regopt.register_sequence(frames, mask=m) for m in (None, [~h for h in hidden])]
    assert errors(found[1], shifts).max() < min(0.15, errors(found[0], shifts).max() / 3)


def test_the_masks_in_every_form(tmp_path):
    frames, masks, _, points = crossing_disc(count=4)
    stack = Image(np.array(masks, "u1"), Grid.of((80, 80, 4)))
    write_image(stack, tmp_path / "masks.nii.gz")
    (tmp_path / "each").mkdir()
    for t, one in enumerate(masks):
        write_image(Image(one.astype("u1"), Grid.of((80, 80))), tmp_path / f"each/{t}.mha")
    first, *others = (
        itk_regopt.register_sequence(frames, "rigid-series", mask=one).map_points(points, 0, 3)
        for one in (masks, stack.array, to_itk(stack), tmp_path / "masks.nii.gz", tmp_path / "each")
    )
    assert all(np.array_equal(first, one) for one in others)
    with pytest.raises(InputError, match="3 masks for 4 frames"):
        itk_regopt.register_sequence(frames, mask=masks[:3])
    with pytest.raises(InputError, match=r"mask of frame 1 .* does not lie in that frame"):
        away = Image(masks[1], Grid.of((80, 80), 1, 900))
        itk_regopt.register_sequence(frames, mask=[masks[0], away, *masks[2:]])


def test_elastixs_moving_mask_is_one_for_each_frame():
    frames, masks, shifts, _ = crossing_disc()
    image = itk.image_from_array(np.array(frames, "f4"))
    moved, _ = itk_regopt.elastix_registration_method(
        image,
        image,
        parameter_object=itk_regopt.parameter_map("rigid-series"),
        moving_mask=itk.image_from_array(np.array(masks, "u1")),
    )
    disc = np.hypot(X - 26 - shifts[:, 0].mean(), Y - 36 - shifts[:, 1].mean()) < 10
    assert itk.array_from_image(moved)[:, disc].std(axis=0).mean() < 3


CIRCLE = 3 * np.c_[np.cos(angles := np.arange(10) * np.pi / 5), np.sin(angles)]
RUINS = {
    "blank": np.zeros((80, 80)),
    "NaN": np.full((80, 80), np.nan),
    "mostly NaN": np.where(X < 10, scene(3, 80), np.nan),
    "noise": np.random.default_rng(5).normal(500, 300, (80, 80)),
    "another scene": scene(3, 80),
}


@pytest.mark.parametrize("ruin", RUINS)
@pytest.mark.parametrize("preset", FOR_SERIES)
@pytest.mark.slow
def test_a_bad_frame_is_named_and_moves_as_its_neighbours(preset, ruin):
    frames = drifting(CIRCLE)
    frames[6], smooth = RUINS[ruin], preset in ("ascg-4d", "cardiac-4d")
    with pytest.warns(RegistrationWarning, match="[Ff]rame 6"):
        model = itk_regopt.register_sequence(list(frames), preset, cyclic=True)
    found = errors(model, CIRCLE)
    assert np.delete(found, 6).max() < 0.25
    if smooth and ruin == "another scene" and not model.left_out_frames:
        return  # a fine B-spline can fit a like texture in part: the frame is then only flagged
    assert model.left_out_frames == (6,) and "Frame 6 " in model.notes[-1]
    assert found[6] < (0.25 if smooth else 0.75)  # the chord of this circle misses it by 0.57
    assert mean_distance(model.map_points(model.map_points(POINTS, 6, 2), 2, 6), POINTS) < 0.05


@pytest.mark.parametrize(
    "preset", ["ascg-4d", "rigid-series", ["rigid-series", "ascg-4d"]], ids=str
)
def test_bad_frames_at_the_ends_and_in_a_row(preset, tmp_path):
    shifts = np.arange(9)[:, None] * [0.5, -0.3]
    frames = drifting(shifts)
    frames[[0, 4, 5]], frames[8] = 7, RUINS["noise"]
    model = itk_regopt.register_sequence(list(frames), preset, times=np.arange(9) * 2.5)
    shifts[[0, 8]] = shifts[[1, 7]]
    assert errors(model, shifts, first=1).max() < 0.15 and model.quality.ok
    model.save(tmp_path / "motion.npz")
    loaded = MotionModel.load(tmp_path / "motion.npz")
    assert loaded.left_out_frames == (0, 4, 5, 8)
    assert np.array_equal(loaded.map_points(POINTS, 4, 2), model.map_points(POINTS, 4, 2))
    for time in ("mean", 4, 0):
        assert itk.array_from_image(loaded.image_at(list(frames), time))[30:50, 30:50].min() > 350
    assert np.nanmedian(itk.array_from_image(model.quality.error_map(6))) < 0.5
    with pytest.raises(InputError, match="from 2 to 7 that was not left out"):
        model.quality.error_map(4)
    assert not write_motion_report(tmp_path / "report.html", loaded, list(frames))


def test_frames_that_the_user_names_or_masks_out():
    frames, masks = list(drifting(CIRCLE)), [X >= 0] * 9 + [X < 0]
    with warnings.catch_warnings():
        warnings.simplefilter("error", RegistrationWarning)
        model = itk_regopt.register_sequence(frames, "rigid-series", leave_out=[2])
    assert model.left_out_frames == (2,) and errors(model, CIRCLE)[2] == pytest.approx(
        0.57, abs=0.05
    )
    with pytest.warns(RegistrationWarning, match="Frame 9 has an empty mask"):
        assert itk_regopt.register_sequence(frames, "rigid-series", mask=masks).left_out_frames == (
            9,
        )
    with pytest.raises(InputError, match="from 0 to 9"):
        itk_regopt.register_sequence(frames, leave_out=[10])
    with pytest.raises(InputError, match="Too few frames are left: frame 0 is blank; 1 was named"):
        itk_regopt.register_sequence([0 * X, *frames[:2]], leave_out=[1])


def test_features_and_elastixs_stacks_pass_over_a_blank_frame():
    frames = drifting(CIRCLE)
    frames[3] = 0
    model = itk_regopt.register_sequence(list(frames), features=POINTS[:5] + CIRCLE[:, None])
    assert errors(model, CIRCLE).max() < 0.25
    image = itk.image_from_array(frames.astype("f4"))
    maps = [itk_regopt.parameter_map(name) for name in ("rigid-series", "ascg-4d")]
    moved, _ = itk_regopt.elastix_registration_method(image, image, parameter_object=maps)
    assert np.delete(itk.array_from_image(moved), 3, 0)[:, 20:60, 20:60].std(axis=0).mean() < 3


RADIUS = np.hypot(X - 39.5, Y - 39.5)
STILL = {
    "aperture": lambda frames: frames * (RADIUS < 36),
    "vignette": lambda frames: frames / (1 + np.exp(RADIUS - 36)),
    "text": lambda frames: np.where((np.abs(Y - 8) < 4) & (scene(4, 80) > 500), 1000, frames),
    "wires": lambda frames: frames * ((X % 40 != 20) & (Y % 40 != 20)),
}


@pytest.mark.parametrize("kind", STILL)
def test_what_stands_still_is_left_out(kind):
    shifts = np.arange(8)[:, None] * [0.7, -0.5]
    frames = list(STILL[kind](drifting(shifts, contrast=0.3)))
    held = itk_regopt.register_sequence(
        frames, "rigid-series", overrides={"DetectStillRegions": False}
    )
    assert errors(held, shifts).max() > 1
    for preset in ("rigid-series", ["rigid-series", "ascg-4d"]):
        with pytest.warns(RegistrationWarning, match="of the view stands still"):
            model = itk_regopt.register_sequence(frames, preset)
        assert errors(model, shifts).max() < 0.35 and model.quality.ok


def test_a_ruined_first_frame_does_not_hide_an_aperture():
    shifts = np.arange(8)[:, None] * [0.7, -0.5]
    frames = [RUINS["noise"], *STILL["aperture"](drifting(shifts, contrast=0.3))[1:]]
    model = itk_regopt.register_sequence(frames, "rigid-series")
    assert model.left_out_frames == (0,) and errors(model, shifts, first=1)[1:].max() < 0.2


@pytest.mark.parametrize("kind", ["no motion", "open view", "a small mover", "breathing"])
def test_nothing_else_is(kind):
    frames = {
        "no motion": list(STILL["aperture"](drifting(np.zeros((6, 2))))),
        "open view": list(drifting(CIRCLE)),
        "a small mover": crossing_disc()[0],
        "breathing": itk_regopt.breathing_phantom((64, 64), 4).series,
    }[kind]
    assert "stands still" not in "".join(itk_regopt.register_sequence(frames, "rigid-series").notes)


def test_real_breathing_and_changing_contrast_are_neither_still_nor_ruined(data):
    import series_cases

    for frames, preset in [
        (data / "popi/popi_4d.nii.gz", "rigid-series"),
        (series_cases.molli(0), "contrast-series"),
    ]:
        assert "left out" not in "".join(itk_regopt.register_sequence(frames, preset).notes)
