"""One transform of a chain, as the keys of a TransformParameters file, and back."""

import re
from typing import Any, NamedTuple

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Grid
from itk_regopt.io.transforms import itk_entry, itk_order, of_itk_entry
from itk_regopt.settings.components import LINEAR_STACKS, TRANSFORMS
from itk_regopt.settings.parameter_file import ParameterMap, as_parameter_map
from itk_regopt.transforms.base import Chain, Parametric, Transform
from itk_regopt.transforms.fields import SPLINES, BSpline, Dense
from itk_regopt.transforms.linear import Linear
from itk_regopt.transforms.linear_stack import LinearStack

_NAMES = {kind: name for name, kind in reversed(TRANSFORMS.items())}
_STACK_NAMES = {kind: name for name, kind in LINEAR_STACKS.items()}
_SINGLE = ("translation", "rigid", "similarity", "affine", "bspline")


class Link(NamedTuple):
    """A transform of ours, or the keys of one that only elastix has."""

    source: Parametric | ParameterMap
    added: bool = False


def links_of(transform: Transform | None) -> list[Link]:
    """A transform's chain, from the first that is applied."""
    if isinstance(transform, Chain):
        return [*links_of(transform.initial), Link(transform.current, transform.added)]
    assert transform is None or isinstance(transform, Parametric)
    return [] if transform is None else [Link(transform)]


def geometry_keys(grid: Grid, prefix: str = "") -> dict[str, Any]:
    """A grid as elastix writes it: the direction by columns."""
    values = grid.size, [0] * grid.dim, grid.spacing, grid.origin, grid.direction.T
    names = "Size", "Index", "Spacing", "Origin", "Direction"
    return {prefix + name: value for name, value in zip(names, values, strict=True)}


def _parameter_keys(name: str, values: np.ndarray) -> dict[str, Any]:
    return {"Transform": name, "NumberOfParameters": len(values), "TransformParameters": values}


def _first_node(kind: type[BSpline], dim: int) -> np.ndarray:
    """Where elastix's first control point lies on our grid."""
    return np.full(dim, kind.unused[0] + (kind.degree == 2) / 2)


def _spline_keys(name: str, spline: BSpline) -> dict[str, Any]:
    own, used = spline.grid, spline.used
    origin = own.physical(_first_node(type(spline), own.dim))
    grid = Grid.of(used.shape[-2:0:-1], own.spacing, origin, own.direction)
    keys = _parameter_keys(name, np.moveaxis(used, -1, 1).ravel()) | geometry_keys(grid, "Grid")
    return keys | {"BSplineTransformSplineOrder": spline.degree}


def _spline(keys: ParameterMap, frames: int) -> BSpline:
    """The inverse of `_spline_keys`."""
    grid = grid_in(keys, "Grid")
    kind = SPLINES[int(first_value(keys, "BSplineTransformSplineOrder", "3"))]
    values = _numbers(keys, "TransformParameters", frames * grid.count * grid.dim)
    origin = grid.physical(-_first_node(kind, grid.dim))
    own = Grid.of(np.add(grid.size, sum(kind.unused)), grid.spacing, origin, grid.direction)
    return kind.of_used(own, np.moveaxis(values.reshape(frames, grid.dim, *grid.shape), 1, -1))


def frame_transforms(keys: ParameterMap, dim: int) -> list[Parametric]:
    """The sub-transform of each frame of a stack transform, in a space of `dim` axes."""
    count = int(_numbers(keys, "NumberOfSubTransforms", 1)[0])
    if (name := first_value(keys, "Transform")) == "BSplineStackTransform":
        spline = _spline(keys | {"FixedImageDimension": (str(dim),)}, count)
        return [spline.with_field(field[None]) for field in spline.field]
    kind: Any = LINEAR_STACKS[name]
    center = _numbers(keys, "CenterOfRotationPoint", dim, np.zeros(dim))
    each = len(Linear.start(kind, center).values)
    values = _numbers(keys, "TransformParameters", count * each).reshape(count, each)
    stack = LinearStack(kind, values, center, first_value(keys, "ComputeZYX") == "true")
    return [stack.single(matrix) for matrix in stack.matrices()]


def transform_keys(transform: Parametric) -> ParameterMap:
    """The keys of one transform. A dense field also needs its file's name."""
    keys: dict[str, Any]
    if isinstance(transform, Dense):
        keys = {
            "Transform": "DeformationFieldTransform",
            "NumberOfParameters": 0,
            "DeformationFieldInterpolationOrder": 1,
        }
    elif isinstance(transform, BSpline):
        keys = _spline_keys("BSplineTransform", transform) | {"UseCyclicTransform": False}
    else:
        assert isinstance(transform, Linear)
        keys = _parameter_keys(_NAMES[transform.kind], itk_order(transform))
        if transform.kind != "translation":
            keys["CenterOfRotationPoint"] = transform.center
        if (transform.kind, transform.dim) == ("rigid", 3):
            keys["ComputeZYX"] = transform.zyx
    return as_parameter_map(keys)


