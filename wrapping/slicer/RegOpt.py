"""A 3D Slicer scripted module: register two volumes or a sequence with itk-regopt.

itk-regopt is imported only when it is needed, so that Slicer starts as fast as without it.
"""

import contextlib
import tempfile
import warnings
from pathlib import Path

import numpy as np
import qt
import slicer
import vtk
from slicer.ScriptedLoadableModule import ScriptedLoadableModule, ScriptedLoadableModuleWidget

PAIR, SEQUENCE = "Two volumes", "A sequence"
FOLLOW, STILL = "Structures follow the motion", "Frames move to the reference"


def image_of(volume):
    """A volume node as an `itk.Image` in LPS."""
    import itk

    if volume is None or volume.GetImageData() is None:
        raise ValueError("A volume is missing or empty. Choose one that holds an image.")
    if volume.GetParentTransformNode() is not None:
        raise ValueError(f"'{volume.GetName()}' is under a transform. Harden or remove it first.")
    array = slicer.util.arrayFromVolume(volume)
    if array.ndim != 3 or min(array.shape) < 2:
        raise ValueError(f"'{volume.GetName()}' is no 3D scalar volume. Choose one that is.")
    matrix = vtk.vtkMatrix4x4()
    volume.GetIJKToRASMatrix(matrix)
    to_lps = np.diag([-1, -1, 1, 1]) @ slicer.util.arrayFromVTKMatrix(matrix)
    spacing = np.linalg.norm(to_lps[:3, :3], axis=0)
    image = itk.image_from_array(np.array(array, np.int16 if array.dtype == np.int16 else "f4"))
    image.SetSpacing(spacing.tolist())
    image.SetOrigin(to_lps[:3, 3].tolist())
    image.SetDirection(itk.matrix_from_array(to_lps[:3, :3] / spacing))
    return image


def _mask_of(volume):
    return None if volume is None else image_of(volume)


def _transform_node(save):
    """The node of the transform that `save` writes. Slicer's reader turns LPS into RAS."""
    node, storage = slicer.vtkMRMLTransformNode(), slicer.vtkMRMLTransformStorageNode()
    with tempfile.TemporaryDirectory() as folder:
        save(path := str(Path(folder) / "transform.h5"))
        storage.SetFileName(path)
        if not storage.ReadData(node):
            raise RuntimeError("Slicer cannot read the resulting transform. See its error log.")
    return node


def _add_table(model, reference, name):
    """Its columns are numbers, so that Slicer can plot them."""
    with tempfile.TemporaryDirectory() as folder:
        model.save_motion_parameters(path := Path(folder) / "motion.csv", reference)
        rows = np.genfromtxt(path, delimiter=",", names=True)
    table, names = _added(slicer.vtkMRMLTableNode(), name), list(rows.dtype.names)
    slicer.util.updateTableFromArray(table, [rows[one].copy() for one in names], names)


def _added(node, name):
    node.SetName(slicer.mrmlScene.GenerateUniqueName(name))
    return slicer.mrmlScene.AddNode(node)


def register_volumes(fixed, moving, preset="ascg-bspline", *, mask=None, **options):
    """The transform node that puts `moving` on `fixed`, or None if the run was cancelled."""
    import itk_regopt

    result = itk_regopt.register(
        image_of(fixed), image_of(moving), preset, fixed_mask=_mask_of(mask), **options
    )
    name = f"{moving.GetName()} to {fixed.GetName()}"
    return _added(_transform_node(result.save), name) if result.finished else None


def register_volume_sequence(
    sequence, preset="ascg-4d", *, reference=0, follow=True, mask=None, **options
):
    """A sequence node with a transform for each frame, or None if the run was cancelled.

    With `follow`, the transforms carry what was drawn on the reference frame through the motion.
    Without it, they put each frame on the reference frame. A rigid model also adds a table of its
    motion parameters to the scene.
    """
    import itk_regopt

    if sequence is None or not sequence.GetDataNodeClassName().endswith("VolumeNode"):
        raise ValueError("Choose a sequence of volumes.")
    frames = range(sequence.GetNumberOfDataNodes())
    if reference not in frames:
        raise ValueError(f"There is no frame {reference}. Choose one from 0 to {frames[-1]}.")
    browser = slicer.modules.sequences.logic().GetFirstBrowserNodeForSequenceNode(sequence)
    proxy = browser and browser.GetProxyNode(sequence)
    if proxy and proxy.GetParentTransformNode() is not None:
        raise ValueError(f"'{proxy.GetName()}' is under a transform. Remove it first.")
    values = [sequence.GetNthIndexValue(frame) for frame in frames]
    if sequence.GetIndexTypeAsString() == "numeric":
        options.setdefault("times", [float(value) for value in values])
    images = [image_of(sequence.GetNthDataNode(frame)) for frame in frames]
    model = itk_regopt.register_sequence(images, preset, mask=_mask_of(mask), **options)
    if not model.finished:
        return None
    transforms = slicer.vtkMRMLSequenceNode()
    transforms.SetIndexType(sequence.GetIndexType())
    transforms.SetIndexName(sequence.GetIndexName())
    transforms.SetIndexUnit(sequence.GetIndexUnit())
    for frame, value in enumerate(values):
        # Slicer moves a node by the inverse of the map in an ITK file.
        times = (frame, reference) if follow else (reference, frame)
        node = _transform_node(lambda path, times=times: model.save_transform(path, *times))
        transforms.SetDataNodeAtValue(node, value)
    _added(transforms, f"{sequence.GetName()} motion")
    if any("Stack" in one["Transform"][0] for one in model.parameter_maps):
        _add_table(model, reference, f"{transforms.GetName()} parameters")
    if browser:
        browser.AddSynchronizedSequenceNode(transforms)
    return transforms


