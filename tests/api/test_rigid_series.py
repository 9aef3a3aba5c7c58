"""`rigid-series`: its accuracy, its answers, its files and its interfaces."""

import warnings

import numpy as np
import pytest
import SimpleITK as sitk
from known_motion import command, csv_rows, voxels
from moving_scenes import drifting, filmed, grid_of, jumping
from support import core_mask, itk_map, mean_distance

from itk_regopt import InputError, MotionModel, RegistrationWarning, register_sequence, v4
from itk_regopt.images.geometry import Image, Series
from itk_regopt.io.images import write_image
from itk_regopt.optimizers import METHODS
from itk_regopt.report import write_motion_report

pytestmark = pytest.mark.filterwarnings("error::itk_regopt.RegistrationWarning")
FLAT, DEEP = jumping(2), jumping(3, 5)


def rigid(case, **options):
    return register_sequence(case.series, "rigid-series", progress=False, **options)


def worst(case, **options):
    return case.errors(rigid(case, **options).map_points).max()


@pytest.fixture(scope="module")
def model():
    return rigid(DEEP)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_turns_and_shifts_are_found(dim, seed):
    assert worst(jumping(dim, 2 + 5 * seed, seed=seed)) < 0.03


@pytest.mark.parametrize("optimizer", METHODS)
def test_every_optimizer(optimizer):
    warnings.filterwarnings("ignore", ".*one parameter at a time")
    assert (
        worst(jumping(2, 3), optimizer=optimizer, overrides={"MaximumNumberOfIterations": 60}) < 0.1
    )


def test_the_same_bits_on_any_number_of_threads():
    one, two = (rigid(DEEP, threads=n).motion_parameters().matrices for n in (1, 2))
    np.testing.assert_array_equal(one, two)


@pytest.mark.parametrize("dim", [2, 3])
def test_shifts_alone_and_affine_maps(dim):
    case = jumping(dim, 4, degrees=0)
    found = rigid(case, overrides={"Transform": "TranslationStackTransform"})
    assert case.errors(found.map_points).max() < 0.03
    assert not found.motion_parameters().rotations.any()
    grid, rng = grid_of(dim), np.random.default_rng(0)
    strains = np.eye(dim) + rng.normal(0, 0.04, (4, dim, dim))
    case = filmed(grid, [lambda p, a=a: (p - grid.center) @ a.T + grid.center for a in strains])
    assert worst(case, overrides={"Transform": "AffineLogStackTransform"}) < 0.06


def test_a_jump_far_beyond_the_pyramid_a_long_drift_and_a_steady_turn():
    assert worst(jumping(2, 10, pixels=10)) < 0.05
    assert worst(drifting(40, 2.2)) < 0.2
    assert worst(drifting(30, 0.3, degrees=1.5)) < 0.05


def test_nothing_moves_along_an_axis_on_which_the_scene_does_not_change():
    slabs = [np.repeat(frame[None], 5, axis=0) for frame in jumping(degrees=0).series.frames]
    found = register_sequence(
        slabs, "rigid-series", overrides={"Transform": "TranslationStackTransform"}
    )
    assert np.abs(found.motion_parameters().translations[:, 2]).max() < 0.05


def test_bleaching_under_a_fixed_shading():
    case = jumping(change=lambda frame, values, _: (values + 4) * 0.85**frame)
    shading = np.linspace(0.7, 1.3, case.series.grid.size[0], dtype="f4")
    frames = tuple(frame * shading for frame in case.series.frames)
    assert worst(case._replace(series=Series(frames, case.series.grid))) < 0.1


def test_a_mask_hides_an_overlay_that_stands_still():
    mask = core_mask(FLAT.series.grid, 8)
    overlay = np.float32(3000 * np.random.default_rng(0).random(mask.grid.shape))
    frames = tuple(np.where(mask.array, frame, overlay) for frame in FLAT.series.frames)
    assert worst(FLAT._replace(series=Series(frames, mask.grid)), mask=mask) < 0.1


def test_a_mask_full_of_holes_gives_a_warning():
    with pytest.warns(RegistrationWarning, match="Fill its holes"):
        rigid(FLAT, mask=np.abs(FLAT.series.frames[0]) > 90)


def test_a_spoilt_frame_is_named_and_harms_no_other():
    frames = list(FLAT.series.frames)
    frames[3] = np.float32(np.random.default_rng(0).normal(0, 100, frames[3].shape))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = rigid(FLAT._replace(series=Series(tuple(frames), FLAT.series.grid)))
    assert any("Frame 3 matches no other" in str(one.message) for one in caught)
    assert np.delete(FLAT.errors(found.map_points), 2).max() < 0.1


