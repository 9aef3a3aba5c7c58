"""`register_sequence` as users call it, with ordinary and awkward series."""

import numpy as np
import pytest
from support import mean_distance

from itk_regopt import InputError, RegistrationWarning, register_sequence
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.optimizers import METHODS
from itk_regopt.phantoms.scenes import breathing_phantom

PHANTOM = breathing_phantom((80, 80), 8)
GRID, POINTS = PHANTOM.series.grid, PHANTOM.landmarks
FRAMES = [PHANTOM.series[t] for t in range(8)]
BEFORE = mean_distance(POINTS[0], POINTS[4])


def error(model, target=4, true_time=None):
    truth = PHANTOM.map_points(POINTS[0], 0, target if true_time is None else true_time)
    return mean_distance(model.map_points(POINTS[0], 0, target), truth)


def test_a_cyclic_model_knows_the_times_between_frames_and_wraps():
    model = register_sequence(FRAMES, cyclic=True)
    assert max(error(model, t) for t in (1, 2.5, 4, 7.5)) < BEFORE / 10
    np.testing.assert_allclose(model.map_points(POINTS[0], 0, 9), model.map_points(POINTS[0], 0, 1))
    assert {step.name for step in model.history} == {"forward"}
    assert len(model.notes) == 1 and "no alternation" in model.notes[0]


@pytest.mark.parametrize("count", [2, 3, 5])
def test_an_open_series(count):
    model = register_sequence(FRAMES[:count])
    assert error(model, count - 1) < BEFORE / 10
    with pytest.raises(InputError, match="not cyclic"):
        model.map_points(POINTS[0], 0, count - 0.5)


def test_uneven_times():
    kept = [0, 1, 2, 5, 7]
    frames = [FRAMES[t] for t in kept]
    uneven = register_sequence(frames, cyclic=True, times=np.multiply(kept, 0.4), period=3.2)
    assert error(uneven, 2.5, 3.5) < 0.6 * error(register_sequence(frames, cyclic=True), 2.5, 3.5)


@pytest.mark.parametrize(
    "optimizer", [name for name, method in METHODS.items() if not method.dense]
)
def test_every_optimizer_by_one_override(optimizer):
    overrides = {"NumberOfFixedSamples": 5000} if not METHODS[optimizer].stochastic else {}
    overrides["MaximumNumberOfIterations"] = 8 if METHODS[optimizer].needs_curvature else 60
    assert (
        error(register_sequence(FRAMES[:5:2], optimizer=optimizer, overrides=overrides), 2, 4)
        < BEFORE / 4
    )


def test_the_alternation_lowers_the_round_trip_error_of_a_strong_motion():
    series = breathing_phantom((80, 80), 3, amplitude=40).series
    body = GRID.points()[series.frames[0] > -950]
    stiff = {"Metric2Weight": 3000, "NumberOfAlternationIterations": 100}
    models = [
        register_sequence(series, overrides=stiff | {"NumberOfAlternations": n}) for n in (0, 3)
    ]
    without, alternated = (mean_distance(model.map_points(body, 1, 1), body) for model in models)
    assert alternated < 0.8 * without
    assert {step.name for step in models[1].history} == {"forward", "inverse"}


def test_the_result_is_the_same_on_any_number_of_threads_and_in_any_unit():
    one, two = (
        register_sequence(FRAMES[::2], threads=n).map_points(POINTS[0], 0, 2) for n in (1, 2)
    )
    np.testing.assert_array_equal(one, two)
    tiny = Grid.of(GRID.size, GRID.spacing * 1e-5, 40.0)
    model = register_sequence([Image(frame.array, tiny) for frame in FRAMES[::2]])
    found = tiny.index(model.map_points(tiny.physical(GRID.index(POINTS[0])), 0, 2))
    assert mean_distance(found, GRID.index(one)) < 0.03


def test_a_mask_and_nan_voxels():
    array = FRAMES[3].array.astype(np.float32)
    array[30:32, 30:32] = np.nan
    frames = [*FRAMES[:3], Image(array, GRID), *FRAMES[4:]]
    with pytest.warns(RegistrationWarning, match="frame 3"):
        model = register_sequence(frames, cyclic=True, mask=FRAMES[0].array > -990)
    assert error(model) < BEFORE / 10


def test_a_cancelled_run_gives_a_usable_model():
    model = register_sequence(FRAMES, cyclic=True, callback=lambda now: now.level == 2)
    assert not model.finished and error(model) < BEFORE / 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"frames": FRAMES[:1]}, "single frame"),
        ({"frames": [np.arange(120.0).reshape(4, 5, 6)]}, "single frame"),
        (
            {"frames": [FRAMES[0], Image(FRAMES[1].array, Grid.of(GRID.size, GRID.spacing, 3))]},
            "grid",
        ),
        ({"frames": [FRAMES[0], Image(np.zeros(GRID.shape), GRID)]}, "frame 1 is blank"),
        ({"mask": np.zeros(GRID.shape)}, "empty"),
        ({"times": [0, 1, 2]}, "one for each"),
        ({"period": 20}, "cyclic"),
        ({"preset": "ascg-bspline"}, "two images"),
        ({"features": POINTS[:3]}, "each frame"),
        ({"optimizer": "newton"}, "gauss-newton"),
    ],
)
def test_mistakes_name_their_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        register_sequence(**{"frames": FRAMES} | arguments)
