"""Every kind of file that we write, as Slicer reads it; and more that Slicer writes."""

import re
from pathlib import Path

import numpy as np
import pytest
from support import oblique_grid, points_in

import itk_regopt
from itk_regopt import InputError
from itk_regopt.cli import main
from itk_regopt.elastix.starts import read_transform
from itk_regopt.images.geometry import Grid, Image, Series
from itk_regopt.io.images import as_image
from itk_regopt.io.meshes import Mesh, read_mesh, write_mesh
from itk_regopt.io.series import write_series
from itk_regopt.phantoms.scenes import breathing_phantom

pytestmark = pytest.mark.filterwarnings("ignore::itk_regopt.RegistrationWarning")
WRITTEN = Path(__file__).parents[1] / "slicer_written"
RAS = np.array([-1, -1, 1])
TURNED = oblique_grid(3).direction
AXES = {
    "oblique": TURNED,
    "left-handed": TURNED * [1, -1, 1],
    "tilted": np.array([[1, 0, 0], [0, np.cos(0.3), 0], [0, -np.sin(0.3), 1]]),
}
QUICK = {"MaximumNumberOfIterations": 15, "NumberOfSpatialSamples": 1000}


@pytest.fixture(scope="module", params=AXES)
def run(request, tmp_path_factory):
    """A folder with a series and its model, the series, and the model."""
    folder, own = (
        tmp_path_factory.mktemp("run"),
        breathing_phantom((28, 24, 20), 4, amplitude=25).series,
    )
    series = Series(
        own.frames, Grid.of(own.grid.size, own.grid.spacing, (40, -70, 15), AXES[request.param])
    )
    write_series(series, folder / "given.seq.nrrd")
    model = itk_regopt.register_sequence(
        series, ["rigid-series", "ascg-4d"], cyclic=True, overrides=QUICK
    )
    model.save(folder / "motion.npz")
    return folder, series, model


def export(run, *words):
    assert main(["export", str(run[0]), *map(str, words), "-out", str(run[0])]) == 0


def gap(a, b):
    return np.linalg.norm(a - b, axis=-1).max()


def assert_field(scene, node, model, times, grid):
    """At its voxels a field is exact. Between them, Slicer's cubic interpolation sets the limit."""
    voxels = grid.points()[::2, ::3, ::3].reshape(-1, 3)
    assert gap(voxels, model.map_points(voxels, *times)) > 2
    assert gap(scene.from_parent(node, voxels), model.map_points(voxels, *times)) < 1e-3
    between = points_in(grid.padded(-1))
    assert (
        gap(scene.from_parent(node, between), model.map_points(between, *times))
        < 0.02 * grid.mean_spacing
    )


@pytest.mark.parametrize("suffix", ["h5", "tfm"])
def test_a_models_transforms(scene, run, suffix):
    export(run, "transforms", "--at", 2, "--transform-format", suffix)
    node, points = (
        scene.load(run[0] / f"transform_00_to_02.{suffix}", "Transform"),
        points_in(run[1].grid),
    )
    assert gap(scene.from_parent(node, points), run[2].map_points(points, 0, 2)) < 1e-3


@pytest.mark.parametrize("suffix", ["nrrd", "mha", "nii.gz"])
def test_fields(scene, run, suffix):
    if suffix == "nii.gz" and run[1].grid.sheared:
        assert (
            main(["export", str(run[0]), "fields", "--image-format", suffix, "-out", str(run[0])])
            == 2
        )
        return
    export(run, "fields", "--at", 2, "--image-format", suffix)
    assert_field(
        scene,
        scene.load(run[0] / f"field_00_to_02.{suffix}", "Transform"),
        run[2],
        (0, 2),
        run[1].grid,
    )


def test_a_transform_sequence_and_the_repair_of_an_old_one(scene, run, monkeypatch, capsys):
    export(run, "transform-sequence")
    path = run[0] / "transforms_from_00.seq.nrrd"
    sequence = scene.load(path, "Sequence", "TransformSequence")
    assert [float(sequence.GetNthIndexValue(k)) for k in range(4)] == [0, 1, 2, 3]
    assert_field(scene, sequence.GetNthDataNode(2), run[2], (0, 2), run[1].grid)

    path.write_bytes(
        re.sub(
            rb"(measurement frame|displacement field type):.*\n", b"", path.read_bytes(), count=2
        )
    )
    assert main(["info", str(path)]) == 0 and "mirrors" in capsys.readouterr().out
    manual = (Path(__file__).parents[2] / "docs/slicer.md").read_text(encoding="utf-8")
    monkeypatch.chdir(run[0])
    exec(re.search(r"```py\n(.*?)```", manual, re.S)[1])
    repaired = scene.load(run[0] / "repaired.seq.nrrd", "Sequence", "TransformSequence")
    assert_field(scene, repaired.GetNthDataNode(2), run[2], (0, 2), run[1].grid)


