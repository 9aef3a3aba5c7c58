"""One slice, whether it has a file to itself or is a frame of an enhanced one."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.inputs import FilePath
from itk_regopt.io.dicom.headers import IMPLICIT, PIXEL_TAG, Header, HeaderDiff
from itk_regopt.io.files import read_bytes
from itk_regopt.io.image_files import read_file
from itk_regopt.io.integrity import check_size

_KINDS = {"481.2": "RTDOSE", "481.3": "RTSTRUCT", "66.4": "SEG", "66.7": "SEG"}
_PLAIN = {IMPLICIT: 8, "1.2.840.10008.1.2.1": 12}  # the bytes before the pixels' value
_PIXEL_KEYS = (
    *("Rows", "Columns", "SamplesPerPixel", "BitsAllocated", "BitsStored", "HighBit"),
    *("PixelRepresentation", "NumberOfFrames", "PixelData"),
)


def is_dicom(path: Any) -> bool:
    if not (isinstance(path, str | os.PathLike) and os.path.isfile(path)):
        return False
    return read_bytes(path, 132)[128:] == b"DICM" or Path(path).suffix.lower() in (".dcm", ".ima")


@contextmanager
def parsing(path: FilePath) -> Iterator[None]:
    """Turn any error into an `InputError`: pydicom parses lazily, and raises many kinds."""
    try:
        yield
    except (InputError, Warning):
        raise
    except Exception as error:
        raise InputError(
            f"'{path}' is damaged or incomplete ({type(error).__name__}: {error}). Copy or export "
            "it again."
        ) from error


class DicomFile:
    """A DICOM file, with its header."""

    def __init__(self, path: FilePath, like: DicomFile | None = None) -> None:
        """`like` is a file of the same scan, if one is known. It only saves time."""
        self.path, diff = Path(path), None
        with parsing(path):
            with suppress(Exception):  # pydicom has the last word on an odd file
                diff = like._header.diff(self.path) if like else None
            self._header: Header | HeaderDiff = diff or Header(self.path)
        self.get = self._header.get

    @property
    def header(self) -> Any:
        """The whole dataset before the pixels. For single attributes, `get` is faster."""
        return self._header.dataset

    def uid(self, key: str) -> str:
        """A UID from its raw bytes, as pydicom warns of each malformed one that it decodes."""
        value = self._header.stored(key)
        return (value.decode("latin-1") if isinstance(value, bytes) else str(value or "")).strip(
            "\0 "
        )

    @cached_property
    def kind(self) -> str:
        """RTDOSE, RTSTRUCT, SEG, or else its modality."""
        short = self.uid("SOPClassUID").removeprefix("1.2.840.10008.5.1.4.1.1.")
        with parsing(self.path):
            return _KINDS.get(short) or str(self.get("Modality") or "")

    @cached_property
    def enhanced(self) -> bool:
        return self.get("PerFrameFunctionalGroupsSequence") is not None

    def slices(self) -> list[Slice]:
        """The file's slices; none unless each has a position and a pixel spacing."""
        with parsing(self.path):
            if self.enhanced:
                shared = _flattened(
                    next(iter(self.get("SharedFunctionalGroupsSequence") or ()), ())
                )
                groups = self.get("PerFrameFunctionalGroupsSequence")
                found = [Slice(self, k, shared | _flattened(one)) for k, one in enumerate(groups)]
            else:
                found = [Slice(self)] if int(self.get("NumberOfFrames") or 1) == 1 else []
            placed = all(s.get("ImagePositionPatient") and s.get("PixelSpacing") for s in found)
        return found if placed else []

    def pixels(self) -> np.ndarray:
        """The stored values, as (frames, rows, columns)."""
        with parsing(self.path):
            rows, columns, bits = map(self._needed, ("Rows", "Columns", "BitsAllocated"))
            shape = int(self.get("NumberOfFrames") or 1), rows, columns
            check_size(shape[0] * rows * columns * bits // 8, self.path)
            found = self._plain_pixels(shape[0] * rows * columns, bits)
            return (self._decoded() if found is None else found).reshape(shape)

    def _needed(self, key: str) -> int:
        if (value := self.get(key)) is None:
            raise ValueError(f"it states no {key}")
        return int(value)

    def _plain_pixels(self, count: int, bits: int) -> np.ndarray | None:
        """Uncompressed pixels, without parsing the header again."""
        before = _PLAIN.get(self._header.syntax)
        if not before or bits not in (8, 16, 32):
            return None
        with open(self.path, "rb") as file:
            file.seek(self._header.end)
            lead = file.read(before)
            if (
                lead[:4] != PIXEL_TAG
                or int.from_bytes(lead[-4:], "little") >> 1 != (count * bits // 8 + 1) >> 1
            ):
                return None
            kind = f"<{'i' if self._needed('PixelRepresentation') else 'u'}{bits // 8}"
            array = np.fromfile(file, kind, count)
        if unused := bits - (self.get("BitsStored") or bits):
            array <<= unused
            array >>= unused
        return array

    def _decoded(self) -> np.ndarray:
        import pydicom

        whole = pydicom.dcmread(self.path, force=True)
        whole.file_meta.setdefault("TransferSyntaxUID", pydicom.uid.ImplicitVRLittleEndian)
        try:
            return np.asarray(whole.pixel_array)
        except (RuntimeError, NotImplementedError):  # it has no decoder for this compression
            bare = pydicom.Dataset()
        # ITK has more decoders. It gets the pixels alone, so that it rescales and inverts nothing.
        bare.update({whole[key].tag: whole[key] for key in _PIXEL_KEYS if key in whole})
        bare.PhotometricInterpretation = "MONOCHROME2"
        bare.SOPClassUID = pydicom.uid.MultiFrameGrayscaleWordSecondaryCaptureImageStorage
        bare.SOPInstanceUID = "1.2.3"
        with tempfile.TemporaryDirectory(prefix="itk-regopt-") as folder:
            save(bare, path := Path(folder, "pixels.dcm"), whole.file_meta.TransferSyntaxUID)
            try:
                return read_file(path).array
            except InputError:
                raise InputError(
                    f"Cannot decode '{self.path}'. Copy it again, or export it uncompressed."
                ) from None


def save(dataset: Any, path: Path, syntax: str) -> None:
    """Write a whole DICOM file of a little-endian transfer syntax."""
    import pydicom

    dataset.file_meta = meta = pydicom.dataset.FileMetaDataset()
    meta.MediaStorageSOPClassUID = dataset.SOPClassUID
    meta.MediaStorageSOPInstanceUID = dataset.SOPInstanceUID
    meta.TransferSyntaxUID = pydicom.uid.UID(syntax)
    if pydicom.__version__.startswith("2."):  # as in 3D Slicer
        dataset.is_little_endian = True
        dataset.is_implicit_VR = meta.TransferSyntaxUID.is_implicit_VR
        return dataset.save_as(path, write_like_original=False)
    dataset.save_as(path, enforce_file_format=True)


def _flattened(groups: Any) -> dict[str, Any]:
    """The attributes of all standard functional groups in one item."""
    items = (
        group.value[0] for group in groups if group.VR == "SQ" and group.keyword and group.value
    )
    return {element.keyword: element.value for item in items for element in item}


@dataclass(frozen=True, eq=False)
class Slice:
    file: DicomFile
    number: int = 0
    """Among its file's frames, from 0."""
    own: dict[str, Any] = field(default_factory=dict)

    def get(self, key: str) -> Any:
        """An attribute of the frame, or else of its file. An empty one is None."""
        value = self.own[key] if key in self.own else self.file.get(key)
        return None if value == "" else value

    def text(self, key: str) -> str:
        value = self.get(key) or ""
        return value if isinstance(value, str) else "\\".join(map(str, np.ravel(value)))

    @cached_property
    def position(self) -> np.ndarray:
        return np.array(self.get("ImagePositionPatient"), float).reshape(3)

    @cached_property
    def layout(self) -> np.ndarray:
        """The directions of its x and y, their spacings, and its width and height."""
        axes = self.get("ImageOrientationPatient") or (1, 0, 0, 0, 1, 0)
        sizes = self.get("Columns"), self.get("Rows")
        return np.array([*axes, *self.get("PixelSpacing")[::-1], *sizes], float).reshape(10)

    @cached_property
    def normal(self) -> np.ndarray:
        return np.cross(self.layout[:3], self.layout[3:6])

    @cached_property
    def series(self) -> str:
        return self.file.uid("SeriesInstanceUID")

    @property
    def series_name(self) -> str:
        number = "" if self.get("SeriesNumber") is None else self.get("SeriesNumber")
        return f"{number or self.series} '{self.text('SeriesDescription')}'".removesuffix(" ''")
