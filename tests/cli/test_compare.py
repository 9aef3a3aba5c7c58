import csv

import numpy as np
import pytest

from itk_regopt import parameter_map, register, register_sequence
from itk_regopt.api.compare import compare_on_pair, compare_on_series
from itk_regopt.cli import main
from itk_regopt.io.images import write_image
from itk_regopt.io.points import write_points
from itk_regopt.phantoms.scenes import breathing_phantom

QUICK = {"MaximumNumberOfIterations": 15, "NumberOfResolutions": 2, "NumberOfSpatialSamples": 2000}
PHANTOM = breathing_phantom((64, 64), 4)
PAIR, POINTS = (PHANTOM.series[0], PHANTOM.series[2]), tuple(PHANTOM.landmarks[::2])


def test_a_trial_is_the_registration_that_users_would_get():
    (trial,) = compare_on_pair(*PAIR, ["asgd"], landmarks=POINTS, overrides=QUICK)
    result = register(*PAIR, optimizer="asgd", overrides=QUICK)
    error = np.linalg.norm(result.map_points(POINTS[0]) - POINTS[1], axis=1).mean()
    assert trial.landmark_error == pytest.approx(error)
    assert (np.diff(trial.curve[:, 0]) > 0).all()
    assert trial.curve[-1, 1] < trial.curve[0, 1] / 2


def test_fitting_a_small_sample_earns_nothing():
    few = QUICK | {"NumberOfSpatialSamples": 100, "MaximumNumberOfIterations": 50}
    fitted, fresh = compare_on_pair(*PAIR, ["lbfgs", "ascg"], overrides=few)
    own = register(*PAIR, optimizer="lbfgs", overrides=few).history[-1].value
    assert fitted.curve[-1, 1] > 2 * own
    assert fitted.curve[0, 1] == fresh.curve[0, 1]
    (alone,) = compare_on_pair(*PAIR, ["ascg"], overrides=few)
    assert alone.curve[-1, 1] == fresh.curve[-1, 1]


def test_a_series():
    options = {"cyclic": True, "overrides": QUICK | {"NumberOfAlternationIterations": 3}}
    a, b = compare_on_series(PHANTOM.series, ["cg", "ascg"], landmarks=PHANTOM.landmarks, **options)
    model, (start, *goals) = (
        register_sequence(PHANTOM.series, optimizer="ascg", **options),
        PHANTOM.landmarks,
    )
    errors = [model.map_points(start, 0, t) - goal for t, goal in enumerate(goals, 1)]
    assert b.landmark_error == pytest.approx(np.linalg.norm(errors, axis=-1).mean())
    assert max(a.curve[-1, 1], b.curve[-1, 1]) < a.curve[0, 1] / 2


def test_the_command_keeps_going_after_a_refusal(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, image, points in zip("fm", PAIR, POINTS, strict=True):
        write_image(image, f"{name}.mha")
        write_points(points, f"{name}.txt")
    words = [
        "compare",
        "-f",
        "f.mha",
        "-m",
        "m.mha",
        "-out",
        "out",
        "--landmarks",
        "f.txt",
        "m.txt",
    ]
    words += ["--set", "MaximumNumberOfIterations=15", "--set", "FinalGridSpacingInVoxels=1.3"]
    words += ["--set", "NumberOfSpatialSamples=2000"]
    assert main([*words, "--optimizers", "bfgs", "lbfsg", "ascg"]) == 0
    with open("out/compare.csv") as file:
        dense, misspelt, ran = csv.DictReader(file)
    assert dense["final_cost"] == misspelt["final_cost"] == ""
    assert "lbfgs" in dense["remark"]
    assert "Did you mean" in misspelt["remark"]
    assert (
        float(ran["landmark_error_mm"]) < np.linalg.norm(POINTS[0] - POINTS[1], axis=1).mean() / 2
    )
    assert ran["final_cost"] in capsys.readouterr().out
    assert (tmp_path / "out" / "compare.png").read_bytes().startswith(b"\x89PNG")
    assert main([*words, "--optimizers", "bfgs"]) == 2
    assert main([*words, "--cyclic"]) == 2
    assert "either a pair" in capsys.readouterr().err


def test_a_later_stage_starts_as_it_does_in_a_registration():
    first = parameter_map("ascg-translation")
    second = parameter_map("ascg-affine") | {
        "AutomaticTransformInitializationMethod": "CenterOfGravity",
        "MaximumNumberOfIterations": 2,
    }
    (trial,) = compare_on_pair(*PAIR, ["ascg"], [first, second], landmarks=POINTS)
    errors = register(*PAIR, [first, second]).map_points(POINTS[0]) - POINTS[1]
    assert trial.landmark_error == pytest.approx(np.linalg.norm(errors, axis=1).mean())
