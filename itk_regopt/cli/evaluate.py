"""Measure the landmark error before and after registration, for a pair's result or a model."""

import argparse
from itertools import repeat
from pathlib import Path

import numpy as np

from itk_regopt.api.model import MotionModel
from itk_regopt.cli import model_arguments
from itk_regopt.elastix.starts import read_transform
from itk_regopt.errors import InputError
from itk_regopt.io.files import protect_inputs
from itk_regopt.io.points import checked_points
from itk_regopt.io.text import write_csv
from itk_regopt.run.saved_transforms import result_file

# The columns of the CSV file, and its rows.
_Table = tuple[list[str], list[list[object]]]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", metavar="RESULT", help="motion.npz, a transform's file, or a run's folder")
    add(
        "landmarks",
        nargs="+",
        metavar="POINTS",
        help="a pair's fixed and moving file, or a model's file for each frame; matched by row",
    )
    add("--at", nargs="+", type=float, metavar="FRAME", help="the files' frames; keeps their order")
    add("-f", metavar="FIXED", help="a pair's fixed image, if its points are indices")
    add("-m", metavar="MOVING", help="a pair's moving image, if its points are indices")
    add("--csv", metavar="FILE", help="write each landmark's error")
    model_arguments.add_order_option(parser)
    model_arguments.add_point_options(parser)


def _spread(errors: np.ndarray) -> str:
    return f"{errors.mean():.2f} ± {errors.std():.2f}"


def _summary(before: np.ndarray, after: np.ndarray) -> None:
    for name, errors in (("before", before), ("after", after)):
        rest = f"median {np.median(errors):.2f}, largest {errors.max():.2f}"
        print(f"{name + ':':8}{_spread(errors)} mm, {rest}")


def _of_pair(path: Path, arguments: argparse.Namespace) -> _Table:
    if len(arguments.landmarks) != 2 or arguments.at:
        raise InputError("A pair takes two point files, the fixed one first, and no --at.")
    transform, files = read_transform(path), arguments.landmarks
    fixed, moving = model_arguments.points_of(files, (arguments.f, arguments.m), arguments)
    fixed, moving = (checked_points(points, transform.dim) for points in (fixed, moving))
    moved = transform.map_points(fixed)
    before, after = np.linalg.norm([fixed - moving, moved - moving], axis=-1)
    print(f"{len(fixed)} landmarks, from the fixed image to the moving one (mean ± deviation)")
    _summary(before, after)
    return ["landmark"], [[i, before[i], after[i]] for i in range(len(fixed))]


def _of_model(path: Path, arguments: argparse.Namespace) -> _Table:
    if arguments.f or arguments.m:
        raise InputError("A model knows the grid of its frames. Leave out -f and -m.")
    if len(arguments.landmarks) < 2:
        raise InputError("One set of landmarks has nothing to match. Give at least two files.")
    model = MotionModel.load(path)
    times = arguments.at or range(model.frame_count)
    files = (
        arguments.landmarks
        if arguments.at
        else model_arguments.in_order(arguments.landmarks, arguments)
    )
    sets = model_arguments.points_of(files, repeat(model._maps.grid), arguments)
    after = model.landmark_errors(sets, times)
    before = np.linalg.norm(np.array(sets)[:, None] - sets, axis=-1)
    others = ~np.eye(len(sets), dtype=bool)
    print(
        f"{len(sets[0])} landmarks, from each reference frame r to the frames t (mean ± deviation)"
    )
    rows = [["r", "before, t ≠ r", "after, t ≠ r", "after, with t = r"]]
    for r, time in enumerate(times):
        errors = before[r, others[r]], after[r, others[r]], after[r]
        rows.append([f"{time:g}", *map(_spread, errors)])
    rows.append(["all", *map(_spread, (before[others], after[others], after))])
    for first, *cells in rows:
        print(f"{first:>5}" + "".join(f"{cell:>20}" for cell in cells))
    print("The last column counts the reference frame itself, as Xu 2013 does. Without it:")
    _summary(before[others], after[others])
    return ["reference", "frame", "landmark"], [
        [times[r], times[t], i, before[r, t, i], after[r, t, i]]
        for r, t, i in np.ndindex(after.shape)
    ]


def run(arguments: argparse.Namespace) -> int:
    path = result_file(Path(arguments.result))
    protect_inputs([path, arguments.f, arguments.m, *arguments.landmarks], [arguments.csv])
    columns, rows = (_of_model if path.suffix == ".npz" else _of_pair)(path, arguments)
    if arguments.csv:
        write_csv(arguments.csv, [*columns, "before_mm", "after_mm"], rows)
    return 0
