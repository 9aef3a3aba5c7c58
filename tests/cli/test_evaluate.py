"""itk-regopt evaluate."""

from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
from known_motion import SCALES, KnownMotion, command, csv_rows

from itk_regopt import write_points
from itk_regopt.io.images import write_image

SHIFT = """(Transform "TranslationTransform")
(NumberOfParameters 3)
(TransformParameters 3 0 0)
(FixedImageDimension 3)
(MovingImageDimension 3)
(Size 4 4 4)
(Spacing 1 1 1)
(Origin 0 0 0)
"""


@pytest.fixture
def known(tmp_path, monkeypatch):
    """The landmarks of frame 3 are off by 2 mm."""
    monkeypatch.chdir(tmp_path)
    known = KnownMotion()
    known.model.save("motion.npz")
    for frame in range(6):
        off = [0, 2 * (frame == 3), 0]
        write_points(known.place(known.points(), frame) + off, f"p{4 * frame}.txt")
    write_points(known.points() + np.array([3, 4, 0]), "moving.csv")
    write_points(known.points(5), "few.csv")
    write_points(known.points()[:, :2], "flat.csv")
    sitk.WriteTransform(sitk.TranslationTransform(3, (3, 0, 0)), "shift.tfm")
    return known


def test_the_table_of_a_model(known, capsys):
    assert command("evaluate", ".", *sorted(Path().glob("p*.txt")), "--csv", "errors.csv") == 0
    lines = capsys.readouterr().out.replace("±", "").splitlines()
    table = np.array([line.split()[1:] for line in lines[2:9]], float)
    errors = np.zeros((6, 6))
    errors[:, 3], errors[3], errors[3, 3] = 2, 2 * SCALES / SCALES[3], 0
    others = errors[~np.eye(6, dtype=bool)].reshape(6, 5)
    expected = [others.mean(1), others.std(1), errors.mean(1), errors.std(1)]
    np.testing.assert_allclose(table[:6, 2:].T, expected, atol=0.006)
    np.testing.assert_allclose(table[6, 2::2], [others.mean(), errors.mean()], atol=0.006)
    assert "t ≠ r" in lines[1] and "t = r" in lines[1]
    rows = [r for r in csv_rows("errors.csv") if (r["reference"], r["frame"]) == ("0", "2")]
    moved = np.linalg.norm(known.place(known.points(), 2) - known.points(), axis=1)
    np.testing.assert_allclose([float(row["before_mm"]) for row in rows], moved)


def test_landmarks_in_some_frames_only(known, capsys):
    assert command("evaluate", "motion.npz", "p20.txt", "p8.txt", "--at", 5, 2) == 0
    assert "after:  0.00 ± 0.00" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["transform.tfm", "TransformParameters.0.txt"])
def test_a_pair(known, capsys, name):
    Path("run").mkdir()
    Path("run", name).write_text(SHIFT if name.endswith("txt") else Path("shift.tfm").read_text())
    assert command("evaluate", "run", "p0.txt", "moving.csv") == 0
    out = capsys.readouterr().out
    assert "before: 5.00 ± 0.00" in out and "after:  4.00 ± 0.00" in out


def test_a_pair_with_indices(known, capsys):
    write_image(known.ball(), "image.mha")
    Path("a.txt").write_text("1 1 1\n")
    Path("b.txt").write_text("1 1 3\n")
    words = ["--one-based", "-f", "image.mha", "-m", "image.mha"]
    assert command("evaluate", "shift.tfm", "a.txt", "b.txt", *words) == 0
    assert f"before: {2 * known.grid.spacing[2]:.2f}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("motion.npz p0.txt p4.txt", "one set for each frame"),
        ("motion.npz p0.txt --at 0", "at least two"),
        ("motion.npz p0.txt few.csv --at 0 1", "[12, 5]"),
        ("shift.tfm p0.txt", "two point files"),
        ("shift.tfm p0.txt few.csv", "matched by row"),
        ("shift.tfm flat.csv flat.csv", "(N, 3)"),
        ("shift.tfm p0.txt moving.csv --csv moving.csv", "overwrite"),
        ("none.tfm p0.txt moving.csv", "none.tfm"),
    ],
)
def test_mistakes(known, capsys, words, message):
    assert command("evaluate", *words.split()) == 2
    assert message in capsys.readouterr().err
