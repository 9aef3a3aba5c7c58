"""Reading a chain of transforms: from TransformParameters files, their maps, or ITK's files."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from itk_regopt.elastix import stock
from itk_regopt.elastix.links import (
    Link,
    first_value,
    geometry_keys,
    grid_in,
    is_native,
    links_of,
    native_transform,
    of_itk_keys,
)
from itk_regopt.elastix.transform_maps import INITIAL_KEYS, NO_INITIAL, numbered, write_chain
from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Grid
from itk_regopt.images.resampling import displacement_field
from itk_regopt.inputs import FilePath
from itk_regopt.io.files import read_bytes
from itk_regopt.io.images import load_voxels
from itk_regopt.io.text import decodings
from itk_regopt.io.transform_files import is_field, read_itk_transform
from itk_regopt.settings.parameter_file import ParameterMap, as_parameter_map, read_parameter_file
from itk_regopt.transforms.base import Parametric, Transform, chained
from itk_regopt.transforms.fields import Dense
from itk_regopt.transforms.fitting import of_field
from itk_regopt.transforms.formulas import Formula

_FILES = ("DeformationFieldFileName", "TransformFileName", "MultiBSplineTransformWithNormalLabels")
_LONGEST_CHAIN = 200


class InitialTransform(NamedTuple):
    """A chain of transforms, in both its forms, and the files that it came from."""

    transform: Transform | None = None
    links: Sequence[Link] = ()
    files: Sequence[Path] = ()
    last_file: Path | None = None
    """The TransformParameters file that holds the chain, if it came from one."""
    maps: Sequence[ParameterMap] = ()
    """The maps of an `itk.ParameterObject`, if it came from one."""

    @classmethod
    def of(cls, transform: Transform | None, files: Sequence[Path] = ()) -> "InitialTransform":
        return cls(transform, links_of(transform), files)


def _located(name: str, beside: Path) -> Path:
    """A file that a transform file names. In a folder that was moved, it lies beside that file."""
    bare = name.replace("\\", "/").rpartition("/")[2]
    for path in (Path(name), beside.parent / name, beside.parent / bare):
        if path.is_file():
            return path.resolve()
    unsure = not name.isascii() and len(decodings(beside)) > 1
    remedy = ", and save that as UTF-8: its code page is unknown" if unsure else ""
    raise InputError(
        f"'{beside}' refers to '{name}', which is missing. Put it beside that file{remedy}."
    )


def _previous(keys: ParameterMap) -> str:
    """The name of the initial transform's file, if there is one."""
    name = first_value(keys, INITIAL_KEYS[0], first_value(keys, INITIAL_KEYS[1]))
    return "" if name == NO_INITIAL else name


def _chain_of_files(path: Path) -> dict[Path, ParameterMap]:
    """A file's map and those of its initial transforms, the first applied first."""
    found: dict[Path, ParameterMap] = {}
    while True:
        if path in found or len(found) > _LONGEST_CHAIN:
            raise InputError(
                f"The chain of initial transforms leads back to '{path}', or is longer than "
                f'{_LONGEST_CHAIN}. Let its first file say ({INITIAL_KEYS[0]} "{NO_INITIAL}").'
            )
        keys = found[path] = read_parameter_file(path)
        keys |= {n: (str(_located(first_value(keys, n), path)),) for n in _FILES if n in keys}
        if not (name := _previous(keys)):
            return dict(reversed(found.items()))
        path = _located(name, path)


def _itk_start(path: Path, grid: Grid | None, linked: bool = False) -> InitialTransform:
    """The chain in an ITK file. A thin-plate or inverted transform becomes a field on `grid`."""
    transform = read_itk_transform(path)
    if isinstance(transform, Formula):
        if grid and grid.dim == transform.dim:
            transform = of_field(displacement_field(transform.move, grid))
        elif linked:
            raise InputError(f"'{path}' is thin-plate or inverted. Give it as -t0 itself.")
        else:
            return InitialTransform(transform, (), [path])
    return InitialTransform.of(transform, [path])


def _links_in(keys: ParameterMap) -> list[Link]:
    name = first_value(keys, "Transform")
    added = first_value(keys, "HowToCombineTransforms") == "Add"
    if not keys.keys() & {
        "NumberOfParameters",
        "TransformParameters",
        "ITKTransformParameters",
        *_FILES,
    }:
        raise InputError("This is no transform. Give a TransformParameters file, not a map.")
    if name == "ExternalTransform":
        raise InputError(
            "An ExternalTransform is only an address in memory. Give the ITK transform."
        )
    if first_value(keys, "UseDirectionCosines") == "false" and "Size" in keys:
        grid = grid_in(keys)
        if not np.allclose(grid.direction, np.eye(grid.dim)):
            raise InputError(
                'The transform was found with (UseDirectionCosines "false") on a turned image, so '
                "it does not map physical points. Register again with that key true."
            )
    if is_native(keys):
        return [Link(native_transform(keys), added)]
    if single := of_itk_keys(keys):
        return [Link(single, added)]
    if name == "File":
        first, *others = _itk_start(
            Path(first_value(keys, "TransformFileName")),
            grid_in(keys) if "Size" in keys else None,
            True,
        ).links
        if not (added and others):
            return [first._replace(added=added), *others]
    if first_value(keys, "DeformationFieldInterpolationOrder") == "1":
        voxels = load_voxels(first_value(keys, "DeformationFieldFileName"), "deformation field")
        if voxels.array.shape[voxels.dim :] != (voxels.dim,):
            raise InputError("DeformationFieldFileName must name an image of displacements.")
        return [Link(Dense.of(voxels.grid(voxels.dim), voxels.array), added)]
    return [Link(keys, added)]


