"""The table that lists a cohort's cases."""

import glob
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import dropwhile
from pathlib import Path
from typing import Any

from itk_regopt.errors import InputError, suggestion, warn
from itk_regopt.inputs import FilePath
from itk_regopt.io.selection import selected
from itk_regopt.io.series import natural_order
from itk_regopt.io.text import Row, decodings, split_rows, warn_of_code_page
from itk_regopt.settings.presets import preset_names

PAIR_FILES = ("fixed", "moving", "fixed_mask", "moving_mask", "fixed_landmarks", "moving_landmarks")
SERIES_FILES = ("frames", "mask", "landmarks")
_CHOICES = ("dicom_series", "frame_order", "fixed_series", "moving_series", "mask_structure")
_COLUMNS = ("case", *PAIR_FILES, *SERIES_FILES, *_CHOICES, "cyclic", "preset", "set")
_ALIASES = {"id": "case", "name": "case"}
_FLAGS = dict.fromkeys(["yes", "true", "y", "1"], True) | dict.fromkeys(
    ["no", "false", "n", "0", ""], False
)


@dataclass(frozen=True)
class Case:
    """One row. Its cells are checked when they are used, so that a bad row fails alone."""

    name: str
    cells: Mapping[str, str]
    """The cells that are not empty, by column."""
    base: Path
    """The manifest's folder."""

    @property
    def folder_name(self) -> str:
        """The name, as far as every file system takes it."""
        return re.sub(r"[^\w .+()-]|^\.|[. ]$", "_", self.name[:60])

    @property
    def is_series(self) -> bool:
        return "frames" in self.cells

    @property
    def cyclic(self) -> bool:
        word = self.cells.get("cyclic", "")
        if word.lower() not in _FLAGS:
            raise InputError(f"cyclic is '{word}'. Write yes or no.")
        return _FLAGS[word.lower()]

    def items(self, column: str) -> list[str]:
        """The parts of a cell, which | separates."""
        return [part.strip() for part in self.cells.get(column, "").split("|") if part.strip()]

    def _matches(self, word: str) -> list[Path]:
        for spelling in (os.path.expanduser(word), word.replace("\\", "/").replace("\xa0", " ")):
            if (self.base / spelling).exists():
                return [self.base / spelling]
            if found := glob.glob(spelling, root_dir=self.base):
                return natural_order(self.base / name for name in found)
        return []

    def presets(self) -> list[str]:
        """Presets' names and parameter files' paths."""
        return [
            str(
                found[0]
                if word not in preset_names() and len(found := self._matches(word)) == 1
                else word
            )
            for word in self.items("preset")
        ]

    def existing_files(self) -> list[Path]:
        words = [word for column in (*PAIR_FILES, *SERIES_FILES) for word in self.items(column)]
        return [path for word in words for path in self._matches(word)]

    def files(self, column: str) -> list[Path]:
        paths = []
        for word in self.items(column):
            if not (found := self._matches(word)):
                raise InputError(
                    f"{column}: there is no '{self.base / word}'. Give a path from the manifest's "
                    "folder, or a full one."
                )
            paths += found
        return paths

    def file(self, column: str) -> Path | None:
        paths = self.files(column)
        if len(paths) > 1:
            raise InputError(f"{column} names {len(paths)} files. Give one.")
        return paths[0] if paths else None

    def mask(self, column: str) -> Any:
        return selected(self.file(column), structures=self.items("mask_structure"))

    def check(self) -> None:
        """Refuse a row that is neither a pair nor a series."""
        if "" in self.cells:
            raise InputError(
                f"The cell '{self.cells['']}' has no heading. Put quotes around a cell that holds "
                "the table's separator."
            )
        if not self.is_series and not {"fixed", "moving"} <= self.cells.keys():
            raise InputError("The row lacks images. Give fixed and moving, or frames.")
        of_series = [*SERIES_FILES, *_CHOICES[:2], *["cyclic"] * self.cyclic]
        foreign = [*PAIR_FILES, *_CHOICES[2:4]] if self.is_series else of_series
        if "mask_structure" in self.cells and not any(n.endswith("mask") for n in self.cells):
            raise InputError("mask_structure chooses in a mask. Give that too.")
        if stray := [column for column in foreign if column in self.cells]:
            kind = "series" if self.is_series else "pair"
            raise InputError(f"A {kind} has no use for {', '.join(stray)}. Leave that empty.")


def _column(heading: str, path: FilePath) -> str:
    """The column that a heading stands for, or "note" for one of the user's own."""
    name = re.sub(r"[\s-]+", "_", heading.lower())
    if name in ("", *_COLUMNS, *_ALIASES):
        return _ALIASES.get(name, name)
    if not name.startswith("note"):
        unknown = f"'{path}' has an unknown column '{heading}'."
        own = "start its heading with 'note'"
        if hint := suggestion(name, _COLUMNS):
            raise InputError(f"{unknown}{hint} If it is your own, {own}.")
        warn(f"{unknown} It has no effect. Use one of {', '.join(_COLUMNS)}, or {own}.")
    return "note"


def _rows(path: FilePath, base: Path) -> list[Row]:
    """The rows from the header on. In a code page, the files that exist show which one it is."""

    def from_header(text: str) -> list[Row]:
        heads = {"fixed", "moving", "frames"}
        rows = split_rows(text, path, heads)
        return list(dropwhile(lambda row: not heads & {c.lower() for c in row.cells}, rows))

    def names(rows: list[Row]) -> list[str]:
        return [cell for row in rows for cell in row.cells if not cell.isascii()]

    def evidence(rows: list[Row]) -> int:
        return sum(bool(Case("", {"fixed": name}, base).existing_files()) for name in names(rows))

    first, *others = map(from_header, decodings(path))
    if not others:
        return first
    best = max((first, *others), key=evidence)
    if not evidence(best):
        warn_of_code_page(path, names(best))
    return best


def read_manifest(path: FilePath) -> list[Case]:
    """The cases, in the table's order."""
    base = Path(path).absolute().parent
    rows = _rows(path, base)
    if len(rows) < 2:
        raise InputError(
            f"'{path}' lists no cases. It needs a header with the columns fixed and moving, or "
            "frames, and a row for each case."
        )
    columns = [_column(heading, path) for heading in rows[0].cells]
    if twice := [name for name in _COLUMNS if columns.count(name) > 1]:
        raise InputError(f"'{path}' has two columns for {twice[0]}. Keep one.")
    cases = []
    lines: dict[str, int] = {}
    for number, row in enumerate(rows[1:], 1):
        headed = zip([*columns, *[""] * len(row.cells)], row.cells, strict=False)
        cells = {column: cell for column, cell in headed if cell and column != "note"}
        cases.append(Case(cells.pop("case", f"case-{number}"), cells, base))
        if (first := lines.setdefault(cases[-1].folder_name.casefold(), row.line)) != row.line:
            raise InputError(
                f"'{path}': the cases of lines {first} and {row.line} would share the folder "
                f"'{cases[-1].folder_name}'. Give each a name of its own."
            )
    return cases
