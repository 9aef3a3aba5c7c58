"""Our transforms as ITK's, and back."""

from typing import Any

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.images.resampling import displacement_field
from itk_regopt.io.images import grid_of, to_itk
from itk_regopt.io.loading import import_itk, using_itk
from itk_regopt.transforms.base import Chain, Parametric, Transform
from itk_regopt.transforms.fields import BSpline, Dense, is_low_degree
from itk_regopt.transforms.linear import Kind, Linear

_KINDS: dict[str, Kind] = {
    "TranslationTransform": "translation",
    "Rigid2DTransform": "rigid",
    "Euler2DTransform": "rigid",
    "Euler3DTransform": "rigid",
    "Similarity2DTransform": "similarity",
    "Similarity3DTransform": "similarity",
    "AffineTransform": "affine",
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


def from_itk_order(grid: Grid, values: np.ndarray) -> BSpline:
    """The B-spline on a control grid with these parameters of ITK or elastix."""
    return BSpline.of(grid, np.reshape(values, (grid.dim, -1)).T)


def fixed_parameters(grid: Grid) -> np.ndarray:
    """Those of an ITK B-spline or displacement field on this grid."""
    return np.r_[grid.size, grid.origin, grid.spacing, grid.direction.ravel()]


def grid_of_fixed(fixed: np.ndarray, dim: int) -> Grid:
    """The inverse of `fixed_parameters`."""
    size, origin, spacing = fixed[: 3 * dim].reshape(3, dim)
    return Grid.of(size, spacing, origin, fixed[3 * dim :])


def _single(transform: Parametric) -> Any:
    itk = import_itk()
    if isinstance(transform, Dense):
        made = itk.DisplacementFieldTransform[itk.D, transform.grid.dim].New()
        made.SetDisplacementField(to_itk(Image(transform.vectors[0].astype(float), transform.grid)))
        return made
    if isinstance(transform, BSpline):
        grid = transform.grid
        made = itk.BSplineTransform[itk.D, grid.dim, 3].New()
        made.SetFixedParameters(to_parameters(fixed_parameters(grid)))
    else:
        assert isinstance(transform, Linear)
        dim, kind = transform.dim, transform.kind
        if kind in ("rigid", "similarity"):
            name = "Euler" if kind == "rigid" else "Similarity"
            made = getattr(itk, f"{name}{dim}DTransform")[itk.D].New()
        else:
            made = getattr(itk, f"{kind.title()}Transform")[itk.D, dim].New()
        if kind != "translation":
            made.SetCenter(transform.center.tolist())
        if transform.zyx and (kind, dim) == ("rigid", 3):
            made.SetComputeZYX(True)
    made.SetParametersByValue(to_parameters(itk_order(transform)))
    return made


def singles_of(transform: Transform, grid: Grid) -> list[Parametric]:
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
        return [*singles_of(transform.initial, grid), transform.current]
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
        singles = [_single(single) for single in singles_of(transform, grid)]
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
    name, dim = transform.GetNameOfClass(), transform.GetInputSpaceDimension()
    if dim not in (2, 3) or (name not in _KINDS and name != "BSplineTransform"):
        return None
    values, fixed = to_numpy(transform.GetParameters()), to_numpy(transform.GetFixedParameters())
    if name in _KINDS:
        center = fixed[:dim] if len(fixed) else np.zeros(dim)
        return Linear(
            _KINDS[name], values, center, name == "Euler3DTransform" and transform.GetComputeZYX()
        )
    if itk.template(transform)[1][2] != 3:
        return None
    return from_itk_order(grid_of_fixed(fixed, dim), values)


def _singles_from_itk(transform: Any) -> list[Parametric]:
    itk = import_itk()
    transform = itk.down_cast(transform)
    dim = transform.GetInputSpaceDimension()
    if dim not in (2, 3):
        raise InputError(f"This {transform.GetNameOfClass()} is {dim}D. Give a 2D or 3D transform.")
    if hasattr(transform, "GetNthTransform"):
        members = [transform.GetNthTransform(i) for i in range(transform.GetNumberOfTransforms())]
        singles = [single for member in reversed(members) for single in _singles_from_itk(member)]
        return singles or [Linear.start("translation", np.zeros(dim))]
    if single := single_from_itk(transform):
        return [single]
    if hasattr(transform, "GetDisplacementField"):
        field = transform.GetDisplacementField()
        return [Dense.of(grid_of(field), itk.array_from_image(field))]
    if not transform.IsLinear():
        raise InputError(
            f"An ITK {transform.GetNameOfClass()} cannot be used here. Give a linear transform, a "
            "cubic B-spline, a displacement field, or a composite of those."
        )
    return [affine_like(transform, dim)]


def affine_like(transform: Any, dim: int) -> Linear:
    """Any linear transform of ITK or SimpleITK, from what it does to a few points."""
    origin, *ends = (
        np.array(transform.TransformPoint(p.tolist())) for p in np.eye(dim + 1, dim, -1) * 1e3
    )
    return Linear("affine", np.r_[((ends - origin) / 1e3).T.ravel(), origin], np.zeros(dim))


def from_itk_transform(transform: Any) -> Transform:
    """Our form of an ITK transform."""
    first, *others = _singles_from_itk(transform)
    result: Transform = first
    for single in others:
        result = Chain(result, single)
    return result
