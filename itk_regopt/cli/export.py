"""Write images, fields and transforms of a motion model."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from itk_regopt.api.model import MotionModel
from itk_regopt.cli import model_arguments, structures
from itk_regopt.elastix.stacks import write_motion_maps
from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Series
from itk_regopt.images.segmentation import Segment, Segmentation
from itk_regopt.io.files import prepare_output_folder, protect_inputs
from itk_regopt.io.image_files import check_keeps_shear
from itk_regopt.io.images import as_image, write_image
from itk_regopt.io.selection import as_strings
from itk_regopt.io.series import write_series
from itk_regopt.motion.maps import Time
from itk_regopt.run.names import PARAMETERS

_TIMES, _MAPS = ("at", "steps"), ("at", "steps", "source", "backward")
# What each product is, and the options that it reads.
_PRODUCTS = {
    "union": (
        "all that a structure covers",
        (*_TIMES, "source", "labels", "label", "structure", "dicom"),
    ),
    "mean": ("the mean-position image", ("frames",)),
    "images": ("the image at each time", (*_TIMES, "frames")),
    "corrected": ("all frames moved to the source, as .seq.nrrd", ("source", "frames")),
    "sequence": ("the frames as they are, as .seq.nrrd", ("frames",)),
    "fields": ("displacement fields from the source to each time", _MAPS),
    "jacobians": ("their Jacobian determinants", _MAPS),
    "consistency": ("the distance that is left after going there and back", _MAPS),
    "transforms": ("an ITK transform from the source to each time", _MAPS),
    "transform-sequence": ("the fields to all frames, as .seq.nrrd", ("source", "backward")),
    "parameters": ("shifts, turns and framewise displacement, as a table", ("source", "radius")),
    "transformix": ("the maps T and H as transformix's parameter files", ()),
}
_Writer = Callable[[Path], object]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = "WHAT:\n" + "\n".join(f"  {k:20}{text}" for k, (text, _) in _PRODUCTS.items())
    model_arguments.add_model_options(parser, "the reference time; default: 0")
    add("what", nargs="+", choices=_PRODUCTS, metavar="WHAT", help="any of the products below")
    add("--backward", action="store_true", default=None, help="maps from each time to the source")
    add("--frames", nargs="+", metavar="FRAME", help="the series that the model was made of")
    structures.add_options(parser, "for the union, drawn on the source")
    add("--label", type=int, metavar="N", help="its label; default: all non-zero voxels")
    add("--radius", type=float, metavar="MM", help="of the framewise displacement; default: 50")
    add("--transform-format", default="h5", choices=["h5", "tfm"])
    model_arguments.add_image_format(parser)
    model_arguments.add_series_options(parser)


def _check_options(arguments: argparse.Namespace) -> None:
    read = {option for what in arguments.what for option in _PRODUCTS[what][1]}
    for option in sorted({option for _, options in _PRODUCTS.values() for option in options}):
        users = [what for what, (_, options) in _PRODUCTS.items() if option in options]
        given = getattr(arguments, option) is not None
        if given and option not in read:
            raise InputError(f"--{option} serves {', '.join(users)} only. Leave it out.")
        if not given and option in read and option in ("frames", "labels"):
            raise InputError(f"Give --{option}: {' and '.join(users)} need that.")
    if not (arguments.frames or arguments.dicom):
        model_arguments.refuse_series_options(arguments)
    if "union" in arguments.what and arguments.source is None:
        raise InputError("Give --source: the frame that the structure was drawn on.")


def _image_writer(make: Callable[..., Any], *given: Any) -> _Writer:
    return lambda path: write_image(as_image(make(*given)), path)


def _unions(
    model: MotionModel, arguments: argparse.Namespace, times: list[Time] | None
) -> Iterator[tuple[str, _Writer]]:
    outputs = structures.Outputs(model, arguments, union=True)
    given = outputs.labels.only(as_strings(arguments.label))
    first, *others = given.segments
    name = f"{first.name}_union" if given.named and not others else "union"
    mask = model._union(given.union(), arguments.source, times)
    union = Segmentation(mask.grid, [mask.array], [Segment(1, name, first.color)])
    for path, write in outputs.writers(Path("union"), arguments.source).items():
        yield path.name, partial(write, union)


def _outputs(model: MotionModel, arguments: argparse.Namespace) -> Iterator[tuple[str, _Writer]]:
    """Each file's name, and what writes it."""
    what = set(arguments.what)
    source = arguments.source
    suffix = arguments.image_format or model_arguments.IMAGE_FORMAT
    times, stamps = model_arguments.chosen_times(arguments, model), model._maps.time.stamps
    name = model_arguments.time_name
    if "union" in what:
        chosen = None if arguments.at is None and arguments.steps is None else times
        yield from _unions(model, arguments, chosen)
    if arguments.frames:
        series = model._series(model_arguments.frames_of(arguments.frames, arguments))
    if "mean" in what:
        yield f"image_mean.{suffix}", _image_writer(model.image_at, series, "mean")
    for time in times if "images" in what else ():
        yield f"image_{name(time)}.{suffix}", _image_writer(model.image_at, series, time)
    if "sequence" in what:
        yield "frames.seq.nrrd", partial(write_series, Series(series.frames, series.grid, stamps))
    if "corrected" in what:
        frames = tuple(as_image(frame).array for frame in model.corrected(series, source))
        corrected = Series(frames, series.grid, stamps)
        yield f"corrected_to_{name(source)}.seq.nrrd", partial(write_series, corrected)
    for time in times:
        start, end = (time, source) if arguments.backward else (source, time)
        span = f"{name(start)}_to_{name(end)}"
        if "fields" in what:
            yield f"field_{span}.{suffix}", _image_writer(model._field, start, end)
        if "jacobians" in what:
            yield f"jacobian_{span}.{suffix}", _image_writer(model.jacobian_determinant, start, end)
        if "consistency" in what:
            writer = _image_writer(model.inverse_consistency, start, end)
            yield f"consistency_{span}.{suffix}", writer
        if "transforms" in what:
            writer = partial(model.save_transform, source=start, target=end)
            yield f"transform_{span}.{arguments.transform_format}", writer
    if "transform-sequence" in what:
        word, side = ("to", "target") if arguments.backward else ("from", "source")
        writer = partial(model.save_transform_sequence, **{side: source})
        yield f"transforms_{word}_{name(source)}.seq.nrrd", writer
    if "parameters" in what:
        radius = {} if arguments.radius is None else {"radius": arguments.radius}
        yield PARAMETERS, partial(model.save_motion_parameters, source=source, **radius)
    if "transformix" in what:
        yield "transformix", partial(write_motion_maps, model._maps)


def run(arguments: argparse.Namespace) -> int:
    _check_options(arguments)
    arguments.source = arguments.source or 0.0
    folder, model = prepare_output_folder(arguments.out), MotionModel.load(arguments.model)
    writers = {folder / name: writer for name, writer in _outputs(model, arguments)}
    protect_inputs([arguments.model, arguments.labels, arguments.frames, arguments.dicom], writers)
    for path in writers:
        if path.name.endswith((".nii", ".nii.gz")) and not path.name.startswith("union"):
            check_keeps_shear(path, model._maps.grid)
    for path, write in writers.items():
        write(path)
        print(f"Wrote {path}")
    return 0
