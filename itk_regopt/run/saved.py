"""Transforms that an earlier run has saved."""

from pathlib import Path
from typing import NamedTuple

from itk_regopt.elastix.links import grid_in
from itk_regopt.elastix.transform_maps import is_itk_file, read_chain
from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Grid
from itk_regopt.inputs import FilePath
from itk_regopt.run import names
from itk_regopt.settings.parameter_file import ParameterMap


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

    @property
    def grid(self) -> Grid | None:
        """That of the fixed image, if the file tells it."""
        return grid_in(self.maps[-1]) if self.maps and "Size" in self.maps[-1] else None


def transform_file(path: Path) -> Path:
    if not path.is_dir():
        return path
    if (path / names.UNFINISHED).exists():
        raise InputError(f"The run in '{path}' is unfinished. Repeat it, or name one of its files.")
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
