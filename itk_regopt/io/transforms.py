"""Our transforms as ITK's, and back."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.images.resampling import displacement_field
from itk_regopt.io.images import grid_of, to_itk
from itk_regopt.io.loading import import_itk, using_itk
from itk_regopt.io.transform_entries import Entry
from itk_regopt.transforms.base import Chain, Parametric, Transform
from itk_regopt.transforms.fields import BSpline, Dense, Lattice, is_low_degree
from itk_regopt.transforms.formulas import in_turn
from itk_regopt.transforms.linear import Kind, Linear

OLD_SPLINE = "BSplineDeformableTransform"
_CLASSES: dict[Kind, str] = {
    "translation": "TranslationTransform",
    "rigid": "Euler{}DTransform",
    "similarity": "Similarity{}DTransform",
    "affine": "AffineTransform",
}


def to_numpy(parameters: Any) -> np.ndarray:
    """A copy of an `itk.Array` or `itk.OptimizerParameters`."""
    itk = import_itk()
    return np.array(itk.array_from_vnl_vector(parameters) if parameters.GetSize() else [], float)


def to_parameters(values: np.ndarray) -> Any:
    """Numbers as `itk.OptimizerParameters`."""
    itk = import_itk()
    vector = itk.vnl_vector_from_array(np.ascontiguousarray(values, float))
    return itk.OptimizerParameters[itk.D](itk.Array[itk.D](vector))


def itk_order(transform: Parametric) -> np.ndarray:
    """The parameters in the order of ITK and elastix: a B-spline's x components come first."""
    if isinstance(transform, BSpline):
        return np.moveaxis(transform.field, -1, 0).ravel()
    return transform.parameters.copy()


def _grid_of_fixed(fixed: np.ndarray, dim: int) -> Grid:
    """The grid in the fixed parameters of an ITK B-spline or displacement field."""
    size, origin, spacing = fixed[: 3 * dim].reshape(3, dim)
    return Grid.of(size, spacing, origin, fixed[3 * dim :])


def itk_entry(single: Parametric) -> Entry:
    """A transform's class, parameters and fixed parameters in ITK."""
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
    return Entry(f"{name}_double_{dim}_{dim}", itk_order(single), fixed)


def of_itk_entry(name: str, values: np.ndarray, fixed: np.ndarray, dim: int) -> Parametric | None:
    """The transform of an ITK class, if we have its kind. A misfit raises ValueError."""
    if name in ("BSplineTransform", OLD_SPLINE):
        grid = _grid_of_fixed(fixed, dim)
        return BSpline.of(grid, values.reshape(dim, grid.count).T)
    if name == "DisplacementFieldTransform":
        grid = _grid_of_fixed(fixed, dim)
        return Dense.of(grid, values.reshape(*grid.shape, dim))
    for kind, pattern in _CLASSES.items():
        if name == pattern.format(dim):
            center = np.zeros(dim) if kind == "translation" else fixed[:dim].reshape(dim)
            blank = Linear.start(kind, center, zyx=bool(fixed[dim:].any()))
            return blank.with_parameters(values.reshape(blank.parameters.shape))
    return None


def _to_itk_single(transform: Parametric) -> Any:
    itk = import_itk()
    if isinstance(transform, Dense):
        made = itk.DisplacementFieldTransform[itk.D, transform.grid.dim].New()
        made.SetDisplacementField(to_itk(Image(transform.vectors[0].astype(float), transform.grid)))
        return made
    kind, values, fixed = itk_entry(transform)
    name = kind.partition("_")[0]
    axes = () if name.endswith("DTransform") else (transform.dim,)
    degree = (3,) if isinstance(transform, BSpline) else ()
    made = getattr(itk, name)[itk.D, *axes, *degree].New()
    made.SetFixedParameters(to_parameters(fixed))
    made.SetParametersByValue(to_parameters(values))
    return made


