"""Each file that 3D Slicer wrote holds what the README beside it says."""

import re
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
from support import mean_distance

import itk_regopt
from itk_regopt import InputError, RegistrationWarning, read_labels, read_points, read_series
from itk_regopt.cli import main
from itk_regopt.elastix.starts import read_transform
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.io.images import as_image, with_channels
from itk_regopt.io.labels import as_mask
from itk_regopt.io.meshes import read_mesh
from itk_regopt.io.points import matched_points, read_point_labels

FOLDER = Path(__file__).parents[1] / "slicer_written"
A = np.arange(120).reshape(4, 5, 6)
POINTS = [[1.5, -2, 3], [10, 20, 30], [-4, 5, -6]]
MOVED = re.findall(r"`(\S+)` \| \[(.*)\]", (FOLDER / "README.md").read_text(encoding="utf-8"))
BOXES = {
    "GTV": np.s_[3:5, 4:6, 4:6],
    "PTV": np.s_[2:6, 3:7, 3:7],
    "Cord": np.s_[:, 0:2, 9:11],
    "Lung": np.s_[1:7, 2:9, 2:9],
}
BOXES |= {"a": BOXES["GTV"], "b": BOXES["PTV"]}


def grid_of(shape):
    return Grid.of(shape[::-1], (2, 3, 4), (10, 20, 30), [[0.8, -0.6, 0], [0.6, 0.8, 0], [0, 0, 1]])


@pytest.mark.parametrize(
    ("name", "frames", "times"),
    [
        ("three.seq.nrrd", [A + 1000 * k for k in range(3)], [0, 0.4, 1.5]),
        ("detached.seq.nhdr", [A + 1000 * k for k in range(3)], [0, 2, 5]),
        ("text_index.seq.nrrd", [A + 1000 * k for k in range(4)], None),
        ("two_uint8.seq.nrrd", [A, A + 1], [0, 1]),
        ("one_slice.seq.nrrd", [A[:1] + k for k in range(5)], [0, 1, 2, 3, 4]),
        ("labels.seq.nrrd", [A % 3 + k for k in range(3)], [0, 1, 2]),
    ],
)
def test_sequences(name, frames, times):
    series = read_series(FOLDER / name)
    np.testing.assert_array_equal([as_image(one).array for one in series], frames)
    assert as_image(series[0]).grid.matches(grid_of(frames[0].shape))
    assert series.times.tolist() == times if times else series.names[0] == "in hale"
    with pytest.raises(InputError, match="sequence"):
        itk_regopt.register(FOLDER / name, FOLDER / name)


def test_the_sequence_of_transforms():
    for k, field in enumerate(read_series(FOLDER / "transforms.seq.nrrd")):
        assert np.allclose(
            with_channels(field, "field").array, k * np.ones((4, 5, 6, 1)) * [1, 2, 3]
        )


@pytest.mark.parametrize(
    ("name", "structures"),
    [
        ("apart", "GTV Cord"),
        ("two_layers", "GTV PTV"),
        ("two_layers_three", "GTV PTV Cord"),
        ("three_layers", "GTV PTV Lung"),
        ("five_layers", "GTV PTV Lung a b"),
    ],
)
def test_segmentations(name, structures, tmp_path):
    labels, union = read_labels(path := FOLDER / f"{name}.seg.nrrd"), np.zeros((8, 10, 12), bool)
    labels.save(tmp_path / "again.seg.nrrd")
    for found in (labels, read_labels(tmp_path / "again.seg.nrrd")):
        assert list(found) == structures.split() and found.colors == labels.colors
        for structure, image in found.items():
            right = np.zeros_like(union)
            right[BOXES[structure]] = union[BOXES[structure]] = True
            np.testing.assert_array_equal(image, right)
            assert as_image(image).grid.matches(grid_of(right.shape))
    np.testing.assert_array_equal(as_mask(path, grid_of(union.shape), "mask").array, union)


