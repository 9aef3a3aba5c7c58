"""Series of frames from files, folders and images with a time axis, and back."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import unquote

import numpy as np
from numpy.typing import ArrayLike

from itk_regopt.errors import InputError, warn
from itk_regopt.images.geometry import Grid, Image, Series
from itk_regopt.inputs import FilePath
from itk_regopt.io.channels import grey_values
from itk_regopt.io.dicom.folders import Scan, mixed_identities, read_dicom
from itk_regopt.io.dicom.phases import phases_of
from itk_regopt.io.dicom.slices import Slice, is_dicom, parsing
from itk_regopt.io.files import visible_files
from itk_regopt.io.image_files import read_file
from itk_regopt.io.images import (
    as_image,
    is_scan,
    load_voxels,
    one_volume,
    read_together,
    to_itk,
    write_image,
)
from itk_regopt.io.nrrd import IDENTITY, header_of, read_fields, write_nrrd
from itk_regopt.io.seg_nrrd import is_segmentation
from itk_regopt.io.selection import Selection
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


class ImageSeries(Sequence[Any]):
    """Frames on one grid, each an `itk.Image`. `read_series` makes it; it serves as a series."""

    times: np.ndarray | None
    """The frames' time stamps, if the files state them, in their unit."""
    names: Sequence[str]
    """Where each frame came from: its file, or its DICOM series."""
    ordered_by: str
    """What put the frames in this order."""

    def __init__(self, scan: Scan) -> None:
        self._scan = scan
        self.times, self.names, self.ordered_by = scan.times, scan.names, scan.ordered_by

    def __repr__(self) -> str:
        return f"<ImageSeries of {len(self)} frames on {self._scan.grid}>"

    def __len__(self) -> int:
        return len(self._scan)

    def __getitem__(self, frame: Any) -> Any:
        if isinstance(frame, slice):
            return [self[number] for number in range(len(self))[frame]]
        return to_itk(self._scan[frame])


