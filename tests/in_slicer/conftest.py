"""3D Slicer's real libraries, without its application."""

from types import SimpleNamespace

import numpy as np
import pytest

RAS = np.array([-1.0, -1, 1])


@pytest.fixture
def slicer():
    reason = "3D Slicer's libraries are missing: install .[slicer]"
    return pytest.importorskip("slicer", reason=reason)


@pytest.fixture
def scene(slicer):
    """A scene, with what reads and writes its nodes in LPS."""
    import vtk

    real = slicer.vtkMRMLScene()
    real.AddNewNodeByClass("vtkMRMLSelectionNode")
    for logic in (slicer.vtkSlicerMarkupsLogic(), slicer.vtkSlicerSegmentationsModuleLogic()):
        logic.SetMRMLScene(real)  # they register their nodes

    def storage(kind, path):
        made = real.AddNewNodeByClass(f"vtkMRML{kind}StorageNode")
        made.SetFileName(str(path))
        return made

    def load(path, kind, stored_as=None):
        node = real.AddNewNodeByClass(f"vtkMRML{kind}Node")
        assert storage(stored_as or kind, path).ReadData(node)
        return node

    def save(node, path, kind):
        assert storage(kind, path).WriteData(node)
        return path

    def from_parent(node, points):
        move = node.GetTransformFromParent().TransformDoublePoint
        return np.array([move(point) for point in points * RAS]) * RAS

    def to_lps(get_matrix):
        get_matrix(matrix := vtk.vtkMatrix4x4())
        return np.diag([*RAS, 1]) @ slicer.util.arrayFromVTKMatrix(matrix)

    return SimpleNamespace(real=real, load=load, save=save, from_parent=from_parent, to_lps=to_lps)
