"""Registration as the users of itk-elastix call it."""

import inspect
import os
import re
import tempfile
import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from itk_regopt.api.arguments import load_inputs
from itk_regopt.api.registration import as_initial
from itk_regopt.elastix.links import itk_keys
from itk_regopt.elastix.stock import parameter_object as as_parameter_object
from itk_regopt.elastix.transform_maps import last_link, link_map, numbered, with_initial_file
from itk_regopt.errors import InputError, suggestion
from itk_regopt.inputs import FilePath, ImageSource, MapSource, PointsSource, TransformSource
from itk_regopt.io.images import to_itk
from itk_regopt.plan.quality import warn_of_doubts
from itk_regopt.run.folder import Folder, Log
from itk_regopt.run.folder_run import FolderRun
from itk_regopt.run.names import LOG_LEVELS
from itk_regopt.settings import presets
from itk_regopt.settings.parameter_file import ParameterMap
from itk_regopt.transforms.base import Parametric
from itk_regopt.transforms.fields import in_itk


def parameter_map(name: FilePath) -> dict[str, list[str]]:
    """A preset, or a text or TOML file, as `ParameterObject.AddParameterMap` takes it.

    Returns:
        Each key with its list of words.

    Raises:
        InputError: There is no such preset or file, or the file is malformed.
    """
    return {key: list(words) for key, words in presets.load(name).items()}


def _initial_maps(run: FolderRun, paths: list[Path]) -> list[ParameterMap]:
    """The initial transform as elastix returns it: a file not at all, and maps as they came."""
    start, grid = run.start, run.pair.fixed.grid
    if start.last_file or start.maps:
        return list(start.maps)
    return [
        itk_keys(link.source)
        if isinstance(link.source, Parametric) and in_itk(link.source) and not link.added
        else link_map(link, grid, run.outputs[0], path)
        for link, path in zip(start.links, paths, strict=False)
    ]


def _transform_object(run: FolderRun, folder: Folder | None) -> Any:
    """The chain as an `itk.ParameterObject`. A dense field's file lasts until Python exits."""
    scratch = tempfile.TemporaryDirectory(prefix="itk-regopt-")
    links, first = run.step.links, len(run.start.links)
    paths = numbered(Path(scratch.name), "Transform", len(links))
    maps = _initial_maps(run, paths)
    for number, output in enumerate(run.outputs):
        link = last_link(links[: first + number + 1], output)
        keys = link_map(link, run.pair.fixed.grid, output, paths[first + number])
        previous = folder.previous(number) if folder else None if number else run.start.last_file
        if previous or maps:
            keys = with_initial_file(keys, os.path.abspath(previous) if previous else "")
        maps.append(keys)
    if any(Path(scratch.name).iterdir()):
        weakref.finalize(FolderRun, scratch.cleanup)
    else:
        scratch.cleanup()
    return as_parameter_object(maps)


def _one_of(arguments: Mapping[str, Any], *names: str) -> Any:
    """The value of whichever of these arguments is set, or None."""
    given = [name for name in names if not _is_unset(arguments[name])]
    if len(given) > 1:
        raise InputError(f"Both {' and '.join(given)} are given. Keep one of them.")
    return arguments[given[0]] if given else None


def _is_unset(value: Any) -> bool:
    return value is None or (isinstance(value, str) and not value)


def _point_array(points: Any) -> Any:
    if not hasattr(points, "ElementAt"):
        return points
    return np.array([tuple(points.ElementAt(i)) for i in range(points.Size())])


