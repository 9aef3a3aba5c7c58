"""The Slicer module on real nodes. Only Qt and the application are stand-ins."""

import contextlib
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import MagicMock

import numpy as np
import pytest
from support import mean_distance, oblique_grid

import itk_regopt
from itk_regopt.cli import main
from itk_regopt.images.geometry import Grid
from itk_regopt.io.images import as_image
from itk_regopt.phantoms.scenes import breathing_phantom

RAS = np.array([-1, -1, 1])
QUICK = {"MaximumNumberOfIterations": 15, "NumberOfSpatialSamples": 1000}
PHANTOM = breathing_phantom((24, 24, 20), 4, amplitude=25)
OWN = PHANTOM.series.grid
GRID = Grid.of(OWN.size, OWN.spacing, (40, -70, 15), oblique_grid(3).direction * [1, -1, 1])
LANDMARKS = GRID.physical(OWN.index(PHANTOM.landmarks))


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


def volume(slicer, array, kind="Scalar"):
    node = slicer.mrmlScene.AddNewNodeByClass(f"vtkMRML{kind}VolumeNode")
    slicer.util.updateVolumeFromArray(node, array)
    node.SetIJKToRASMatrix(slicer.util.vtkMatrixFromArray(np.diag([*RAS, 1]) @ GRID.to_physical))
    return node


@pytest.fixture
def app(slicer, scene, monkeypatch, capsys):
    """The module in a scene with two volumes, and a sequence in its browser."""
    logic, dialog = slicer.vtkSlicerSequencesLogic(), MagicMock(wasCanceled=False)
    logic.SetMRMLScene(scene.real)
    for owner, name, value in (
        (slicer, "mrmlScene", scene.real),
        (slicer, "app", MagicMock()),
        (slicer, "modules", SimpleNamespace(sequences=SimpleNamespace(logic=lambda: logic))),
        (slicer, "qMRMLNodeComboBox", lambda: MagicMock(currentNode=lambda: None)),
        (slicer.util, "createProgressDialog", lambda **_: dialog),
        (slicer.util, "tryWithErrorDisplay", contextlib.nullcontext),
    ):
        monkeypatch.setitem(vars(owner), name, value)
    bases = SimpleNamespace(
        ScriptedLoadableModule=object, ScriptedLoadableModuleWidget=ModuleWidget
    )
    monkeypatch.setitem(sys.modules, "slicer.ScriptedLoadableModule", bases)
    monkeypatch.setitem(sys.modules, "qt", MagicMock(QComboBox=ComboBox))
    assert main(["slicer"]) == 0
    (file,) = Path(capsys.readouterr().out.strip()).glob("*.py")
    module = SimpleNamespace(**runpy.run_path(file))
    monkeypatch.setitem(sys.modules, "RegOpt", module)
    for name in ("register", "register_sequence"):
        real = getattr(itk_regopt, name)
        quick = MagicMock(side_effect=lambda *a, f=real, **k: f(*a, overrides=QUICK, **k))
        monkeypatch.setitem(vars(itk_regopt), name, quick)

    volumes = [volume(slicer, frame) for frame in PHANTOM.series.frames]
    sequence = scene.real.AddNewNodeByClass("vtkMRMLSequenceNode", "scan")
    sequence.SetIndexName("phase")
    sequence.SetIndexUnit("%")
    for k, node in enumerate(volumes):
        sequence.SetDataNodeAtValue(node, str(25 * k))
    browser = scene.real.AddNewNodeByClass("vtkMRMLSequenceBrowserNode")
    browser.SetAndObserveMasterSequenceNodeID(sequence.GetID())
    logic.UpdateProxyNodesFromSequences(browser)

    widget = module.RegOptWidget()
    widget.setup()
    widget.fixed.currentNode, widget.moving.currentNode = lambda: volumes[0], lambda: volumes[2]
    widget.sequence.currentNode = lambda: sequence
    widget.cyclic, widget.rigid = SimpleNamespace(checked=True), SimpleNamespace(checked=False)
    widget.reference.value = 0
    return SimpleNamespace(
        module=module,
        widget=widget,
        dialog=dialog,
        volumes=volumes,
        sequence=sequence,
        browser=browser,
        logic=logic,
    )


def choose_a_sequence(app):
    app.widget.mode.currentText = app.module.SEQUENCE
    app.widget.mode.slot(1)


def share_left(scene, node, parent, child):
    start, end = LANDMARKS[[parent, child]]
    return mean_distance(scene.from_parent(node, start), end) / mean_distance(start, end)


def test_a_volume_keeps_its_place(app):
    image = as_image(app.module.image_of(app.volumes[1]))
    assert image.grid.matches(GRID) and np.allclose(image.array, PHANTOM.series.frames[1])


