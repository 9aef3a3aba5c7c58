"""Checks on image files that ITK leaves out: it reads some truncated files without complaint."""

import math
import re
import struct
from pathlib import Path
from typing import Any

from isal import igzip, isal_zlib

from itk_regopt.errors import InputError
from itk_regopt.io.files import read_bytes

MAX_IMAGE_BYTES = 2**35
GZIP_ERRORS: Any = EOFError, OSError, isal_zlib.error
"""The errors of reading a damaged gzip file."""


def check_size(count: int, path: Path) -> None:
    """Refuse a claimed number of bytes beyond the limit."""
    if count > MAX_IMAGE_BYTES:
        raise InputError(
            f"'{path}' claims {count / 2**30:.0f} GiB of voxels; the limit is "
            f"{MAX_IMAGE_BYTES // 2**30} GiB. Correct its header, or crop the image."
        )


def has_valid_header(path: Path) -> bool:
    """Whether a NRRD header holds only fields, pairs and comments. ITK crashes on other lines."""
    head = re.split(rb"\r?\n\r?\n|\ndata ?file: LIST", read_bytes(path, 2**22), maxsplit=1)[0]
    sound = re.compile(rb"#|[A-Za-z ]{1,24}: |(?:(?!: ).)*:=")
    return all(len(line) < 200 or sound.match(line) for line in head.splitlines())


def is_whole(path: Path, reader: str, count: int) -> bool:
    """Whether the file holds its `count` bytes of voxels. `reader` names its ImageIO class."""
    try:
        if reader == "MetaImageIO":
            return _meta_is_whole(path, count)
        if reader == "NiftiImageIO":
            return _nifti_is_whole(path)
        if reader == "VTKImageIO":
            return b"BINARY" not in read_bytes(path, 512) or path.stat().st_size > count
        if reader == "JPEGImageIO":
            data = read_bytes(path)
            return data.rfind(b"\xff\xd9") > data.rfind(b"\xff\xda")
    except GZIP_ERRORS:
        return False
    return True


def _meta_is_whole(path: Path, count: int) -> bool:
    head = read_bytes(path, 2**20)
    last = re.search(rb"ElementDataFile\s*=\s*(.*?)\s*?\n", head)
    if not last or last[1].startswith(b"LIST") or b"%" in last[1]:
        return True
    head = head[: last.end()]
    if last[1].upper() == b"LOCAL":
        held = path.stat().st_size - len(head)
    else:
        held = (path.parent / last[1].decode(errors="surrogateescape")).stat().st_size
    if re.search(rb"CompressedData\s*=\s*[Tt1]", head):
        stated = re.search(rb"CompressedDataSize\s*=\s*(\d+)", head)
        return held >= (int(stated[1]) if stated else 1)
    return held >= count or bool(re.search(rb"BinaryData\s*=\s*[Ff0]", head))


def _nifti_is_whole(path: Path) -> bool:
    if ".nii" not in path.name.lower():
        return True
    with (igzip.open if read_bytes(path, 2) == b"\x1f\x8b" else open)(path, "rb") as file:
        head = file.read(348)
        held = file.seek(0, 2)
    for order in "<>":
        if struct.unpack_from(order + "i", head)[0] == 348:
            dim, *size = struct.unpack_from(order + "8h", head, 40)
            (bits,) = struct.unpack_from(order + "h", head, 72)
            (offset,) = struct.unpack_from(order + "f", head, 108)
            return held >= offset + math.prod(size[:dim]) * bits // 8
    return True
