"""A path, with the user's choice of what to read there."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from itk_regopt.errors import InputError
from itk_regopt.inputs import FilePath

Choices = str | int | Sequence[str | int] | None


def as_strings(given: Choices) -> tuple[str, ...]:
    listed = () if given is None else [given] if isinstance(given, str | int) else given
    return tuple(map(str, listed))


@dataclass(frozen=True)
class Selection(os.PathLike[str]):
    path: FilePath
    series: tuple[str, ...] = ()
    """Numbers, UIDs or parts of the descriptions of DICOM series."""
    structures: tuple[str, ...] = ()
    """Names or numbers."""

    def __fspath__(self) -> str:
        return os.fspath(self.path)

    __str__ = __fspath__


def selected(path: Any, *, series: Choices = None, structures: Choices = None) -> Any:
    """The path with a choice, or the path itself if there is none."""
    choices = as_strings(series), as_strings(structures)
    if path is None or not any(choices):
        return path
    if not isinstance(path, str | os.PathLike):
        raise InputError("Series and structures are chosen in one file or folder. Give that alone.")
    return Selection(path, *choices)