def execute(settings: Mapping[str, Any]) -> tuple[Any, Any, FolderRun]:
    """Run with some of the `ARGUMENTS`. Returns the image, the transform maps and the run."""
    import itk

    given = ARGUMENTS | dict(settings)
    images, maps = (given["fixed_image"], given["moving_image"]), given["parameter_object"]
    masks, out = (given["fixed_mask"], given["moving_mask"]), given["output_directory"]
    if images[0] is None or images[1] is None:
        raise InputError("Give a fixed and a moving image.")
    if maps is None:
        names = "translation", "affine", "bspline"
        maps = [itk.ParameterObject.GetDefaultParameterMap(name) for name in names]
    if given["log_to_file"] and not out:
        raise InputError("log_to_file needs a folder. Give output_directory too.")
    log_level = given["log_level"]
    level = LOG_LEVELS[int(log_level)] if log_level in range(len(LOG_LEVELS)) else str(log_level)
    if level not in LOG_LEVELS:
        raise InputError(f"log_level is {log_level!r}. Give 0 to 3, or one of {LOG_LEVELS}.")
    points = (
        _one_of(given, "fixed_points", "fixed_point_set_file_name"),
        _one_of(given, "moving_points", "moving_point_set_file_name"),
    )
    initial = _one_of(given, *INITIAL_ARGUMENTS)
    pair = load_inputs(images, masks, (_point_array(points[0]), _point_array(points[1])))
    run = FolderRun(pair, maps, as_initial(initial, pair.fixed.grid))
    kind = pair.fixed.array.dtype
    run.outputs = [output._replace(pixel_type=kind) for output in run.outputs]
    folder, log_path = None, None
    if out:
        log_name = given["log_file_name"] or "elastix.log"
        log_path = Path(out, log_name) if given["log_to_file"] else None
        folder = run.folder(out, (*images, *masks, *points, maps), [log_path])
    log = Log(level, given["log_to_console"], log_path)
    run.execute(folder, log, given["number_of_threads"] or None, progress=False)
    if run.monitor.halted:
        raise KeyboardInterrupt
    if folder:
        folder.finish()
    warn_of_doubts(run.quality)
    image = type(to_itk(pair.fixed)).New() if run.image is None else to_itk(run.image)
    return image, _transform_object(run, folder), run


def snake_case(name: str) -> str:
    return re.sub(r"(?<!^)(?=[A-Z])", "_", name).lower()


def as_settings(images: Sequence[Any], named: Mapping[str, Any]) -> dict[str, Any]:
    """The settings for `execute`, from ITK's positional ones and keywords in either case."""
    if len(images) > 3:
        raise InputError("Give at most the fixed image, the moving image and the maps by position.")
    found = dict(zip(("fixed_image", "moving_image", "parameter_object"), images, strict=False))
    for given, value in named.items():
        if (name := snake_case(given)) not in ARGUMENTS:
            raise TypeError(f"There is no argument {given}.{suggestion(name, ARGUMENTS)}")
        if found.get(name) is not None:
            raise TypeError(f"The argument {name} is given twice. Keep one.")
        found[name] = value
    return found


def elastix_registration_method(
    fixed_image: ImageSource | Sequence[ImageSource] | None = None,
    moving_image: ImageSource | Sequence[ImageSource] | None = None,
    parameter_object: MapSource | None = None,
    *,
    fixed_mask: ImageSource | Sequence[ImageSource] | None = None,
    moving_mask: ImageSource | Sequence[ImageSource] | None = None,
    fixed_points: PointsSource | None = None,
    moving_points: PointsSource | None = None,
    fixed_point_set_file_name: FilePath | None = None,
    moving_point_set_file_name: FilePath | None = None,
    initial_transform_parameter_file_name: FilePath | None = None,
    initial_transform_parameter_object: TransformSource | None = None,
    initial_transform: TransformSource | None = None,
    external_initial_transform: TransformSource | None = None,
    output_directory: FilePath | None = None,
    log_file_name: str = "",
    log_to_console: bool = False,
    log_to_file: bool = False,
    log_level: int | str = 0,
    number_of_threads: int = 0,
    **camel_case: object,
) -> tuple[Any, Any]:
    """A stand-in for `itk.elastix_registration_method`, with its arguments.

    As there, each may be written in CamelCase too.

    Each map runs on our engine if it can, and else in stock elastix. `parameter_object` may also be
    a preset's name, a file, a dictionary, or a list of those.

    Returns:
        The moving image on the fixed grid, in the fixed image's pixel type, and an
        `itk.ParameterObject` with the transforms, for transformix. An initial transform from a
        TransformParameters file is not among them: the first refers to that file.
    """
    given = {k: v for k, v in locals().items() if k in ARGUMENTS and v is not ARGUMENTS[k]}
    return execute(as_settings((), given | camel_case))[:2]


_PARAMETERS = inspect.signature(elastix_registration_method).parameters.values()
ARGUMENTS = {one.name: one.default for one in _PARAMETERS if one.kind is not one.VAR_KEYWORD}
INITIAL_ARGUMENTS = [name for name in ARGUMENTS if "initial" in name]
