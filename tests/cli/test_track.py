"""itk-regopt track."""

import itk
import numpy as np
import pytest
from known_motion import SCALES, KnownMotion, command, csv_rows, dice, voxel_surface, voxels

from itk_regopt import read_points, write_points
from itk_regopt.io.images import write_image
from itk_regopt.io.meshes import read_mesh, write_mesh
from itk_regopt.io.points import read_point_labels


@pytest.fixture
def known(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    known = KnownMotion()
    known.model.save("motion.npz")
    write_points(known.points(2), "points.fcsv", ["carina", "=apex"])
    write_image(known.ball(0), "ball0.nrrd")
    return known


def column(rows, name, *keys):
    return np.array([[float(row[key]) for key in keys] for row in rows if row["object"] == name])


def test_points_labels_and_a_mesh(known, tmp_path):
    write_mesh(surface := voxel_surface(known.ball()), "ball.ply")
    write_image(known.ball(3), "ball3.nrrd")
    words = ["--points", "points.fcsv", "--labels", "ball0.nrrd", "--mesh", "ball.ply"]
    words += ["--reference", 3, "ball3.nrrd", "--steps", 2]
    assert command("track", ".", "--source", 0, *words, "-out", "out") == 0
    assert len(list(tmp_path.glob("out/*"))) == 3 * 12 + 4

    path = np.array([known.place(known.points(2), t) for t in range(6)])
    rows = csv_rows("out/trajectories.csv")
    np.testing.assert_allclose(column(rows, "carina", *"lps")[::2], path[:, 0], atol=1e-3)
    assert column(rows, "'=apex", "frame", "time").tolist() == [[t / 2] * 2 for t in range(12)]
    ranges = column(csv_rows("out/amplitudes.csv"), "label 1", "l_mm", "p_mm", "s_mm")
    np.testing.assert_allclose(ranges[0], np.ptp(column(rows, "label 1", *"lps"), axis=0))
    at_rest = known.ball().array.sum() * known.grid.spacing.prod()
    for name in ("label 1", "mesh"):
        volumes = column(csv_rows("out/volumes.csv"), name, "volume_mm3")[::2, 0]
        np.testing.assert_allclose(volumes, at_rest * SCALES**3, rtol=1e-3)

    np.testing.assert_allclose(read_points("out/points_03.mrk.json"), path[3], atol=1e-3)
    assert read_point_labels("out/points_03.5.mrk.json") == ["carina", "=apex"]
    moved = read_mesh("out/mesh_03.ply").points
    np.testing.assert_allclose(moved, known.place(surface.points, 3), atol=1e-3)
    agreement = dice(voxels(itk.imread("out/labels_03.nrrd")), known.ball(3).array)
    (row,) = csv_rows("out/overlap.csv")
    assert float(row["dice"]) == pytest.approx(agreement) and agreement > 0.95


def test_2d_indices_at_chosen_times(known, tmp_path):
    flat = KnownMotion(2, stamps=[0, 1, 2, 3, 4, 5.5])
    flat.model.save("flat.npz")
    (tmp_path / "indices.txt").write_text("21 11\n")
    words = ["--points", "indices.txt", "--one-based", "--point-format", "txt", "--source", 1]
    assert command("track", "flat.npz", *words, "--at", 4.5, "mean", "-out", ".") == 0
    expected = flat.model.map_points(flat.grid.physical([[20, 10]]), 1, "mean")
    np.testing.assert_allclose(read_points("points_mean.txt"), expected)
    assert [row["time"] for row in csv_rows("trajectories.csv")] == ["4.75", ""]


def test_an_input_is_never_overwritten(known, tmp_path, capsys):
    content = (tmp_path / "ball0.nrrd").rename("labels_02.nrrd").read_bytes()
    assert command("track", ".", "--source", 0, "--labels", "labels_02.nrrd", "-out", ".") == 2
    assert "overwrite" in capsys.readouterr().err
    assert (tmp_path / "labels_02.nrrd").read_bytes() == content


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--points points.fcsv", "--source"),
        ("--source 0", "--points"),
        ("--source nan --points points.fcsv", "no frame nan"),
        ("--source 0 --points points.fcsv --steps 0", "1 or more"),
        ("--source 0 --points points.fcsv --mesh none.stl", "none.stl"),
        ("--source 0 --points points.fcsv --reference 1 ball0.nrrd", "--labels"),
        ("--source 0 --labels ball0.nrrd --reference ball0.nrrd 1", "FRAME IMAGE"),
        ("--source 0 --labels ball0.nrrd --coordinates ras", "point files"),
    ],
)
def test_a_mistake_leaves_no_file(known, tmp_path, capsys, words, message):
    assert command("track", "motion.npz", *words.split(), "-out", "out") == 2
    assert message in capsys.readouterr().err and not list(tmp_path.glob("out/*"))
