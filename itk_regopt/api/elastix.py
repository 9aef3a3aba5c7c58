"""Registration as elastix's users call it, with its files and its log."""

import os
import tempfile
import weakref
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from itk_regopt import __version__
from itk_regopt.api.pair import load_pair, start_from
from itk_regopt.api.running import running
from itk_regopt.elastix import presets
from itk_regopt.elastix.chain import Step, run_chain
from itk_regopt.elastix.folder import LOG_LEVELS, Folder, Log, iteration_tables
from itk_regopt.elastix.parameter_file import ParameterMap
from itk_regopt.elastix.planning import routes, warn_of
from itk_regopt.elastix.routing import Setup
from itk_regopt.elastix.stock import parameter_object as as_parameter_object
from itk_regopt.elastix.transform_maps import Start, link_map, numbered
from itk_regopt.errors import InputError, RegistrationError
from itk_regopt.images.geometry import Image
from itk_regopt.io.files import PathLike
from itk_regopt.io.images import as_image, grey_values, load_voxels, to_itk
from itk_regopt.optimizers import Stop
from itk_regopt.pairwise.levels import Pair
from itk_regopt.pairwise.progress import Monitor


def parameter_map(name: str | os.PathLike[str]) -> dict[str, list[str]]:
    """A preset, or a text or TOML file, as `ParameterObject.AddParameterMap` takes it."""
    return {key: list(words) for key, words in presets.load(name).items()}


def _whole(source: Any, name: str) -> Any:
    """A 3D+t image as one image of four axes, as elastix takes it; any other as it is."""
    if source is None or (isinstance(source, str | os.PathLike) and os.path.isdir(source)):
        return source
    voxels = load_voxels(source, name)
    if voxels.dim < 4 or len(voxels.array) == 1:
        in_file = isinstance(source, str | os.PathLike) and voxels.dim < 4
        return Image(grey_values(voxels, name), voxels.grid(voxels.dim)) if in_file else source
    return Image(grey_values(voxels, name), voxels.grid(4))


def load_inputs(images: Sequence[Any], masks: Sequence[Any], points: tuple[Any, Any]) -> Pair:
    """As `load_pair`, but the images may be 3D+t."""
    names = "fixed image", "moving image", "fixed mask", "moving mask"
    fixed, moving, *regions = map(_whole, (*images, *masks), names)
    return load_pair(as_image(fixed, names[0]), moving, (regions[0], regions[1]), points)


class Run:
    """One run of a list of maps. After `execute`, `step` and `image` are its last stage's."""

    step: Step
    monitor: Monitor
    image: Image | None = None

    def __init__(
        self,
        pair: Pair,
        maps: Any,
        start: Start,
        overrides: Mapping[str, Any] | None = None,
        seed: int | None = None,
    ) -> None:
        grid = pair.fixed.grid
        setup = Setup(grid.dim, True, float(grid.spacing[-1]), bool(start.links))
        self.pair, self.start = pair, start
        self.routes = routes(maps, overrides or {}, setup, seed)
        self.outputs = [one.output.typed(pair.moving.array.dtype) for one in self.routes]
        warn_of(self.routes)

    def folder(
        self, path: PathLike, inputs: Iterable[Any], others: Iterable[Path | None]
    ) -> Folder:
        """The output folder, checked. `others` are the files that the caller will write there."""
        folder = Folder(path, self.outputs, self.start, self.pair.fixed.grid)
        folder.check([one for one in inputs if isinstance(one, str | os.PathLike)], others)
        return folder

    def _announce(self, log: Log) -> None:
        log.add(f"itk-regopt {__version__}")
        log.add(f"Fixed image: {self.pair.fixed.grid}", console=False)
        log.add(f"Moving image: {self.pair.moving.grid}", console=False)
        for number, one in enumerate(self.routes):
            log.add(f"Stage {number}: {one}")
            for name, words in one.parameters.items():
                log.add(f"  ({name} {' '.join(words)})", console=False)
            for note in one.notes:
                log.add(f"  {note}")
            for doubt in one.doubts:
                log.add(doubt, "warning")

    def _keep(self, number: int, folder: Folder | None, log: Log, rows: int) -> None:
        step, output, history = self.step, self.outputs[number], self.monitor.history[rows:]
        if step.from_stock:
            log.add(step.from_stock.log, console=False)
        if history:
            log.add(f"Stage {number} took {len(history)} iterations.")
            log.add(f"Final metric value  = {history[-1].value:.6f}")
        if folder:
            stage = self.routes[number].stage
            tables = iteration_tables(history, len(stage.levels) if stage else 0)
            folder.add_stage(
                number, step, step.from_stock.iterations if step.from_stock else tables
            )
        log.save()
        if output.image and (folder or number == len(self.routes) - 1) and not self.monitor.halted:
            image = step.image(self.pair, output.degree, output.fill)
            self.image = Image(output.cast(image.array), image.grid)
            if folder:
                folder.add_image(number, self.image)

    def execute(self, folder: Folder | None, log: Log, threads: int | None, progress: bool) -> None:
        """Run the stages, and write the files of each as it ends."""
        self._announce(log)
        rows = 0
        with running(threads, None, progress) as self.monitor, ExitStack() as stack:
            stack.callback(log.save)
            try:
                steps = run_chain(self.pair, self.routes, self.start, self.monitor, threads)
                for number, self.step in enumerate(steps):
                    self.image = None
                    self._keep(number, folder, log, rows)
                    rows = len(self.monitor.history)
            except (InputError, RegistrationError) as error:
                log.add(str(error), "error")
                raise
            except KeyboardInterrupt:
                if not hasattr(self, "step"):
                    raise
                self.monitor.stops.append(Stop.INTERRUPTED)
            if self.monitor.halted:
                log.add("Unfinished: the run was interrupted. The best result is kept.", "error")
            log.add(f"Total time elapsed: {perf_counter() - self.monitor.began:.1f}s.")


