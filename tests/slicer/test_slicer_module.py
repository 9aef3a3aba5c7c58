"""The Slicer module against a stand-in that keeps Slicer's RAS and from-parent rules."""

import contextlib
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import MagicMock

import numpy as np
import pytest
import SimpleITK as sitk
from known_motion import csv_rows
from support import itk_map, mean_distance, oblique_grid

import itk_regopt
from itk_regopt.images.geometry import Grid
from itk_regopt.io.images import as_image
from itk_regopt.phantoms.scenes import breathing_phantom

ROOT = Path(__file__).resolve().parents[2]
RAS = np.array([-1, -1, 1])
QUICK = {"MaximumNumberOfIterations": 15, "NumberOfSpatialSamples": 1000}


class Node(SimpleNamespace):
    name, parent, storage = "", None, None

    def GetName(self):
        return self.name

    def SetName(self, name):
        self.name = name

    def GetID(self):
        return str(id(self))

    def GetParentTransformNode(self):
        return self.parent

    def GetStorageNode(self):
        return self.storage


class Volume(Node):
    def GetImageData(self):
        return self.array

    def GetIJKToRASMatrix(self, matrix):
        matrix[:] = np.diag([*RAS, 1]) @ self.grid.to_physical


class Sequence(Node):
    def __init__(self, items=(), index=None):
        self.items, self.index = dict(items), index or {}

    def __getattr__(self, name):
        if name[3:] not in ("IndexType", "IndexName", "IndexUnit"):
            raise AttributeError(name)
        if name.startswith("Get"):
            return lambda: self.index[name[3:]]
        return lambda value: self.index.update({name[3:]: value})

    def GetIndexTypeAsString(self):
        return ["numeric", "text"][self.GetIndexType()]

    def GetDataNodeClassName(self):
        return "vtkMRMLScalarVolumeNode" if self.items else ""

    def GetNumberOfDataNodes(self):
        return len(self.items)

    def GetNthIndexValue(self, number):
        return list(self.items)[number]

    def GetNthDataNode(self, number):
        return list(self.items.values())[number]

    def SetDataNodeAtValue(self, node, value):
        self.items[value] = node


class Scene(list):
    def GenerateUniqueName(self, name):
        return name

    def AddNewNodeByClass(self, kind, name):
        self.append({"vtkMRMLSequenceNode": Sequence}[kind]())
        self[-1].SetName(name)
        return self[-1]

    def RemoveNode(self, node):
        self[:] = [one for one in self if one is not node]

    def load_transform(self, path):
        storage, transform = Node(), sitk.ReadTransform(path)
        node = Node(storage=storage, from_parent=lambda ras: itk_map(transform, ras * RAS) * RAS)
        self += [storage, node]
        return node

    def load_table(self, path):
        self += [storage := Node(), table := Node(storage=storage, rows=csv_rows(path))]
        return table


class ComboBox:
    def __init__(self):
        self.items, self.currentText = [], ""

    def addItems(self, texts):
        self.items += texts
        self.currentText = self.items[0]

    def addItem(self, text):
        self.addItems([text])

    def setCurrentText(self, text):
        self.currentText = text

    def clear(self):
        self.items = []

    def connect(self, signal, slot):
        self.slot = slot


class ModuleWidget:
    def setup(self):
        self.layout = MagicMock()


@pytest.fixture(scope="module")
def phantom():
    return breathing_phantom((24, 24, 20), 4, amplitude=25)


@pytest.fixture
def slicer(monkeypatch, phantom):
    slicer, qt = MagicMock(mrmlScene=Scene()), MagicMock(QComboBox=ComboBox)
    slicer.util.arrayFromVolume = lambda volume: volume.array
    slicer.util.arrayFromVTKMatrix = np.array
    slicer.util.loadTransform = slicer.mrmlScene.load_transform
    slicer.util.loadTable = slicer.mrmlScene.load_table
    slicer.util.tryWithErrorDisplay = contextlib.nullcontext
    slicer.dialog = slicer.util.createProgressDialog.return_value
    slicer.dialog.wasCanceled = False
    slicer.qMRMLNodeComboBox = lambda: MagicMock(currentNode=lambda: None)
    slicer.browser = slicer.modules.sequences.logic().GetFirstBrowserNodeForSequenceNode()
    slicer.browser.GetProxyNode.return_value = Node(name="proxy")
    slicer.volumes = [Volume(array=a, grid=phantom.series.grid) for a in phantom.series.frames]
    index = {"IndexType": 0, "IndexName": "phase", "IndexUnit": "%"}
    slicer.sequence = Sequence(zip(["0", "25", "50", "75"], slicer.volumes, strict=True), index)
    bases = SimpleNamespace(
        ScriptedLoadableModule=object, ScriptedLoadableModuleWidget=ModuleWidget
    )
    vtk = SimpleNamespace(vtkMatrix4x4=lambda: np.eye(4))
    modules = {"slicer": slicer, "slicer.ScriptedLoadableModule": bases, "qt": qt, "vtk": vtk}
    for name, module in modules.items():
        monkeypatch.setitem(sys.modules, name, module)
    slicer.module = SimpleNamespace(**runpy.run_path(ROOT / "wrapping/slicer/RegOpt.py"))
    monkeypatch.setitem(sys.modules, "RegOpt", slicer.module)
    for name in ("register", "register_sequence"):
        real = getattr(itk_regopt, name)
        quick = MagicMock(side_effect=lambda *a, f=real, **k: f(*a, overrides=QUICK, **k))
        monkeypatch.setitem(vars(itk_regopt), name, quick)
    return slicer


