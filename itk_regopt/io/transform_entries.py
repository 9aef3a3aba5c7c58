"""ITK's text and HDF5 transform files, as lists of entries.

They are handled here, since ITK's reader and writer take many seconds to load, and refuse the
inverted transforms of 3D Slicer.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from itk_regopt import __version__
from itk_regopt.inputs import FilePath
from itk_regopt.io.files import atomic_path, read_bytes, write_text
from itk_regopt.io.text import format_numbers

_MOST_NUMBERS = 2**31
_LISTS = "Parameters", "FixedParameters"


class Entry(NamedTuple):
    kind: str
    """Such as AffineTransform_double_3_3."""
    values: np.ndarray = np.empty(0)
    fixed: np.ndarray = np.empty(0)


def _of_text(path: FilePath) -> list[Entry]:
    entries = []
    for part in re.split(rb"\nTransform: *", read_bytes(path))[1:]:
        lists = [re.search(rb"\n%b:(.*)" % name.encode(), part) for name in _LISTS]
        numbers = (np.array(found[1].split() if found else [], float) for found in lists)
        entries.append(Entry(part.split(maxsplit=1)[0].decode(), *numbers))
    return entries


def _of_hdf5(path: FilePath) -> list[Entry]:
    import h5py

    def numbers(group: Any, name: str) -> np.ndarray:
        found = group.get(f"Transform{name}", group.get(f"Tranform{name}"))  # as ITK once spelt it
        if found is not None and found.size > _MOST_NUMBERS:
            raise ValueError(f"it claims more than the limit of {_MOST_NUMBERS} numbers")
        return np.array([] if found is None else found[()], float).ravel()

    with h5py.File(path, "r") as file:
        groups = [file["TransformGroup"][str(n)] for n in range(len(file["TransformGroup"]))]
        return [
            Entry(
                np.ravel(one["TransformType"][()])[0].decode(), *(numbers(one, n) for n in _LISTS)
            )
            for one in groups
        ]


def read_entries(path: FilePath) -> list[Entry] | None:
    """The transforms that a text or HDF5 file lists; None for a file of another format."""
    head = read_bytes(path, 8)
    return _of_text(path) if head == b"#Insight" else _of_hdf5(path) if b"HDF" in head else None


def write_as_text(entries: Sequence[Entry], path: FilePath) -> None:
    lines = ["#Insight Transform File V1.0"]
    for number, (kind, *lists) in enumerate(entries):
        lines += [f"#Transform {number}", f"Transform: {kind}"]
        for name, values in zip(_LISTS, lists, strict=True) if "Composite" not in kind else ():
            lines.append(f"{name}: {format_numbers(values)}")
    write_text(path, "\n".join([*lines, ""]))


def write_as_hdf5(entries: Sequence[Entry], path: FilePath) -> None:
    import h5py

    text = h5py.string_dtype("ascii")
    with atomic_path(path) as temporary, open(temporary, "w+b") as out, h5py.File(out, "w") as file:
        file.create_dataset("ITKVersion", data=[f"itk-regopt {__version__}"], dtype=text)
        for number, (kind, *lists) in enumerate(entries):
            group = file.create_group(f"TransformGroup/{number}")
            group.create_dataset("TransformType", data=[kind], dtype=text)
            for name, values in zip(_LISTS, lists, strict=True) if "Composite" not in kind else ():
                group[f"Transform{name}"] = values.astype(float, copy=False)