@contextlib.contextmanager
def progress_dialog():
    """A callback that shows a registration's progress, and cancels it on the user's wish."""
    dialog = slicer.util.createProgressDialog(
        windowTitle="itk-regopt",
        labelText="Starting. The first run compiles, and takes longer.",
        autoClose=False,
        autoReset=False,
    )

    def show(now):
        dialog.labelText = f"{now.name}: level {now.level + 1} of {now.levels}"
        dialog.value = int(100 * (now.level + now.iteration / max(now.iterations, 1)) / now.levels)
        slicer.app.processEvents()
        return dialog.wasCanceled

    try:
        slicer.app.processEvents()
        yield show
    finally:
        dialog.close()


class RegOpt(ScriptedLoadableModule):
    def __init__(self, parent):
        super().__init__(parent)
        parent.title = "RegOpt"
        parent.categories = ["Registration"]
        parent.dependencies = ["Sequences", "Transforms"]
        parent.contributors = []
        parent.helpText = "Registers two volumes, or finds the 4D motion model of a sequence."
        parent.acknowledgementText = ""


class RegOptWidget(ScriptedLoadableModuleWidget):
    def setup(self):
        super().setup()
        self.mode, self.preset, self.direction = qt.QComboBox(), qt.QComboBox(), qt.QComboBox()
        self.mode.addItems([PAIR, SEQUENCE])
        self.direction.addItems([FOLLOW, STILL])
        self.preset.editable = True
        self.preset.toolTip = "A preset's name, or the path of a parameter file."
        self.fixed = self._selector("vtkMRMLScalarVolumeNode")
        self.moving = self._selector("vtkMRMLScalarVolumeNode")
        self.sequence = self._selector("vtkMRMLSequenceNode")
        self.mask = self._selector("vtkMRMLLabelMapVolumeNode", optional=True)
        self.cyclic, self.rigid, self.reference = qt.QCheckBox(), qt.QCheckBox(), qt.QSpinBox()
        self.reference.maximum = 9999
        self.button, self.status = qt.QPushButton("Register"), qt.QLabel()
        self.status.wordWrap, self.status.textFormat = True, qt.Qt.PlainText
        form = qt.QFormLayout()
        for label, widget in (
            ("Register:", self.mode),
            ("Fixed volume:", self.fixed),
            ("Moving volume:", self.moving),
            ("Sequence:", self.sequence),
            ("Cyclic:", self.cyclic),
            ("Rigid start:", self.rigid),
            ("Reference frame:", self.reference),
            ("Transforms:", self.direction),
            ("Mask:", self.mask),
            ("Preset:", self.preset),
        ):
            form.addRow(label, widget)
        self.layout.addLayout(form)
        self.layout.addWidget(self.button)
        self.layout.addWidget(self.status)
        self.layout.addStretch(1)
        self.mode.connect("currentIndexChanged(int)", self.show_mode)
        self.button.connect("clicked()", self.register)
        self.show_mode()

    def _selector(self, kind, optional=False):
        box = slicer.qMRMLNodeComboBox()
        box.nodeTypes = [kind]
        box.addEnabled = box.removeEnabled = box.selectNodeUponCreation = False
        box.noneEnabled = optional
        box.setMRMLScene(slicer.mrmlScene)
        return box

    def show_mode(self, _=None):
        pair = self.mode.currentText == PAIR
        self.fixed.enabled = self.moving.enabled = pair
        for widget in (self.sequence, self.cyclic, self.rigid, self.reference, self.direction):
            widget.enabled = not pair
        self.preset.clear()
        try:
            from itk_regopt import parameter_map, preset_names
        except ImportError as error:
            self.status.text = f"Install itk-regopt with slicer.util.pip_install ({error})."
            return
        for name in preset_names():
            (transform,) = parameter_map(name)["Transform"]
            if (transform != "SymmetricBSplineTransform" and "Stack" not in transform) == pair:
                self.preset.addItem(name)
        self.preset.setCurrentText("ascg-bspline" if pair else "ascg-4d")

    def register(self):
        self.button.enabled, self.status.text = False, ""
        try:
            with (
                slicer.util.tryWithErrorDisplay("The registration failed."),
                progress_dialog() as callback,
                warnings.catch_warnings(record=True) as caught,
            ):
                from itk_regopt import RegistrationWarning

                warnings.simplefilter("always", RegistrationWarning)
                node = self._run(mask=self.mask.currentNode(), callback=callback, progress=False)
            notes = [str(one.message) for one in caught if one.category is RegistrationWarning]
            outcome = "Cancelled." if node is None else f"The result is '{node.GetName()}'."
            self.status.text = "\n".join([outcome, *notes])
        finally:
            self.button.enabled = True

    def _run(self, **options):
        preset = self.preset.currentText
        if self.mode.currentText == PAIR:
            volumes = self.fixed.currentNode(), self.moving.currentNode()
            return register_volumes(*volumes, preset, **options)
        return register_volume_sequence(
            self.sequence.currentNode(),
            ["rigid-series", preset] if self.rigid.checked else preset,
            cyclic=self.cyclic.checked,
            reference=self.reference.value,
            follow=self.direction.currentText == FOLLOW,
            **options,
        )
