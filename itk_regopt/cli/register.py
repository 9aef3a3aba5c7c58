"""Register two images, or the frames of one series, with presets or elastix's parameter files."""

import argparse
import itertools
from dataclasses import replace
from pathlib import Path
from typing import Any

from itk_regopt.api.arguments import all_overrides, axes_keys, load_inputs, load_pair
from itk_regopt.api.guidance import with_guidance
from itk_regopt.api.registration import as_initial
from itk_regopt.cli import INTERRUPTED, guidance_options, inspection, model_arguments
from itk_regopt.cli.options import (
    add_run_options,
    add_series_options,
    add_stock_options,
    run_options,
)
from itk_regopt.errors import InputError, warn
from itk_regopt.io.files import prepare_output_folder
from itk_regopt.io.motion_file import write_model
from itk_regopt.io.selection import selected
from itk_regopt.plan.quality import further, warn_of_doubts
from itk_regopt.plan.stages import SeriesStage
from itk_regopt.run.chain import uses_points
from itk_regopt.run.folder import Log
from itk_regopt.run.folder_run import FolderRun
from itk_regopt.run.names import ERROR_MAP, H5, MODEL, REPORT, STRUCTURES, TFM, UNFINISHED
from itk_regopt.run.result import RegistrationResult, pair_result, save_in, series_result
from itk_regopt.run.running import threads_of
from itk_regopt.settings.presets import FOR_PAIRS

_LOG = "elastix.log"


_SEVERAL, _FURTHER = ("f", "m", "fMask", "mMask"), range(1, 30)
_STOCK_FLAGS = [
    *(f"-fmesh{letter}{n}" for letter in "ABCD" for n in range(4)),
    *("-labels", "-ipp", "-mean", "-covariance", "-evectors", "-evalues"),
]


class _Refusal(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, flag: str | None = None) -> None:
        raise InputError(
            f"elastix's {flag} is not taken: a run has no meshes or shape models. "
            "Leave it out, or run this stage in elastix and give its result as -t0."
        )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "-f",
        "-f0",
        "--fixed",
        required=True,
        metavar="IMAGE",
        help="a file or a DICOM folder; -f1, -f2 … add more",
    )
    add(
        "-m", "-m0", "--moving", required=True, metavar="IMAGE", help="for a series, the same image"
    )
    add(
        "-p",
        "--preset",
        action="extend",
        nargs="+",
        metavar="MAP",
        help=f"presets or parameter files, run in turn (default: {FOR_PAIRS})",
    )
    add(
        "-fMask",
        "-fMask0",
        "--fixed-mask",
        metavar="IMAGE",
        help="only its non-zero voxels count; -fMask1 … serve further channels",
    )
    add("-mMask", "-mMask0", "--moving-mask", metavar="IMAGE")
    model_arguments.add_structure_option(parser, "of the masks")
    add_series_options(parser)
    add(
        "-t0",
        "--initial",
        metavar="FILE",
        help="a TransformParameters, .tfm or .h5 file, or a field",
    )
    add(
        "-fp",
        "--fixed-points",
        metavar="FILE",
        help="they make a preset's start, and serve a metric on points; but with --report and no "
        "such metric they only judge the result, unless --landmarks does that",
    )
    add("-mp", "--moving-points", metavar="FILE", help="their partners, matched by row")
    add("--landmarks", nargs=2, metavar=("FIXED", "MOVING"), help="they only judge, in --report")
    add("--optimizer", metavar="NAME", help="replaces each map's Optimizer")
    add("--report", action="store_true", help=f"also write {REPORT}")
    add("--error-map", action="store_true", help=f"also write {ERROR_MAP}: the estimated error")
    inspection.add_labels_option(parser)
    guidance_options.add_options(parser)
    add_run_options(parser)
    add_stock_options(parser, "elastix")
    for flag, number in itertools.product(_SEVERAL, _FURTHER):
        add(f"-{flag}{number}", help=argparse.SUPPRESS)
    add(*_STOCK_FLAGS, dest="stock_flag", action=_Refusal, help=argparse.SUPPRESS)


def _numbered(arguments: argparse.Namespace, flag: str, first: str | None) -> list[str]:
    """The files of -f0, -f1 and so on."""
    given = [first, *(getattr(arguments, f"{flag}{number}") for number in _FURTHER)]
    found = list(map(str, itertools.takewhile(bool, given)))
    if any(given[len(found) :]):
        raise InputError(f"-{flag}{len(found)} is missing. Number them from 0, without gaps.")
    return found


