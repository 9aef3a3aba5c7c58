"""Transforms that an earlier run has saved."""

from pathlib import Path
from typing import NamedTuple

from itk_regopt.elastix.links import grid_in
from itk_regopt.elastix.starts import Start, is_itk_file, read_chain, read_start, start_in
from itk_regopt.errors import InputError, warn
from itk_regopt.images.geometry import Grid
from itk_regopt.inputs import FilePath
from itk_regopt.run import names
from itk_regopt.settings.parameter_file import ParameterMap

_UNFINISHED = "The run in '{}' is unfinished, so this is not its final result. Repeat it."


class Saved(NamedTuple):
    path: Path
    maps: list[ParameterMap]
    """Those of a TransformParameters file's chain; none for an ITK transform file."""
    files: list[Path]

    @classmethod
    def at(cls, path: FilePath) -> "Saved":
        """A transform file, or the last one in the output folder of a run."""
        path = transform_file(Path(path))
        return cls(path, [], [path]) if is_itk_file(path) else cls(path, *read_chain(path))

    def start(self, grid: Grid | None) -> Start:
        """The chain. `grid` is the fixed image's, for files that do not tell it."""
        return start_in(self.path, self.maps, grid) if self.maps else read_start(self.path, grid)

    @property
    def grid(self) -> Grid | None:
        """That of the fixed image, if the file tells it."""
        return grid_in(self.maps[-1]) if self.maps and "Size" in self.maps[-1] else None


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
