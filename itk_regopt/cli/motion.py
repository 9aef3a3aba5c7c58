"""Find the motion model of a 2D+t or 3D+t series, and write it as DIR/motion.npz."""

import argparse
import sys
from itertools import repeat
from typing import Any

from itk_regopt.api.arguments import frame_points
from itk_regopt.api.sequence import register_sequence
from itk_regopt.cli import INTERRUPTED, guidance_options, inspection, model_arguments
from itk_regopt.cli.options import add_run_options, run_options
from itk_regopt.errors import InputError, warn
from itk_regopt.io.files import prepare_output_folder, protect_inputs
from itk_regopt.io.series import as_series
from itk_regopt.plan.quality import further
from itk_regopt.run.inspection import inspected
from itk_regopt.run.names import ERROR_MAP, MODEL, PARAMETERS, REPORT
from itk_regopt.run.running import threads_of
from itk_regopt.settings.presets import FOR_SERIES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("frames", nargs="+", metavar="FRAME", help="the frames, one 4D file, or a (DICOM) folder")
    add("--cyclic", action="store_true", help="the last frame is followed by the first")
    add(
        "-p",
        action="append",
        metavar="PRESET",
        help="a preset or a file; default: ascg-4d. -p rigid-series before it gives a start",
    )
    add(
        "-mask",
        "--mask",
        help="only its non-zero voxels count; let it cover all frames, or have a time axis",
    )
    add("--frame-masks", nargs="+", metavar="FILE", help="or a mask for each frame")
    add("--leave-out", nargs="+", type=int, default=[], metavar="FRAME", help="known bad frames")
    guidance_options.add_axes_option(parser, "frames'")
    add("--times", nargs="+", type=float, metavar="T", help="the frames' time stamps, in any unit")
    add("--period", type=float, metavar="T", help="the length of a cycle in that unit")
    add("--features", nargs="+", metavar="FILE", help="sift, or a point file for each frame")
    add("--optimizer", metavar="NAME", help="replaces the preset's Optimizer")
    add("--report", action="store_true", help="also write DIR/report.html")
    add(
        "--error-map",
        type=int,
        metavar="FRAME",
        help=f"also write DIR/{ERROR_MAP}: the estimated error from frame 0 to this frame",
    )
    add("--landmarks", nargs="+", metavar="FILE", help="for the report only: one for each frame")
    model_arguments.add_structure_option(parser, "of the mask")
    model_arguments.add_series_options(parser)
    model_arguments.add_point_options(parser)
    add_run_options(parser)


def run(arguments: argparse.Namespace) -> int:
    presets = arguments.p or [FOR_SERIES]
    if arguments.landmarks and not arguments.report:
        raise InputError(
            "--landmarks serve the report. Add --report, or use `itk-regopt evaluate`."
        )
    options, folder = run_options(arguments), prepare_output_folder(arguments.out)
    path, report, table = folder / MODEL, folder / REPORT, folder / PARAMETERS
    point_files = [*(arguments.features or ()), *(arguments.landmarks or ())]
    if point_files in ([], ["sift"]):
        model_arguments.refuse_point_options(arguments)
    protect_inputs(
        [*arguments.frames, arguments.mask, *(arguments.frame_masks or ()), *presets, *point_files],
        [path, report, table, folder / ERROR_MAP],
    )
    if arguments.mask and arguments.frame_masks:
        raise InputError("There are both --mask and --frame-masks. Give one of them.")
    masks = model_arguments.in_order(arguments.frame_masks or [], arguments) or [arguments.mask]
    masks, frames = model_arguments.masks_of(masks, arguments), arguments.frames
    mask = masks if masks[1:] else masks[0]
    series = as_series(model_arguments.frames_of(frames, arguments))
    if len(arguments.frames) == 1 and series.grid.dim == 2:
        note = f"'{frames[0]}' is taken as {len(series)} 2D frames. If it is a volume, give all."
        print(f"itk-regopt: {note}", file=sys.stderr)

    if arguments.error_map not in (None, *range(1, len(series))):
        raise InputError(f"--error-map compares frame 0 with another. Give 1 to {len(series) - 1}.")

    def point_sets(files: list[str] | None) -> Any:
        if files is None:
            return None
        files = model_arguments.in_order(files, arguments)
        return frame_points(
            model_arguments.points_of(files, repeat(series.grid), arguments), series
        )

    landmarks = point_sets(arguments.landmarks)
    model = register_sequence(
        series,
        presets,
        cyclic=arguments.cyclic,
        mask=mask,
        leave_out=arguments.leave_out,
        axes=arguments.axes,
        times=arguments.times,
        period=arguments.period,
        features="sift" if arguments.features == ["sift"] else point_sets(arguments.features),
        optimizer=arguments.optimizer,
        **options,
    )
    model.save(path)
    (folder / ERROR_MAP).unlink(missing_ok=True)  # it would describe an earlier result
    if model._maps.linear and model.finished:
        model.save_motion_parameters(table)
    else:  # it would describe an earlier result
        table.unlink(missing_ok=True)
    if not model.finished:
        note = f"interrupted. {path} holds the best model so far, marked as unfinished."
        print(f"itk-regopt: {note}", file=sys.stderr)
        return INTERRUPTED
    print(f"Wrote {path}: {len(series)} frames, {'cyclic' if model.cyclic else 'not cyclic'}.")
    if table.exists():
        print(f"Wrote {table}.")
    print(*model.notes, model.quality, sep="\n")
    if arguments.error_map and not inspected(model.quality, arguments.error_map):
        warn(f"Frame {arguments.error_map} has no error map: it, or each before it, was left out.")
    elif arguments.error_map:
        with threads_of(arguments.threads):
            inspection.write_error_map(model.quality, folder / ERROR_MAP, arguments.error_map)
        print(f"Wrote {folder / ERROR_MAP}.")
    if arguments.report:
        from itk_regopt.report import write_motion_report

        doubts = write_motion_report(report, model, series, points=landmarks, mask=mask)
        for doubt in further(doubts, model.quality):
            print(f"itk-regopt: warning: {doubt}", file=sys.stderr)
        print(f"Wrote {report}.")
    return 0