def _save(job: FolderRun, out: Path) -> RegistrationResult | None:
    """Write the result in our own forms, beside elastix's."""
    step, monitor = job.step, job.monitor
    if step.motion is not None:
        write_model(
            series_result(
                step.motion, monitor, [one.parameters for one in job.routes], job.quality
            ),
            out / MODEL,
        )
    if step.transform is None:
        return None
    result = pair_result(job.loop, step, monitor, job.quality)
    save_in(out, result)
    return result


def run(arguments: argparse.Namespace) -> int:
    a, options = arguments, run_options(arguments)
    out, maps = prepare_output_folder(a.out), a.preset or [FOR_PAIRS]
    firsts = a.fixed, a.moving, a.fixed_mask, a.moving_mask
    files = [_numbered(a, flag, first) for flag, first in zip(_SEVERAL, firsts, strict=True)]
    for own, series in zip(files, (a.fixed_series, a.moving_series), strict=False):
        own[0] = selected(own[0], series=series)
    masks = model_arguments.masks_of(files[2] + files[3], a)
    files[2:] = masks[: len(files[2])], masks[len(files[2]) :]
    images, points = (files[0][0], files[1][0]), (a.fixed_points, a.moving_points)
    pair = load_inputs(files[:2], files[2:], points)
    guides = guidance_options.files_of(a)
    with threads_of(a.threads):
        pair = with_guidance(pair, *guides)
    axes = axes_keys(a.axes, min(pair.fixed.grid.dim, 3))
    overrides = all_overrides(options["overrides"], a.optimizer, axes=axes)
    job = FolderRun(pair, maps, as_initial(a.initial, pair.fixed.grid), overrides, a.seed)
    of_series = pair.fixed.grid.dim > 3 or any(isinstance(r.stage, SeriesStage) for r in job.routes)
    for flag in ("report", "error-map", "labels") if of_series else ():
        if getattr(a, flag.replace("-", "_")):
            command = "track" if flag == "labels" else "motion"
            raise InputError(
                f"--{flag} is for two images here. For a series, use `itk-regopt {command}`."
            )
    labels = inspection.labels_of(a.labels, (pair.fixed.grid, pair.moving.grid))
    landmarks = None
    if a.landmarks:
        if not a.report:
            raise InputError("--landmarks judge the result in the report. Add --report.")
        landmarks = load_pair(pair.fixed, pair.moving, points=a.landmarks).points
    elif a.report and pair.points and not uses_points(job.routes):
        landmarks, job.pair = pair.points, replace(pair, points=None)
        if not a.quiet:
            print("With --report, -fp and -mp only judge the result. Beside --landmarks they act.")
    inputs = *itertools.chain(*files), *maps, *points, *(a.landmarks or ()), *(a.labels or ())
    inputs += *(a.fixed_labels or ()), *(a.moving_labels or ()), *guides[1]
    written = TFM, H5, MODEL, REPORT, ERROR_MAP, STRUCTURES, _LOG
    folder = job.folder(out, inputs, [out / name for name in written])
    log = Log(a.loglevel, not a.quiet, out / _LOG)
    job.execute(folder, log, a.threads, options["progress"] and a.loglevel == "info")
    result = _save(job, out)
    for name in (ERROR_MAP, STRUCTURES):  # they would describe an earlier result
        (out / name).unlink(missing_ok=True)
    if job.monitor.halted:
        print(f"Interrupted. '{out}' holds the best result so far, and {UNFINISHED} to say so.")
        return INTERRUPTED
    folder.finish()
    warn_of_doubts(job.quality)
    with threads_of(a.threads):
        if a.error_map:
            inspection.write_error_map(job.quality, out / ERROR_MAP)
        if labels and job.quality:
            table = job.quality.structure_table(**labels)
            inspection.show_structures(table, out / STRUCTURES, a.quiet)
    if a.report and result is not None:
        from itk_regopt.report import write_pair_report

        fixed_points, moving_points = landmarks or (None, None)
        doubts = write_pair_report(
            out / REPORT,
            result,
            *images,
            fixed_points=fixed_points,
            moving_points=moving_points,
            fixed_mask=pair.fixed_mask,
            **labels,
        )
        for doubt in further(doubts, job.quality):
            warn(doubt, stacklevel=1)
    return 0
