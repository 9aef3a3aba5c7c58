"""Chains of TransformParameters files, as transformix reads them."""

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from itk_regopt.elastix import stock
from itk_regopt.elastix.links import (
    Link,
    dimension_of,
    geometry_keys,
    grid_in,
    is_native,
    links_of,
    native_transform,
    transform_keys,
    word_of,
)
from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.inputs import (
    FilePath,
)
from itk_regopt.io.files import read_bytes
from itk_regopt.io.images import load_voxels, write_image
from itk_regopt.io.text import readings
from itk_regopt.io.transform_files import read_itk_transform
from itk_regopt.settings.output import Output
from itk_regopt.settings.parameter_file import (
    ParameterMap,
    as_parameter_map,
    read_parameter_file,
    write_parameter_file,
)
from itk_regopt.transforms.base import Parametric, Transform, chained
from itk_regopt.transforms.fields import Dense
from itk_regopt.transforms.fitting import of_field

# elastix 5.2 renamed this key. Both names are written, so that any transformix follows the chain.
_INITIAL = ("InitialTransformParameterFileName", "InitialTransformParametersFileName")
_FILES = ("DeformationFieldFileName", "TransformFileName", "MultiBSplineTransformWithNormalLabels")
_NONE = "NoInitialTransform"
_LONGEST_CHAIN = 200


class Start(NamedTuple):
    """A chain of transforms, in both its forms, and the files that it came from."""

    transform: Transform | None = None
    links: Sequence[Link] = ()
    files: Sequence[Path] = ()

    @classmethod
    def of(cls, transform: Transform | None, files: Sequence[Path] = ()) -> "Start":
        return cls(transform, links_of(transform), files)


def field_path(path: Path) -> Path:
    """Where the dense field of a transform file is kept."""
    return path.with_name(f"{path.stem}.field.mha")


def link_map(
    link: Link, grid: Grid, output: Output, path: Path, previous: Path | None = None
) -> ParameterMap:
    """The transform map of a link that is to be at `path`. A dense field is written beside it."""
    source = link.source
    keys = transform_keys(source) if isinstance(source, Parametric) else source
    if isinstance(source, Dense):
        write_image(Image(source.vectors[0], source.grid), field_path(path))
        keys["DeformationFieldFileName"] = (os.path.abspath(field_path(path)),)
    shared = {
        **dict.fromkeys(_INITIAL, _NONE if previous is None else os.path.abspath(previous)),
        "HowToCombineTransforms": "Add" if link.added else "Compose",
        "FixedImageDimension": grid.dim,
        "MovingImageDimension": grid.dim,
        "FixedInternalImagePixelType": "float",
        "MovingInternalImagePixelType": "float",
        **geometry_keys(grid),
        "UseDirectionCosines": True,
    }
    keys = keys | as_parameter_map(shared) | output.for_transformix()
    if word_of(keys, "Transform").endswith("StackTransform"):  # frames must not be blended
        keys["ResampleInterpolator"] = ("FinalReducedDimensionBSplineInterpolator",)
    return keys


def write_chain(
    links: Sequence[Link], grid: Grid, paths: Sequence[Path], output: Output | None = None
) -> None:
    """Write each link to its path, for a fixed image on `grid`."""
    for link, path, previous in zip(links, paths, [None, *paths], strict=False):
        write_parameter_file(link_map(link, grid, output or Output(), path, previous), path)


def numbered(folder: Path, stem: str, count: int) -> list[Path]:
    return [folder / f"{stem}.{number}.txt" for number in range(count)]


def _located(name: str, beside: Path) -> Path:
    """A file that a transform file names. In a folder that was moved, it lies beside that file."""
    bare = name.replace("\\", "/").rpartition("/")[2]
    for path in (Path(name), beside.parent / name, beside.parent / bare):
        if path.is_file():
            return path.resolve()
    unsure = not name.isascii() and len(readings(beside)) > 1
    remedy = ", and save that as UTF-8: its code page is unknown" if unsure else ""
    raise InputError(
        f"'{beside}' refers to '{name}', which is missing. Put it beside that file{remedy}."
    )


