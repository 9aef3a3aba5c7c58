"""Carry points, labels or a surface from one frame to the others, and measure their motion."""

import argparse
from pathlib import Path

import numpy as np

from itk_regopt.api.model import MotionModel
from itk_regopt.cli import model_arguments, structures
from itk_regopt.errors import InputError
from itk_regopt.images.segmentation import Segmentation
from itk_regopt.io.files import prepare_output_folder, protect_inputs
from itk_regopt.io.labels import has_names
from itk_regopt.io.points import read_point_labels, write_points
from itk_regopt.io.selection import selected
from itk_regopt.io.text import write_csv
from itk_regopt.motion.maps import Time
from itk_regopt.motion.measures import Track, amplitudes

_TABLES = ("trajectories", "amplitudes", "volumes", "overlap")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    model_arguments.add_model_options(parser, "the frame that they were drawn on (required)")
    add("--points", metavar="FILE", help="elastix, CSV, VTK, .fcsv or .mrk.json points")
    structures.add_options(parser, "structures")
    add("--mesh", metavar="FILE", help="a .vtk, .vtp, .stl, .obj, .ply or .off surface")
    add(
        "--reference",
        nargs=2,
        action="append",
        default=[],
        metavar=("FRAME", "IMAGE"),
        help="labels drawn on another frame, for Dice and Hausdorff distance; may be repeated",
    )
    add("--point-format", default="mrk.json", choices=["mrk.json", "fcsv", "csv", "txt", "vtk"])
    model_arguments.add_image_format(parser)
    model_arguments.add_series_options(parser)
    model_arguments.add_point_options(parser)


def _object(key: int | str) -> str:
    return key if isinstance(key, str) else f"label {key}"


def _overlaps(
    model: MotionModel, labels: Segmentation, arguments: argparse.Namespace
) -> list[list]:
    rows = []
    for frame, reference in arguments.reference:
        try:
            target = model_arguments.time(frame)
        except ValueError:
            raise InputError(f"'{frame}' is no frame. Write --reference FRAME IMAGE.") from None
        if has_names(reference) and labels.named:
            reference = selected(reference, structures=arguments.structure)
        for label, found in model.overlap(labels, arguments.source, reference, target).items():
            rows.append([_object(label), target, *found])
            print(
                f"{_object(label)} at frame {frame}: Dice {found.dice:.3f}, "
                f"Hausdorff distance {found.hausdorff:.2f} mm"
            )
    return rows


def _write_tables(
    files: dict[str, Path],
    model: MotionModel,
    times: list[Time],
    paths: list[tuple[str, np.ndarray]],
    tracks: dict[str, Track],
    names: dict[str, str],
) -> None:
    """The `names` of objects that are listed by their number get a last column."""

    def write(table: str, columns: list[str], rows: list[list]) -> None:
        rows = [[*row, names.get(row[0], "")] for row in rows] if names else rows
        write_csv(files[table], ["object", *columns, *["name"] * bool(names)], rows)

    axis, dim = model._maps.time, model._maps.grid.dim
    when = [(t, "" if isinstance(t, str) else axis.stamp(t).item()) for t in times]
    paths = paths + [(name, track.centres) for name, track in tracks.items()]
    axes = list("lps"[:dim])
    rows = [[name, *when[k], *path[k]] for name, path in paths for k in range(len(times))]
    write("trajectories", ["frame", "time", *axes], rows)
    ranges = amplitudes(np.stack([path for _, path in paths], axis=1))
    rows = [[name, *row] for (name, _), row in zip(paths, ranges, strict=True)]
    write("amplitudes", [*(f"{a}_mm" for a in axes), "largest_mm"], rows)
    widest = max(rows, key=lambda row: row[-1])
    print(f"The largest amplitude is {widest[-1]:.2f} mm ({widest[0]}).")
    if tracks:
        rows = [
            [name, *when[k], volume if np.isfinite(volume) else ""]
            for name, track in tracks.items()
            for k, volume in enumerate(track.volumes)
        ]
        size = "volume_mm3" if dim == 3 else "area_mm2"
        write("volumes", ["frame", "time", size], rows)


def run(arguments: argparse.Namespace) -> int:
    source, mesh = arguments.source, arguments.mesh
    if source is None or not (arguments.points or arguments.labels or mesh):
        raise InputError("Give --points, --labels or --mesh, and their frame as --source.")
    for option in ("reference", "structure", "dicom"):
        if getattr(arguments, option) and not arguments.labels:
            raise InputError(f"--{option} serves carried labels. Give --labels too.")
    if not arguments.dicom:
        model_arguments.refuse_series_options(arguments)
    if not arguments.points:
        model_arguments.refuse_point_options(arguments)
    folder, model = prepare_output_folder(arguments.out), MotionModel.load(arguments.model)
    times = model_arguments.chosen_times(arguments, model)
    suffixes = {
        "points": arguments.points and arguments.point_format,
        "mesh": mesh and Path(mesh).suffix[1:],
    }
    files = {
        kind: [folder / f"{kind}_{model_arguments.time_name(time)}.{suffix}" for time in times]
        for kind, suffix in suffixes.items()
        if suffix
    }
    tables = {name: folder / f"{name}.csv" for name in _TABLES}
    outputs = structures.Outputs(model, arguments, union=False) if arguments.labels else None
    writers = [
        outputs.writers(folder / f"labels_{model_arguments.time_name(time)}", time)
        if outputs
        else {}
        for time in times
    ]
    files |= {"labels": [path for one in writers for path in one]} if outputs else {}
    inputs = [arguments.model, arguments.points, arguments.labels, mesh, arguments.dicom]
    protect_inputs(
        inputs + [image for _, image in arguments.reference],
        [*tables.values(), *(file for group in files.values() for file in group)],
    )

    # All that can refuse an input comes before the first file is written.
    paths, tracks, aliases = [], {}, {}
    if arguments.points:
        (points,) = model_arguments.points_of([arguments.points], [model._maps.grid], arguments)
        moved = model.trajectories(points, source, times)
        names = read_point_labels(arguments.points)
        paths = [((names and names[i]) or f"point {i}", moved[:, i]) for i in range(len(points))]
    if outputs:
        labels = outputs.labels
        tracks = {
            _object(key): one for key, one in model.track_labels(labels, source, times).items()
        }
        if labels.named and labels.plain:
            aliases = {_object(one.number): one.name for one in labels.segments}
        overlaps = _overlaps(model, labels, arguments)
    if mesh:
        tracks["mesh"] = model.track_mesh(mesh, source, times)

    _write_tables(tables, model, times, paths, tracks, aliases)
    if arguments.reference:
        columns = ["dice", "hausdorff_mm", "hausdorff_95_mm", "mean_distance_mm"]
        write_csv(tables["overlap"], ["object", "frame", *columns], overlaps)
    for k, time in enumerate(times):
        if arguments.points:
            named = arguments.point_format not in ("txt", "vtk")
            write_points(moved[k], files["points"][k], [n for n, _ in paths] if named else None)
        if outputs:
            carried = model._warped_labels(labels, source, time)
            for path, write in writers[k].items():
                write(carried, path)
        if mesh:
            model.save_mesh(files["mesh"][k], mesh, source, time)
    print(f"Wrote the tables, and the {' and '.join(files)} at {len(times)} times, to {folder}.")
    return 0
