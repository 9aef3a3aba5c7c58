"""Series that are not smooth breathing: jumps, drifts, changing contrast and sliding."""

import numpy as np
import pytest
from hard_phantoms import sliding_phantom
from moving_scenes import drifting, grid_of, jumping
from support import itk_map, mean_distance

from itk_regopt import MotionModel, RegistrationWarning, breathing_phantom, register_sequence, v4
from itk_regopt.images.geometry import Image
from itk_regopt.optimizers import METHODS

pytestmark = pytest.mark.filterwarnings("error::itk_regopt.RegistrationWarning")
FEW = {"NumberOfSpatialSamples": 2000}
SPARSE = [name for name, method in METHODS.items() if not method.dense]


def found(case, preset="ascg-4d", overrides=FEW, **options):
    return register_sequence(case.series, preset, overrides=overrides, progress=False, **options)


def version_after_a_round_trip(model, points, folder):
    model.save(folder / "motion.npz")
    again = MotionModel.load(folder / "motion.npz")
    np.testing.assert_array_equal(*(one.map_points(points, 1, 2.5) for one in (model, again)))
    with np.load(folder / "motion.npz") as archive:
        return archive["format_version"]


@pytest.mark.parametrize("preset", ["ascg-4d", "cardiac-4d"])
@pytest.mark.parametrize(("count", "cyclic"), [(12, False), (30, True)])
def test_jitter_gets_a_knot_for_each_frame(preset, count, cyclic, tmp_path):
    case = jumping(2, count, degrees=0, pixels=1.2)
    model = found(case, preset, cyclic=cyclic)
    assert case.errors(model.map_points).max() < 0.15
    assert "each frame has a knot" in model.notes[0]
    assert version_after_a_round_trip(model, case.tissue, tmp_path) == 1


def test_knots_that_the_user_chose_stay():
    case = jumping(2, 20, degrees=0, pixels=1.2)
    with pytest.warns(RegistrationWarning):
        model = found(case, overrides=FEW | {"FinalGridSpacingInFrames": 2})
    assert case.errors(model.map_points).max() > 0.8


def test_jitter_between_close_time_stamps(tmp_path):
    case = jumping(2, 8, degrees=0, pixels=1.2)
    model = found(case, times=[118, 201, 1118, 1201, 2118, 2201, 3118, 4118])
    assert case.errors(model.map_points).max() < 0.15
    halfway, paths = model.map_points(case.tissue, 0, 1.5), model.trajectories(case.tissue, 0)
    assert mean_distance(halfway, paths[1:3].mean(axis=0)) < 1
    assert version_after_a_round_trip(model, case.tissue, tmp_path) == 2


def test_smooth_noisy_motion_keeps_its_knots_and_its_bits():
    phantom = breathing_phantom((64, 64), 16, noise=40)
    plain = FEW | {"AdaptTimeKnots": False, "SearchShifts": False}
    one, other = (found(phantom, overrides=keys, cyclic=True) for keys in (FEW, plain))
    np.testing.assert_array_equal(*(m.map_points(phantom.landmarks[0], 0, 5) for m in (one, other)))


@pytest.mark.parametrize("preset", ["ascg-4d", "sliding-4d", "contrast-series"])
def test_a_long_drift(preset, tmp_path):
    case = drifting(16, 2.2)
    model = found(case, preset)
    assert case.errors(model.map_points).max() < 0.3
    assert "start from shifts" in model.notes[0]
    assert version_after_a_round_trip(model, case.tissue, tmp_path) == 2


def test_a_drift_beyond_the_field_of_view():
    case = drifting(24, 4)
    model, center = found(case), case.series.grid.center[None]
    for source, target in ((0, 6), (9, 15), (23, 17)):
        still = case.to_scene[target](model.map_points(center, source, target))
        assert mean_distance(still, case.to_scene[source](center)) < 0.2


def lesion_of(grid, points):
    return 1 / (1 + np.exp(np.linalg.norm(points - grid.center, axis=-1) - 9))


def uptake(dim, pixels):
    def change(frame, values, points):
        return values + 9 * lesion_of(grid_of(dim), points) * (1 - np.exp(-max(frame - 1, 0) / 2))

    return jumping(dim, 8, degrees=pixels, pixels=pixels, change=change)


def recovery(dim, pixels):
    def change(frame, values, points):
        return 4 * np.abs(1 - 2 * np.exp(-0.1 * 1.7**frame * np.exp(0.4 * values)))

    return jumping(dim, 8, degrees=pixels, pixels=pixels, change=change)


@pytest.mark.parametrize("preset", ["ascg-4d", "rigid-series", "sliding-4d"])
@pytest.mark.parametrize("make", [uptake, recovery])
def test_changing_contrast_gives_a_warning_that_names_the_preset(preset, make):
    with pytest.warns(RegistrationWarning) as caught:
        model = found(make(2, 0), preset)
    assert "contrast-series" in str(caught[0].message) and not model.quality.ok


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("make", [uptake, recovery])
@pytest.mark.parametrize("keys", [{}, {"Transform": "EulerStackTransform"}])
def test_contrast_series_finds_the_motion(dim, make, keys):
    case = make(dim, 2)
    assert case.errors(found(case, "contrast-series", keys).map_points).mean() < 0.3


@pytest.mark.parametrize("dim", [2, 3])
def test_a_still_lesion_keeps_its_size(dim):
    case, grid = uptake(dim, 0), grid_of(dim)
    label = Image(np.uint8(lesion_of(grid, grid.points()) > 0.5), grid)
    volumes = found(case, "contrast-series", {}).track_labels(label, 7)[1].volumes
    np.testing.assert_allclose(volumes / volumes[7], 1, atol=0.05)


@pytest.mark.parametrize("optimizer", SPARSE)
@pytest.mark.parametrize("preset", ["contrast-series", "sliding-4d"])
@pytest.mark.slow
def test_every_optimizer(preset, optimizer):
    case = uptake(2, 2) if preset == "contrast-series" else jumping(2, 3, 2, 2)
    keys = {"NumberOfSpatialSamples": 4000}
    keys["MaximumNumberOfIterations"] = 25 if METHODS[optimizer].needs_curvature else 50
    assert case.errors(found(case, preset, keys, optimizer=optimizer).map_points).mean() < 0.5


def test_the_itk_metric_with_a_groupwise_similarity():
    case = uptake(2, 2)
    metric = v4.SymmetricGroupwiseMetricv4.New(Input=case.series, Preset="contrast-series")
    metric.Initialize()
    optimizer = v4.AdaptiveStochasticConjugateGradientOptimizerv4.New(Metric=metric)
    for level in range(metric.GetNumberOfLevels()):
        metric.SetCurrentLevel(level)
        optimizer.StartOptimization()
    assert case.errors(lambda p, *times: itk_map(metric.GetTransform(*times), p)).mean() < 0.3


def test_sliding_organs():
    phantom = sliding_phantom(seed=7)
    start, goal = phantom.landmarks[:2]
    default, sliding = (found(phantom, preset, {}) for preset in ("ascg-4d", "sliding-4d"))
    errors = [mean_distance(one.map_points(start, 0, 1), goal) for one in (default, sliding)]
    assert errors[1] < 0.6 * errors[0] and sliding.quality.least_jacobian > 0
