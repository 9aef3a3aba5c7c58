"""Triangle surfaces in VTK, VTP, STL, OBJ, PLY and OFF files. In memory, points are LPS.

The readers are our own, as the libraries misread valid files. ITK 5.4 has no STL or PLY, loses
VTK's triangle strips, and finds nothing in some OFF files. trimesh 5.2 has no VTK, mistakes OBJ's
relative indices, and refuses mixed polygons in OFF and binary PLY.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.inputs import FilePath
from itk_regopt.io.files import MALFORMED, read_bytes, write_bytes, write_text
from itk_regopt.io.points import as_points, matched_points
from itk_regopt.io.text import format_rows, read_text
from itk_regopt.io.vtk import vtk_cells, vtk_points, vtk_text
from itk_regopt.io.vtp import read_vtp, vtp_text

_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("flags", "<u2")])
_PLY_TYPES = {"char": "i1", "uchar": "u1", "int": "i4", "uint": "u4", "float": "f4"}
_Surface = tuple[np.ndarray, Iterable[Sequence[int]]]


@dataclass(frozen=True, eq=False)
class Mesh:
    """(N, 3) points and (M, 3) triangles of indices into them."""

    points: np.ndarray
    triangles: np.ndarray


def _of_strips(strips: Iterable[list[int]]) -> list[list[int]]:
    return [s[i : i + 3][:: -1 if i % 2 else 1] for s in strips for i in range(len(s) - 2)]


def _read_vtk(path: FilePath) -> _Surface:
    points, data = vtk_points(path)
    return points, [*vtk_cells(data, b"POLYGONS"), *_of_strips(vtk_cells(data, b"TRIANGLE_STRIPS"))]


def _read_vtp(path: FilePath) -> _Surface:
    points, polygons, strips = read_vtp(read_bytes(path))
    return points, [*polygons, *_of_strips(strips)]


def _read_stl(path: FilePath) -> _Surface:
    data = read_bytes(path)
    if len(data) == 84 + _FACET.itemsize * int.from_bytes(data[80:84], "little"):
        corners = np.frombuffer(data, _FACET, offset=84)["corners"]
    elif b"endsolid" in data:
        corners = np.array(re.findall(rb"vertex\s+(\S+)\s+(\S+)\s+(\S+)", data), float)
    else:
        raise ValueError("it is truncated")
    points, numbers = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    return points, numbers.reshape(-1, 3).tolist()


def _word_rows(path: FilePath) -> list[list[str]]:
    lines = read_text(path).split("\n")
    return [words for line in lines if (words := line.partition("#")[0].split())]


def _read_obj(path: FilePath) -> _Surface:
    points, faces = [], []
    for kind, *words in _word_rows(path):
        if kind == "v":
            points.append(words[:3])
        elif kind == "f":
            numbers = [int(word.partition("/")[0]) for word in words]
            faces.append([n - 1 if n > 0 else n + len(points) for n in numbers])
    return np.array(points, float), faces


def _read_off(path: FilePath) -> _Surface:
    first, *rows = _word_rows(path)
    count, cells = map(int, (first[1:] or rows.pop(0))[:2])
    faces = [
        [int(rows[i][j + 1]) for j in range(int(rows[i][0]))] for i in range(count, count + cells)
    ]
    return np.array([row[:3] for row in rows[:count]], float), faces


def _read_ply(path: FilePath) -> _Surface:
    head, body = re.split(rb"end_header\r?\n", read_bytes(path), maxsplit=1)
    words = iter(body.split()) if b"format ascii" in head else None
    big, at = b"binary_big_endian" in head, 0

    def take(name: str) -> float:
        nonlocal at
        if words is not None:
            return float(next(words, b"truncated"))
        kind = np.dtype(_PLY_TYPES.get(name, name)).newbyteorder(">" if big else "<")
        at += kind.itemsize
        return np.frombuffer(body, kind, 1, at - kind.itemsize).item()

    points, faces = [], []
    for element in head.decode("latin-1").split("\nelement ")[1:]:
        name, count = element.split()[:2]
        properties = [p.split() for p in re.findall(r"^property (.*)", element, re.M)]
        for _ in range(int(count) if properties else 0):
            row = {}
            for *types, key in properties:
                length = int(take(types[1])) if types[0] == "list" else 1
                row[key] = [take(types[-1]) for _ in range(length)]
            if name == "vertex":
                points.append(row["x"] + row["y"] + row["z"])
            elif name == "face":
                faces.append([int(n) for n in row.get("vertex_indices") or row["vertex_index"]])
    return np.array(points), faces


_READERS = {
    ".vtk": _read_vtk,
    ".vtp": _read_vtp,
    ".stl": _read_stl,
    ".obj": _read_obj,
    ".ply": _read_ply,
    ".off": _read_off,
}


def _suffix(path: FilePath) -> str:
    if (suffix := Path(path).suffix.lower()) not in _READERS:
        raise InputError(f"'{path}' is in no known mesh format. Use {', '.join(_READERS)}.")
    return suffix


def read_mesh(path: FilePath) -> Mesh:
    """Read a surface, with polygons cut into triangles. It is LPS unless it says SPACE=RAS."""
    reader, ras = _READERS[_suffix(path)], b"SPACE=RAS" in read_bytes(path, 1024)
    try:
        with np.errstate(invalid="raise"):  # an index that is no number
            points, faces = reader(path)
        fans = [(f[0], f[i], f[i + 1]) for f in faces for i in range(1, len(f) - 1)]
        if not fans or np.min(fans) < 0 or np.max(fans) >= len(points):
            raise ValueError("it has no faces, or faces with unknown points")
        (placed,) = matched_points([points], [None], coordinates="ras" if ras else "lps")
        return Mesh(placed, np.array(fans))
    except MALFORMED as error:
        raise InputError(f"Cannot read the mesh '{path}' ({error}). Export it again.") from error


def _write_stl(points: np.ndarray, triangles: np.ndarray, path: FilePath) -> None:
    facets = np.zeros(len(triangles), _FACET)
    facets["corners"] = corners = points[triangles]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facets["normal"] = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    head = b"SPACE=LPS".ljust(80) + len(facets).to_bytes(4, "little")
    write_bytes(path, head + facets.tobytes())


def write_mesh(mesh: Mesh, path: FilePath) -> None:
    """Write a surface in LPS, in the format that its suffix names."""
    suffix, points, triangles = _suffix(path), as_points(mesh.points), np.asarray(mesh.triangles)
    if points.shape[1] != 3:
        raise InputError("A mesh needs 3D points. Add a z column.")
    if suffix == ".stl":
        return _write_stl(points, triangles, path)
    count, cells, faces = len(points), len(triangles), format_rows(triangles, "3 ")
    if suffix == ".vtk":
        text = f"{vtk_text(points)}POLYGONS {cells} {4 * cells}\n{faces}"
    elif suffix == ".vtp":
        text = vtp_text(points, triangles)
    elif suffix == ".obj":
        text = f"# SPACE=LPS\n{format_rows(points, 'v ')}{format_rows(triangles + 1, 'f ')}"
    elif suffix == ".off":
        text = f"OFF\n{count} {cells} 0\n{format_rows(points)}{faces}"
    else:
        text = f"ply\nformat ascii 1.0\ncomment SPACE=LPS\nelement vertex {count}\n"
        text += "".join(f"property double {axis}\n" for axis in "xyz")
        text += f"element face {cells}\nproperty list uchar int vertex_indices\nend_header\n"
        text += format_rows(points) + faces
    write_text(path, text)