def _reordered(scan: Scan, order: Sequence[str]) -> Scan:
    numbers = [int(word) if word.isdecimal() else -1 for word in order]
    if len(set(numbers)) < len(numbers) or not set(numbers) <= set(range(len(scan))):
        raise InputError(
            f"The order {' '.join(order)} does not fit. Give numbers from 0 to {len(scan) - 1}, "
            "each at most once, or for a DICOM folder the name of one attribute."
        )

    def taken(values: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(values[number] for number in numbers) if values else ()

    times = None if scan.times is None or numbers != sorted(numbers) else scan.times[numbers]
    told = "the given order"
    return Scan(taken(scan.frames), scan.grid, times, taken(scan.names), told, taken(scan.slices))


def as_frames(source: Any, order: Sequence[str] = ()) -> Series:
    """As `as_series`, but one DICOM volume may stand alone."""
    if isinstance(source, Series | ImageSeries):
        return source._scan if isinstance(source, ImageSeries) else source
    if isinstance(source, list | tuple):
        if len(source) == 1:  # one volume must not pass for a series of slices
            raise InputError(
                "The list holds a single frame. Give at least two, or give an image with a time "
                "axis by itself, not in a list."
            )
        scan = _from_list(source, "their place in the list")
    elif files := _image_files(source):
        scan = _from_list(files, "their names") if files[1:] else _from_image(files[0])
    elif is_scan(source):
        if len(order) == 1 and not order[0].isdecimal():
            return read_dicom(source, order[0])
        scan = read_dicom(source)
    else:
        scan = _from_image(source)
    return _reordered(scan, order) if order else scan


def as_series(source: Any, order: Sequence[str] = ()) -> Series:
    """Frames from a list (kept in its order), a folder, or one image whose last axis is time.

    `order` holds frame numbers, or the DICOM attribute to sort by.
    """
    series = as_frames(source, order)
    if len(series) < 2:
        raise InputError("The series has a single frame. Give at least two.")
    if series.frames[0].ndim > series.grid.dim:
        raise InputError("The series holds displacement fields. Give images.")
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


def _check_listed(volumes: Sequence[Sequence[Slice]]) -> None:
    """Refuse listed DICOM frames of several patients, and warn if their order looks wrong."""
    if "patients" in (several := mixed_identities([volume[0] for volume in volumes])):
        raise InputError(
            f"The frames are of {several}. Check the list; for an atlas, read each with read_image."
        )
    if several:
        return warn(
            f"The listed frames are of {several}. Check that they belong together.", stacklevel=4
        )
    if found := phases_of([[volume[0] for volume in volumes]]):
        order = [[volume[0] for volume in volumes].index(first) for (first,) in found.volumes]
        if len(set((np.diff(order) % len(order)).tolist()) - {1}) and order != sorted(order):
            warn(
                f"The frames are taken as listed, but {found.ordered_by} puts them in the order "
                f"{order}. For that order, give the folder that holds them all.",
                stacklevel=4,
            )


def _from_list(sources: Sequence[Any], ordered_by: str) -> Scan:
    def read(source: Any, name: str) -> tuple[Image, Sequence[Sequence[Slice]]]:
        scan = one_volume(source, name) if is_scan(source) else None
        return (scan[0], scan.slices) if scan else (as_image(source, name), [])

    found = read_together(read, sources, [f"frame {number}" for number in range(len(sources))])
    images, slices = [image for image, _ in found], [one for _, own in found for one in own]
    grid, slices = _one_grid(images), slices if len(slices) == len(images) else []
    if slices:
        with parsing(sources[0]):
            _check_listed(slices)
    names = [Path(one).name if isinstance(one, str | os.PathLike) else "" for one in sources]
    return Scan(tuple(image.array for image in images), grid, None, names, ordered_by, slices)


def _image_files(source: Any) -> list[Path]:
    """The image files of a folder without DICOM, in natural order; none for any other source."""
    if not (isinstance(source, str | os.PathLike) and os.path.isdir(source)):
        return []
    files = visible_files(Path(source), "*")
    images = [path for path in files if _IMAGE_NAME.search(path.name)]
    if not images or isinstance(source, Selection) or any(is_dicom(path) for path in files):
        return []
    if others := [p.name for p in files if p not in images and p.suffix not in (".raw", ".zraw")]:
        warn(f"Left out {len(others)} file(s) of '{source}' that are no images: {others[:5]}.")
    return natural_order(images)


def has_time(source: Any, dim: int) -> bool:
    """Whether it holds several frames of `dim` axes, and not one image."""
    if is_scan(source) and not _image_files(source):
        return False
    if _image_files(source)[1:] or "list" in header_of(source).get("kinds", "").split():
        return True
    voxels = load_voxels(source, "image")
    return voxels.dim > dim and len(voxels.array) > 1


def _from_image(source: Any) -> Scan:
    header = header_of(source)
    if is_segmentation(header):
        raise InputError(f"'{source}' is a segmentation, and no series. Give it as labels.")
    if header.get("dimension") == "5" and header.get("kinds", "").startswith("vector"):
        fields, grid = read_fields(source)
        return _indexed(tuple(fields), grid, header)
    voxels = read_file(source) if header else load_voxels(source, "series")
    if voxels.array.ndim > voxels.dim and "list" in header.get("kinds", "").split():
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
    return _indexed(frames, voxels.grid(dim), header)


def _indexed(frames: tuple[np.ndarray, ...], grid: Grid, header: Mapping[str, str]) -> Scan:
    """The frames as a scan. The index of a Slicer sequence gives their names and times."""
    index = {key[7:]: text for key, text in header.items() if re.match(r"axis \d index", key)}
    names = [unquote(word) for word in index.get("index values", "").split()]
    values = [as_number(name) for name in names]
    timed = names and None not in values and index.get("index type") != "text"
    times = _checked_times(np.array(values), len(frames)) if timed else None
    names = names if len(names) == len(frames) else [""] * len(frames)
    return Scan(frames, grid, times, names, "their order in the file")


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
    stamps = " ".join(map(repr, _checked_times(times, len(frames)).tolist()))
    lines = ["labels: " + '"" ' * (3 + vector) + '"time"']
    # Slicer's number of the list axis does not count the vector axis.
    pairs = {"axis 3 index type": "numeric", "axis 3 index values": stamps}
    if vector:
        lines.append(f"measurement frame: {IDENTITY}")  # without it, Slicer takes them as RAS
        pairs |= {"displacement field type": "resampling", "intent_code": "1006"}
        frames = [np.pad(f, [(0, 0), (0, 0), (0, 1)]) if grid.dim == 2 else f for f in frames]
    else:
        pairs["DataNodeClassName"] = "vtkMRMLScalarVolumeNode"
    axes = [("vector", 3)] * vector, [("list", len(frames))]
    write_nrrd(path, frames, kind, grid, axes, lines, pairs)


def write_series(series: Series, path: FilePath) -> None:
    """Write a Slicer `.seq.nrrd`, which keeps the times, or one image with a last time axis."""
    grid = series.grid
    if str(path).lower().endswith(".seq.nrrd"):
        return _write_sequence(series.frames, grid, series.times, path)
    times = _checked_times(series.times, len(series))
    steps = np.diff(times) if len(times) > 1 else np.ones(1)
    if not np.allclose(steps, steps[0], rtol=1e-3):
        warn(f"'{path}' cannot hold uneven times. A .seq.nrrd file keeps them.")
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