def assert_volume(slicer, scene, node, image):
    corners = np.c_[image.grid.index(image.grid.corners()), np.ones(8)]
    assert (
        gap((corners @ scene.to_lps(node.GetIJKToRASMatrix).T)[:, :3], image.grid.corners()) < 1e-3
    )
    np.testing.assert_array_equal(slicer.util.arrayFromVolume(node), image.array)


def upright_like(node, scene, image):
    """Slicer turns a left-handed volume's last axis round."""
    if (
        np.linalg.det(scene.to_lps(node.GetIJKToRASMatrix)) * np.linalg.det(image.grid.direction)
        > 0
    ):
        return image
    grid = image.grid
    last = grid.physical([0, 0, grid.size[2] - 1])
    return Image(
        image.array[::-1], Grid.of(grid.size, grid.spacing, last, grid.direction * [1, 1, -1])
    )


def test_images_and_their_sequences(slicer, scene, run):
    folder, series, model = run
    export(run, "sequence", "corrected", "--frames", folder / "given.seq.nrrd")
    corrected = as_image(model.corrected(series, 0)[2])
    for name, image in (("frames", series[2]), ("corrected_to_00", corrected)):
        node = scene.load(folder / f"{name}.seq.nrrd", "Sequence", "VolumeSequence").GetNthDataNode(
            2
        )
        assert_volume(slicer, scene, node, upright_like(node, scene, image))
    for suffix in ("nrrd", "mha", "nii.gz")[: 3 - series.grid.sheared]:
        export(run, "jacobians", "--at", 2, "--image-format", suffix)
        node = scene.load(folder / f"jacobian_00_to_02.{suffix}", "ScalarVolume", "VolumeArchetype")
        assert_volume(
            slicer,
            scene,
            node,
            upright_like(node, scene, as_image(model.jacobian_determinant(0, 2))),
        )


def test_a_tracked_segmentation(slicer, scene, run):
    from vtk.util.numpy_support import vtk_to_numpy

    from itk_regopt.images.segmentation import Segment, Segmentation

    folder, series, model = run
    masks = np.zeros((3, *series.grid.shape), bool)
    masks[0, 6:12, 8:14, 8:15] = masks[1, 4:14, 6:16, 5:18] = masks[2, 15:18, 3:9, 20:24] = True
    names = ["GTV", "PTV; 5 mm", "Rückenmark"]
    segments = [Segment(n, name, (0.2 * n, 0.5, 1)) for n, name in enumerate(names, 1)]
    given = itk_regopt.Labels(Segmentation.of_masks(series.grid, zip(segments, masks, strict=True)))
    given.save(folder / "given.seg.nrrd")
    assert (
        main(
            [
                "track",
                str(folder),
                "--source",
                "0",
                "--at",
                "2",
                "--labels",
                str(folder / "given.seg.nrrd"),
                "-out",
                str(folder),
            ]
        )
        == 0
    )
    node, moved = (
        scene.load(folder / "labels_02.seg.nrrd", "Segmentation"),
        model.warp_labels(given, 0, 2),
    )
    for k, name in enumerate(names):
        segment, image = node.GetSegmentation().GetNthSegment(k), slicer.vtkOrientedImageData()
        assert (segment.GetName(), segment.GetColor()) == (name, pytest.approx(segments[k].color))
        node.GetBinaryLabelmapRepresentation(node.GetSegmentation().GetNthSegmentID(k), image)
        array = vtk_to_numpy(image.GetPointData().GetScalars()).reshape(image.GetDimensions()[::-1])
        index = np.argwhere(array)[:, ::-1] + image.GetExtent()[::2]
        theirs = np.c_[index, np.ones(len(index))] @ scene.to_lps(image.GetImageToWorldMatrix)[:3].T
        ours = as_image(moved[name])
        found = ours.grid.index(theirs)
        assert np.abs(found - found.round()).max() < 1e-4 and len(index) == ours.array.sum() > 0
        assert ours.array[tuple(found.round().astype(int).T[::-1])].all()


@pytest.mark.parametrize(
    "preset", ["mi-ml-rigid", "ascg-affine", "ascg-bspline", "nesterov-elastic"]
)
@pytest.mark.parametrize("suffix", ["h5", "tfm"])
def test_a_pairs_transform(scene, run, preset, suffix):
    folder, series, _ = run
    result = itk_regopt.register(series[0], series[2], preset, overrides=QUICK)
    result.save(folder / f"pair.{suffix}")
    node, points = scene.load(folder / f"pair.{suffix}", "Transform"), points_in(series.grid)
    limit = 0.1 * series.grid.mean_spacing if "elastic" in preset else 1e-3  # a field, as above
    assert gap(scene.from_parent(node, points), result.map_points(points)) < limit


NAMES = ["apex", 'a, "b"', "Größe; 2"]
POINTS = np.array([[1.5, -2, 3], [10.123456, 20, 30], [-400.5, 5, -6]])