def _is_4d(keys: ParameterMap) -> bool:
    return first_value(keys, "FixedImageDimension") == "4" or len(keys.get("Size", ())) == 4


def all_native(maps: Sequence[ParameterMap]) -> bool:
    """Whether the engine has every transform of a chain."""
    if _is_4d(maps[-1]):
        return False
    return all(isinstance(link.source, Parametric) for keys in maps for link in _links_in(keys))


def _chain_of_maps(maps: Sequence[ParameterMap], grid: Grid | None) -> InitialTransform:
    """The chain of transform maps. Up to the last kind that we lack, it becomes one dense field.

    The fixed image's `grid` stands in where they do not tell theirs. A 4D chain has no transform
    of ours.
    """
    if grid is not None:
        told = as_parameter_map({"FixedImageDimension": grid.dim, **geometry_keys(grid)})
        bare = [not keys.keys() & {"Size", "FixedImageDimension"} for keys in maps]
        maps = [told | keys if without else keys for keys, without in zip(maps, bare, strict=True)]
    if _is_4d(maps[-1]):
        added = (first_value(keys, "HowToCombineTransforms") == "Add" for keys in maps)
        return InitialTransform(None, list(map(Link, maps, added)))
    links = [link for keys in maps for link in _links_in(keys)]
    foreign = [(i, keys) for i, (keys, _) in enumerate(links, 1) if isinstance(keys, dict)]
    count = 0
    transform: Transform | None = None
    if foreign:
        count, last = foreign[-1]
        grid = grid_in(last) if "Size" in last or grid is None else grid
        with tempfile.TemporaryDirectory(prefix="itk-regopt-") as folder:
            paths = numbered(Path(folder), "Transform", count)
            write_chain(links[:count], grid, paths)
            transform = of_field(stock.call(stock.transformix_field, paths[-1], grid.dim))
    for source, added_to in links[count:]:
        assert isinstance(source, Parametric)
        transform = chained(transform, source, added_to)
    return InitialTransform(transform, links)


def read_chain(path: FilePath) -> tuple[list[ParameterMap], list[Path]]:
    """The maps of a TransformParameters file and of those before it, and all files they need."""
    found = _chain_of_files(Path(path).resolve())
    named = [Path(keys[name][0]) for keys in found.values() for name in _FILES if name in keys]
    return list(found.values()), [*found, *named]


def initial_from_maps(maps: Sequence[ParameterMap], grid: Grid | None = None) -> InitialTransform:
    """The chain of an `itk.ParameterObject`'s maps, after any file that the first refers to."""
    name = _previous(maps[0])
    if name and not Path(name).is_file():
        raise InputError(
            f"The initial transform refers to '{name}', which is missing. Give that file's whole "
            f'path, or set {INITIAL_KEYS[0]} to "{NO_INITIAL}".'
        )
    earlier, files = read_chain(name) if name else ([], [])
    return _chain_of_maps([*earlier, *maps], grid)._replace(files=files, maps=maps)


class TransformFile(NamedTuple):
    """A TransformParameters file with its chain, or an ITK transform file."""

    path: Path
    maps: list[ParameterMap]
    """Those of a TransformParameters file's chain; none for an ITK transform file."""
    files: list[Path]

    @classmethod
    def read(cls, path: Path) -> "TransformFile":
        text = read_bytes(path, 8) == b"#Insight"
        if text or is_field(path) or path.suffix.lower() in (".tfm", ".h5", ".hdf5", ".mat"):
            return cls(path, [], [path])
        return cls(path, *read_chain(path))

    def start(self, grid: Grid | None) -> InitialTransform:
        """The chain. `grid` is the fixed image's, for files that do not tell it."""
        if not self.maps:
            return _itk_start(self.path, grid)
        try:
            return _chain_of_maps(self.maps, grid)._replace(last_file=self.path, files=self.files)
        except InputError as error:
            raise InputError(f"Cannot use '{self.path}': {error}") from None

    @property
    def grid(self) -> Grid | None:
        """That of the fixed image, if the file tells it."""
        return grid_in(self.maps[-1]) if self.maps and "Size" in self.maps[-1] else None


def read_transform(path: FilePath) -> Transform:
    """The map of fixed to moving points in a TransformParameters, .tfm, .h5 or .mat file."""
    transform = TransformFile.read(Path(path)).start(None).transform
    if transform is None:
        raise InputError(f"'{path}' holds a 4D transform. Give a 2D or 3D one.")
    return transform
