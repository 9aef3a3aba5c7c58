"""Calls into stock elastix and transformix.

Unless this process has loaded elastix already, they run in a child process: Ctrl-C can end that,
and a crash in it takes no earlier result along.
"""

import os
import pickle
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from itk_regopt.errors import RegistrationError
from itk_regopt.images.geometry import Image
from itk_regopt.io.images import grid_of, to_itk, with_channels
from itk_regopt.io.loading import using_itk
from itk_regopt.io.points import write_points
from itk_regopt.pair.inputs import Pair
from itk_regopt.settings.parameter_file import ParameterMap, read_parameter_file

_Result = TypeVar("_Result")


class StockResult(NamedTuple):
    transform: ParameterMap
    image: Image | None
    field: Image | None
    """The displacements of the whole chain, if they were asked for."""
    iterations: list[str]
    """For each level, the text of its IterationInfo file."""
    log: str

    @property
    def stop_reason(self) -> str:
        said = re.findall(r"^Stopping condition: (.*)", self.log, re.M)
        return f"Stock elastix ended: {said[-1]}" if said else "Stock elastix ended."


def parameter_object(maps: list[ParameterMap]) -> Any:
    """An `itk.ParameterObject` of these maps."""
    with using_itk() as itk:
        made = itk.ParameterObject.New()
    for one in maps:
        made.AddParameterMap({name: list(words) for name, words in one.items()})
    return made


def _to_itk(kind: str, image: Image) -> Any:
    return to_itk(Image(image.array.astype(kind, copy=False), image.grid))


def _voxels(output: Any) -> np.ndarray:
    """A copy of a filter's output. Left to itself, ITK may run the whole filter again for that."""
    import itk

    output.DisconnectPipeline()
    return itk.array_from_image(output)


def _update(method: Any, folder: Path) -> str:
    """Run a filter, and return its log."""
    method.SetOutputDirectory(str(folder))
    method.SetLogFileName("stock.log")
    method.SetLogToFile(True)
    method.SetLogToConsole(False)
    log = folder / "stock.log"
    try:
        method.Update()
    except RuntimeError as error:
        text = (log.read_text(errors="replace") if log.exists() else "") + str(error)
        causes = re.findall(r"^(?:Description|ERROR): (.*(?:\n.+)?)", text, re.M | re.I)
        cause = " ".join(causes[0].split()) if causes else str(error).strip()
        raise RegistrationError(f"Stock elastix failed: {cause}") from None
    return log.read_text(errors="replace")


def transformix_field(path: Path, dim: int, folder: Path) -> Image:
    """The displacements of a transform file's chain, on the grid that it names."""
    import itk

    blank = itk.image_from_array(np.zeros((4,) * dim, np.float32))
    method = itk.TransformixFilter[type(blank)].New(MovingImage=blank)
    method.SetTransformParameterFileName(str(path))
    method.SetComputeDeformationField(True)
    _update(method, folder)
    field = method.GetOutputDeformationField()
    return Image(_voxels(field), grid_of(field))


def transformix(
    maps: list[ParameterMap],
    image: Image | None,
    points: str | None,
    wanted: Sequence[bool],
    folder: Path,
) -> tuple[dict[str, Image], dict[str, bytes]]:
    """The images and the point files that transformix makes of a chain, by their names.

    `wanted` asks for the deformation field, the Jacobian's determinant and its matrix.
    """
    import itk

    blank = np.zeros((4,) * len(maps[-1]["Size"]), np.float32)
    moving = _to_itk("f4", image) if image else itk.image_from_array(blank)
    method = itk.TransformixFilter[type(moving)].New(MovingImage=moving)
    method.SetTransformParameterObject(parameter_object(maps))
    method.SetComputeDeformationField(wanted[0])
    method.SetComputeDeterminantOfSpatialJacobian(wanted[1])
    method.SetComputeSpatialJacobian(wanted[2])
    if points:
        method.SetFixedPointSetFileName(os.path.abspath(points))
    _update(method, folder)
    images = {path.stem: with_channels(path, "Jacobian") for path in folder.glob("*Jacobian.mha")}
    outputs = {"result": method.GetOutput()} if image else {}
    outputs |= {"deformationField": method.GetOutputDeformationField()} if wanted[0] else {}
    images |= {name: Image(_voxels(one), grid_of(one)) for name, one in outputs.items()}
    return images, {path.name: path.read_bytes() for path in folder.glob("outputpoints.*")}


