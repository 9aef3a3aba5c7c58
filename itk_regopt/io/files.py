"""Outputs that are written whole or not at all, and never over an input."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from itk_regopt.errors import InputError
from itk_regopt.inputs import FilePath

MALFORMED = ValueError, LookupError, TypeError, AttributeError, ArithmeticError
"""The errors that a parser may raise on a damaged file."""

# For each kind of header, the line that names its data file, and the suffixes that ITK gives that.
_DATA_LINE = re.compile(rb"^(ElementDataFile\s*=|data ?file:)[ \t]*(.*?)[ \t\r]*$", re.M)
_DATA_SUFFIXES = {
    ".mhd": (".raw", ".zraw"),
    ".nhdr": (".raw", ".raw.gz"),
    ".hdr": (".img", ".img.gz"),
    ".img": (".hdr",),
}


@contextmanager
def atomic_path(path: FilePath) -> Iterator[Path]:
    """Give a temporary path whose file replaces `path` if the block succeeds.

    It has the same name, in a hidden folder beside `path`, so a header can name its data file.
    """
    target = Path(path)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=".partial-", dir=target.parent))
        try:
            yield folder / target.name
            written = [p for p in folder.iterdir() if p.name != target.name]
            bridge = (
                _redirect_header(folder / target.name, target)
                if written and target.exists()
                else None
            )
            for one in (*written, folder / target.name):
                _move(one, target.with_name(one.name))
            if bridge:
                bridge.unlink()
        finally:
            shutil.rmtree(folder, ignore_errors=True)
    except OSError as error:
        raise _unwritable(target, error) from error


def _move(file: Path, target: Path) -> None:
    with open(file, "rb+") as opened:
        os.fsync(opened.fileno())
    os.replace(file, target)


def _redirect_header(header: Path, target: Path) -> Path | None:
    """Point `target` at a second name of the new data, and return that name.

    A header and its data file cannot be replaced in one move. While `target` does not name the
    usual data file, that can be replaced, and a kill at any moment leaves a matching pair.
    """
    text = header.read_bytes()
    if not (line := _DATA_LINE.search(text)):
        return None
    data, spare = header.with_name(os.fsdecode(line[2])), header.with_name("spare")
    bridge = target.with_name(f"{header.parent.name.removeprefix('.partial-')}-{data.name}")
    try:
        os.link(data, spare)
    except OSError:
        shutil.copyfile(data, spare)
    _move(spare, bridge)
    spare.write_bytes(text[: line.start(2)] + os.fsencode(bridge.name) + text[line.end(2) :])
    _move(spare, target)
    return bridge


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(
        f"Cannot write '{path}': {error.strerror or error}. "
        "Choose a place that you may write to and that has free space."
    )


def write_bytes(path: FilePath, data: bytes) -> None:
    with atomic_path(path) as temporary:
        temporary.write_bytes(data)


def write_text(path: FilePath, text: str) -> None:
    """Write UTF-8 text, with its line endings as they are."""
    write_bytes(path, text.encode("utf-8", "surrogateescape"))


def read_bytes(path: FilePath, count: int = -1) -> bytes:
    """The content of a file, or its first `count` bytes."""
    try:
        with open(path, "rb") as file:
            return file.read(count)
    except OSError as error:
        raise InputError(f"Cannot read '{path}': {error.strerror}. Check the path.") from error


def prepare_output_folder(path: FilePath) -> Path:
    """Create a folder and prove that it can be written."""
    folder = Path(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"probe")
    except OSError as error:
        raise _unwritable(folder, error) from error
    return folder


def visible_files(folder: Path, pattern: str = "**/*") -> list[Path]:
    """The files in a folder that are neither hidden nor in a hidden folder."""
    return sorted(
        path
        for path in folder.glob(pattern)
        if path.is_file() and not any(p.startswith(".") for p in path.relative_to(folder).parts)
    )


def files_of(path: FilePath) -> list[Path]:
    """The files that a name stands for: all in a folder, or a file and the data that it heads."""
    path = Path(path)
    if os.path.isdir(path):
        return sorted(one for one in path.rglob("*") if one.is_file())
    suffixes = _DATA_SUFFIXES.get(path.suffix.lower(), ())
    files = [path, *(path.with_suffix(suffix) for suffix in suffixes)]
    if suffixes and os.path.isfile(path) and (line := _DATA_LINE.search(read_bytes(path, 2**20))):
        files.append(path.parent / os.fsdecode(line[2]))
    return [one for one in dict.fromkeys(files) if os.path.isfile(one)]


def _by_identity(sources: Iterable[object]) -> dict[tuple[int, int], Path]:
    found: dict[tuple[int, int], Path] = {}
    for source in sources:
        if isinstance(source, list | tuple):
            found |= _by_identity(source)
        elif isinstance(source, str | os.PathLike):
            found |= {(file.stat().st_dev, file.stat().st_ino): file for file in files_of(source)}
    return found


def protect_inputs(inputs: Iterable[object], outputs: Iterable[FilePath | None]) -> None:
    """Refuse an output that is an input, by any name or link.

    Inputs may be paths or lists of them. Anything else stands for no file.
    """
    at_risk = _by_identity(outputs)
    for identity, source in _by_identity(inputs if at_risk else ()).items():
        if identity in at_risk:
            raise InputError(
                f"The output '{at_risk[identity]}' would overwrite the input '{source}'. "
                "Choose another output name or folder."
            )
