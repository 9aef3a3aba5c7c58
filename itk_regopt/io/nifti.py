"""The voxels of .nii.gz files, in one pass and with a faster gzip than ITK's."""

import math
import struct
from pathlib import Path

import numpy as np
from isal import igzip, isal_zlib

from itk_regopt.io.files import read_bytes
from itk_regopt.kernels.threads import side_by_side

_HEADER = 348
_TYPES = {2: "u1", 4: "i2", 8: "i4", 16: "f4", 64: "f8", 256: "i1", 512: "u2", 768: "u4"}
_PIECE = 1 << 20
_GZIP_HEAD, _LAST_BLOCK = b"\x1f\x8b\x08\0\0\0\0\0\0\xff", b"\x03\0"


def is_packed(path: Path) -> bool:
    return path.name.lower().endswith(".nii.gz")


def plain_voxels(path: Path, shape: tuple[int, ...]) -> np.ndarray | None:
    """The scalar voxels of a compressed file whose header asks nothing more of a reader.

    None leaves a file to ITK. A truncated or damaged one raises an EOFError or an OSError.
    """
    if not (is_packed(path) and read_bytes(path, 2) == b"\x1f\x8b"):
        return None
    with igzip.open(path) as file:
        head = file.read(_HEADER)
        if len(head) < _HEADER or head[:4] != b"\x5c\1\0\0" or head[344:] != b"n+1\0":
            return None
        dim, *size = struct.unpack_from("<8h", head, 40)
        (code,), (offset, slope, shift) = (
            struct.unpack_from("<h", head, 70),
            struct.unpack_from("<3f", head, 108),
        )
        scaled = (math.isfinite(slope) and slope not in (0, 1)) or (math.isfinite(shift) and shift)
        if scaled or code not in _TYPES or math.prod(size[:dim]) != math.prod(shape):
            return None
        if not _HEADER + 4 <= offset < 2**30:
            return None
        file.read(int(offset) - _HEADER)
        array = np.empty(shape, "<" + _TYPES[code])
        room = array.reshape(-1).view(np.uint8).data
        for at in range(0, len(room), _PIECE):
            piece = room[at : at + _PIECE]
            if file.readinto(piece) < len(piece):
                raise EOFError
        while file.read(_PIECE):  # its checksum is tested at the end
            pass
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        return None
    return array


def _deflated(piece: bytes) -> bytes:
    """Blocks that end on a whole byte, so that those of many pieces form one stream."""
    packer = isal_zlib.compressobj(2, wbits=-15)
    return packer.compress(piece) + packer.flush(isal_zlib.Z_SYNC_FLUSH)


def pack(plain: Path, path: Path) -> None:
    """Compress a .nii file on several threads, and remove it."""
    with open(plain, "rb") as source, open(path, "wb") as file:
        file.write(_GZIP_HEAD)
        checksum = size = 0
        while pieces := [piece for _ in range(16) if (piece := source.read(_PIECE))]:
            file.writelines(side_by_side(_deflated, pieces))
            for piece in pieces:
                checksum, size = isal_zlib.crc32(piece, checksum), size + len(piece)
        file.write(_LAST_BLOCK + struct.pack("<II", checksum, size % 2**32))
    plain.unlink()