def stack_keys(frames: BSpline | LinearStack, stacked: Grid) -> ParameterMap:
    """A transform for each frame of an image whose last axis is time."""
    if isinstance(frames, BSpline):
        keys = _spline_keys("BSplineStackTransform", frames)
    else:
        if frames.zyx:  # not every transformix reads that order for a stack
            frames = LinearStack.of(frames.kind, frames.matrices(), frames.center)
        keys = _parameter_keys(_STACK_NAMES[frames.kind], frames.parameters)
        if frames.kind != "translation":
            keys["CenterOfRotationPoint"] = frames.center
    keys |= {
        "NumberOfSubTransforms": stacked.size[-1],
        "StackOrigin": stacked.origin[-1],
        "StackSpacing": stacked.spacing[-1] * stacked.direction[-1, -1],
    }
    return as_parameter_map(keys)


def first_value(keys: ParameterMap, name: str, default: str = "") -> str:
    return (keys.get(name) or (default,))[0]


def is_native(keys: ParameterMap) -> bool:
    """Whether the transform of a parameter map or transform map is of a kind that we have."""
    name = first_value(keys, "Transform")
    return (
        TRANSFORMS.get(name) in _SINGLE
        and "Stack" not in name
        and first_value(keys, "BSplineTransformSplineOrder", "3") in ("1", "2", "3")
        and first_value(keys, "UseCyclicTransform") != "true"
        and "ITKTransformParameters" not in keys
    )


def _numbers(keys: ParameterMap, name: str, count: int, default: Any = None) -> np.ndarray:
    if name not in keys and default is not None:
        return np.ravel(default)
    try:
        values = np.array(keys.get(name, ()), float)
    except ValueError:
        values = np.array([])
    if len(values) != count or not np.isfinite(values).all():
        raise InputError(f"{name} must hold {count} finite numbers. Write the transform again.")
    return values


def dimension_of(keys: ParameterMap) -> int:
    """The number of axes of a transform map."""
    listed = ["Size", "GridSize", "CenterOfRotationPoint"]
    listed += ["TransformParameters"] * (first_value(keys, "Transform") == "TranslationTransform")
    told = next((len(keys[name]) for name in listed if keys.get(name)), None)
    if "FixedImageDimension" not in keys and not told:
        raise InputError("The transform does not tell its dimension. Add FixedImageDimension.")
    return int(_numbers(keys, "FixedImageDimension", 1, told)[0])


def itk_keys(transform: Parametric) -> ParameterMap:
    """The keys by which elastix stands for an ITK transform."""
    kind, values, fixed = itk_entry(transform)
    keys = {"ITKTransformFixedParameters": fixed, "ITKTransformParameters": values}
    name = transform_keys(transform)["Transform"]
    return as_parameter_map(keys | {"ITKTransformType": kind, "Transform": name})


def of_itk_keys(keys: ParameterMap) -> Parametric | None:
    """The inverse of `itk_keys`; None for a kind that we lack."""
    found = re.fullmatch(r"(\w+)_(?:double|float)_([23])_\2", first_value(keys, "ITKTransformType"))
    names = "ITKTransformParameters", "ITKTransformFixedParameters"
    try:
        values, fixed = (np.array([w for w in keys.get(n, ()) if w], float) for n in names)
        return found and of_itk_entry(found[1], values, fixed, int(found[2]))
    except ValueError:
        return None


def grid_in(keys: ParameterMap, prefix: str = "") -> Grid:
    """The inverse of `geometry_keys`."""
    dim = dimension_of(keys)
    size, spacing, origin = (_numbers(keys, prefix + n, dim) for n in ("Size", "Spacing", "Origin"))
    axes = _numbers(keys, prefix + "Direction", dim * dim, np.eye(dim)).reshape(dim, dim).T
    first = _numbers(keys, prefix + "Index", dim, np.zeros(dim))
    return Grid.of(size, spacing, origin + axes @ (spacing * first), axes)


def native_transform(keys: ParameterMap) -> Parametric:
    """The transform of a map that `is_native`."""
    kind, dim = TRANSFORMS[first_value(keys, "Transform")], dimension_of(keys)
    if dim not in (2, 3):
        raise InputError(f"The transform is {dim}D. Give a 2D or 3D one.")
    if kind == "bspline":
        return _spline(keys, 1)
    center = np.zeros(dim)
    if kind != "translation":
        center = _numbers(keys, "CenterOfRotationPoint", dim)
    values = _numbers(keys, "TransformParameters", len(Linear.start(kind, center).parameters))
    return Linear(kind, values, center, first_value(keys, "ComputeZYX") == "true")
