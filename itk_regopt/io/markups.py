"""3D Slicer's point lists. A point that has not been placed is a row of NaN."""

import csv
import io
import json
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from itk_regopt.io.text import as_number

_SYSTEMS = {"0": "ras", "RAS": "ras", "1": "lps", "LPS": "lps", "2": "index", "IJK": "index"}
_UNPLACED = [np.nan] * 3
_TABLE_HEAD = re.compile(r'"label","([lr])","[pa]","s","defined"')
# Slicer does not escape the quotes in a label, so the numbers must show where it ends.
_TABLE_ROW = re.compile(r'^"(.*?)",([^,"\n]+),([^,"\n]+),([^,"\n]+),([01]),[01],', re.M | re.S)
_SCHEMA = (
    "https://raw.githubusercontent.com/slicer/slicer/master/Modules/Loadable/Markups/"
    "Resources/Schema/markups-schema-v1.0.3.json#"
)


class PointList(NamedTuple):
    """Coordinates as a file lists them, with their system and labels where it states them."""

    values: ArrayLike
    system: str | None = None
    labels: list[str] | None = None
    unplaced: Sequence[int] = ()


def _point_list(rows: Sequence[tuple[str, list[float] | None]], system: str) -> PointList:
    values = [place or _UNPLACED for _, place in rows]
    unplaced = [row for row, (_, place) in enumerate(rows) if place is None]
    return PointList(values, system, [label for label, _ in rows], unplaced)


def _place(cells: Sequence[str]) -> list[float]:
    values = [value for cell in cells if (value := as_number(cell)) is not None]
    if len(values) != 3:
        raise ValueError(f"expected 3 coordinates and found {list(cells)}")
    return values


def read_fcsv(text: str) -> PointList:
    stated = re.search(r"CoordinateSystem\s*=\s*(\w+)", text)
    lines = [line + "\n" for line in text.split("\n") if not re.match(r'\s*("?#|sep=|$)', line)]
    mark = re.search(r"[,;\t]", "".join(lines[:1]) + ",")  # a spreadsheet may have saved it
    assert mark is not None
    rows = []
    for cells in csv.reader(lines, delimiter=mark[0]):
        if any(cells):
            placed = "".join(cells[14:15]).strip() not in ("0", "1", "3")
            rows.append(("".join(cells[11:12]).strip(), _place(cells[1:4]) if placed else None))
    return _point_list(rows, _SYSTEMS[stated[1].upper()] if stated else "ras")


def read_table(text: str) -> PointList | None:
    """The table that Slicer exports of a point list; None for any other."""
    head, found = _TABLE_HEAD.match(text), _TABLE_ROW.findall(text.partition("\n")[2])
    if not head or len(found) != text.count('\n"'):
        return None
    rows = [(label, _place(place) if defined == "1" else None) for label, *place, defined in found]
    return _point_list(rows, "lps" if head[1] == "l" else "ras")


def read_markups(text: str) -> PointList:
    rows = []
    for markup in json.loads(text, strict=False)["markups"]:
        flip = {"LPS": 1, "RAS": -1}[markup.get("coordinateSystem", "LPS")]
        unit = markup.get("coordinateUnits", "mm")
        scale = {"mm": 1, "um": 1e-3}[unit if isinstance(unit, str) else unit[0]]
        for point in markup.get("controlPoints", []):
            place = None
            if point.get("positionStatus", "defined") == "defined":
                place = (np.array(point["position"], float) * (flip, flip, 1) * scale).tolist()
            rows.append((str(point.get("label", "")), place))
    return _point_list(rows, "lps")


def fcsv_text(named: Sequence[tuple[str, list[float]]]) -> str:
    """Slicer reads a row as one line, so a label's line breaks become spaces."""
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(
        [number, *row, 0, 0, 0, 1, 1, 1, 0, re.sub(r"[\r\n]+", " ", name), "", ""]
        for number, (name, row) in enumerate(named, 1)
    )
    head = "# Markups fiducial file version = 4.11\n# CoordinateSystem = LPS\n# columns = "
    return f"{head}id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID\n{out.getvalue()}"


def markups_text(named: Sequence[tuple[str, list[float]]]) -> str:
    controls = [{"label": n, "position": row, "positionStatus": "defined"} for n, row in named]
    markup = {"type": "Fiducial", "coordinateSystem": "LPS", "controlPoints": controls}
    return json.dumps({"@schema": _SCHEMA, "markups": [markup]}, indent=2) + "\n"