def _transform_object(run: Run) -> Any:
    """The chain as an `itk.ParameterObject`. A dense field's file lasts until Python exits."""
    scratch = tempfile.TemporaryDirectory(prefix="itk-regopt-")
    folder, links, grid = Path(scratch.name), run.step.links, run.pair.fixed.grid
    output = run.outputs[-1]
    maps: list[ParameterMap] = [
        link_map(link, grid, output, path)
        for link, path in zip(links, numbered(folder, "Transform", len(links)), strict=True)
    ]
    if any(folder.iterdir()):
        weakref.finalize(Run, scratch.cleanup)
    else:
        scratch.cleanup()
    return as_parameter_object(maps)


def _one_of(**given: Any) -> Any:
    named = {name: value for name, value in given.items() if not _is_unset(value)}
    if len(named) > 1:
        raise InputError(f"Both {' and '.join(named)} are given. Keep one of them.")
    return next(iter(named.values()), None)


def _is_unset(value: Any) -> bool:
    return value is None or (isinstance(value, str) and not value)


def _point_array(points: Any) -> Any:
    if not hasattr(points, "ElementAt"):
        return points
    return np.array([tuple(points.ElementAt(i)) for i in range(points.Size())])


def elastix_registration_method(
    fixed_image: Any,
    moving_image: Any,
    *,
    parameter_object: Any = None,
    fixed_mask: Any = None,
    moving_mask: Any = None,
    fixed_points: Any = None,
    moving_points: Any = None,
    fixed_point_set_file_name: PathLike | None = None,
    moving_point_set_file_name: PathLike | None = None,
    initial_transform_parameter_file_name: PathLike | None = None,
    initial_transform_parameter_object: Any = None,
    initial_transform: Any = None,
    external_initial_transform: Any = None,
    output_directory: PathLike | None = None,
    log_file_name: str = "",
    log_to_console: bool = False,
    log_to_file: bool = False,
    log_level: int | str = 0,
    number_of_threads: int = 0,
) -> tuple[Any, Any]:
    """A stand-in for `itk.elastix_registration_method`, with its arguments.

    Each map runs on our engine if it can, and else in stock elastix. `parameter_object` may also be
    a preset's name, a file, a dictionary, or a list of those.

    Returns:
        The moving image on the fixed grid, in the fixed image's pixel type, and an
        `itk.ParameterObject` with the chain of transforms, initial ones included, for transformix.
    """
    import itk

    if parameter_object is None:
        names = "translation", "affine", "bspline"
        parameter_object = [itk.ParameterObject.GetDefaultParameterMap(name) for name in names]
    if log_to_file and not output_directory:
        raise InputError("log_to_file needs a folder. Give output_directory too.")
    level = LOG_LEVELS[int(log_level)] if log_level in range(len(LOG_LEVELS)) else str(log_level)
    if level not in LOG_LEVELS:
        raise InputError(f"log_level is {log_level!r}. Give 0 to 3, or one of {LOG_LEVELS}.")
    points = (
        _one_of(fixed_points=fixed_points, fixed_point_set_file_name=fixed_point_set_file_name),
        _one_of(moving_points=moving_points, moving_point_set_file_name=moving_point_set_file_name),
    )
    initial = _one_of(
        initial_transform_parameter_file_name=initial_transform_parameter_file_name,
        initial_transform_parameter_object=initial_transform_parameter_object,
        initial_transform=initial_transform,
        external_initial_transform=external_initial_transform,
    )
    images, masks = (fixed_image, moving_image), (fixed_mask, moving_mask)
    pair = load_inputs(images, masks, (_point_array(points[0]), _point_array(points[1])))
    run, kind = Run(pair, parameter_object, start_from(initial)), pair.fixed.array.dtype
    run.outputs = [output._replace(pixel_type=kind) for output in run.outputs]
    folder, log_path = None, None
    if output_directory:
        log_path = Path(output_directory, log_file_name or "elastix.log") if log_to_file else None
        folder = run.folder(output_directory, (*images, *masks, *points), [log_path])
    run.execute(folder, Log(level, log_to_console, log_path), number_of_threads or None, False)
    if run.monitor.halted:
        raise KeyboardInterrupt
    if folder:
        folder.finish()
    image = type(to_itk(pair.fixed)).New() if run.image is None else to_itk(run.image)
    return image, _transform_object(run)