def test_the_motion_parameters_have_a_closed_form(tmp_path):
    grid = grid_of(3)
    angles = np.radians([[0, 0, 0], [1, -2, 3], [1, 0, 3]])
    shifts = np.array([[0, 0, 0], [2, -1, 0.5], [1, -1, 0]])
    moves = [sitk.Euler3DTransform(grid.center, *a, t) for a, t in zip(angles, shifts, strict=True)]
    turns = [np.reshape(move.GetMatrix(), (3, 3)) for move in moves]
    backs = [
        lambda p, r=r, t=t: (p - grid.center - t) @ r + grid.center
        for r, t in zip(turns, shifts, strict=True)
    ]
    found = rigid(filmed(grid, backs), times=[0, 2, 4.5])
    parameters = found.motion_parameters(radius=40)
    np.testing.assert_allclose(parameters.translations, shifts, atol=0.01)
    np.testing.assert_allclose(parameters.rotations, angles, atol=1e-3)
    expected = [0, 3.5 + 40 * np.radians(6), 1.5 + 40 * np.radians(2)]
    np.testing.assert_allclose(parameters.framewise_displacement, expected, atol=0.06)
    found.save_motion_parameters(tmp_path / "table.csv", source=1)
    rows = csv_rows(tmp_path / "table.csv")
    assert list(rows[0])[:3] == ["frame", "time", "trans_x"] and rows[2]["time"] == "4.5"
    assert [float(rows[1][f"{kind}_z"]) for kind in ("trans", "rot")] == [0, 0]
    with pytest.raises(InputError, match="radius"):
        found.motion_parameters(radius=-1)


def test_a_transform_is_one_euler_transform_with_an_exact_inverse(model, tmp_path):
    model.save_transform(tmp_path / "move.tfm", 1, 3.5)
    stored = sitk.ReadTransform(tmp_path / "move.tfm")
    assert stored.GetName() == "Euler3DTransform" == model.transform(1, 3.5).GetNameOfClass()
    there = model.map_points(DEEP.tissue, 1, 3.5)
    assert mean_distance(itk_map(stored, DEEP.tissue), there) < 1e-6
    assert mean_distance(model.map_points(there, 3.5, 1), DEEP.tissue) < 1e-9
    assert voxels(model.inverse_consistency("mean", 2)).max() < 1e-3
    np.testing.assert_allclose(voxels(model.jacobian_determinant(0, "mean")), 1, atol=1e-3)


def test_times_between_frames_and_the_mean(model):
    paths = model.trajectories(DEEP.tissue, 0)
    assert mean_distance(model.map_points(DEEP.tissue, 0, 1.5), paths[1:3].mean(axis=0)) < 0.03
    mean = np.average(paths, axis=0, weights=[1, 2, 2, 2, 1])
    assert mean_distance(model.map_points(DEEP.tissue, 0, "mean"), mean) < 0.03
    cyclic = rigid(DEEP, cyclic=True)
    assert mean_distance(cyclic.map_points(DEEP.tissue, 0, 4.5), paths[[4, 0]].mean(axis=0)) < 0.03


def test_structures_and_images_follow(model):
    grid = DEEP.series.grid
    ball = Image(np.uint8(np.linalg.norm(grid.points() - grid.center, axis=-1) < 7), grid)
    track = model.track_labels(ball, 0)[1]
    np.testing.assert_allclose(track.volumes, track.volumes[0], rtol=1e-3)
    assert mean_distance(track.centres, model.trajectories(track.centres[:1], 0)[:, 0]) < 0.01
    assert model.overlap(ball, 0, model.warp_labels(ball, 0, 2), 2)[1].dice == 1
    assert voxels(model.union(ball, 0)).sum() > 1.2 * ball.array.sum()
    core = core_mask(grid, 8).array
    for image in (*model.corrected(DEEP.series, 0, interpolation="cubic"),):
        assert np.abs(voxels(image) - DEEP.series.frames[0])[core].mean() < 3
    np.testing.assert_allclose(
        voxels(model.displacement_field(0, 2)),
        model.map_points(grid.points().reshape(-1, 3), 0, 2).reshape(*grid.shape, 3)
        - grid.points(),
        atol=1e-3,
    )


def bent(dim=2):
    """Large turns and shifts, and a wave that is smooth in time."""
    case = jumping(dim, 10, degrees=8, pixels=6)
    grid = case.series.grid

    def with_wave(back, size):
        return lambda p: (q := back(p)) + size * np.sin((q - grid.center)[..., ::-1] / 14)

    sizes = 1.5 * np.sin(np.arange(10) * 0.6)
    return filmed(grid, list(map(with_wave, case.to_scene, sizes)))


