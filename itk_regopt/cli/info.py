"""Print what would be read from a file or a folder."""

import argparse
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from itk_regopt.api.model import MotionModel
from itk_regopt.cli import model_arguments
from itk_regopt.elastix.starts import read_chain
from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Grid
from itk_regopt.io.dicom.folders import Scan
from itk_regopt.io.dicom.slices import DicomFile, is_dicom
from itk_regopt.io.files import read_bytes
from itk_regopt.io.images import is_scan, with_channels
from itk_regopt.io.labels import as_labels, has_names
from itk_regopt.io.meshes import read_mesh
from itk_regopt.io.nrrd import header_of
from itk_regopt.io.points import as_points, holds_indices, read_point_labels
from itk_regopt.io.selection import selected
from itk_regopt.io.transform_entries import read_entries
from itk_regopt.io.transform_files import read_itk_transform
from itk_regopt.motion import measures
from itk_regopt.run.saved_transforms import holds_a_run, result_file

_MESHES = (".stl", ".obj", ".ply", ".off", ".vtp")
_POINTS = (".fcsv", ".json", ".csv", ".txt", ".pts")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "path",
        nargs="+",
        metavar="PATH",
        help="an image, a series, DICOM, structures, points, a mesh, a transform or a model",
    )
    model_arguments.add_structure_option(parser, "default: all")
    model_arguments.add_series_options(parser)


def _numbers(values: np.ndarray) -> str:
    return "(" + ", ".join(f"{value:.6g}" for value in values) + ")"


def _box(points: np.ndarray) -> str:
    return f"from {_numbers(points.min(axis=0))} to {_numbers(points.max(axis=0))} mm, in LPS"


def _voxels(grid: Grid, *arrays: np.ndarray) -> Iterator[str]:
    yield f"Grid (LPS): {grid}"
    if grid.sheared:
        yield "Its axes are not at right angles, as from a tilted gantry. NRRD and MHA keep that."
    low, high = (f([f(array) for array in arrays]) for f in (np.nanmin, np.nanmax))
    channels = "".join(f", {n} in each voxel" for n in arrays[0].shape[grid.dim :])
    yield f"Values: {arrays[0].dtype}{channels}, from {low:.6g} to {high:.6g}"


def _series(paths: list[str], arguments: argparse.Namespace) -> Iterator[str]:
    scan = model_arguments.frames_of(paths, arguments, quiet=True)
    assert isinstance(scan, Scan)
    if len(scan) > 1:
        yield from model_arguments.order_lines(scan)
    elif is_dicom(paths[0]) and (file := DicomFile(paths[0])).kind == "RTDOSE":
        yield f"An RTDOSE, in the unit {file.header.get('DoseUnits')}"
    else:
        yield f"One volume{''.join(f', of {name}' for name in scan.names)}"
    yield from _voxels(scan.grid, *scan.frames)
    header = header_of(paths[0])
    if scan.frames[0].ndim > scan.grid.dim and "measurement frame" not in header:
        yield "It names no measurement frame, so 3D Slicer mirrors its motion. Export it again."


def _structures(source: str) -> Iterator[str]:
    labels = as_labels(source, None)
    yield f"{len(labels.segments)} structure(s), in {len(labels.layers)} layer(s)"
    for one in labels.segments:
        volume = labels.mask(one).sum() * abs(np.linalg.det(labels.grid.to_physical))
        color = "".join(f"{round(255 * share):02x}" for share in one.color or ())
        yield f"  {one.number:3}  {one.name}: {volume:.6g} mm³" + f", #{color}" * bool(color)
    yield f"Grid (LPS): {labels.grid}"


def _points(path: Path) -> Iterator[str]:
    if holds_indices(path):
        yield "Voxel indices, which need their image"
        return
    points = as_points(path)
    yield f"{len(points)} point(s), {_box(points)}"
    for name, point in zip(read_point_labels(path) or (), points[:20], strict=False):
        yield f"  {name}: {_numbers(point)}"


def _mesh(path: Path) -> Iterator[str]:
    mesh = read_mesh(path)
    yield f"A surface of {len(mesh.triangles)} triangles, {_box(mesh.points)}"
    if measures.is_closed(mesh.points, mesh.triangles):
        yield f"It encloses {measures.enclosed(mesh.points, mesh.triangles)[0]:.6g} mm³"


def _model(path: Path) -> Iterator[str]:
    model = MotionModel.load(path)
    yield f"A motion model of {model.frame_count} frames, {'' if model.cyclic else 'not '}cyclic"
    yield f"Grid (LPS): {model._maps.grid}"
    yield f"Times: {_numbers(model._maps.time.stamps)}"
    yield from (*model.notes, str(model.quality or model.stop_reason))


def _transform(path: Path) -> Iterator[str]:
    transform = read_itk_transform(path)
    kinds = [one.kind.partition("_")[0] for one in read_entries(path) or ()]
    yield f"A {transform.dim}D transform of fixed to moving points: {', '.join(kinds) or 'ITK'}"
    if (matrix := transform.matrix) is not None:
        yield from (f"  {_numbers(row)}" for row in matrix[:-1])


def _of_file(path: Path) -> Iterator[str]:
    suffix, head = path.suffix.lower(), read_bytes(path, 4096)
    if suffix == ".npz":
        yield from _model(path)
    elif head.startswith(b"#Insight") or suffix in (".h5", ".hdf5", ".mat"):
        yield from _transform(path)
    elif suffix == ".toml" or (suffix == ".txt" and re.search(rb"^\s*\(\w+ ", head, re.M)):
        maps = read_chain(path)[0]
        yield f"elastix's {', then '.join(one.get('Transform', ('map',))[0] for one in maps)}"
    elif suffix in _POINTS or b"POLYDATA" in head or suffix in _MESHES:
        faces = suffix in _MESHES or re.search(b"POLYGONS|TRIANGLE_STRIPS", read_bytes(path))
        yield from _mesh(path) if faces and suffix not in _POINTS else _points(path)
    else:
        image = with_channels(path, "image")
        yield f"A {image.grid.dim}D image"
        yield from _voxels(image.grid, image.array)


def _lines(arguments: argparse.Namespace) -> Iterator[str]:
    first, *others = paths = arguments.path
    if not others and (has_names(first) or arguments.structure):
        model_arguments.refuse_series_options(arguments)
        return _structures(selected(first, structures=arguments.structure))
    if arguments.structure:
        raise InputError("--structure chooses in one file. Give that alone.")
    if not others and holds_a_run(Path(first)):
        return _of_file(result_file(Path(first)))
    listed = "list" in header_of(first).get("kinds", "")
    if others or listed or is_scan(first) or arguments.order or arguments.series:
        return _series(paths, arguments)
    return _of_file(Path(first))


def run(arguments: argparse.Namespace) -> int:
    print(*_lines(arguments), sep="\n")
    return 0
