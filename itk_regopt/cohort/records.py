"""What became of a case: the file `case.json` in its folder."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Literal

from itk_regopt import __version__
from itk_regopt.errors import InputError
from itk_regopt.io.files import write_text

FORMAT_VERSION = 2
RECORD = "case.json"


@dataclass(frozen=True)
class Record:
    case: str
    state: Literal["done", "failed", "waiting"]
    error: str = ""
    seconds: float | None = None
    landmark_error_before_mm: float | None = None
    landmark_error_mm: float | None = None
    warnings: list[str] = field(default_factory=list)
    outputs: list[str] = field(default_factory=list)
    fingerprint: str = ""
    """A digest of the inputs and settings."""
    made_by: str = f"itk-regopt {__version__}"
    quality: str = ""
    """The verdict of the run's check. Version 1 has none."""


def write_record(folder: Path, record: Record) -> None:
    content = {"format_version": FORMAT_VERSION, **asdict(record)}
    write_text(folder / RECORD, json.dumps(content, indent=2) + "\n")


def read_record(folder: Path) -> Record | None:
    """The record, or None if it is missing or damaged."""
    try:
        content = json.loads((folder / RECORD).read_bytes())
        if (version := content.pop("format_version")) <= FORMAT_VERSION:
            return Record(**content)
    except (OSError, ValueError, TypeError, KeyError, AttributeError):
        return None
    raise InputError(
        f"'{folder / RECORD}' has the format version {version}, and this release reads up to "
        f"{FORMAT_VERSION}. Upgrade itk-regopt, or choose another output folder."
    )