@pytest.fixture
def widget(slicer):
    widget = slicer.module.RegOptWidget()
    widget.setup()
    widget.fixed.currentNode = lambda: slicer.volumes[0]
    widget.moving.currentNode = lambda: slicer.volumes[2]
    widget.sequence.currentNode = lambda: slicer.sequence
    widget.cyclic, widget.rigid = SimpleNamespace(checked=True), SimpleNamespace(checked=False)
    widget.reference.value = 0
    return widget


def choose_a_sequence(slicer, widget):
    widget.mode.currentText = slicer.module.SEQUENCE
    widget.mode.slot(1)


def share_left(node, phantom, parent, child):
    start, end = phantom.landmarks[[parent, child]] * RAS
    return mean_distance(node.from_parent(start), end) / mean_distance(start, end)


def test_a_volume_keeps_its_place(slicer):
    grid = oblique_grid(3)
    grid = Grid.of(grid.size, grid.spacing, grid.origin, grid.direction * [1, 1, -1])
    array = np.arange(grid.count).reshape(grid.shape)
    image = as_image(slicer.module.image_of(Volume(array=array, grid=grid)))
    assert image.grid.matches(grid) and np.array_equal(image.array, array)


def test_a_pair_gives_one_transform_node(slicer, widget, phantom):
    assert "ascg-4d" not in widget.preset.items and "ascg-affine" in widget.preset.items
    widget.register()
    (node,) = slicer.mrmlScene
    assert share_left(node, phantom, 0, 2) < 0.6
    assert node.name in widget.status.text and 0 < slicer.dialog.value < 100
    slicer.dialog.close.assert_called_once()


@pytest.mark.parametrize(("direction", "frames"), [("FOLLOW", (2, 0)), ("STILL", (0, 2))])
def test_a_sequence_gives_a_sequence_of_transforms(slicer, widget, phantom, direction, frames):
    choose_a_sequence(slicer, widget)
    assert "ascg-4d" in widget.preset.items and "ascg-affine" not in widget.preset.items
    widget.direction.currentText = getattr(slicer.module, direction)
    widget.register()
    (transforms,) = slicer.mrmlScene
    assert transforms.index == slicer.sequence.index
    assert list(transforms.items) == ["0", "25", "50", "75"]
    assert itk_regopt.register_sequence.call_args.kwargs["times"] == [0, 25, 50, 75]
    assert share_left(transforms.items["50"], phantom, *frames) < 0.6
    slicer.browser.AddSynchronizedSequenceNode.assert_called_once_with(transforms)


@pytest.mark.parametrize("preset", ["rigid-series", "contrast-series", "sliding-4d"])
def test_the_other_series_presets_and_a_rigid_start(slicer, widget, phantom, preset):
    assert preset not in widget.preset.items
    choose_a_sequence(slicer, widget)
    assert preset in widget.preset.items
    widget.preset.currentText, widget.rigid.checked = preset, preset != "rigid-series"
    widget.register()
    transforms, table = slicer.mrmlScene
    assert share_left(transforms.items["50"], phantom, 2, 0) < (0.8 if widget.rigid.checked else 1)
    assert [float(row["time"]) for row in table.rows] == [0, 25, 50, 75]


@pytest.mark.parametrize("sequence", [False, True])
def test_cancelling_leaves_the_scene_alone(slicer, widget, sequence):
    if sequence:
        choose_a_sequence(slicer, widget)
    slicer.dialog.wasCanceled = True
    widget.register()
    assert not slicer.mrmlScene and widget.status.text.startswith("Cancelled")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda s, w: setattr(s.volumes[1], "parent", Node()), "under a transform"),
        (lambda s, w: setattr(s.browser.GetProxyNode(), "parent", Node()), "'proxy' is under"),
        (lambda s, w: setattr(s.volumes[1], "array", None), "missing or empty"),
        (lambda s, w: setattr(s.volumes[1], "array", np.ones((1, 9, 9))), "no 3D scalar"),
        (lambda s, w: setattr(w.reference, "value", 4), "no frame 4"),
        (lambda s, w: s.sequence.items.clear(), "sequence of volumes"),
    ],
)
def test_a_mistake_leaves_the_module_usable(slicer, widget, spoil, message):
    choose_a_sequence(slicer, widget)
    spoil(slicer, widget)
    with pytest.raises(ValueError, match=message):
        widget.register()
    assert widget.button.enabled is True and not slicer.mrmlScene
    slicer.dialog.close.assert_called_once()


def test_the_console_script(slicer):
    points = MagicMock()
    nodes = {"vtkMRMLSequenceNode": slicer.sequence, "vtkMRMLMarkupsFiducialNode": points}
    slicer.mrmlScene.GetFirstNodeByClass = nodes.get
    runpy.run_path(ROOT / "examples/slicer_console.py")
    slicer.browser.GetProxyNode.assert_called_with(slicer.mrmlScene[0])
    proxy = slicer.browser.GetProxyNode()
    points.SetAndObserveTransformNodeID.assert_called_once_with(proxy.GetID())
