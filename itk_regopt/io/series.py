"""Series of frames from files, folders and images with a time axis, and back."""

from __future__ import annotations

import gzip
import os
import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import unquote

import numpy as np
from numpy.typing import ArrayLike

from itk_regopt.errors import InputError, RegistrationWarning
from itk_regopt.images.geometry import Grid, Image, Series
from itk_regopt.inputs import (
    FilePath,
)
from itk_regopt.io.dicom import is_dicom, read_dicom, visible_files
from itk_regopt.io.files import atomic_path, read_bytes
from itk_regopt.io.images import as_image, grey_values, load_voxels, write_image
from itk_regopt.io.text import as_number

_Path = TypeVar("_Path", bound=FilePath)
_IMAGE_NAME = re.compile(r"\.(mh[ad]|nrrd|nhdr|nii|nii\.gz|hdr|vtk|png|tiff?|bmp|jpe?g)$", re.I)


def natural_order(paths: Iterable[_Path]) -> list[_Path]:
    """Sort names so that 2 comes before 10."""

    def key(path: _Path) -> list[int | str]:
        parts = re.split(r"([0-9]+)", str(path).casefold())
        return [int(part) if i % 2 else part for i, part in enumerate(parts)]

    return sorted(paths, key=key)


def series_source(paths: Sequence[_Path]) -> _Path | Sequence[_Path]:
    """The series that a list of names means: a single one holds all the frames."""
    return paths[0] if len(paths) == 1 else paths


def as_series(source: Any) -> Series:
    """Frames from a list (kept in its order), a folder, or one image whose last axis is time."""
    if isinstance(source, Series):
        series = source
    elif isinstance(source, list | tuple):
        if len(source) == 1:  # one volume must not pass for a series of slices
            raise InputError(
                "The list holds a single frame. Give at least two, or give an image with a time "
                "axis by itself, not in a list."
            )
        series = _from_list(source)
    elif isinstance(source, str | os.PathLike) and os.path.isdir(source):
        series = _from_folder(Path(source))
    else:
        series = _from_image(source)
    if len(series) < 2:
        raise InputError("The series has a single frame. Give at least two.")
    return series


def _one_grid(images: Sequence[Image]) -> Grid:
    if not images:
        raise InputError("The series has no frames. Give at least two.")
    for number, image in enumerate(images):
        if not image.grid.matches(images[0].grid):
            raise InputError(
                f"Frame {number} ({image.grid}) is not on the grid of frame 0 "
                f"({images[0].grid}). Resample the frames to one grid."
            )
    return images[0].grid


def _from_list(sources: Sequence[Any]) -> Series:
    images = [as_image(source, f"frame {number}") for number, source in enumerate(sources)]
    return Series(tuple(image.array for image in images), _one_grid(images))


def _from_folder(folder: Path) -> Series:
    files = visible_files(folder, "*")
    images = [path for path in files if _IMAGE_NAME.search(path.name)]
    if not images or any(is_dicom(path) for path in files):
        return read_dicom(folder)
    if others := [p.name for p in files if p not in images and p.suffix not in (".raw", ".zraw")]:
        message = f"Left out {len(others)} file(s) of '{folder}' that are no images: {others[:5]}."
        warnings.warn(message, RegistrationWarning, 2)
    return as_series(series_source(natural_order(images)))


def _nrrd_header(source: Any) -> str:
    if isinstance(source, str | os.PathLike) and str(source).lower().endswith((".nrrd", ".nhdr")):
        return re.split(rb"\r?\n\r?\n", read_bytes(source, 2**20))[0].decode(errors="replace")
    return ""


def _from_image(source: Any) -> Series:
    voxels, header = load_voxels(source, "series"), _nrrd_header(source)
    if voxels.array.ndim > voxels.dim and re.search(r"^kinds:.*\blist\b", header, re.M):
        array, dim = np.moveaxis(voxels.array, -1, 0), voxels.dim
    else:
        array, dim = grey_values(voxels, "series"), voxels.dim - 1
    if dim not in (2, 3):
        raise InputError(
            f"The series has {dim + 1} axes. Give a 2D+t or 3D+t image, or a list of frames."
        )
    if np.abs(voxels.direction[dim:, :dim]).max(initial=0) > 1e-4:
        raise InputError(
            "The series' direction matrix mixes its last axis with space, so it looks like one "
            "oblique volume. Give a list of frames, or an image whose last axis is time."
        )
    frames = tuple(np.ascontiguousarray(frame) for frame in array)
    return Series(frames, voxels.grid(dim), _index_values(header, len(frames)))


