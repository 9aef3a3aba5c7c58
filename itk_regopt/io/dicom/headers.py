"""Headers, of which a scan has thousands that differ in a few elements.

Parsing each whole takes longer than reading the pixels. So a header is compared with an earlier
one, byte for byte, and pydicom parses only the elements that differ.
"""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

PIXEL_TAG = b"\xe0\x7f\x10\x00"
IMPLICIT = "1.2.840.10008.1.2"
_START = 132  # after the preamble and "DICM"
_LONGEST = 2**19
_CONTEXT = 0x00020010, 0x00080005, 0x00280103
"""The transfer syntax, the character set and the pixels' sign: they say what other bytes mean."""


class Header:
    """A header that pydicom has read whole."""

    def __init__(self, path: Path) -> None:
        import pydicom

        self._path, self._values = path, dict[str, Any]()
        with open(path, "rb") as file:
            self.dataset: Any = pydicom.dcmread(file, force=True, stop_before_pixels=True)
            self.end = file.tell()
        self.syntax: str = self.dataset.file_meta.get("TransferSyntaxUID") or ""

    def get(self, key: str) -> Any:
        if key not in self._values:
            self._values[key] = self.dataset.get(key)
        return self._values[key]

    def stored(self, key: str) -> Any:
        """A value as bytes, unless it has been decoded."""
        element = self.dataset.get_item(key)
        return None if element is None else element.value

    def diff(self, path: Path) -> HeaderDiff | None:
        """The header of another file, if that has the same tags."""
        changed, at = {}, _START
        with open(path, "rb") as file:
            data = file.read(2 * self.end if self._elements else 0)
            if not data.startswith(b"DICM", at - 4):
                return None
            for element in self._elements:
                if data.startswith(element, at):
                    at += len(element)
                elif data.startswith(element[:4], at):
                    own = self._parse(file, at, element)
                    changed[own.tag], at = own, file.tell()
                    if own.tag in _CONTEXT:
                        return None
                else:
                    return None
        return HeaderDiff(self, path, changed, at) if data.startswith(PIXEL_TAG, at) else None

    def _parse(self, file: BinaryIO, at: int, tag: bytes) -> Any:
        from pydicom.filereader import data_element_generator

        file.seek(at)
        implicit = self.syntax == IMPLICIT and not tag.startswith(b"\2\0")
        return next(data_element_generator(file, implicit, True))

    @cached_property
    def _elements(self) -> list[bytes]:
        """The bytes of each element, if they are a little-endian row up to the pixels."""
        found, at = [], _START
        if not self.syntax or self.end > _LONGEST:
            return []
        with open(self._path, "rb") as file:
            data = file.read(self.end + 4)
            for tag in [*self.dataset.file_meta.keys(), *self.dataset.keys()]:
                start = (tag.element << 16 | tag.group).to_bytes(4, "little")
                if not data.startswith(start, at):
                    return []
                self._parse(file, at, start)
                found.append(data[at : (at := file.tell())])
        return found if data[at:] == PIXEL_TAG else []


class HeaderDiff:
    """A header, held as the elements in which it differs from a base header."""

    def __init__(self, base: Header, path: Path, changed: dict[Any, Any], end: int) -> None:
        self._base, self._path, self.end, self.syntax = base, path, end, base.syntax
        self._changed = {int(tag): element for tag, element in changed.items()}

    @cached_property
    def dataset(self) -> Any:
        return Header(self._path).dataset

    def _element(self, key: str) -> Any:
        from pydicom.datadict import keyword_dict

        return self._changed.get(keyword_dict.get(key, -1))

    def get(self, key: str) -> Any:
        if (element := self._element(key)) is None:
            return self._base.get(key)
        return (self._own if element.is_raw else self.dataset).get(key)

    def stored(self, key: str) -> Any:
        return self._base.stored(key) if (element := self._element(key)) is None else element.value

    @cached_property
    def _own(self) -> Any:
        import pydicom

        context = (self._base.dataset.get_item(tag) for tag in _CONTEXT)
        elements = [*self._changed.values(), *(one for one in context if one is not None)]
        return pydicom.Dataset({one.tag: one for one in elements})

    def diff(self, path: Path) -> HeaderDiff | None:
        return self._base.diff(path)
