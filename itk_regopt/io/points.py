"""Point files of elastix, spreadsheets, VTK and 3D Slicer. In memory, points are LPS."""

import csv
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from itk_regopt.errors import InputError, warn
from itk_regopt.images.geometry import Grid
from itk_regopt.inputs import FilePath, ImageSource
from itk_regopt.io import markups
from itk_regopt.io.files import MALFORMED, write_text
from itk_regopt.io.images import as_image
from itk_regopt.io.markups import PointList
from itk_regopt.io.text import (
    Row,
    as_number,
    decodings,
    format_rows,
    read_text,
    split_rows,
    warn_of_code_page,
    write_csv,
)
from itk_regopt.io.vtk import vtk_points, vtk_text

_AXES = {"xyz": None, "lps": "lps", "ras": "ras", "ijk": "index"}


def _numbers(cells: Sequence[str], count: int, line: int, path: FilePath) -> list[float]:
    values = [value for cell in cells if (value := as_number(cell)) is not None]
    if len(cells) != count or len(values) != count:
        raise InputError(
            f"'{path}', line {line}: expected {count} coordinates and found {list(cells)[:8]}. "
            "Correct the line, or name the columns x, y and z in a header row."
        )
    return values


def _read_elastix(rows: list[Row], system: str, path: FilePath) -> PointList:
    if not rows or not rows[0].cells[0].isdecimal() or int(rows[0].cells[0]) != len(rows) - 1:
        raise InputError(
            f"'{path}' lists {max(len(rows) - 1, 0)} points, but the line before them does not "
            "hold that number. Correct the count, or restore the missing points."
        )
    return PointList(
        [_numbers(r.cells, len(rows[1].cells), r.line, path) for r in rows[1:]], system
    )


def _read_table(text: str, path: FilePath) -> PointList:
    if word := re.search(r'^[ \t"]*(point|index)[ \t",;]*$', text, re.I | re.M):
        below = "\n" * text.count("\n", 0, word.end()) + text[word.end() :]
        system = "lps" if word[1].lower() == "point" else "index"
        return _read_elastix(split_rows(below, path), system, path)
    rows = split_rows(text, path, {"x"})
    if rows and re.fullmatch(r"(grand )?total|sum|mean|average", rows[-1].cells[0], re.I):
        raise InputError(f"'{path}', line {rows[-1].line}: a summary is no point. Remove the row.")
    for at, row in enumerate(rows):
        names = [re.sub(r"[ _]*([(\[].*|mm)$", "", cell.lower()) for cell in row.cells]
        for axes, stated in _AXES.items():
            if columns := axes[0] in names and axes[1] in names and [a for a in axes if a in names]:
                picks, body = [names.index(a) for a in columns], rows[at + 1 :]
                if wide := next((r for r in body if len(r.cells) > len(names)), None):
                    _numbers(wide.cells, len(picks), wide.line, path)
                cells = [dict(enumerate(r.cells)) for r in body]
                values = [
                    _numbers([c.get(i, "") for i in picks], len(picks), r.line, path)
                    for c, r in zip(cells, body, strict=True)
                ]
                named = next((names.index(n) for n in ("label", "name", "id") if n in names), None)
                labels = None if named is None else [c.get(named, "") for c in cells]
                return PointList(values, stated, labels)
    while rows and all(as_number(cell) is None for cell in rows[0].cells[-2:]):
        rows = rows[1:]
    if not rows:
        return PointList([])
    if len(rows[0].cells) == 1:  # elastix takes a count without a keyword to mean indices
        return _read_elastix(rows, "index", path)
    skip = int(all(as_number(row.cells[0]) is None for row in rows))
    width = min(max(len(rows[0].cells) - skip, 2), 3)
    values = [_numbers(row.cells[skip:], width, row.line, path) for row in rows]
    return PointList(values, None, [row.cells[0] for row in rows] if skip else None)


def _read_vtk(path: FilePath) -> PointList:
    points, data = vtk_points(path)
    space = re.search(rb"SPACE=(RAS|LPS)", data[:1024])
    return PointList(points, space[1].decode().lower() if space else None)


def _read(path: FilePath) -> PointList:
    suffix = Path(path).suffix.lower()
    try:
        if suffix == ".vtk":
            return _read_vtk(path)
        if suffix == ".json":
            return markups.read_markups(read_text(path))
        if suffix == ".fcsv":
            return markups.read_fcsv(decodings(path, stray_returns=True)[0])
        if table := markups.read_table(decodings(path, stray_returns=True)[0]):
            return table
        text = read_text(path)
        if found := re.findall(r"OutputPoint\s*=\s*\[(.*?)\]", text):
            if len(found) != text.count("InputIndex"):
                raise ValueError("a line has no OutputPoint")
            return PointList(np.array([one.split() for one in found], float), "lps")
        return _read_table(text, path)
    except InputError:
        raise
    except (*MALFORMED, csv.Error) as error:
        raise InputError(f"Cannot read points from '{path}' ({error}). Export it again.") from error


def _checked(points: ArrayLike, name: str, unplaced: Sequence[int] = ()) -> np.ndarray:
    try:
        values = np.array(points, float, ndmin=2)
    except (TypeError, ValueError, OverflowError):
        values = np.empty((0, 0))
    placed = np.delete(values, list(unplaced), axis=0) if len(values) else values
    if (
        values.ndim != 2
        or values.shape[1] not in (2, 3)
        or not np.isfinite(placed).all()
        or (unplaced and not placed.size)
    ):
        raise InputError(f"{name} must hold rows of 2 or 3 finite coordinates.")
    return values


