"""A result that matches worse than its start, folds, or has lost its overlap is never silent."""

import csv
import warnings

import itk
import numpy as np
import pytest
from support import texture

from itk_regopt import (
    MotionModel,
    RegistrationWarning,
    breathing_phantom,
    elastix_registration_method,
    parameter_map,
    register,
    register_sequence,
)
from itk_regopt.cli import main
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.io.images import to_itk, write_image
from itk_regopt.pair.inputs import Pair
from itk_regopt.run.checks import pair_quality
from itk_regopt.transforms.base import Chain
from itk_regopt.transforms.fields import BSpline, Dense
from itk_regopt.transforms.knots import control_grids
from itk_regopt.transforms.linear import Linear

PHANTOM = breathing_phantom((64, 64), frames=4)
FIXED, MOVING, GRID = PHANTOM.series[0], PHANTOM.series[2], PHANTOM.series.grid
NOISE = Image(np.random.default_rng(0).normal(size=GRID.shape).astype("f4"), GRID)


def shift(x, y=0):
    return Linear.start("translation", GRID.center, np.array([x, y]) * GRID.spacing)


def titles(quality):
    return [doubt.partition(".")[0] for doubt in quality.doubts]


def test_a_good_run_is_silent_and_measures_its_gain():
    with warnings.catch_warnings():
        warnings.simplefilter("error", RegistrationWarning)
        result, model = register(FIXED, MOVING), register_sequence(PHANTOM.series, cyclic=True)
    for quality in (result.quality, model.quality):
        assert quality.ok and str(quality).startswith("Quality: ok.")
        assert quality.correlation > quality.correlation_before
        assert quality.information > quality.information_before
    least = itk.array_from_image(result.jacobian_determinant()).min()
    assert result.quality.least_jacobian == pytest.approx(least, abs=0.1)
    before = np.corrcoef(FIXED.array.ravel(), MOVING.array.ravel())[0, 1]
    assert result.quality.correlation_before == pytest.approx(before, abs=0.03)


def test_worse_is_measured_from_the_start_and_not_from_the_headers():
    far = Image(FIXED.array, Grid.of(GRID.size, GRID.spacing, GRID.physical([20, 0])))
    assert titles(pair_quality(Pair(FIXED, far), shift(16), None)) == ["Another place fits better"]
    worse = pair_quality(Pair(FIXED, far), shift(16), shift(20))
    assert titles(worse) == ["The match is worse than before", "Another place fits better"]


@pytest.mark.parametrize(("voxels", "title"), [(40, "lost its overlap"), (55, "hardly overlap")])
def test_a_lost_overlap(voxels, title):
    quality = pair_quality(Pair(FIXED, FIXED), shift(voxels), None)
    assert title in titles(quality)[0]
    assert quality.overlap == pytest.approx(1 - voxels / 64, abs=0.02)


def test_a_small_moving_image_inside_the_fixed_one_overlaps_fully():
    part = Image(
        FIXED.array[20:40, 20:40], Grid.of((20, 20), GRID.spacing, GRID.physical([20, 20]))
    )
    quality = pair_quality(Pair(FIXED, part), shift(0), None)
    assert quality.ok and quality.overlap > 0.95


def test_a_fold_too_small_for_the_sample_is_found_unless_it_is_masked():
    (knots,) = control_grids(GRID, [GRID.spacing / 10])
    vectors = np.zeros((1, *knots.shape, 2), "f4")
    vectors[0, 300, 300, 0] = 2.6 * knots.spacing[0]
    folded = Chain(shift(1), BSpline.of(knots, vectors))
    assert "in a small region" in pair_quality(Pair(FIXED, FIXED), folded, shift(1)).doubts[0]
    mask = Image(np.indices(GRID.shape)[0] > 40, GRID)
    assert pair_quality(Pair(FIXED, FIXED, mask), folded, shift(1)).ok


def test_unlike_anatomy_that_is_forced_to_match():
    with pytest.warns(RegistrationWarning, match="distorted throughout"):
        register(*(texture(Grid.of((128, 128)), seed) for seed in (1, 2)))


def test_a_field_that_ends_at_the_edge_of_the_image_does_not_fold():
    field = Dense.of(GRID, np.full((*GRID.shape, 2), 2.0))
    assert pair_quality(Pair(FIXED, FIXED), field, field).least_jacobian == pytest.approx(
        1, abs=0.01
    )


def test_a_cancelled_run_is_not_checked():
    assert register(FIXED, MOVING, callback=lambda _: True).quality is None


def test_the_functions_warn(tmp_path):
    with pytest.warns(RegistrationWarning, match="unrelated"):
        assert not register(FIXED, NOISE, "ascg-affine").quality.ok
    with pytest.warns(RegistrationWarning, match="unrelated"):
        maps = parameter_map("ascg-affine")
        elastix_registration_method(to_itk(FIXED), to_itk(NOISE), parameter_object=maps)
    with pytest.warns(RegistrationWarning, match="In frame 2"):
        model = register_sequence([FIXED, MOVING, NOISE])
    model.save(tmp_path / "motion.npz")
    assert MotionModel.load(tmp_path / "motion.npz").quality == model.quality


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, image in (("a", FIXED), ("b", MOVING), ("noise", NOISE)):
        write_image(image, f"{name}.mha")
    return tmp_path


@pytest.mark.parametrize("command", ["-p ascg-affine -f a.mha -m {}", "motion a.mha b.mha {}"])
def test_the_commands_say_it_once(files, capsys, command):
    assert main(f"{command.format('b.mha')} -out good".split()) == 0
    out, err = capsys.readouterr()
    assert "Quality: ok." in out and "warning" not in err
    assert main(f"{command.format('noise.mha')} -out bad --report".split()) == 0
    out, err = capsys.readouterr()
    assert "Quality: doubtful." in out and "warning" in err
    kinds = [line.partition(".")[0] for line in err.splitlines()]
    assert len(set(kinds)) == len(kinds)


def test_a_batch_has_a_column(files):
    (files / "cases.csv").write_text("case,fixed,moving\ngood,a.mha,b.mha\nbad,a.mha,noise.mha\n")
    assert main(["batch", "cases.csv", "-p", "ascg-affine", "-out", "out", "--workers", "1"]) == 0
    good, bad = csv.DictReader((files / "out/summary.csv").read_text("utf-8-sig").splitlines())
    assert (good["quality"], bad["quality"]) == ("ok", "doubtful")
    assert "unrelated" in bad["warnings"]
