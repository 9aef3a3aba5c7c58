"""Outputs that are written whole or not at all, and never over an input."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from itk_regopt.errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Give a temporary path whose file replaces `path` if the block succeeds.

    It has the same name, in a hidden folder beside `path`, so a header can name its data file.
    Such companions move into place first.
    """
    target = Path(path)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=".partial-", dir=target.parent))
        try:
            yield folder / target.name
            written = [p for p in folder.iterdir() if p.name != target.name]
            written.append(folder / target.name)
            for one in written:
                with open(one, "rb+") as file:
                    os.fsync(file.fileno())
            for one in written:
                os.replace(one, target.with_name(one.name))
        finally:
            shutil.rmtree(folder, ignore_errors=True)
    except OSError as error:
        raise _unwritable(target, error) from error


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(
        f"Cannot write '{path}': {error.strerror or error}. "
        "Choose a place that you may write to and that has free space."
    )


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text, with its line endings as they are."""
    with atomic_path(path) as temporary:
        temporary.write_bytes(text.encode("utf-8", "surrogateescape"))


def read_bytes(path: PathLike, count: int = -1) -> bytes:
    """The content of a file, or its first `count` bytes."""
    try:
        with open(path, "rb") as file:
            return file.read(count)
    except OSError as error:
        raise InputError(f"Cannot read '{path}': {error.strerror}. Check the path.") from error


def prepare_output_folder(path: PathLike) -> Path:
    """Create a folder and prove that it can be written."""
    folder = Path(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"probe")
    except OSError as error:
        raise _unwritable(folder, error) from error
    return folder


def protect_inputs(inputs: Iterable[PathLike | None], outputs: Iterable[PathLike | None]) -> None:
    """Refuse an output that is an input, by any name or link. None stands for no file."""
    sources = [one for one in inputs if one is not None and os.path.exists(one)]
    for output in outputs:
        if output is None or not os.path.exists(output):
            continue
        for source in sources:
            if os.path.samefile(source, output):
                raise InputError(
                    f"The output '{output}' would overwrite the input '{source}'. "
                    "Choose another output name or folder."
                )
