"""VTK's XML files of surfaces. VTK itself is too large to require for them."""

import base64
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from typing import Any, Literal
from xml.etree import ElementTree

import numpy as np

from itk_regopt.io.text import format_rows

_MOST_BYTES = 2**31
_PACKERS: dict[str, Callable[[], Any]] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}


class _Arrays:
    """The arrays of one file, as text, inline or appended, and compressed or not."""

    def __init__(self, data: bytes) -> None:
        appended = re.search(rb"<AppendedData([^>]*)>\s*_", data)
        head = data[: appended.start()] + b"</VTKFile>" if appended else data
        if b"<!DOCTYPE" in head or b"<!ENTITY" in head:
            raise ValueError("it declares entities")
        self.root = ElementTree.fromstring(head)
        self._rest = memoryview(data)[appended.end() if appended else 0 :]
        self._raw = bool(appended and b"raw" in appended[1])
        big = self.root.get("byte_order") == "BigEndian"
        self._order: Literal[">", "<"] = ">" if big else "<"
        self._count = np.dtype(self.root.get("header_type", "UInt32").lower()).newbyteorder(
            self._order
        )
        self._packer = self.root.get("compressor")

    def _unpacked(self, data: memoryview, raw: bool) -> bytes:
        def first(count: int, start: int = 0) -> bytes:
            if count > _MOST_BYTES:
                raise ValueError(f"an array exceeds the limit of {_MOST_BYTES >> 30} GiB")
            text = data[start : start + (count if raw else (count + 2) // 3 * 4)]
            return bytes(text) if raw else base64.b64decode(text)[:count]

        size = self._count.itemsize
        (count,) = np.frombuffer(first(size), self._count).tolist()
        if not self._packer:
            return first(size + count)[size:]
        if self._packer not in _PACKERS:
            raise ValueError(f"it needs {self._packer}, and only zlib and LZMA are read")
        head = first(size * (3 + count))
        _, block, _, *lengths = np.frombuffer(head, self._count).tolist()
        if block * count > _MOST_BYTES:
            raise ValueError(f"an array exceeds the limit of {_MOST_BYTES >> 30} GiB")
        packed = first(sum(lengths), len(head) if raw else (len(head) + 2) // 3 * 4)
        ends = np.cumsum(lengths, dtype=int).tolist()
        return b"".join(
            _PACKERS[self._packer]().decompress(packed[end - length : end], max(block, 1))
            for end, length in zip(ends, lengths, strict=True)
        )

    def values(self, element: Any) -> np.ndarray:
        kind = np.dtype(element.get("type").lower().replace("string", "uint8"))
        if kind.kind not in "iuf":
            raise ValueError("an array holds no numbers")
        if (form := element.get("format")) == "ascii":
            return np.array((element.text or "").split(), kind)
        if form == "appended":
            data = self._unpacked(self._rest[int(element.get("offset")) :], self._raw)
        else:
            data = self._unpacked(memoryview("".join(element.text.split()).encode()), False)
        return np.frombuffer(data, kind.newbyteorder(self._order))

    def cells(self, piece: Any, kind: str) -> Iterator[list[int]]:
        if count := int(piece.get(f"NumberOf{kind}", 0)):
            flat, ends = (
                self.values(piece.find(f"{kind}/*[@Name='{name}']")).astype(int)
                for name in ("connectivity", "offsets")
            )
            if len(ends) != count or ends[-1] != len(flat):
                raise ValueError("its cells are incomplete")
            yield from (cell.tolist() for cell in np.split(flat, ends[:-1]))


def read_vtp(data: bytes) -> tuple[np.ndarray, list[list[int]], list[list[int]]]:
    """The LPS points, the polygons and the triangle strips. Slicer names RAS in a field."""
    try:
        arrays = _Arrays(data)
        points, cells = np.empty((0, 3)), {"Polys": list[list[int]](), "Strips": []}
        for piece in arrays.root.iterfind("PolyData/Piece"):
            for kind, found in cells.items():
                found += [[n + len(points) for n in one] for one in arrays.cells(piece, kind)]
            own = arrays.values(piece.find("Points/*"))
            points = np.r_[points, own.reshape(int(piece.attrib["NumberOfPoints"]), 3)]
        space = arrays.root.find("PolyData/FieldData/*[@Name='SPACE']")
        ras = space is not None and arrays.values(space).tobytes().startswith(b"RAS")
    except (ElementTree.ParseError, zlib.error, lzma.LZMAError) as error:
        raise ValueError(error) from error
    return points * ([-1, -1, 1] if ras else 1), cells["Polys"], cells["Strips"]


def vtp_text(points: np.ndarray, triangles: np.ndarray) -> str:
    def array(keys: str, rows: np.ndarray) -> str:
        return f'<DataArray {keys} format="ascii">\n{format_rows(rows)}</DataArray>'

    ends = 3 * np.arange(1, len(triangles) + 1)[:, None]
    lines = [
        '<?xml version="1.0"?>',
        '<VTKFile type="PolyData" version="0.1" byte_order="LittleEndian">',
        "<PolyData><FieldData>",
        '<Array type="String" Name="SPACE" NumberOfTuples="1" format="ascii">76 80 83 0</Array>',
        f'</FieldData><Piece NumberOfPoints="{len(points)}" NumberOfPolys="{len(triangles)}">',
        "<Points>" + array('type="Float64" NumberOfComponents="3"', points) + "</Points>",
        "<Polys>" + array('type="Int64" Name="connectivity"', triangles),
        array('type="Int64" Name="offsets"', ends) + "</Polys>",
        "</Piece></PolyData></VTKFile>\n",
    ]
    return "\n".join(lines)