def _with_unplaced(
    source: Any, image: ImageSource | Grid | None, one_based: bool, coordinates: str | None
) -> np.ndarray:
    """(N, dim) LPS points from a file or an array, with a row of NaN for each unplaced one."""
    from_file = isinstance(source, str | os.PathLike)
    listed = _read(source) if from_file else PointList(source)
    name = f"'{source}'" if from_file else "The point array"
    values = _checked(listed.values, name, listed.unplaced)
    if listed.unplaced:
        names = [label for row, label in enumerate(listed.labels or ()) if row in listed.unplaced]
        warn(
            f"The points {names[:8]} of {name} have not been placed, and are left out.",
            stacklevel=4,
        )
    asked = coordinates.lower() if coordinates else None
    if asked not in (None, "lps", "ras", "index"):
        raise InputError(f"Unknown coordinates '{coordinates}'. Use 'lps', 'ras' or 'index'.")
    if asked and listed.system and asked != listed.system:
        raise InputError(
            f"{name} states {listed.system} coordinates, not {asked}. Leave out that option."
        )
    system = listed.system or asked or ("index" if one_based else "lps")
    if one_based and system != "index":
        raise InputError(f"{name} holds positions, not indices. Leave out the one-based option.")
    grid = image if image is None or isinstance(image, Grid) else as_image(image).grid
    if grid is not None and grid.dim == 2 and not np.nan_to_num(values[:, 2:]).any():
        values = values[:, :2]
    if system == "ras":
        values[:, :2] *= -1
    if system != "index":
        return values
    if grid is None or grid.dim != values.shape[1]:
        raise InputError(f"{name} holds indices. Give their {values.shape[1]}D image as well.")
    return grid.physical(values - one_based)


def matched_points(
    sources: Iterable[Any],
    images: Iterable[ImageSource | Grid | None],
    *,
    one_based: bool = False,
    coordinates: str | None = None,
) -> list[np.ndarray]:
    """Sets that are matched by row. A point that is unplaced in one is left out of all."""
    sets = [
        _with_unplaced(*two, one_based, coordinates) for two in zip(sources, images, strict=False)
    ]
    if len(set(counts := [len(points) for points in sets])) > 1:
        raise InputError(f"The point sets have the sizes {counts}. Give them matched by row.")
    placed = ~np.any([np.isnan(points[:, 0]) for points in sets], axis=0)
    return [points[placed] for points in sets]


def as_points(source: Any, image: ImageSource | Grid | None = None) -> np.ndarray:
    """(N, dim) LPS points from a file or an array. `image` is the one that indices refer to."""
    return matched_points([source], [image])[0]


def read_points(
    path: FilePath,
    image: ImageSource | Grid | None = None,
    *,
    one_based: bool = False,
    coordinates: str | None = None,
) -> np.ndarray:
    """Read a point file of elastix, a spreadsheet, VTK or 3D Slicer.

    Points that have not been placed in Slicer are left out, with a warning.

    Args:
        path: A .txt, .csv, .vtk, .fcsv or .mrk.json file.
        image: The image that indices refer to. If it is 2D, a z column of zeros is dropped.
        one_based: Whether indices count from 1, as DIR-Lab's do.
        coordinates: "lps" (the default), "ras" or "index", for files that do not say.

    Returns:
        (N, dim) LPS points, in mm.

    Raises:
        InputError: The file is damaged, or contradicts an option.
    """
    return matched_points([Path(path)], [image], one_based=one_based, coordinates=coordinates)[0]


def holds_indices(path: FilePath) -> bool:
    return _read(path).system == "index"


def read_point_labels(path: FilePath) -> list[str] | None:
    """The name of each point, or None if the file gives none."""
    listed = _read(path)
    labels = listed.labels and [
        n for row, n in enumerate(listed.labels) if row not in listed.unplaced
    ]
    if labels and len(decodings(path)) > 1:
        warn_of_code_page(path, labels)
    return labels


def write_points(points: ArrayLike, path: FilePath, labels: Sequence[str] | None = None) -> None:
    """Write LPS points as .txt (elastix) or .vtk, or with labels as .csv, .fcsv or .mrk.json.

    Args:
        points: (N, 2) or (N, 3) LPS points, in mm.
        path: Its suffix names the format.
        labels: A name for each point.

    Raises:
        InputError: The format cannot hold labels, or their number differs.
    """
    values, suffix = _checked(points, "The point array"), Path(path).suffix.lower()
    count, dim = values.shape
    names = [str(n) for n in (range(1, count + 1) if labels is None else labels)]
    if len(names) != count:
        raise InputError(f"There are {len(names)} labels for {count} points. Give one for each.")
    if labels is not None and suffix in (".txt", ".vtk"):
        raise InputError(f"'{path}' cannot hold labels. Use .csv, .fcsv or .mrk.json.")
    rows = np.pad(values, [(0, 0), (0, 0 if suffix in (".txt", ".csv") else 3 - dim)]).tolist()
    named = list(zip(names, rows, strict=True))
    if suffix == ".csv":
        return write_csv(path, ["label", *"lps"[:dim]], [[name, *row] for name, row in named])
    if suffix == ".txt":
        text = f"point\n{count}\n{format_rows(rows)}"
    elif suffix == ".vtk":
        text = vtk_text(rows)
    elif suffix == ".fcsv":
        text = markups.fcsv_text(named)
    elif suffix == ".json":
        text = markups.markups_text(named)
    else:
        raise InputError(f"End '{path}' in .txt, .csv, .vtk, .fcsv or .mrk.json.")
    write_text(path, text)


def checked_points(points: ArrayLike, dim: int) -> np.ndarray:
    array = np.asarray(points, float)
    if array.ndim != 2 or array.shape[1] != dim or not np.isfinite(array).all():
        raise InputError(
            f"Points must be a finite (N, {dim}) array; these have the shape {array.shape}."
        )
    return array