def _index_values(header: str, count: int) -> np.ndarray | None:
    found = re.search(r"^axis \d index values:=(.*)", header, re.M)
    values = [as_number(unquote(word)) for word in found[1].split()] if found else [None]
    if None in values or "index type:=text" in header:
        return None
    return _checked_times(np.array(values), count)


def _checked_times(times: ArrayLike | None, count: int) -> np.ndarray:
    values = np.arange(count, dtype=float) if times is None else np.asarray(times, float)
    if values.shape != (count,) or not (np.diff(values) > 0).all():
        raise InputError(f"The times {values.tolist()} must be {count} rising numbers.")
    return values


def _write_sequence(
    frames: Sequence[np.ndarray], grid: Grid, times: ArrayLike | None, path: FilePath
) -> None:
    """Write Slicer's NRRD with the list axis last. 2D frames become volumes of one slice."""
    vector = frames[0].ndim > grid.dim
    kind = np.result_type(np.uint8, *{frame.dtype for frame in frames})
    kind = np.promote_types(kind, np.float32) if kind.kind == "f" else kind
    axes, origin = np.eye(3), np.zeros(3)
    axes[: grid.dim, : grid.dim], origin[: grid.dim] = grid.to_physical[:-1, :-1], grid.origin
    *columns, start = ["(" + ",".join(map(repr, v.tolist())) + ")" for v in (*axes.T, origin)]
    sizes = [3] * vector + [*grid.size, 1][:3] + [len(frames)]
    header = [
        "NRRD0005",
        f"type: { {'float32': 'float', 'float64': 'double'}.get(kind.name, kind.name) }",
        f"dimension: {len(sizes)}",
        "space: left-posterior-superior",
        f"sizes: {' '.join(map(str, sizes))}",
        f"space directions: {'none ' * vector}{' '.join(columns)} none",
        f"kinds: {'vector ' * vector}domain domain domain list",
        "labels: " + '"" ' * (len(sizes) - 1) + '"time"',
        "endian: little",
        "encoding: gzip",
        f"space origin: {start}",
        "intent_code:=1006" if vector else "DataNodeClassName:=vtkMRMLScalarVolumeNode",
        "axis 3 index type:=numeric",  # Slicer does not count the vector axis
        f"axis 3 index values:={' '.join(map(repr, _checked_times(times, len(frames)).tolist()))}",
    ]
    with atomic_path(path) as temporary, open(temporary, "wb") as file:
        file.write(("\n".join(header) + "\n\n").encode())
        with gzip.GzipFile("", "wb", 1, file, 0) as packed:
            for frame in frames:
                if vector and grid.dim == 2:
                    frame = np.pad(frame, [(0, 0), (0, 0), (0, 1)])
                packed.write(frame.astype(kind.newbyteorder("<"), copy=False).tobytes())


def write_series(series: Series, path: FilePath) -> None:
    """Write a Slicer `.seq.nrrd`, which keeps the times, or one image with a last time axis."""
    grid = series.grid
    if str(path).lower().endswith(".seq.nrrd"):
        return _write_sequence(series.frames, grid, series.times, path)
    times = _checked_times(series.times, len(series))
    steps = np.diff(times) if len(times) > 1 else np.ones(1)
    if not np.allclose(steps, steps[0], rtol=1e-3):
        message = f"'{path}' cannot hold uneven times. A .seq.nrrd file keeps them."
        warnings.warn(message, RegistrationWarning, 2)
    stacked = grid.stacked(len(series), times[0], steps.mean())
    write_image(Image(np.stack(series.frames), stacked), path)


def write_transform_sequence(
    fields: Sequence[Image], path: FilePath, times: ArrayLike | None = None
) -> None:
    """Write LPS displacement fields on one grid as Slicer's 5D NRRD."""
    grid = _one_grid(fields)
    if any(field.array.shape != (*grid.shape, grid.dim) for field in fields):
        raise InputError(f"Give displacement fields with {grid.dim} values in each voxel.")
    if not str(path).lower().endswith(".nrrd"):
        raise InputError(f"A transform sequence is a NRRD file. End '{path}' in .seq.nrrd.")
    _write_sequence([field.array for field in fields], grid, times, path)
