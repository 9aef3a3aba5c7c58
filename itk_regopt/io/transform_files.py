"""ITK's transform files, and displacement fields as transforms."""

import os
import re
from pathlib import Path

import numpy as np

from itk_regopt.errors import InputError, warn
from itk_regopt.images.geometry import Grid
from itk_regopt.inputs import FilePath
from itk_regopt.io.files import MALFORMED, atomic_path
from itk_regopt.io.image_files import read_file
from itk_regopt.io.loading import using_itk
from itk_regopt.io.nrrd import IDENTITY, header_of
from itk_regopt.io.transform_entries import Entry, read_entries, write_as_hdf5, write_as_text
from itk_regopt.io.transforms import (
    OLD_SPLINE,
    flattened,
    from_itk_transform,
    itk_entry,
    of_itk_entry,
    to_itk_transform,
)
from itk_regopt.transforms.base import Chain, Parametric, Transform
from itk_regopt.transforms.fields import Dense, Lattice
from itk_regopt.transforms.formulas import in_turn, pointwise_inverse, thin_plate

_FIELDS = ".nrrd", ".nhdr", ".nii", ".nii.gz", ".mha", ".mhd"
_WRITERS = {
    ".tfm": write_as_text,
    ".txt": write_as_text,
    ".h5": write_as_hdf5,
    ".hdf5": write_as_hdf5,
}


def _of_entry(entry: Entry) -> Transform | None:
    """The transform of one entry; None for a class that ITK must read."""
    found = re.fullmatch(r"(Inverse)?(\w+)_(?:double|float)_([23])_\3", entry.kind)
    if not found:
        return None
    name, dim = found[2], int(found[3])
    if not (np.isfinite(entry.values).all() and np.isfinite(entry.fixed).all()):
        raise ValueError("some of its numbers are not finite")
    single: Transform | None
    if name == "ThinPlateSplineKernelTransform":
        sources = entry.values.reshape(-1, dim)
        single = thin_plate(sources, entry.fixed.reshape(sources.shape))
        unit = np.ptp(sources) / 100
    else:
        single = of_itk_entry(name, entry.values, entry.fixed, dim)
        unit = single.grid.mean_spacing if isinstance(single, Lattice) else 1
    return pointwise_inverse(single, unit) if single and found[1] else single


def _of_entries(entries: list[Entry]) -> Transform | None:
    composite = entries[0].kind.startswith("CompositeTransform")
    singles = [_of_entry(entry) for entry in entries[composite:]]
    if not composite and len(singles) == 2 and entries[0].kind.startswith(OLD_SPLINE):
        spline, bulk = singles  # ITK 3 and Slicer list a B-spline's bulk transform after it
        if entries[1].kind.startswith("Identity"):
            return spline
        if bulk and isinstance(spline, Parametric):
            return Chain(bulk, spline, added=True)
    if not composite and singles[1:]:
        raise ValueError(f"it lists {[one.kind for one in entries]}, and not how they combine")
    known = [one for one in singles if one]
    return in_turn(known[::-1]) if known and len(known) == len(singles) else None


def read_field(path: FilePath) -> Transform:
    """An image of LPS displacements from fixed to moving points, or Slicer's inverse of one."""
    voxels, header = read_file(path), header_of(path)
    if voxels.dim > 3 or voxels.array.shape[voxels.dim :] != (voxels.dim,):
        raise InputError(
            f"'{path}' is no displacement field of ITK or Slicer, with one vector in each voxel. "
            "Convert a field of FSL or SPM to ITK's form first."
        )
    if "list" in header.get("kinds", "") or not np.isfinite(voxels.array).all():
        raise InputError(f"'{path}' holds no finite displacement field. Export it again.")
    if header.get("measurement frame", IDENTITY).replace(" ", "") != IDENTITY.replace(" ", ""):
        raise InputError(f"The vectors of '{path}' lie in a turned frame. Write them in LPS.")
    if (space := header.get("space", "LPS")) not in ("LPS", "left-posterior-superior"):
        warn(f"'{path}' lies in {space} space. As in ITK and Slicer, its vectors count as LPS.")
    field = Dense.of(voxels.grid(voxels.dim), voxels.array)
    inverted = header.get("displacement field type") == "modeling"
    return pointwise_inverse(field, field.grid.mean_spacing) if inverted else field


def is_field(path: FilePath) -> bool:
    return os.fspath(path).lower().endswith(_FIELDS)


def read_itk_transform(path: FilePath) -> Transform:
    """The transform in a .tfm, .h5 or .mat file, or in a displacement field's file."""
    if not Path(path).is_file():
        raise InputError(f"There is no transform file '{path}'. Check the path.")
    if is_field(path):
        return read_field(path)
    try:
        if (entries := read_entries(path)) and (transform := _of_entries(entries)):
            return transform
        with using_itk() as itk:
            transforms = itk.transformread(os.fspath(path))
    except (*MALFORMED, RuntimeError, OSError) as error:
        cause = (
            str(error).strip().partition("The usual cause")[0].strip().rpartition("\n")[2].strip()
        )
        raise InputError(f"Cannot read '{path}' as a transform: {cause}") from None
    if not transforms:
        raise InputError(f"'{path}' holds no transform. Check the file.")
    return from_itk_transform(transforms[0])


def write_in_any_format(
    transform: Transform, grid: Grid, path: FilePath, composite: bool = False
) -> None:
    """Write a file that ITK reads. With `composite`, a single transform is wrapped as one too."""
    if write := _WRITERS.get(Path(path).suffix):
        entries = [itk_entry(one) for one in reversed(flattened(transform, grid))]
        whole = [Entry(f"CompositeTransform_double_{grid.dim}_{grid.dim}")]
        return write(whole * (composite or len(entries) > 1) + entries, path)
    with atomic_path(path) as temporary, using_itk() as itk:
        itk.transformwrite([to_itk_transform(transform, grid, composite)], os.fspath(temporary))


def write_itk_transform(transform: Transform, grid: Grid, path: FilePath) -> None:
    """Write a .tfm or .h5 file, from fixed to moving LPS points, as ITK and 3D Slicer read it."""
    if Path(path).suffix not in (".tfm", ".h5"):
        raise InputError(f"'{path}' is no name for an ITK transform. End it in .tfm or .h5.")
    write_in_any_format(transform, grid, path)
