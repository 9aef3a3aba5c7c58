"""The voxels of .nii.gz files, in one pass and with a faster gzip than ITK's."""

import math
import struct
import threading
from collections.abc import Iterable
from concurrent.futures import Future
from pathlib import Path

import numpy as np
from isal import igzip, isal_zlib

from itk_regopt.io.files import read_bytes
from itk_regopt.io.integrity import check_size

_HEADER = 348
_TYPES = {2: "u1", 4: "i2", 8: "i4", 16: "f4", 64: "f8", 256: "i1", 512: "u2", 768: "u4"}
_PIECE = 1 << 20
_GZIP_HEAD, _LAST_BLOCK = b"\x1f\x8b\x08\0\0\0\0\0\0\xff", b"\x03\0"
_AHEAD: dict[Path, Future[np.ndarray | None]] = {}


def is_gzipped(path: Path) -> bool:
    return path.name.lower().endswith(".nii.gz")


def _decompressed(path: Path) -> np.ndarray | None:
    if not (is_gzipped(path) and read_bytes(path, 2) == b"\x1f\x8b"):
        return None
    with igzip.open(path) as file:
        head = file.read(_HEADER)
        if len(head) < _HEADER or head[:4] != b"\x5c\1\0\0" or head[344:] != b"n+1\0":
            return None
        dim, *size = struct.unpack_from("<8h", head, 40)
        (code,) = struct.unpack_from("<h", head, 70)
        offset, slope, shift = struct.unpack_from("<3f", head, 108)
        scaled = (math.isfinite(slope) and slope not in (0, 1)) or (math.isfinite(shift) and shift)
        if scaled or code not in _TYPES or not 0 < dim <= 4 or min(size[:dim]) < 1:
            return None
        if not _HEADER + 4 <= offset < 2**30:
            return None
        file.read(int(offset) - _HEADER)
        kind, count = np.dtype("<" + _TYPES[code]), math.prod(size[:dim])
        check_size(count * kind.itemsize, path)
        array = np.empty(count, kind)
        room = array.view(np.uint8).data
        for at in range(0, len(room), _PIECE):
            piece = room[at : at + _PIECE]
            if file.readinto(piece) < len(piece):
                raise EOFError
        while file.read(_PIECE):  # its checksum is tested at the end
            pass
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        return None
    return array


def read_ahead(paths: Iterable[str]) -> None:
    """Begin to unpack files that `plain_voxels` will be asked for, while the program loads."""

    def fill(path: Path, future: Future[np.ndarray | None]) -> None:
        try:
            future.set_result(_decompressed(path))
        except Exception as error:
            future.set_exception(error)

    for path in filter(is_gzipped, map(Path, set(paths))):
        _AHEAD[path] = Future()
        threading.Thread(target=fill, args=(path, _AHEAD[path]), daemon=True).start()


def plain_voxels(path: Path, shape: tuple[int, ...]) -> np.ndarray | None:
    """The scalar voxels of a compressed file whose header asks nothing more of a reader.

    None leaves a file to ITK. A truncated or damaged one raises one of `BROKEN`.
    """
    array = begun.result() if (begun := _AHEAD.pop(path, None)) else _decompressed(path)
    return None if array is None or array.size != math.prod(shape) else array.reshape(shape)


def _deflated(piece: bytes) -> bytes:
    """Blocks that end on a whole byte, so that those of many pieces form one stream."""
    packer = isal_zlib.compressobj(2, wbits=-15)
    return packer.compress(piece) + packer.flush(isal_zlib.Z_SYNC_FLUSH)


def compress_file(plain: Path, path: Path) -> None:
    """Compress a .nii file on several threads, and remove it."""
    from itk_regopt.kernels.threads import side_by_side  # `read_ahead` must not wait for Numba

    with open(plain, "rb") as source, open(path, "wb") as file:
        file.write(_GZIP_HEAD)
        checksum = size = 0
        while pieces := [piece for _ in range(16) if (piece := source.read(_PIECE))]:
            file.writelines(side_by_side(_deflated, pieces))
            for piece in pieces:
                checksum, size = isal_zlib.crc32(piece, checksum), size + len(piece)
        file.write(_LAST_BLOCK + struct.pack("<II", checksum, size % 2**32))
    plain.unlink()
