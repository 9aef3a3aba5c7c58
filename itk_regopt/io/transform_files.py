"""ITK's transform files.

The text format is handled here, since ITK's reader and writer take many seconds to load.
"""

import os
import re
from pathlib import Path

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Grid
from itk_regopt.inputs import (
    FilePath,
)
from itk_regopt.io.files import atomic_path, read_bytes, write_text
from itk_regopt.io.loading import using_itk
from itk_regopt.io.transforms import (
    from_itk_order,
    from_itk_transform,
    itk_order,
    singles_of,
    to_itk_transform,
)
from itk_regopt.transforms.base import Parametric, Transform, chained
from itk_regopt.transforms.fields import BSpline, Lattice
from itk_regopt.transforms.linear import Kind, Linear

_CLASSES: dict[Kind, str] = {
    "translation": "TranslationTransform",
    "rigid": "Euler{}DTransform",
    "similarity": "Similarity{}DTransform",
    "affine": "AffineTransform",
}


def itk_entry(single: Parametric) -> tuple[str, np.ndarray, np.ndarray]:
    """ITK's name of a transform's type, its parameters and its fixed parameters."""
    dim = single.dim
    if isinstance(single, Lattice):
        name = "BSplineTransform" if isinstance(single, BSpline) else "DisplacementFieldTransform"
        grid = single.grid
        fixed = np.r_[grid.size, grid.origin, grid.spacing, grid.direction.ravel()]
    else:
        assert isinstance(single, Linear)
        name = _CLASSES[single.kind].format(dim)
        fixed = np.r_[single.center, [float(single.zyx)] * (name == "Euler3DTransform")]
        fixed = fixed[:0] if single.kind == "translation" else fixed
    return f"{name}_double_{dim}_{dim}", itk_order(single), fixed


def _write_tfm(transform: Transform, grid: Grid, path: FilePath, composite: bool) -> None:
    entries = []
    for name, *lists in map(itk_entry, reversed(singles_of(transform, grid))):
        values, held = (" ".join(map(repr, one.tolist())) for one in lists)
        entries.append(f"{name}\nParameters: {values}\nFixedParameters: {held}")
    if composite or len(entries) > 1:
        entries.insert(0, f"CompositeTransform_double_{grid.dim}_{grid.dim}")
    body = "".join(f"#Transform {i}\nTransform: {entry}\n" for i, entry in enumerate(entries))
    write_text(path, f"#Insight Transform File V1.0\n{body}")


def of_itk_entry(name: str, values: np.ndarray, fixed: np.ndarray, dim: int) -> Parametric | None:
    """The transform of an ITK class, if we have its kind. A misfit raises ValueError."""
    if name == "BSplineTransform":
        size, origin, spacing = fixed[: 3 * dim].reshape(3, dim)
        grid = Grid.of(size, spacing, origin, fixed[3 * dim :])
        return from_itk_order(grid, values.reshape(dim, grid.count))
    for kind, pattern in _CLASSES.items():
        if name == pattern.format(dim):
            center = np.zeros(dim) if kind == "translation" else fixed[:dim].reshape(dim)
            blank = Linear.start(kind, center, zyx=bool(fixed[dim:].any()))
            return blank.with_parameters(values.reshape(blank.parameters.shape))
    return None


def read_tfm(path: FilePath) -> Transform | None:
    """The map of a file that holds only linear transforms and B-splines; None leaves it to ITK."""
    text = read_bytes(path).decode(errors="replace")
    entries = re.findall(
        r"^Transform: (\w+)_double_([23])_\2\s+Parameters:(.*)\s+FixedParameters:(.*)", text, re.M
    )
    composite = "#Transform 0\nTransform: CompositeTransform_" in text
    if len(entries) != text.count("\nTransform: ") - composite or (entries[1:] and not composite):
        return None
    transform = None
    for name, dim, *lists in reversed(entries):
        try:
            values, fixed = (np.array(words.split(), float) for words in lists)
            single = of_itk_entry(name, values, fixed, int(dim))
        except ValueError:
            return None
        if single is None:
            return None
        transform = chained(transform, single)
    return transform


def read_itk_transform(path: FilePath) -> Transform:
    """From a .tfm, .h5 or .mat file."""
    if not Path(path).is_file():
        raise InputError(f"There is no transform file '{path}'. Check the path.")
    if read_bytes(path, 8) == b"#Insight" and (transform := read_tfm(path)):
        return transform
    try:
        with using_itk() as itk:
            transforms = itk.transformread(os.fspath(path))
    except RuntimeError as error:
        cause = str(error).strip().splitlines()[-1].strip()
        raise InputError(f"ITK cannot read '{path}' as a transform: {cause}") from None
    if not transforms:
        raise InputError(f"'{path}' holds no transform. Check the file.")
    return from_itk_transform(transforms[0])


def write_in_any_format(
    transform: Transform, grid: Grid, path: FilePath, composite: bool = False
) -> None:
    """To a file that ITK reads. With `composite`, a single transform is wrapped as one too."""
    if Path(path).suffix in (".tfm", ".txt"):
        return _write_tfm(transform, grid, path, composite)
    with atomic_path(path) as temporary, using_itk() as itk:
        itk.transformwrite([to_itk_transform(transform, grid, composite)], os.fspath(temporary))


def write_itk_transform(transform: Transform, grid: Grid, path: FilePath) -> None:
    """To a .tfm or .h5 file, from fixed to moving points in LPS, as ITK and 3D Slicer read it."""
    if Path(path).suffix not in (".tfm", ".h5"):
        raise InputError(f"'{path}' is no name for an ITK transform. End it in .tfm or .h5.")
    write_in_any_format(transform, grid, path)
