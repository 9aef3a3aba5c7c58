"""ITK's text format for transforms, without ITK: its reader and writer take seconds to load."""

import re

import numpy as np

from itk_regopt.images.geometry import Grid
from itk_regopt.io.files import PathLike, read_bytes, write_text
from itk_regopt.io.transforms import _sequence, from_itk_order, itk_order
from itk_regopt.transforms.base import Parametric, Transform, chained
from itk_regopt.transforms.fields import BSpline, Lattice
from itk_regopt.transforms.linear import Kind, Linear

_CLASSES: dict[Kind, str] = {
    "translation": "TranslationTransform",
    "rigid": "Euler{}DTransform",
    "similarity": "Similarity{}DTransform",
    "affine": "AffineTransform",
}


def _entry(single: Parametric, dim: int) -> str:
    if isinstance(single, Lattice):
        name = "BSplineTransform" if isinstance(single, BSpline) else "DisplacementFieldTransform"
        grid = single.grid
        fixed = np.r_[grid.size, grid.origin, grid.spacing, grid.direction.ravel()]
    else:
        assert isinstance(single, Linear)
        name = _CLASSES[single.kind].format(dim)
        fixed = np.r_[single.center, [float(single.zyx)] * (name == "Euler3DTransform")]
        fixed = fixed[:0] if single.kind == "translation" else fixed
    values, held = (" ".join(map(repr, v.tolist())) for v in (itk_order(single), fixed))
    return f"{name}_double_{dim}_{dim}\nParameters: {values}\nFixedParameters: {held}"


def write_tfm(transform: Transform, grid: Grid, path: PathLike) -> None:
    """Write the map of a fixed image on `grid`."""
    dim = grid.dim
    entries = [_entry(single, dim) for single in reversed(_sequence(transform, grid))]
    if len(entries) > 1:
        entries.insert(0, f"CompositeTransform_double_{dim}_{dim}")
    body = "".join(f"#Transform {i}\nTransform: {entry}\n" for i, entry in enumerate(entries))
    write_text(path, f"#Insight Transform File V1.0\n{body}")


def _single(name: str, values: np.ndarray, fixed: np.ndarray, dim: int) -> Parametric | None:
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


def read_tfm(path: PathLike) -> Transform | None:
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
            single = _single(name, values, fixed, int(dim))
        except ValueError:
            return None
        if single is None:
            return None
        transform = chained(transform, single)
    return transform
