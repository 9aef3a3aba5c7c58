"""Text and tables as editors and spreadsheets save them."""

import codecs
import csv
import io
import itertools
import locale
import os
import re
from collections.abc import Iterable, Sequence, Set
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from itk_regopt.errors import InputError, warn
from itk_regopt.inputs import FilePath
from itk_regopt.io.files import read_bytes, write_text

MAX_TEXT_BYTES = 2**30
NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_COMMENT = re.compile(r"\s*#(?![0-9,;\t])")  # "#1" is a label, and "#" may name a column
_CODE_PAGES = [
    *(f"cp{number}" for number in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)),
    "mac_roman",
    "cp850",
]
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decodings(path: FilePath, stray_returns: bool = False) -> list[str]:
    """The text of a file, with line feeds as its line endings.

    A file that is not Unicode does not say its code page. It then has several readings, of which
    the likeliest comes first. They agree in numbers, and differ in names. With
    `stray_returns`, a lone carriage return ends no line in a text that has line feeds.
    """
    data = read_bytes(path, MAX_TEXT_BYTES + 1)
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"'{path}' exceeds the 1 GiB limit for text files. Check the path.")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data.count(0) > len(data) // 4:
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    if "\0" in data[: 2**16].decode(encoding, "replace"):
        raise InputError(f"'{path}' is not a text file. Save it as plain text or CSV.")
    try:
        texts = [data.decode(encoding)]
    except UnicodeDecodeError:
        pages = sorted(_CODE_PAGES, key=lambda page: page != locale.getencoding())
        texts = [data.decode(page, "replace") for page in pages[: 1 + 2**26 // len(data)]]
    if stray_returns and "\n" in texts[0].rstrip():
        texts = [text.replace("\r", "") for text in texts]
    return [
        re.sub(r"\r*\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a"))
        for text in dict.fromkeys(texts)
    ]


def read_text(path: FilePath) -> str:
    """The likeliest of a file's `decodings`."""
    return decodings(path)[0]


def warn_of_code_page(path: FilePath, names: Iterable[str]) -> None:
    """Say that these names, from a file with several readings, may be wrong."""
    if doubtful := next((name for name in names if not name.isascii()), None):
        warn(
            f"'{path}' is not Unicode and does not name its code page, so '{doubtful}' may be "
            "misread. If it is, save the file as UTF-8.",
            stacklevel=3,
        )


def as_number(cell: str) -> float | None:
    """The value of a cell, with a decimal point or comma, or None if it is text."""
    plain = cell.strip().replace("−", "-").replace(",", ".")
    return float(plain) if NUMBER.fullmatch(plain) else None


@dataclass(frozen=True)
class Row:
    line: int
    cells: tuple[str, ...]


def _delimiter(lines: list[str], headings: Set[str]) -> str:
    """The separator of the header, or else of most of the last lines.

    Commas between spaced numbers are decimal.
    """
    for line, mark in itertools.product(lines[:50], ";\t,"):
        if mark in line.strip() and headings & {c.strip(' "') for c in line.lower().split(mark)}:
            return mark
    sample = [re.sub(r'"[^"]*"', "q", line).strip(" ") for line in lines if line.strip()][-50:]
    spaced = [line.split() for line in sample]
    spaced = [words for words in spaced if len(words) > 1 and not words[0].endswith(",")]
    decimal = sum(None not in map(as_number, words) for words in spaced) * 2 >= len(sample)
    for mark in ";\t" if decimal else ";\t,":
        if sum(mark in line.strip() for line in sample) * 2 >= max(len(sample), 1):
            return mark
    return " "


def split_rows(text: str, path: FilePath, headings: Set[str] = frozenset()) -> list[Row]:
    """The rows that are neither blank nor `#` comments, without empty cells at their ends.

    A header row, if there is one, holds one of the lower-case `headings`.
    """
    lines = ["" if _COMMENT.match(line) else line for line in text.split("\n")]
    if stated := re.fullmatch(r"sep=(.)", lines[0]):
        lines[0] = ""
    mark = stated[1] if stated else _delimiter(lines, headings)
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


def write_csv(path: FilePath, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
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


def format_numbers(values: np.ndarray) -> str:
    """A line of numbers that read back the same in their own precision."""
    numbers = tuple(values.ravel().tolist())
    if values.dtype == np.float32:
        return ("%.9g " * len(numbers) % numbers)[:-1]
    return " ".join(map(repr, numbers))


def format_rows(rows: ArrayLike, prefix: str = "") -> str:
    """A line of numbers at full precision for each row."""
    return "".join(prefix + " ".join(map(repr, row)) + "\n" for row in np.asarray(rows).tolist())