def test_a_pair_gives_one_transform_node(slicer, scene, app, tmp_path):
    assert "ascg-4d" not in app.widget.preset.items and "ascg-affine" in app.widget.preset.items
    mask = volume(slicer, np.ones(GRID.shape, np.uint8), "LabelMap")
    app.widget.mask.currentNode, count = lambda: mask, scene.real.GetNumberOfNodes()
    app.widget.register()
    node = scene.real.GetFirstNodeByClass("vtkMRMLTransformNode")
    assert share_left(scene, node, 0, 2) < 0.6 and scene.real.GetNumberOfNodes() == count + 1
    assert node.GetName() in app.widget.status.text and 0 < app.dialog.value < 100
    app.dialog.close.assert_called_once()
    again = scene.load(scene.save(node, tmp_path / "saved.h5", "Transform"), "Transform")
    assert share_left(scene, again, 0, 2) == pytest.approx(share_left(scene, node, 0, 2))


@pytest.mark.parametrize(("direction", "frames"), [("FOLLOW", (2, 0)), ("STILL", (0, 2))])
def test_a_sequence_gives_a_sequence_of_transforms(scene, app, direction, frames):
    choose_a_sequence(app)
    assert "ascg-4d" in app.widget.preset.items and "ascg-affine" not in app.widget.preset.items
    app.widget.direction.currentText = getattr(app.module, direction)
    app.widget.register()
    transforms = scene.real.GetFirstNode("scan motion", "vtkMRMLSequenceNode")
    assert (transforms.GetIndexName(), transforms.GetIndexUnit()) == ("phase", "%")
    assert itk_regopt.register_sequence.call_args.kwargs["times"] == [0, 25, 50, 75]
    app.browser.SetSelectedItemNumber(2)
    app.logic.UpdateProxyNodesFromSequences(app.browser)
    assert share_left(scene, app.browser.GetProxyNode(transforms), *frames) < 0.6


@pytest.mark.parametrize("preset", ["rigid-series", "contrast-series", "sliding-4d"])
def test_the_other_series_presets_and_a_rigid_start(scene, app, preset):
    widget = app.widget
    assert preset not in widget.preset.items
    choose_a_sequence(app)
    assert preset in widget.preset.items
    widget.preset.currentText, widget.rigid.checked = preset, preset != "rigid-series"
    widget.register()
    node = scene.real.GetFirstNode("scan motion", "vtkMRMLSequenceNode").GetDataNodeAtValue("50")
    assert share_left(scene, node, 2, 0) < (0.8 if widget.rigid.checked else 1)
    times = scene.real.GetFirstNodeByClass("vtkMRMLTableNode").GetTable().GetColumnByName("time")
    assert [times.GetValue(row) for row in range(4)] == [0, 25, 50, 75]


@pytest.mark.parametrize("sequence", [False, True])
def test_cancelling_leaves_the_scene_alone(scene, app, sequence):
    if sequence:
        choose_a_sequence(app)
    app.dialog.wasCanceled, count = True, scene.real.GetNumberOfNodes()
    app.widget.register()
    assert scene.real.GetNumberOfNodes() == count and app.widget.status.text.startswith("Cancelled")


def put_under_a_transform(node):
    node.SetAndObserveTransformNodeID(
        node.GetScene().AddNewNodeByClass("vtkMRMLTransformNode").GetID()
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda app: put_under_a_transform(app.browser.GetProxyNode(app.sequence)), "is under a"),
        (lambda app: app.sequence.GetNthDataNode(1).SetAndObserveImageData(None), "or empty"),
        (
            lambda app: app.sequence.GetNthDataNode(1).GetImageData().SetDimensions(24, 480, 1),
            "no 3D",
        ),
        (lambda app: setattr(app.widget.reference, "value", 4), "no frame 4"),
        (lambda app: app.sequence.RemoveAllDataNodes(), "sequence of volumes"),
    ],
)
def test_a_mistake_leaves_the_module_usable(scene, app, spoil, message):
    choose_a_sequence(app)
    spoil(app)
    count = scene.real.GetNumberOfNodes()
    with pytest.raises(ValueError, match=message):
        app.widget.register()
    assert app.widget.button.enabled is True and scene.real.GetNumberOfNodes() == count
    app.dialog.close.assert_called_once()


def test_the_console_script_makes_points_follow(slicer, scene, app):
    points = scene.real.AddNewNodeByClass("vtkMRMLMarkupsFiducialNode")
    slicer.util.updateMarkupsControlPointsFromArray(points, LANDMARKS[0] * RAS)
    runpy.run_path(Path(__file__).parents[2] / "examples/slicer_console.py")
    app.browser.SetSelectedItemNumber(2)
    app.logic.UpdateProxyNodesFromSequences(app.browser)
    shown = slicer.util.arrayFromMarkupsControlPoints(points, world=True) * RAS
    assert mean_distance(shown, LANDMARKS[2]) < 0.6 * mean_distance(*LANDMARKS[[0, 2]])
