import itk
import numpy as np
import pytest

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
