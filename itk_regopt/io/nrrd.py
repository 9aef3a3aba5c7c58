"""The NRRD files that ITK cannot read or write: those with a list axis, as 3D Slicer has them."""

import gzip
import os
import re
import zlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Grid
from itk_regopt.inputs import FilePath
from itk_regopt.io.files import atomic_path, read_bytes
from itk_regopt.io.integrity import check_size

IDENTITY = "(1,0,0) (0,1,0) (0,0,1)"
_MOST_HEADER_BYTES = 2**22
_END = re.compile(rb"\r?\n\r?\n")


def _head(path: FilePath) -> tuple[bytes, int]:
    """The header's text, and where the data begin."""
    data = read_bytes(path, _MOST_HEADER_BYTES)
    end = _END.search(data)
    if not end and len(data) == _MOST_HEADER_BYTES:
        raise InputError(f"The header of '{path}' exceeds the limit of 4 MiB. Export it again.")
    return (data[: end.start()], end.end()) if end else (data, len(data))


def header_of(source: Any) -> dict[str, str]:
    """The fields and the key-value pairs of a NRRD file; none for any other source."""
    if not isinstance(source, str | os.PathLike) or os.path.isdir(source):
        return {}
    if Path(source).suffix.lower() not in (".nrrd", ".nhdr"):
        return {}
    text = _head(source)[0].decode(errors="replace")
    return {
        key: re.sub(r"\\([n\\])", lambda mark: mark[1].replace("n", "\n"), value)
        for key, value in re.findall(r"^([^#\n][^\n]*?):[= ]([^\r\n]*)", text, re.M)
    }


def is_sequence(header: Mapping[str, str]) -> bool:
    """Whether its list axis is one of Slicer's sequences, and no channels."""
    indexed = any(re.match(r"axis \d index", key) for key in header)
    return indexed and "list" in header.get("kinds", "")


def vectors_in(text: str) -> np.ndarray:
    return np.array([one.split(",") for one in re.findall(r"\((.*?)\)", text)], float)


def read_fields(path: FilePath) -> tuple[np.ndarray, Grid]:
    """The (frames, z, y, x, 3) LPS vectors of a transform sequence, and their grid."""
    header = header_of(path)
    try:
        kind = np.dtype({"float": "<f4", "double": "<f8"}[header["type"]])
        sizes = [int(word) for word in header["sizes"].split()]
        usual = "vector domain domain domain list", "left-posterior-superior", "little"
        if (header["kinds"], header["space"], header["endian"]) != usual or sizes[0] != 3:
            raise ValueError("its layout is not Slicer's")
        count = int(np.prod(sizes, dtype=object)) * kind.itemsize
        check_size(count, Path(path))
        data = read_bytes(path)[_head(path)[1] :]
        if {"gzip": True, "gz": True, "raw": False}[header["encoding"]]:
            data = zlib.decompressobj(31).decompress(data, max(count, 1))
        axes = vectors_in(header["space directions"]).T
        (origin,) = vectors_in(header["space origin"])
        spacing = np.linalg.norm(axes, axis=0)
        with np.errstate(all="ignore"):
            grid = Grid.of(sizes[1:4], spacing, origin, axes / spacing)
        array = np.frombuffer(data, kind).reshape(sizes[4], *grid.shape, 3)
    except (ValueError, LookupError, zlib.error) as error:
        raise InputError(
            f"Cannot read the transform sequence '{path}' ({error}). Export it again."
        ) from error
    return array, grid


def write_nrrd(
    path: FilePath,
    pieces: Iterable[np.ndarray],
    kind: np.dtype,
    grid: Grid,
    axes: tuple[Sequence[tuple[str, int]], Sequence[tuple[str, int]]],
    lines: Sequence[str],
    pairs: Mapping[str, object],
) -> None:
    """Write pieces of voxels in turn. A 2D grid becomes a volume of one slice.

    `axes` has the kind and size of any axis before those of space, and of any after them.
    """
    steps, origin = np.eye(3), np.zeros(3)
    steps[: grid.dim, : grid.dim], origin[: grid.dim] = grid.to_physical[:-1, :-1], grid.origin
    *columns, start = ["(" + ",".join(map(repr, v.tolist())) + ")" for v in (*steps.T, origin)]
    before, after = axes
    kinds, sizes = zip(*before, *(("domain", n) for n in [*grid.size, 1][:3]), *after, strict=True)
    header = [
        "NRRD0005",
        f"type: { {'float32': 'float', 'float64': 'double'}.get(kind.name, kind.name) }",
        f"dimension: {len(sizes)}",
        "space: left-posterior-superior",
        f"sizes: {' '.join(map(str, sizes))}",
        f"space directions: {'none ' * len(before)}{' '.join(columns)}{' none' * len(after)}",
        f"kinds: {' '.join(kinds)}",
        "endian: little",
        "encoding: gzip",
        f"space origin: {start}",
        *lines,
    ]
    for key, value in pairs.items():
        escaped = str(value).replace("\\", "\\\\").replace("\n", "\\n").replace("\r", "")
        header.append(f"{key}:={escaped}")
    with atomic_path(path) as temporary, open(temporary, "wb") as file:
        file.write(("\n".join(header) + "\n\n").encode())
        with gzip.GzipFile("", "wb", 1, file, 0) as packed:
            for piece in pieces:
                packed.write(piece.astype(kind.newbyteorder("<"), copy=False).tobytes())
