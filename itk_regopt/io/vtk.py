"""The sections of legacy VTK files that points and surfaces share."""

import re
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from itk_regopt.inputs import FilePath
from itk_regopt.io.files import read_bytes
from itk_regopt.io.text import format_rows, read_text

_BINARY = re.compile(rb"^BINARY\s", re.M)
_POINTS = re.compile(rb"^\s*POINTS\s+(\d+)\s+(\w+)[ \t\r]*\n", re.M)


_TYPES = {
    b"float": ">f4",
    b"double": ">f8",
    b"int": ">i4",
    b"vtktypeint32": ">i4",
    b"vtktypeint64": ">i8",
}


def vtk_text(points: ArrayLike) -> str:
    """A legacy VTK file up to the end of its 3D points."""
    head = "# vtk DataFile Version 3.0\nSPACE=LPS\nASCII\nDATASET POLYDATA\n"
    return f"{head}POINTS {np.shape(points)[0]} double\n{format_rows(points)}"


def _array(data: bytes, start: int, count: int, kind: bytes) -> np.ndarray:
    """The numbers of a legacy VTK file from an offset on."""
    if _BINARY.search(data[:1024]):
        return np.frombuffer(data, _TYPES[kind], count, start)
    return np.array(data[start:].split(maxsplit=count)[:count], float).reshape(count)


def vtk_points(path: FilePath) -> tuple[np.ndarray, bytes]:
    """The points of a legacy VTK file as it lists them, and its content."""
    data = read_bytes(path)
    data = data if _BINARY.search(data[:1024]) else read_text(path).encode()
    found = _POINTS.search(data)
    if not found:
        raise ValueError("it has no POINTS section")
    return _array(data, found.end(), 3 * int(found[1]), found[2]).reshape(-1, 3), data


def with_points(path: FilePath, points: np.ndarray) -> bytes:
    """The content of a legacy VTK file with other LPS points, in the file's own coordinates."""
    data = vtk_points(path)[1]
    found = _POINTS.search(data)
    assert found is not None
    points = points * ([-1, -1, 1] if b"SPACE=RAS" in data[:1024] else 1)
    if _BINARY.search(data[:1024]):
        rest = data[found.end() + points.size * np.dtype(_TYPES[found[2]]).itemsize :]
        values = points.astype(">f8").tobytes()
    else:
        rest = b"".join(data[found.end() :].split(maxsplit=points.size)[points.size :])
        values = format_rows(points).encode()
    return data[: found.start(2)] + b"double\n" + values + rest


def vtk_cells(data: bytes, name: bytes) -> Iterator[list[int]]:
    found = re.search(name + rb" +(\d+) +(\d+)[ \r]*\n", data)
    if not found:
        return
    if data.startswith(b"OFFSETS", found.end()):  # the layout of format 5
        parts = re.compile(rb"(?:OFFSETS|CONNECTIVITY) +(\w+)[ \r]*\n").finditer(data, found.end())
        offsets, flat = (
            _array(data, part.end(), int(count), part[1]).astype(int).tolist()
            for count, part in zip(found.groups(), parts, strict=False)
        )
        yield from (flat[offsets[i] : offsets[i + 1]] for i in range(len(offsets) - 1))
        return
    flat, at = _array(data, found.end(), int(found[2]), b"int").astype(int).tolist(), 0
    for _ in range(int(found[1])):
        yield flat[at + 1 : at + 1 + flat[at]]
        at += 1 + max(flat[at], 0)