def elastix_stage(
    pair: Pair,
    parameters: ParameterMap,
    initial: Path | None,
    threads: int | None,
    with_field: bool,
    folder: Path,
) -> StockResult:
    """Run one map."""
    import itk

    first = (pair.channels or [pair])[0]
    method = itk.ElastixRegistrationMethod.New(
        _to_itk("f4", first.fixed), _to_itk("f4", first.moving)
    )
    ours: ParameterMap = {
        "FixedInternalImagePixelType": ("float",),
        "MovingInternalImagePixelType": ("float",),
        "ResultImageFormat": ("mha",),
        "CompressResultImage": ("false",),
        "WriteIterationInfo": ("true",),
        "WriteFinalTransformParameters": ("true",),
        "OutputTransformParameterFileFormat": ("txt",),
    }
    kept = {name: words for name, words in parameters.items() if "ITK" not in name}
    method.SetParameterObject(parameter_object([kept | ours]))
    for number, one in enumerate(pair.channels or [pair]):
        if number:
            method.AddFixedImage(_to_itk("f4", one.fixed))
            method.AddMovingImage(_to_itk("f4", one.moving))
        for side, mask in (("Fixed", one.fixed_mask), ("Moving", one.moving_mask)):
            if mask is not None:
                getattr(method, f"Add{side}Mask")(_to_itk("u1", Image(mask.array != 0, mask.grid)))
    for side, points in zip(("Fixed", "Moving"), pair.points or (), strict=False):
        write_points(points, folder / f"{side}.txt")
        getattr(method, f"Set{side}PointSetFileName")(str(folder / f"{side}.txt"))
    if initial is not None:
        method.SetInitialTransformParameterFileName(str(initial))
    if threads is not None:
        method.SetNumberOfThreads(threads)
    log, found = _update(method, folder), folder / "TransformParameters.0.txt"
    written = parameters.get("WriteResultImage", ("true",))[0] == "true"
    levels = range(len(list(folder.glob("IterationInfo.0.R*.txt"))))
    return StockResult(
        read_parameter_file(found),
        Image(_voxels(method.GetOutput()), pair.fixed.grid) if written else None,
        transformix_field(found, pair.fixed.grid.dim, folder) if with_field else None,
        [(folder / f"IterationInfo.0.R{level}.txt").read_text() for level in levels],
        log,
    )


@contextmanager
def _threads_kept(threader: Any) -> Iterator[None]:
    """Undo elastix's number of threads, which it sets for all of ITK and for good."""
    most = threader.GetGlobalMaximumNumberOfThreads()
    usual = threader.GetGlobalDefaultNumberOfThreads()
    try:
        yield
    finally:
        threader.SetGlobalMaximumNumberOfThreads(most)
        threader.SetGlobalDefaultNumberOfThreads(usual)


def call(function: Callable[..., _Result], *arguments: Any) -> _Result:
    """Call a function of this module, with a scratch folder as its last argument."""
    with tempfile.TemporaryDirectory(prefix="itk-regopt-") as name:
        folder = Path(name)
        if "itk.itkElastixRegistrationMethodPython" in sys.modules:
            # elastix has one log for the whole process.
            with using_itk() as itk, _threads_kept(itk.MultiThreaderBase):
                return function(*arguments, folder)
        (folder / "call").write_bytes(pickle.dumps((function, (*arguments, folder))))
        child = subprocess.run(
            [sys.executable, "-P", "-c", f"from {__name__} import _serve; _serve()", name],
            capture_output=True,
            check=False,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        )
        if not (folder / "answer").exists():
            said = child.stderr.decode(errors="replace").strip().splitlines()[-1:]
            raise RegistrationError(
                f"Stock elastix ended with code {child.returncode}. {''.join(said)}"
            )
        result = pickle.loads((folder / "answer").read_bytes())
        if isinstance(result, RegistrationError):
            raise result
        return result


def _serve() -> None:
    folder = Path(sys.argv[1])
    function, arguments = pickle.loads((folder / "call").read_bytes())
    try:
        result = function(*arguments)
    except RegistrationError as error:
        result = error
    (folder / "answer").write_bytes(pickle.dumps(result))
