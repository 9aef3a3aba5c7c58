"""SimpleITK's transforms as ours."""

from typing import Any

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.io.image_files import Voxels
from itk_regopt.io.transforms import affine_like, members_of, of_itk_entry
from itk_regopt.transforms.base import Parametric, Transform
from itk_regopt.transforms.fields import Dense
from itk_regopt.transforms.formulas import in_turn
from itk_regopt.transforms.linear import Linear


def _of_member(transform: Any) -> Parametric:
    import SimpleITK as sitk

    name, dim = transform.GetName(), transform.GetDimension()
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


def from_simple_transform(transform: Any) -> Transform:
    """Our form of a SimpleITK transform."""
    singles = [_of_member(one) for one in members_of(transform, lambda one: one.Downcast())]
    return in_turn(singles or [Linear.start("translation", np.zeros(transform.GetDimension()))])
