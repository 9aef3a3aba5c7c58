"""itk-regopt motion."""

import signal
from functools import partial

import numpy as np
import pytest
from known_motion import command
from support import mean_distance

from itk_regopt import MotionModel, RegistrationWarning, register_sequence, write_points
from itk_regopt.io.images import write_image
from itk_regopt.phantoms.scenes import breathing_phantom

QUICK = ["--quiet", "--set", "MaximumNumberOfIterations=20", "--set", "NumberOfAlternations=0"]
NUMBERS = [1, 2, 10, 11]


@pytest.fixture(scope="module")
def phantom():
    return breathing_phantom((64, 56), 4)


@pytest.fixture(scope="module")
def files(phantom, tmp_path_factory):
    """The frames and their landmarks, as a shell lists them: 10 before 2."""
    folder = tmp_path_factory.mktemp("scan")
    for frame, number in enumerate(NUMBERS):
        write_image(phantom.series[frame], folder / f"t{number}.mha")
        write_points(phantom.landmarks[frame], folder / f"t{number}.txt")
    return sorted(folder.glob("*.mha")), sorted(folder.glob("*.txt"))


def share_left(folder, phantom, frame):
    """The share of the phantom's motion from 0 to 2 that the model's 0 to `frame` misses."""
    start, end = phantom.landmarks[[0, 2]]
    moved = MotionModel.load(folder / "motion.npz").map_points(start, 0, frame)
    return mean_distance(moved, end) / mean_distance(start, end)


def test_frames_are_taken_in_natural_order_or_as_typed(phantom, files, tmp_path, capsys):
    assert command("motion", *files[0], "--cyclic", "-out", tmp_path, *QUICK) == 0
    assert share_left(tmp_path, phantom, 2) < 0.3
    assert "--keep-order" in capsys.readouterr().err
    assert command("motion", *files[0], "--keep-order", "-out", tmp_path, *QUICK) == 0
    assert share_left(tmp_path, phantom, 1) < 0.3


def test_the_options_reach_the_model(phantom, files, tmp_path):
    frames, points = files
    mask = tmp_path / "mask.mha"
    write_image(phantom.tumour, mask)
    words = ["--times", 0, 1, 2, 4, "--period", 7, "--optimizer", "asgd", "--seed", 4, "--cyclic"]
    words += ["-mask", mask, "--features", *points, "-p", "ascg-4d", "-out", tmp_path]
    assert command("motion", *frames, *words, *QUICK) == 0
    expected = register_sequence(
        phantom.series,
        cyclic=True,
        times=[0, 1, 2, 4],
        period=7,
        optimizer="asgd",
        seed=4,
        mask=mask,
        features=phantom.landmarks,
        overrides={"MaximumNumberOfIterations": 20, "NumberOfAlternations": 0},
    )
    models = expected, MotionModel.load(tmp_path / "motion.npz")
    found = (model.map_points(phantom.landmarks[0], 0, 2.5) for model in models)
    np.testing.assert_allclose(*found, atol=1e-3)


def test_sift_and_the_report(files, tmp_path):
    words = ["--cyclic", "--features", "sift", "--report", "--landmarks", *files[1]]
    assert command("motion", *files[0], *words, "-out", tmp_path, *QUICK) == 0
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "FindFeatures" in page and "Landmark error" in page


def test_ctrl_c_keeps_the_best_model(phantom, files, tmp_path, monkeypatch, capsys):
    def press(now):
        if now.level == 1 and now.iteration == 3:
            signal.raise_signal(signal.SIGINT)

    pressed = partial(register_sequence, callback=press)
    monkeypatch.setattr("itk_regopt.cli.motion.register_sequence", pressed)
    assert command("motion", *files[0], "--cyclic", "-out", tmp_path, *QUICK) == 130
    assert "unfinished" in capsys.readouterr().err
    with pytest.warns(RegistrationWarning, match="stopped early"):
        assert not MotionModel.load(tmp_path / "motion.npz").finished
        assert share_left(tmp_path, phantom, 2) < 0.6


def test_the_output_folder_is_checked_before_the_frames(files, capsys):
    assert command("motion", "missing.mha", "-out", files[0][0] / "out") == 2
    assert "Cannot write" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--period", 9], "cyclic"),
        (["--times", 0, 1], "each of the 4 frames"),
        (["-p", "ascg-bspline"], "for two images"),
        (["-p", "ascg-4d", "-p", "ascg-4d"], "can only start from"),
        (["--landmarks", "a.txt"], "--report"),
        (["--features", "surf"], "Cannot read 'surf'"),
        (["--one-based"], "point files"),
    ],
)
def test_a_mistake_leaves_no_model(files, tmp_path, capsys, words, message):
    assert command("motion", *files[0], *words, "-out", tmp_path) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())
