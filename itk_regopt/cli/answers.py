"""What the commands around a motion model share: frames, times and point files."""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np

from itk_regopt.api.model import MotionModel
from itk_regopt.errors import InputError
from itk_regopt.io.points import as_points
from itk_regopt.io.series import natural_order
from itk_regopt.motion.tracking import Time, check_time, subdivided
from itk_regopt.run.names import MODEL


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


def add_point_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that `points_of` reads."""
    parser.add_argument(
        "--coordinates", choices=["lps", "ras", "index"], help="of point files that do not say"
    )
    parser.add_argument("--one-based", action="store_true", help="indices count from 1 (DIR-Lab)")


def refuse_point_options(arguments: argparse.Namespace) -> None:
    """For a call without point files."""
    if arguments.one_based or arguments.coordinates:
        raise InputError("--coordinates and --one-based describe point files. Leave them out.")


def points_of(path: str, image: Any, arguments: argparse.Namespace) -> np.ndarray:
    return as_points(path, image, one_based=arguments.one_based, coordinates=arguments.coordinates)


def add_image_format(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--image-format", default="nrrd", choices=["nrrd", "mha", "nii", "nii.gz"])