@pytest.mark.parametrize(
    "path", [*FOLDER.glob("points.*"), *FOLDER.glob("table_???.csv")], ids=lambda p: p.name
)
def test_points(path):
    np.testing.assert_array_equal(read_points(path), POINTS)
    assert read_point_labels(path) == ["apex", 'a, "b"', "Größe; 2"]


@pytest.mark.parametrize("ending", [b"\n", b"\r\n"])
def test_semicolons_and_stray_returns(tmp_path, ending):
    text = (FOLDER / "semicolon_notes.fcsv").read_bytes()
    for spoilt in (text, text.replace(b",,2", b",\r,2"), text.replace(b"; ", b";\r")):
        (tmp_path / "a.fcsv").write_bytes(spoilt.replace(b"\n", ending))
        np.testing.assert_array_equal(read_points(tmp_path / "a.fcsv"), POINTS)


@pytest.mark.parametrize("name", ["unplaced.fcsv", "unplaced.mrk.json"])
def test_unplaced_points_are_left_out_with_their_partners(name):
    with pytest.warns(RegistrationWarning, match=r"\['b', 'c'\]"):
        assert read_points(FOLDER / name).tolist() == POINTS[:1]
        sets = matched_points([POINTS[::-1], FOLDER / name], [None, None])
    assert np.array_equal(sets, [POINTS[-1:], POINTS[:1]]) and read_point_labels(FOLDER / name) == [
        "a"
    ]


@pytest.mark.parametrize("path", sorted(FOLDER.glob("sphere_*")), ids=lambda p: p.name)
def test_spheres(path):
    mesh = read_mesh(path)
    assert len(mesh.triangles) == 96
    np.testing.assert_allclose(np.linalg.norm(mesh.points - [10, 20, 30], axis=1), 5, atol=1e-3)


@pytest.mark.parametrize(("name", "moved"), MOVED)
def test_transforms(name, moved):
    found = read_transform(FOLDER / name).map_points(np.array([[12.0, 40, 44]]))[0]
    if "composite" in name:  # it leaves the B-spline's domain, where we follow ITK and not Slicer
        moved = str(sitk.ReadTransform(FOLDER / name).TransformPoint([12, 40, 44]))[1:-1]
    # Slicer interpolates a grid cubically, and ITK linearly.
    assert np.abs(found - np.array(moved.split(","), float)).max() < (
        0.1 if "grid" in name else 1e-3
    )


@pytest.mark.parametrize("name", ["thin_plate.h5", "grid_inverted.h5", "grid.nii.gz", "grid.nrrd"])
def test_any_transform_starts_a_registration(name):
    grid = grid_of((8, 10, 12))
    image = Image(np.random.default_rng(0).random(grid.shape), grid)
    keys = {
        "Transform": "TranslationTransform",
        "Metric": "AdvancedMeanSquares",
        "Optimizer": "ascg",
    }
    keys |= {"MaximumNumberOfIterations": 0, "NumberOfResolutions": 1}
    result = itk_regopt.register(image, image, keys, initial_transform=FOLDER / name)
    points = grid.points().reshape(-1, 3)
    assert (
        mean_distance(result.map_points(points), read_transform(FOLDER / name).map_points(points))
        < 1e-3
    )


@pytest.mark.filterwarnings("ignore::itk_regopt.RegistrationWarning")
@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("three.seq.nrrd", "3 frames.*at 1.5"),
        ("five_layers.seg.nrrd", "GTV: 192 mm³.*PTV: 1536 mm³.*Lung: 7056 mm³"),
        ("points.ras.fcsv", r"apex: \(1.5, -2, 3\)"),
        ("sphere_ras.vtk", "96 triangles"),
        ("sphere_lps.vtp", "96 triangles"),
        ("composite.h5", "BSplineTransform, AffineTransform"),
        ("linear.txt", "AffineTransform"),
        ("grid.nii.gz", "3 in each voxel"),
        ("transforms.seq.nrrd", "3 frames.*3 in each voxel"),
    ],
)
def test_info(name, said, capsys):
    assert main(["info", str(FOLDER / name)]) == 0
    assert re.search(said, capsys.readouterr().out, re.S)
