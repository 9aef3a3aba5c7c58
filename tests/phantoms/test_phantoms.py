import functools

import numpy as np
import pytest
from hard_phantoms import jumping_phantom, sliding_phantom
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from itk_regopt.errors import InputError
from itk_regopt.phantoms import rendering
from itk_regopt.phantoms.scenes import breathing_phantom

MAKERS = {
    "breathing": lambda **options: breathing_phantom((48, 48, 40), 4, **options),
    "breathing 2D": lambda **options: breathing_phantom((128, 96), 4, **options),
    "sliding": lambda **options: sliding_phantom((64, 64, 32), shading=0, **options),
    "sliding 2D": lambda **options: sliding_phantom((96, 48), shading=0, **options),
    "jumping": lambda **options: jumping_phantom((48, 48, 48), 3, **options),
    "jumping 2D": lambda **options: jumping_phantom((64, 64), **options),
}


@functools.cache
def made(name):
    return MAKERS[name]()


def read(image, points):
    index = image.grid.index(points).T[::-1]
    return ndimage.map_coordinates(image.array.astype(float), index, order=3, mode="nearest")


@pytest.mark.parametrize("name", MAKERS)
def test_the_images_move_as_the_landmarks_do(name):
    series, landmarks = made(name).series, made(name).landmarks
    assert landmarks.shape[::2] == (len(series), series.grid.dim)
    assert landmarks.shape[1] >= 20
    assert series.grid.contains(landmarks).all()
    start = read(series[0], landmarks[0])
    for frame in range(1, len(series)):
        assert series.frames[frame].dtype == np.int16
        moved, still = (read(series[frame], landmarks[k]) for k in (frame, 0))
        unexplained = [1 - np.corrcoef(start, values)[0, 1] for values in (moved, still)]
        assert unexplained[0] < min(0.1, unexplained[1] / 4)


@given(st.sampled_from(list(MAKERS)), *[st.floats(0, 1)] * 3)
def test_maps_compose_and_invert(name, a, b, c):
    phantom = made(name)
    a, b, c = np.array([a, b, c]) * (len(phantom.series) - 1)
    start = np.concatenate([phantom.landmarks[0], phantom.series.grid.corners()])
    middle = phantom.map_points(start, a, b)
    assert phantom.map_points(middle, b, a) == pytest.approx(start, abs=1e-9)
    direct = phantom.map_points(start, a, c)
    assert phantom.map_points(middle, b, c) == pytest.approx(direct, abs=1e-9)


@pytest.mark.parametrize("amplitude", [15, 60])
def test_breathing_is_a_cycle_with_hysteresis(amplitude):
    phantom = breathing_phantom((8, 8, 8), 4, amplitude=amplitude)
    dome = np.array([-62.0, 0, -45])
    inhaling, inhaled, exhaling, back = (phantom.map_points(dome, 0, t) for t in (1, 2, 3, 4))
    assert dome[2] - inhaled[2] == pytest.approx(amplitude, rel=0.1)
    assert np.linalg.norm(inhaling - exhaling) > 0.1 * amplitude
    assert back == pytest.approx(dome)
    points = phantom.series.grid.points()
    there = phantom.map_points(points, 0, 2)
    assert phantom.map_points(there, 2, 0) == pytest.approx(points, abs=1e-9)


def test_the_tumour_is_dense_and_the_landmarks_lie_in_lung():
    phantom = made("breathing")
    first, label = phantom.series[0], phantom.tumour.array > 0
    volume = label.sum() * first.grid.spacing.prod()
    assert volume == pytest.approx(4 / 3 * np.pi * 16 * 15 * 14, rel=0.15)
    assert np.median(first.array[label]) > -150
    assert np.median(read(first, phantom.landmarks[0])) < -600


def test_the_organ_slides_and_the_wall_stands_still():
    phantom = made("sliding")
    across = np.array([[59.99, 0, 10], [60.01, 0, 10]])
    organ, wall = phantom.map_points(across, 0, 1) - across
    assert -30 <= organ[2] < -28
    assert not wall.any()
    gap = np.hypot(*phantom.landmarks[0, :, :2].T) - 60
    assert min(((gap > 0) & (gap < 10)).sum(), ((gap < 0) & (gap > -10)).sum()) >= 40


def test_shading_is_a_smooth_gain_that_differs_between_frames():
    shaded, plain = (sliding_phantom((96, 48), shading=s, noise=0).series for s in (0.3, 0))
    gains = np.log(np.divide(shaded.frames, plain.frames))
    assert np.abs(gains).max() < 0.31
    assert np.abs(np.diff(gains)).max() < 0.03
    assert np.abs(gains[0] - gains[1]).max() > 0.15


def test_the_jump_is_hidden_at_coarse_scales():
    phantom = made("jumping 2D")
    assert np.linalg.norm(np.diff(phantom.landmarks, axis=0), axis=2).min() > 20
    first = phantom.series.frames[0].astype(float)
    assert ndimage.gaussian_filter(first, 6)[12:-12, 12:-12].std() < 0.02 * first.std()


def test_the_seed_decides_and_slabs_leave_no_trace(monkeypatch):
    make = MAKERS["breathing 2D"]
    assert np.array_equal(make().series.frames, make().series.frames)
    assert not np.array_equal(make(seed=1).series.frames, make().series.frames)
    monkeypatch.setattr(rendering, "_SLAB_VOXELS", 3000)
    assert np.abs(np.subtract(make().series.frames, made("breathing 2D").series.frames)).max() <= 1


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: breathing_phantom((64,)), "size"),
        (lambda: breathing_phantom(frames=1), "frame"),
        (lambda: breathing_phantom(amplitude=np.nan), "amplitude"),
        (lambda: jumping_phantom(noise=-1), "noise"),
        (lambda: sliding_phantom(shading=2), "shading"),
        (lambda: made("jumping 2D").map_points([[0, 0, 0]], 0, 1), "shape"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