def _chain_of_files(path: Path) -> dict[Path, ParameterMap]:
    """A file's map and those of its initial transforms, the first applied first."""
    found: dict[Path, ParameterMap] = {}
    while True:
        if path in found or len(found) > _LONGEST_CHAIN:
            raise InputError(
                f"The chain of initial transforms leads back to '{path}', or is longer than "
                f'{_LONGEST_CHAIN}. Let its first file say ({_INITIAL[0]} "{_NONE}").'
            )
        keys = found[path] = read_parameter_file(path)
        keys |= {n: (str(_located(word_of(keys, n), path)),) for n in _FILES if n in keys}
        name = word_of(keys, _INITIAL[0], word_of(keys, _INITIAL[1], _NONE))
        if name == _NONE:
            return dict(reversed(found.items()))
        path = _located(name, path)


def _links_in(keys: ParameterMap) -> list[Link]:
    name, added = word_of(keys, "Transform"), word_of(keys, "HowToCombineTransforms") == "Add"
    if not keys.keys() & {"NumberOfParameters", "ITKTransformParameters", *_FILES}:
        raise InputError("This is no transform. Give a TransformParameters file, not a map.")
    if word_of(keys, "UseDirectionCosines") == "false":
        grid = grid_in(keys)
        if not np.allclose(grid.direction, np.eye(grid.dim)):
            raise InputError(
                'The transform was found with (UseDirectionCosines "false") on a turned image, so '
                "it does not map physical points. Register again with that key true."
            )
    if is_native(keys):
        return [Link(native_transform(keys), added)]
    if name == "File" and not added:
        return links_of(read_itk_transform(word_of(keys, "TransformFileName")))
    if word_of(keys, "DeformationFieldInterpolationOrder") == "1":
        voxels = load_voxels(word_of(keys, "DeformationFieldFileName"), "deformation field")
        if voxels.array.shape[voxels.dim :] != (voxels.dim,):
            raise InputError("DeformationFieldFileName must name an image of displacements.")
        return [Link(Dense.of(voxels.grid(voxels.dim), voxels.array), added)]
    return [Link(keys, added)]


def start_of(maps: Sequence[ParameterMap], files: Sequence[Path] = ()) -> Start:
    """The chain of transform maps. Up to the last kind that we lack, it becomes one dense field.

    A 4D chain has no transform of ours.
    """
    if dimension_of(maps[-1]) > 3:
        added = (word_of(keys, "HowToCombineTransforms") == "Add" for keys in maps)
        return Start(None, list(map(Link, maps, added)), files)
    links = [link for keys in maps for link in _links_in(keys)]
    foreign = [(i, keys) for i, (keys, _) in enumerate(links, 1) if isinstance(keys, dict)]
    count = 0
    transform: Transform | None = None
    if foreign:
        count, grid = foreign[-1][0], grid_in(foreign[-1][1])
        with tempfile.TemporaryDirectory(prefix="itk-regopt-") as folder:
            paths = numbered(Path(folder), "Transform", count)
            write_chain(links[:count], grid, paths)
            transform = of_field(stock.call(stock.transformix_field, paths[-1], grid.dim))
    for source, added_to in links[count:]:
        assert isinstance(source, Parametric)
        transform = chained(transform, source, added_to)
    return Start(transform, links, files)


def read_start(path: FilePath) -> Start:
    """The chain of a TransformParameters file, or of an ITK transform file."""
    path = Path(path)
    text = read_bytes(path, 8) == b"#Insight"
    if text or path.suffix.lower() in (".tfm", ".h5", ".hdf5", ".mat"):
        return Start.of(read_itk_transform(path), [path])
    found = _chain_of_files(path.resolve())
    named = [Path(keys[name][0]) for keys in found.values() for name in _FILES if name in keys]
    try:
        return start_of(list(found.values()), [*found, *named])
    except InputError as error:
        raise InputError(f"Cannot use '{path}': {error}") from None


def read_transform(path: FilePath) -> Transform:
    """The map of fixed to moving points in a TransformParameters, .tfm, .h5 or .mat file."""
    transform = read_start(path).transform
    if transform is None:
        raise InputError(f"'{path}' holds a 4D transform. Give a 2D or 3D one.")
    return transform
