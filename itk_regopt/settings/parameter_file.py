"""elastix's parameter files: lines of `(Key value ...)`, or TOML."""

from __future__ import annotations

import os
import re
import tomllib
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.inputs import FilePath
from itk_regopt.io.files import write_text
from itk_regopt.io.text import NUMBER, format_numbers, read_text

ParameterMap = dict[str, tuple[str, ...]]

_ONLY_NUMBERS = re.compile(r"[-+.e0-9 ]+")
_BAD_KEY = re.compile(r"""[.,:;!@#$%^&'()*+|<>?"\s]""")


def read_parameter_file(path: FilePath) -> ParameterMap:
    """Read the keys and values that elastix would; `.toml` files are read as TOML."""
    text = read_text(path)
    if not text.strip():
        raise InputError(f"'{path}' is empty. Save the parameter map again.")
    if Path(path).suffix.lower() == ".toml":
        try:
            return as_parameter_map(tomllib.loads(text))
        except (tomllib.TOMLDecodeError, InputError) as error:
            raise InputError(f"'{path}' is not a valid TOML map: {error}") from error
    entries: ParameterMap = {}
    for number, line in enumerate(text.split("\n"), 1):
        content = re.sub(r"[^\S ]", " ", line).partition("//")[0].strip()
        if not content:
            continue
        key, _, rest = content[1:-1].strip().replace('"', ' "', 1).partition(" ")
        if fault := _fault(content, key, rest, entries):
            raise InputError(f"'{path}', line {number}: {fault}: {line.strip()[:200]}")
        entries[key] = tuple(_words(rest))
    return entries


def _words(text: str) -> list[str]:
    if '"' not in text:
        return text.split()
    return [a or b for a, b in re.findall(r'"([^"]*)"|([^ "]+)', text) if a or b]


def _fault(content: str, key: str, rest: str, entries: ParameterMap) -> str:
    if not (content.startswith("(") and content.endswith(")")):
        return "write one (Key value) in brackets, or start a comment with //"
    if not rest and key != "ITKTransformFixedParameters":  # elastix writes that for a shift
        return "give a key and at least one value"
    if content.count('"') % 2:
        return "close the quotation marks"
    if re.search("[“”„]", re.sub(r'"[^"]*"', "", rest)):
        return 'replace the curly quotation marks with "'
    if not key or _BAD_KEY.search(key):
        return "remove the punctuation from the key"
    return f"'{key}' is given twice; keep one" if key in entries else ""


def _as_text(key: str, value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, float | np.floating):
        return repr(float(value)).removesuffix(".0")
    if isinstance(value, str | int | np.integer | os.PathLike):
        return str(value)
    raise InputError(f"'{key}' holds {value!r}. Give text, numbers, booleans or a list of them.")


def as_parameter_map(mapping: Any) -> ParameterMap:
    """Turn a mapping of Python values, or an itk-elastix map, into tuples of strings."""
    if not hasattr(mapping, "items"):
        raise InputError(f"A {type(mapping).__name__} is no parameter map. Give a dictionary.")
    entries = {}
    for key, value in mapping.items():
        if not isinstance(key, str) or not key or _BAD_KEY.search(key):
            raise InputError(f"{key!r} cannot be a key. Use a name without spaces or punctuation.")
        if isinstance(value, np.ndarray) and value.dtype == np.float32:
            value = format_numbers(value).split()
        if isinstance(value, np.ndarray):
            value = value.ravel().tolist()
        values = value if isinstance(value, list | tuple | range) else [value]
        texts = set(map(type, values)) == {str}  # a B-spline has very many
        entries[key] = tuple(map(str if texts else partial(_as_text, key), values))
    return entries


def format_parameter_map(parameters: Any) -> str:
    """The text form, with numbers unquoted and at full precision."""

    def word(key: str, value: str) -> str:
        if re.search(r'["\r\n]|//', value):
            raise InputError(
                f"elastix's text format cannot hold {value!r} in '{key}'. "
                "Remove its quotation marks, line breaks and double slashes."
            )
        return value if NUMBER.fullmatch(value) else f'"{value}"'

    def words(key: str, values: tuple[str, ...]) -> str:
        if key == "TransformParameters" and _ONLY_NUMBERS.fullmatch(line := " ".join(values)):
            return line
        return " ".join(word(key, value) for value in values or ("",))

    return "".join(f"({k} {words(k, v)})\n" for k, v in as_parameter_map(parameters).items())


def _format_toml(parameters: ParameterMap) -> str:
    def word(value: str) -> str:
        if re.fullmatch(r"true|false|-?(0|[1-9][0-9]*)(\.[0-9]+)?([eE][+-]?[0-9]+)?", value):
            return value
        return '"' + re.sub(r'["\\\x00-\x1f\x7f]', lambda m: f"\\u{ord(m[0]):04x}", value) + '"'

    return "".join(
        f"{key} = {word(v[0]) if len(v) == 1 else '[' + ', '.join(map(word, v)) + ']'}\n"
        for key, v in parameters.items()
    )


def write_parameter_file(parameters: Any, path: FilePath) -> None:
    """Write the text form, or TOML to a `.toml` file."""
    form = _format_toml if Path(path).suffix.lower() == ".toml" else format_parameter_map
    write_text(path, form(as_parameter_map(parameters)))