@pytest.mark.parametrize(
    ("suffix", "kind"), [("fcsv", "MarkupsFiducial"), ("mrk.json", "MarkupsJson")]
)
def test_points(slicer, scene, tmp_path, suffix, kind):
    itk_regopt.write_points(POINTS, tmp_path / f"a.{suffix}", NAMES)
    node = scene.load(tmp_path / f"a.{suffix}", "MarkupsFiducial", kind)
    assert gap(slicer.util.arrayFromMarkupsControlPoints(node) * RAS, POINTS) < 1e-3
    assert [node.GetNthControlPointLabel(k) for k in range(3)] == NAMES


def test_a_table_of_points(slicer, scene, tmp_path):
    itk_regopt.write_points(POINTS, tmp_path / "a.csv", ["a", "b", "c"])
    node = scene.real.AddNewNodeByClass("vtkMRMLMarkupsFiducialNode")
    assert slicer.vtkSlicerMarkupsLogic.ImportControlPointsFromCSV(node, str(tmp_path / "a.csv"))
    assert gap(slicer.util.arrayFromMarkupsControlPoints(node) * RAS, POINTS) < 1e-3


@pytest.mark.parametrize("suffix", ["vtk", "vtp", "stl", "obj", "ply"])
def test_meshes(slicer, scene, tmp_path, suffix):
    write_mesh(Mesh(POINTS, np.array([[0, 1, 2]])), tmp_path / f"a.{suffix}")
    node = scene.load(tmp_path / f"a.{suffix}", "Model")
    assert gap(slicer.util.arrayFromModelPoints(node) * RAS, POINTS) < 1e-3


@pytest.mark.parametrize("packer", ["None", "ZLib", "LZMA", "LZ4"])
@pytest.mark.parametrize("mode", ["Ascii", "Binary", "Appended", "raw", "wide"])
def test_every_encoding_of_vtp(slicer, tmp_path, mode, packer):
    import vtk

    sphere, strips, writer = vtk.vtkSphereSource(), vtk.vtkStripper(), vtk.vtkXMLPolyDataWriter()
    sphere.SetCenter(10, 20, 30)
    strips.SetInputConnection(sphere.GetOutputPort())
    writer.SetInputConnection((strips if mode == "raw" else sphere).GetOutputPort())
    writer.SetFileName(str(path := tmp_path / "a.vtp"))
    getattr(writer, f"SetDataModeTo{mode if mode.istitle() else 'Appended'}")()
    getattr(writer, f"SetCompressorTypeTo{packer}")()
    writer.SetEncodeAppendedData(mode != "raw")
    writer.SetBlockSize(256)
    if mode == "wide":
        writer.SetHeaderTypeToUInt64()
        writer.SetByteOrderToBigEndian()
    writer.Write()
    if packer == "LZ4" and mode != "Ascii":
        with pytest.raises(InputError, match="LZ4"):
            read_mesh(path)
        return
    mesh = read_mesh(path)
    assert len(mesh.triangles) == 96
    np.testing.assert_allclose(np.linalg.norm(mesh.points - [10, 20, 30], axis=1), 0.5, atol=1e-4)


@pytest.mark.parametrize("inverted", [False, True])
@pytest.mark.parametrize("suffix", ["h5", "tfm"])
@pytest.mark.parametrize("name", ["linear", "bspline", "thin_plate"])
def test_slicers_transforms_either_way(scene, tmp_path, name, suffix, inverted):
    node, points = (
        scene.load(WRITTEN / f"{name}.h5", "Transform"),
        points_in(Grid.of((3, 3, 3), 1, (11, 39, 43))),
    )
    if inverted and name == "bspline":  # Slicer reads this one, and cannot write it
        text = (WRITTEN / "bspline.tfm").read_text().replace("BSpline", "InverseBSpline")
        (path := tmp_path / "a.tfm").write_text(text)
        node = scene.load(path, "Transform")
    else:
        if inverted:
            node.Inverse()
        path = scene.save(node, tmp_path / f"a.{suffix}", "Transform")
    ours = read_transform(path)
    assert gap(ours.map_points(points), scene.from_parent(node, points)) < 2e-3  # as it inverts


def test_slicers_inverted_field_and_bulk_transform(scene, tmp_path):
    import vtk

    node, grid = (
        scene.load(WRITTEN / "grid.nrrd", "Transform"),
        as_image(WRITTEN / "apart.seg.nrrd").grid,
    )
    points = grid.points()[2:-2, 2:-2, 2:-2].reshape(-1, 3)
    moved = scene.from_parent(node, points)
    node.Inverse()
    assert (
        gap(
            read_transform(scene.save(node, tmp_path / "a.nrrd", "Transform")).map_points(moved),
            points,
        )
        < 1e-3
    )

    node, bulk = scene.load(WRITTEN / "bspline.h5", "Transform"), vtk.vtkMatrix4x4()
    bulk.DeepCopy((1.1, 0.1, 0, 3, 0, 0.9, 0, -2, 0, 0, 1, 5, 0, 0, 0, 1))
    node.GetTransformFromParent().SetBulkTransformMatrix(bulk)
    ours, points = (
        read_transform(scene.save(node, tmp_path / "b.tfm", "Transform")),
        np.array([[12.0, 40, 44]]),
    )
    assert gap(ours.map_points(points), scene.from_parent(node, points)) < 1e-3
