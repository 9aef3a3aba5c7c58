"""Text and tables as editors and spreadsheets save them."""

from __future__ import annotations

import codecs
import csv
import io
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from itk_regopt.errors import InputError
from itk_regopt.io.files import PathLike, read_bytes, write_text

MAX_TEXT_BYTES = 2**30
NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_COMMENT = re.compile(r"\s*#(?![0-9,;\t])")  # "#1" is a label, and "#" may name a column
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: PathLike) -> str:
    """Decode Unicode or, failing that, Windows-1252. Every line ending becomes a line feed."""
    data = read_bytes(path, MAX_TEXT_BYTES + 1)
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"'{path}' exceeds the 1 GiB limit for text files. Check the path.")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data.count(0) > len(data) // 4:
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    if "\0" in text:
        raise InputError(f"'{path}' is not a text file. Save it as plain text or CSV.")
    return re.sub(r"\r*\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a"))


def as_number(cell: str) -> float | None:
    """The value of a cell, with a decimal point or comma, or None if it is text."""
    plain = cell.strip().replace("−", "-").replace(",", ".")
    return float(plain) if NUMBER.fullmatch(plain) else None


@dataclass(frozen=True)
class Row:
    line: int
    cells: tuple[str, ...]


@dataclass(frozen=True)
class Table:
    """The header (empty if there is none), the rows below it and the title rows above it."""

    header: tuple[str, ...]
    rows: tuple[Row, ...]
    titles: tuple[Row, ...]


def _delimiter(lines: list[str]) -> str:
    """The separator of most of the last lines. Commas between spaced numbers are decimal."""
    sample = [re.sub(r'"[^"]*"', "q", line).strip(" ") for line in lines if line.strip()][-50:]
    spaced = [line.split() for line in sample]
    spaced = [words for words in spaced if len(words) > 1 and not words[0].endswith(",")]
    decimal = sum(None not in map(as_number, words) for words in spaced) * 2 >= len(sample)
    for mark in ";\t" if decimal else ";\t,":
        if sum(mark in line.strip() for line in sample) * 2 >= max(len(sample), 1):
            return mark
    return " "


def split_rows(text: str, path: PathLike) -> list[Row]:
    """The rows that are neither blank nor `#` comments, without empty cells at their ends."""
    lines = ["" if _COMMENT.match(line) else line for line in text.split("\n")]
    if stated := re.fullmatch(r"sep=(.)", lines[0]):
        lines[0] = ""
    mark = stated[1] if stated else _delimiter(lines)
    if mark == " ":
        lines = [re.sub(r"\s", " ", line).strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=mark, skipinitialspace=True)
    rows = []
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows.append(Row(reader.line_num, tuple(cells)))
    except csv.Error as error:
        raise InputError(f"'{path}', line {reader.line_num}: {error}. Check its quotes.") from error
    return rows


def read_table(path: PathLike, columns: Iterable[str] = ()) -> Table:
    """Read a table with commas, semicolons, tabs or spaces.

    The header is the first row that holds one of `columns`, in any case. Without `columns`, it is
    the last row above the first row with a number, or the first of the widest rows if all is text.
    """
    rows = split_rows(read_text(path), path)
    if names := {name.lower() for name in columns}:
        found = (i for i, row in enumerate(rows) if names & {c.lower() for c in row.cells})
        at = next(found, -1)
    else:
        numeric = (i for i, r in enumerate(rows) if any(as_number(c) is not None for c in r.cells))
        widest = max(range(len(rows)), key=lambda i: len(rows[i].cells), default=-1)
        at = next(numeric, widest + 1) - 1
    if at < 0:
        return Table((), tuple(rows), ())
    return Table(rows[at].cells, tuple(rows[at + 1 :]), tuple(rows[:at]))


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a table. Text that would pass for a formula or a comment gets a leading apostrophe."""

    def inert(cell: object) -> object:
        if not isinstance(cell, str | os.PathLike):
            return cell
        text = str(cell)
        active = text.lstrip().startswith(tuple("=+-@")) or _COMMENT.match(text)
        return f"'{text}" if active and not NUMBER.fullmatch(text) else text

    out = io.StringIO()
    csv.writer(out).writerows([inert(cell) for cell in row] for row in (header, *rows))
    write_text(path, out.getvalue())