@pytest.mark.parametrize(
    "how",
    [{"preset": ["rigid-series", "ascg-4d"]}, {"overrides": {"InitialStage": "rigid-series"}}],
)
def test_it_starts_a_deformable_model_which_is_stored_whole(how, tmp_path):
    case = bent()
    found = register_sequence(case.series, **how, progress=False)
    assert case.errors(found.map_points).max() < 0.15 < 0.5 < worst(case)
    there = found.map_points(case.tissue, 2, 7.5)
    assert mean_distance(itk_map(found.transform(2, 7.5), case.tissue), there) < 1e-3
    assert mean_distance(found.map_points(there, 7.5, 2), case.tissue) < 0.03
    found.save(tmp_path / "motion.npz")
    again = MotionModel.load(tmp_path / "motion.npz")
    np.testing.assert_array_equal(again.map_points(case.tissue, 2, 7.5), there)
    assert (again.parameter_maps, again.notes) == (found.parameter_maps, found.notes)
    assert len(again.parameter_maps) == 2


@pytest.mark.parametrize(
    ("presets", "overrides", "message"),
    [
        (["ascg-4d", "rigid-series"], {}, "can only start from"),
        (["mi-ml-rigid", "ascg-4d"], {}, "can only start from"),
        ("rigid-series", {"Transform": "AffineTransform"}, "AffineLogStackTransform"),
    ],
)
def test_stages_that_cannot_run_are_refused(presets, overrides, message):
    with pytest.raises(InputError, match=message):
        register_sequence(FLAT.series, presets, overrides=overrides)


def test_a_long_series_takes_fewer_samples():
    few = rigid(DEEP, overrides={"MaximumNumberOfSeriesSamples": 1})
    same = rigid(DEEP, overrides={"NumberOfFixedSamples": [2000, 5000, 5000]})
    assert few.history[-1].value == same.history[-1].value != rigid(DEEP).history[-1].value


def test_the_report_plots_the_parameters_and_takes_a_drift_for_no_fault(tmp_path):
    case = drifting(12, 7)
    assert not write_motion_report(tmp_path / "report.html", rigid(case), case.series)
    assert "Motion parameters" in (tmp_path / "report.html").read_text("utf-8")


def test_the_commands_and_a_batch(tmp_path):
    for t in range(len(FLAT.series)):
        write_image(FLAT.series[t], tmp_path / "scan" / f"t{t}.mha")
    out, table = tmp_path / "run", "motion_parameters.csv"
    assert command("motion", tmp_path / "scan", "-p", "rigid-series", "-out", out) == 0
    assert FLAT.errors(MotionModel.load(out / "motion.npz").map_points).max() < 0.03
    rows = csv_rows(out / table)
    assert list(rows[0])[2:] == ["trans_x", "trans_y", "rot_z", "framewise_displacement"]
    assert command("export", out, "parameters", "--radius", 0, "-out", tmp_path / "more") == 0
    steps = np.diff([[float(row[f"trans_{a}"]) for a in "xy"] for row in rows], axis=0)
    found = [float(row["framewise_displacement"]) for row in csv_rows(tmp_path / "more" / table)]
    np.testing.assert_allclose(found[1:], np.abs(steps).sum(axis=1), atol=1e-6)
    (tmp_path / "m.csv").write_text("case,frames\none,scan/t*.mha\n")
    both = "-p", "rigid-series", "-p", "contrast-series"
    assert command("batch", tmp_path / "m.csv", *both, "-out", tmp_path / "all") == 0
    assert len(csv_rows(tmp_path / "all/cases/one" / table)) == len(rows)
    quick = "--set", "MaximumNumberOfIterations=10", "--set", "SearchShifts=false"
    assert command("motion", tmp_path / "scan", *quick, "-out", out) == 0
    assert not (out / table).exists()


def test_the_itk_classes():
    frames = [FLAT.series[t] for t in range(len(FLAT.series))]
    method = v4.SymmetricGroupwiseRegistrationMethod.New(Input=frames, Preset="rigid-series")
    method.Update()
    metric = v4.SymmetricGroupwiseMetricv4.New(Input=frames, Preset="rigid-series")
    metric.Initialize()
    assert metric.GetNumberOfParameters() == 3 * len(frames)
    optimizer = v4.MarquardtLevenbergOptimizerv4.New(Metric=metric)
    for level in range(metric.GetNumberOfLevels()):
        metric.SetCurrentLevel(level)
        optimizer.StartOptimization()
    for one in (method, metric):
        errors = FLAT.errors(lambda p, *times, one=one: itk_map(one.GetTransform(*times), p))
        assert errors.max() < 0.05
    metric.SetPreset(["rigid-series", "ascg-4d"])
    with pytest.raises(InputError, match="one stage"):
        metric.Initialize()
