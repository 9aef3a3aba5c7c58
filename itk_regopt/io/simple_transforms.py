"""SimpleITK's transforms as ours."""

from typing import Any

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.io.image_files import Voxels
from itk_regopt.io.transform_files import of_itk_entry
from itk_regopt.io.transforms import affine_like
from itk_regopt.transforms.base import Transform
from itk_regopt.transforms.fields import Dense
from itk_regopt.transforms.formulas import in_turn
from itk_regopt.transforms.linear import Linear


def is_simple_transform(source: Any) -> bool:
    return hasattr(source, "GetTransformEnum")


def from_simple_transform(transform: Any) -> Transform:
    """Our form of a SimpleITK transform."""
    import SimpleITK as sitk

    transform = transform.Downcast()
    name, dim = transform.GetName(), transform.GetDimension()
    if name == "CompositeTransform":
        members = map(transform.GetNthTransform, range(transform.GetNumberOfTransforms()))
        singles = list(map(from_simple_transform, members))[::-1]
        return in_turn(singles) if singles else Linear.start("translation", np.zeros(dim))
    if name == "DisplacementFieldTransform":
        field = transform.GetDisplacementField()
        voxels = Voxels.like(field, sitk.GetArrayFromImage(field))
        return Dense.of(voxels.grid(dim), voxels.array)
    if name != "BSplineTransform" or transform.GetOrder() == 3:
        values, fixed = map(np.array, (transform.GetParameters(), transform.GetFixedParameters()))
        if single := of_itk_entry(name, values, fixed, dim):
            return single
    if not transform.IsLinear():
        raise InputError(
            f"This SimpleITK {name} cannot be used here. Give a linear transform, a cubic "
            "B-spline, a displacement field, or a composite of those."
        )
    return affine_like(transform, dim)