def flattened(transform: Transform, grid: Grid) -> list[Parametric]:
    """Single transforms that give this one when applied in turn.

    A chain that ends in what ITK lacks becomes one field on `grid`.
    """
    last = transform.current if isinstance(transform, Chain) else transform
    if is_low_degree(last):
        return [Dense.of(grid, displacement_field(transform.move, grid).array)]
    if not isinstance(transform, Chain):
        assert isinstance(transform, Parametric)
        return [transform]
    if not transform.added:
        return [*flattened(transform.initial, grid), transform.current]
    matrix, first, current = transform.matrix, transform.initial.matrix, transform.current
    if matrix is not None:
        return [Linear.of_matrix(matrix)]
    if first is not None and isinstance(current, BSpline):  # A x + u = A (x + A⁻¹ u)
        turned = current.vectors @ np.linalg.inv(first[:-1, :-1]).T
        return [BSpline.of(current.grid, turned), Linear.of_matrix(first)]
    nodes = current.grid if isinstance(current, Dense) and current.grid.count > grid.count else grid
    return [Dense.of(nodes, displacement_field(transform.move, nodes).array)]


def to_itk_transform(transform: Transform, grid: Grid, composite: bool = False) -> Any:
    """A real ITK transform. ITK cannot add transforms: such a sum becomes a field on `grid`."""
    with using_itk() as itk:
        singles = [_to_itk_single(single) for single in flattened(transform, grid)]
        if len(singles) == 1 and not composite:
            return singles[0]
        whole = itk.CompositeTransform[itk.D, grid.dim].New()
    for single in reversed(singles):  # ITK applies the last one first
        whole.AddTransform(single)
    return whole


def single_from_itk(transform: Any) -> Parametric | None:
    """Our transform with the same parameters as an ITK transform, if we have its kind."""
    itk = import_itk()
    transform = itk.down_cast(transform)
    name = transform.GetNameOfClass().replace("Rigid2D", "Euler2D")  # they have the same parameters
    dim = transform.GetInputSpaceDimension()
    linear = name in (pattern.format(dim) for pattern in _CLASSES.values())
    cubic = name == "BSplineTransform" and itk.template(transform)[1][2] == 3
    if dim not in (2, 3) or not (linear or cubic):
        return None
    values, fixed = to_numpy(transform.GetParameters()), to_numpy(transform.GetFixedParameters())
    return of_itk_entry(name, values, fixed, dim)


def members_of(transform: Any, down_cast: Callable[[Any], Any]) -> Iterator[Any]:
    """The transforms within nested composites of ITK or SimpleITK, in the order that they act."""
    if not hasattr(transform := down_cast(transform), "GetNthTransform"):
        yield transform
        return
    for number in reversed(range(transform.GetNumberOfTransforms())):
        yield from members_of(transform.GetNthTransform(number), down_cast)


def _of_member(transform: Any) -> Parametric:
    if single := single_from_itk(transform):
        return single
    if hasattr(transform, "GetDisplacementField"):
        field = transform.GetDisplacementField()
        return Dense.of(grid_of(field), import_itk().array_from_image(field))
    if not transform.IsLinear():
        raise InputError(
            f"An ITK {transform.GetNameOfClass()} cannot be used here. Give a linear transform, a "
            "cubic B-spline, a displacement field, or a composite of those."
        )
    return affine_like(transform, transform.GetInputSpaceDimension())


def affine_like(transform: Any, dim: int) -> Linear:
    """Any linear transform of ITK or SimpleITK, from what it does to a few points."""
    origin, *ends = (
        np.array(transform.TransformPoint(p.tolist())) for p in np.eye(dim + 1, dim, -1) * 1e3
    )
    return Linear("affine", np.r_[((ends - origin) / 1e3).T.ravel(), origin], np.zeros(dim))


def from_itk_transform(transform: Any) -> Transform:
    """Our form of an ITK transform."""
    if (dim := transform.GetInputSpaceDimension()) not in (2, 3):
        raise InputError(f"This {transform.GetNameOfClass()} is {dim}D. Give a 2D or 3D transform.")
    singles = [_of_member(one) for one in members_of(transform, import_itk().down_cast)]
    return in_turn(singles or [Linear.start("translation", np.zeros(dim))])
