import itk
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from itk_regopt.errors import InputError
from itk_regopt.io.meshes import Mesh, read_mesh, write_mesh

POINTS = np.array([[1, 2, 3], [4.5, 2, 3], [1, 7, 3], [1, 2, 9]])
MESH = Mesh(POINTS, np.array([[0, 2, 1], [0, 1, 3], [1, 2, 3], [2, 0, 3]]))


def corners(mesh):
    return mesh.points[mesh.triangles].tolist()


@pytest.mark.parametrize("suffix", [".vtk", ".stl", ".obj", ".ply", ".off"])
def test_meshes_read_back(tmp_path, suffix):
    path = tmp_path / f"m{suffix}"
    write_mesh(MESH, path)
    assert corners(read_mesh(path)) == corners(MESH)
    path.write_bytes(path.read_bytes()[:-3])
    if suffix != ".obj":  # OBJ states no counts
        with pytest.raises(InputError):
            read_mesh(path)


@pytest.mark.parametrize("suffix", [".vtk", ".stl", ".obj", ".ply"])
def test_ras_is_turned_to_lps(tmp_path, suffix):
    path = tmp_path / f"m{suffix}"
    write_mesh(Mesh(POINTS * (-1, -1, 1), MESH.triangles), path)
    path.write_bytes(path.read_bytes().replace(b"SPACE=LPS", b"SPACE=RAS"))
    assert corners(read_mesh(path)) == corners(MESH)


@pytest.mark.parametrize("suffix", [".vtk", ".obj", ".off"])
def test_meshes_pass_through_itk(tmp_path, suffix):
    ours, theirs = tmp_path / f"a{suffix}", tmp_path / f"b{suffix}"
    write_mesh(MESH, ours)
    itk.meshwrite(itk.meshread(str(ours), itk.F), str(theirs))
    assert corners(read_mesh(theirs)) == corners(MESH)


@given(
    st.lists(st.tuples(*[st.floats(-1e6, 1e6, width=32)] * 3), min_size=4, max_size=4),
    st.sampled_from([".vtk", ".stl", ".obj", ".ply", ".off"]),
)
def test_any_points_read_back_exactly(tmp_path_factory, points, suffix):
    mesh, path = Mesh(np.array(points), MESH.triangles), tmp_path_factory.mktemp("m") / f"m{suffix}"
    write_mesh(mesh, path)
    assert corners(read_mesh(path)) == corners(mesh)


def test_itks_binary_vtk(tmp_path):
    write_mesh(MESH, tmp_path / "a.vtk")
    surface = itk.meshread(str(tmp_path / "a.vtk"), itk.F)
    writer = itk.MeshFileWriter[type(surface)].New(Input=surface, FileName=str(tmp_path / "b.vtk"))
    writer.SetFileTypeAsBINARY()
    writer.Update()
    assert b"BINARY" in (tmp_path / "b.vtk").read_bytes()
    assert corners(read_mesh(tmp_path / "b.vtk")) == corners(MESH)


def test_the_cells_of_vtk_5_and_binary_ply(tmp_path):
    (tmp_path / "m.vtk").write_bytes(
        b"# vtk DataFile Version 5.1\nvtk output\nBINARY\nDATASET POLYDATA\nPOINTS 4 float\n"
        + POINTS.astype(">f4").tobytes()
        + b"\nPOLYGONS 5 12\nOFFSETS vtktypeint64\n"
        + np.arange(0, 13, 3).astype(">i8").tobytes()
        + b"\nCONNECTIVITY vtktypeint64\n"
        + MESH.triangles.astype(">i8").tobytes()
    )
    (tmp_path / "m.ply").write_bytes(
        b"ply\nformat binary_little_endian 1.0\nelement vertex 4\n"
        b"property float x\nproperty float y\nproperty float z\n"
        b"element face 4\nproperty list uchar int vertex_indices\nend_header\n"
        + POINTS.astype("<f4").tobytes()
        + b"".join(b"\3" + face.astype("<i4").tobytes() for face in MESH.triangles)
    )
    for name in ("m.vtk", "m.ply"):
        assert corners(read_mesh(tmp_path / name)) == corners(MESH)


VTK_HEAD = "# vtk DataFile Version {}\nm\nASCII\nDATASET POLYDATA\nPOINTS 4 float\n"
ROWS = "1 2 3\n4.5 2 3\n1 7 3\n1 2 9\n"
AWKWARD = {
    "strip.vtk": (
        VTK_HEAD.format(4.2) + ROWS + "TRIANGLE_STRIPS 1 5\n4 0 1 2 3\n",
        [[0, 1, 2], [3, 2, 1]],
    ),
    "mixed.off": (
        "OFF\n# a comment\n4 2 0\n" + ROWS + "4 0 1 2 3\n3 0 1 3 255 0 0\n",
        [[0, 1, 2], [0, 2, 3], [0, 1, 3]],
    ),
    "relative.obj": (
        "v 1 2 3\nv 4.5 2 3\nv 1 7 3\nf -3 -2 -1\nv 1 2 9\nf -1 -2 -4\n",
        [[0, 1, 2], [3, 2, 0]],
    ),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_strips_mixed_polygons_and_relative_indices(tmp_path, name):
    text, triangles = AWKWARD[name]
    (tmp_path / name).write_text(text)
    assert corners(read_mesh(tmp_path / name)) == POINTS[triangles].tolist()


def test_slicers_surfaces_agree_with_itks_reading_of_one(data):
    folder = data / "slicer-written"
    surface = itk.meshread(str(folder / "sphere_lps.vtk"), itk.F)
    expected = itk.array_from_vector_container(surface.GetPoints())
    files = [path for path in folder.glob("sphere_*") if path.suffix != ".vtp"]
    assert len(files) > 8
    for path in files:
        mesh = read_mesh(path)
        gaps = np.linalg.norm(mesh.points[:, None] - expected, axis=-1)
        assert gaps.min(axis=0).max() < 1e-3 and len(mesh.triangles) == surface.GetNumberOfCells()
