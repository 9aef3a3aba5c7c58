"""The table that lists a cohort's cases."""

import glob
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain, dropwhile
from pathlib import Path
from typing import Any

from itk_regopt.errors import InputError, suggestion, warn
from itk_regopt.inputs import FilePath
from itk_regopt.io.selection import selected
from itk_regopt.io.series import natural_order
from itk_regopt.io.text import Row, decodings, split_rows, warn_of_code_page
from itk_regopt.settings.presets import preset_names

_SIDES = "fixed", "moving"
_GUIDES = tuple(f"{side}_{what}" for what in ("points", "labels", "rigid_mask") for side in _SIDES)
_PAIR_FILES = (
    *_SIDES,
    "fixed_mask",
    "moving_mask",
    "fixed_landmarks",
    "moving_landmarks",
    *_GUIDES,
)
_FILES = (*_PAIR_FILES, "frames", "mask", "landmarks", "subjects")
_CHOOSES_IN = {
    "mask_structure": ("fixed_mask", "moving_mask", "mask"),
    "label_structure": ("fixed_labels", "moving_labels"),
    "rigid_structure": ("fixed_rigid_mask", "moving_rigid_mask"),
}
_OF_KIND = {
    "pair": (*_PAIR_FILES, "fixed_series", "moving_series", "axes"),
    "series": (
        "frames",
        "mask",
        "landmarks",
        "dicom_series",
        "frame_order",
        "cyclic",
        "leave_out",
        "axes",
    ),
    "template": ("subjects", "mask"),
}
_OF_ALL = ("case", *_CHOOSES_IN, "preset", "set")
_COLUMNS = tuple(dict.fromkeys(chain(_OF_ALL, *_OF_KIND.values())))
_HEADS = {*_SIDES, "frames", "subjects"}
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
    def kind(self) -> str:
        return (
            "series"
            if "frames" in self.cells
            else "template"
            if "subjects" in self.cells
            else "pair"
        )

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
        words = [word for column in _FILES for word in self.items(column)]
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

    def sources(self, column: str, choice: str) -> Any:
        """A column's file, with what another column chooses in it; or its files, as a list."""
        what = "structures" if choice in _CHOOSES_IN else "series"
        found = [selected(path, **{what: self.items(choice)}) for path in self.files(column)]
        return found if found[1:] else found[0] if found else None

    def frame_numbers(self, column: str) -> list[int]:
        words = " ".join(self.items(column)).replace(",", " ").split()
        if not all(word.isdecimal() for word in words):
            raise InputError(f"{column} is '{self.cells[column]}'. Give frame numbers, from 0.")
        return list(map(int, words))

    def check(self) -> None:
        """Refuse a row that is no pair, series or template."""
        if "" in self.cells:
            raise InputError(
                f"The cell '{self.cells['']}' has no heading. Put quotes around a cell that holds "
                "the table's separator."
            )
        if self.kind == "pair" and not self.cells.keys() >= {*_SIDES}:
            raise InputError("The row lacks images. Give fixed and moving, frames, or subjects.")
        for choice, columns in _CHOOSES_IN.items():
            if choice in self.cells and self.cells.keys().isdisjoint(columns):
                raise InputError(f"{choice} chooses in {' or '.join(columns)}. Give that too.")
        known = {*_OF_ALL, *_OF_KIND[self.kind], *["cyclic"] * (not self.cyclic)}
        if stray := [column for column in self.cells if column not in known]:
            raise InputError(f"A {self.kind} has no use for {', '.join(stray)}. Leave that empty.")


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
        rows = split_rows(text, path, _HEADS)
        return list(dropwhile(lambda row: not _HEADS & {c.lower() for c in row.cells}, rows))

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
            f"'{path}' lists no cases. It needs a header with the columns fixed and moving, "
            "frames or subjects, and a row for each case."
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
