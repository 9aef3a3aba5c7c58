"""What the commands around a motion model share: frames, times and point files."""

import argparse
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from itk_regopt.api.model import MotionModel
from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Series
from itk_regopt.io.dicom.folders import Scan
from itk_regopt.io.points import matched_points
from itk_regopt.io.selection import selected
from itk_regopt.io.series import as_frames, natural_order, series_source
from itk_regopt.motion.tracking import Time, check_time, subdivided
from itk_regopt.run.names import MODEL

IMAGE_FORMAT = "nrrd"


def time(word: str) -> Time:
    """A frame number, or "mean"."""
    return "mean" if word == "mean" else float(word)


def time_name(when: Time) -> str:
    """A time as a part of a file's name: 03, 03.25 or mean."""
    if isinstance(when, str):
        return when
    return f"{when:09.6f}".rstrip("0").rstrip(".")


def model_file(path: str) -> Path:
    """A model's file, from its name or its folder."""
    return Path(path, MODEL) if Path(path).is_dir() else Path(path)


def add_model_options(parser: argparse.ArgumentParser, source: str) -> None:
    """Add the model, `-out`, and the options that `chosen_times` reads."""
    parser.add_argument("model", type=model_file, metavar="MODEL", help="motion.npz, or its folder")
    parser.add_argument("-out", "--out", required=True, metavar="DIR", help="the output folder")
    parser.add_argument("--source", type=time, metavar="FRAME", help=source)
    group = parser.add_mutually_exclusive_group()
    group.add_argument(
        "--at", nargs="+", type=time, metavar="FRAME", help="times, as 3, 3.5 or mean; default: all"
    )
    group.add_argument("--steps", type=int, metavar="N", help="N times from each frame to the next")


def chosen_times(arguments: argparse.Namespace, model: MotionModel) -> list[Time]:
    """The times that the options ask for, checked along with the source."""
    axis, steps = model._maps.time, 1 if arguments.steps is None else arguments.steps
    times = list(dict.fromkeys(arguments.at or subdivided(axis, steps).tolist()))
    for when in (arguments.source, *times):
        check_time(axis, when)
    return times


def add_order_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--keep-order", action="store_true", help="take files as typed, not 2 before 10 by name"
    )


def in_order(paths: list[str], arguments: argparse.Namespace) -> list[str]:
    """Files in natural order, with a note if that is not how they were typed."""
    ordered = paths if arguments.keep_order else natural_order(paths)
    if ordered != paths:
        note = f"the files are taken in the order {', '.join(ordered)} (see --keep-order)."
        print(f"itk-regopt: {note}", file=sys.stderr)
    return ordered


def add_series_options(parser: argparse.ArgumentParser, sorts: bool = True) -> None:
    """Add the options that `frames_of` reads. Unless it `sorts`, files stay as they are typed."""
    if sorts:
        add_order_option(parser)
    else:
        parser.set_defaults(keep_order=True)
    parser.add_argument(
        "--series",
        nargs="+",
        default=[],
        metavar="S",
        help="the series to take from a DICOM folder: numbers, UIDs or parts of descriptions",
    )
    parser.add_argument(
        "--order",
        nargs="+",
        default=[],
        metavar="N",
        help="another order: frame numbers, a DICOM attribute to sort by, or 'series' as typed",
    )


def refuse_series_options(arguments: argparse.Namespace) -> None:
    """Refuse --series and --order, in a call without frames."""
    if arguments.series or arguments.order:
        raise InputError("--series and --order choose among frames. Leave them out.")


def order_lines(scan: Scan) -> list[str]:
    lines = [f"{len(scan)} frames, ordered by {scan.ordered_by}:"]
    for frame, name in enumerate(scan.names):
        time = "" if scan.times is None else f"at {scan.times[frame]:g}"
        lines += [f"  {frame:3}  {', '.join(filter(None, (name, time)))}"] * bool(name or time)
    return lines if len(lines) < 40 else [*lines[:20], "    …", *lines[-5:]]


def frames_of(paths: list[str], arguments: argparse.Namespace, quiet: bool = False) -> Series:
    """The frames that the options choose. An order that nobody typed is printed."""
    source = selected(series_source(in_order(paths, arguments)), series=arguments.series)
    scan = as_frames(source, arguments.order)
    found = isinstance(scan, Scan) and (scan.slices or Path(paths[0]).is_dir() or arguments.order)
    if found and isinstance(scan, Scan) and len(scan) > 1 and not quiet:
        print(*order_lines(scan), sep="\n", flush=True)
    return scan


def add_structure_option(parser: argparse.ArgumentParser, which: str) -> None:
    parser.add_argument(
        "--structure", action="extend", nargs="+", metavar="NAME", help=f"names or numbers, {which}"
    )


def masks_of(paths: Iterable[str | None], arguments: argparse.Namespace) -> list[Any]:
    """The masks, each with the structures that `--structure` chooses."""
    masks = [selected(path, structures=arguments.structure) for path in paths]
    if arguments.structure and not any(masks):
        raise InputError("--structure chooses in a mask. Give that too.")
    return masks


def add_point_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that `points_of` reads."""
    parser.add_argument(
        "--coordinates", choices=["lps", "ras", "index"], help="of point files that do not say"
    )
    parser.add_argument("--one-based", action="store_true", help="indices count from 1 (DIR-Lab)")


def refuse_point_options(arguments: argparse.Namespace) -> None:
    """Refuse --coordinates and --one-based, in a call without point files."""
    if arguments.one_based or arguments.coordinates:
        raise InputError("--coordinates and --one-based describe point files. Leave them out.")


def points_of(
    paths: Iterable[str], images: Iterable[Any], arguments: argparse.Namespace
) -> list[np.ndarray]:
    """The points of files that are matched by row."""
    a = arguments
    return matched_points(paths, images, one_based=a.one_based, coordinates=a.coordinates)


def add_image_format(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--image-format", choices=["nrrd", "mha", "nii", "nii.gz"], help=f"default: {IMAGE_FORMAT}"
    )
