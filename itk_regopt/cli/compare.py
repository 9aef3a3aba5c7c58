"""Run several optimizers on one pair (-f and -m) or one series (FRAME...), and judge them alike."""

import argparse
import sys
from collections.abc import Iterator, Sequence

from itk_regopt.api.compare import Trial, compare_on_pair, compare_on_series
from itk_regopt.cli import model_arguments
from itk_regopt.cli.options import add_run_options, run_options
from itk_regopt.errors import InputError
from itk_regopt.io.files import prepare_output_folder, protect_inputs, write_bytes
from itk_regopt.io.text import write_csv
from itk_regopt.optimizers import METHODS
from itk_regopt.report.charts import cost_against_time
from itk_regopt.report.figures import encoded

_USUAL = ["ascg", "asgd", "lbfgs", "cg", "nesterov-constant-1", "gradient-descent"]
_COLUMNS = ["optimizer", "final_cost", "evaluations", "seconds", "landmark_error_mm", "remark"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("frames", nargs="*", metavar="FRAME", help="a series: its frames, a 4D file or a folder")
    add("-f", metavar="FIXED", help="a pair's fixed image")
    add("-m", metavar="MOVING", help="a pair's moving image")
    add("-p", action="append", metavar="PRESET", help="of several, the last is compared")
    add(
        "--optimizers",
        nargs="+",
        default=_USUAL,
        metavar="NAME",
        help=f"default: {' '.join(_USUAL)}; 'all' stands for {', '.join(METHODS)}",
    )
    add("-fMask", metavar="MASK", help="a pair's fixed mask")
    add("-mMask", metavar="MASK", help="a pair's moving mask")
    add("-mask", metavar="MASK", help="a series' mask")
    add("--cyclic", action="store_true", help="the series' last frame is followed by its first")
    add("--landmarks", nargs="+", metavar="FILE", help="points to judge by: a file for each image")
    model_arguments.add_structure_option(parser, "of the masks")
    model_arguments.add_series_options(parser, sorts=False)
    add_run_options(parser)


def _trials(arguments: argparse.Namespace) -> Iterator[Trial]:
    words = [word for words in arguments.optimizers for word in words.replace(",", " ").split()]
    names = [name for word in words for name in (METHODS if word == "all" else [word])]
    options = {key: value for key, value in run_options(arguments).items() if key != "progress"}
    if arguments.p:
        options["preset"] = arguments.p
    frames, landmarks = arguments.frames, arguments.landmarks
    mask, *masks = model_arguments.masks_of(
        [arguments.mask, arguments.fMask, arguments.mMask], arguments
    )
    if frames and not any([arguments.f, arguments.m, *masks]):
        options |= {"cyclic": arguments.cyclic, "mask": mask, "landmarks": landmarks}
        return compare_on_series(model_arguments.frames_of(frames, arguments), names, **options)
    if not (arguments.f and arguments.m) or frames or arguments.mask or arguments.cyclic:
        raise InputError(
            "Give either a pair (-f, -m, and perhaps -fMask and -mMask) or a series (FRAME..., and "
            "perhaps -mask and --cyclic)."
        )
    model_arguments.refuse_series_options(arguments)
    if landmarks and len(landmarks) != 2:
        raise InputError("A pair takes two files of --landmarks: the fixed one, then the moving.")
    options |= {"masks": masks, "landmarks": landmarks or (None, None)}
    return compare_on_pair(arguments.f, arguments.m, names, **options)


def _cells(trial: Trial) -> list[object]:
    if trial.curve is None:
        return [trial.optimizer, "", "", "", "", f"No result: {trial.remark}"]
    seconds, cost = trial.curve[-1].tolist()
    error = "" if trial.landmark_error is None else float(f"{trial.landmark_error:.4g}")
    numbers = float(f"{cost:.6g}"), trial.evaluations, round(seconds, 3), error
    return [trial.optimizer, *numbers, trial.remark]


def _line(cells: Sequence[object], landmarks: bool) -> str:
    error = f"{cells[4]:>19}" if landmarks else ""
    return f"{cells[0]:20}{cells[1]:>12}{cells[2]:>13}{cells[3]:>9}{error}  {cells[5]}"


def run(arguments: argparse.Namespace) -> int:
    trials = _trials(arguments)
    done: list[Trial] = []
    folder = prepare_output_folder(arguments.out)
    table, plot = folder / "compare.csv", folder / "compare.png"
    given = [arguments.f, arguments.m, arguments.fMask, arguments.mMask, arguments.mask]
    given += [*arguments.frames, *(arguments.landmarks or ()), *(arguments.p or ())]
    protect_inputs(given, [table, plot])
    if not arguments.quiet:
        print("Each optimizer's line appears when it has run.", file=sys.stderr)
    try:
        for trial in trials:
            if not done:
                print(_line(_COLUMNS, bool(arguments.landmarks)))
            done.append(trial)
            write_csv(table, _COLUMNS, map(_cells, done))
            print(_line(_cells(trial), bool(arguments.landmarks)), flush=True)
    finally:  # Ctrl-C keeps the optimizers that have run
        if curves := {one.optimizer: one.curve for one in done if one.curve is not None}:
            write_bytes(plot, encoded(cost_against_time(curves)))
            print(f"Table: {table}\nPlot:  {plot}")
    if not curves:
        raise InputError("No optimizer gave a result. The table says why.")
    return 0
