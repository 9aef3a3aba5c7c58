"""ITK's text format for transforms, written without ITK: its writer takes seconds to load."""

import numpy as np

from itk_regopt.images.geometry import Grid
from itk_regopt.io.files import PathLike, write_text
from itk_regopt.io.transforms import _sequence, itk_order
from itk_regopt.transforms.base import Parametric, Transform
from itk_regopt.transforms.fields import BSpline, Lattice
from itk_regopt.transforms.linear import Linear

_CLASSES = {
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
