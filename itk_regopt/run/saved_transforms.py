"""Transforms that an earlier run has saved."""

from pathlib import Path

from itk_regopt.errors import InputError, warn
from itk_regopt.run import names

_UNFINISHED = "The run in '{}' is unfinished, so this is not its final result. Repeat it."


def holds_a_run(path: Path) -> bool:
    ours = names.MODEL, names.TFM, names.H5, names.UNFINISHED, "TransformParameters.*"
    return path.is_dir() and any(any(path.glob(name)) for name in ours)


def result_file(path: Path) -> Path:
    """A file itself, or the model or last transform in a run's folder. It may be unfinished."""
    if not path.is_dir():
        if (path.parent / names.UNFINISHED).exists():
            warn(_UNFINISHED.format(path.parent))
        return path
    found = [path / name for name in (names.MODEL, names.H5, names.TFM) if (path / name).exists()]
    if found[1:]:
        raise InputError(f"'{path}' holds {len(found)} results. Name the file of one.")
    stale = (path / names.UNFINISHED).exists() and any(path.glob("TransformParameters.*"))
    return result_file(found[0] if found and not stale else _last_transform(path))


def transform_file(path: Path) -> Path:
    if not path.is_dir():
        return result_file(path)
    if (path / names.UNFINISHED).exists():
        raise InputError(f"The run in '{path}' is unfinished. Repeat it, or name one of its files.")
    return _last_transform(path)


def _last_transform(path: Path) -> Path:
    numbered = [
        (int(number), one.stat().st_mtime, one)
        for suffix in ("txt", "toml")
        for one in path.glob(f"TransformParameters.*.{suffix}")
        if (number := one.stem.partition(".")[2]).isdecimal()
    ]
    if numbered:
        last = max(numbered)
        if last[1] < max(written for _, written, _ in numbered):
            raise InputError(f"'{last[2]}' is left from an earlier run. Name the file to use.")
        return last[2]
    for name in (names.TFM, names.H5):
        if (path / name).exists():
            return path / name
    raise InputError(f"'{path}' holds no transform. Give the output folder of `register`.")
