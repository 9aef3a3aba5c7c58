"""The types of what the public functions take, for annotations. Importing them loads no ITK."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

__all__ = [
    "FilePath",
    "ImageSource",
    "LabelsSource",
    "MapSource",
    "MetricFunction",
    "Overrides",
    "PointsSource",
    "PyramidFilter",
    "SeriesSource",
    "TransformSource",
]


class _ItkImage(Protocol):
    def GetSpacing(self) -> Any: ...

    def GetDirection(self) -> Any: ...


class _OnGrid(Protocol):
    @property
    def grid(self) -> Any: ...


class _ItkTransform(Protocol):
    def GetInputSpaceDimension(self) -> int: ...


class _SimpleTransform(Protocol):
    def GetTransformEnum(self) -> int: ...


class _ParameterObject(Protocol):
    def GetNumberOfParameterMaps(self) -> int: ...


class _Result(Protocol):
    def inverse(self) -> Any: ...


class PyramidFilter(Protocol):
    """An `itk.MultiResolutionPyramidImageFilter`, or its recursive form."""

    def GetSchedule(self) -> Any: ...


FilePath: TypeAlias = str | os.PathLike[str]

ImageSource: TypeAlias = FilePath | np.ndarray | _ItkImage | _OnGrid
"""A file, a DICOM folder, a [z, y, x] array, an ITK or SimpleITK image, or a phantom's frame."""

LabelsSource: TypeAlias = ImageSource | Mapping[str, Any]
"""A label image, a .seg.nrrd file, an RTSTRUCT, a DICOM SEG, or the `Labels` of `read_labels`."""

SeriesSource: TypeAlias = ImageSource | Sequence[ImageSource]
"""The frames in the order of time, one image with a time axis, or a folder."""

PointsSource: TypeAlias = FilePath | ArrayLike
"""A point file, or (N, dim) physical LPS points."""

Overrides: TypeAlias = Mapping[str, Any]
"""Keys of a parameter map, each with a text, a number, a boolean or a list of those."""

_OneMap: TypeAlias = FilePath | Overrides
MapSource: TypeAlias = _OneMap | Sequence[_OneMap] | _ParameterObject
"""A preset's name, a parameter file, a parameter map, a list of those, or a `ParameterObject`."""

TransformSource: TypeAlias = (
    FilePath | _ItkTransform | _SimpleTransform | _ParameterObject | _Result
)
"""A transform file, a transform of ITK or SimpleITK, elastix's maps, or an earlier result."""

MetricFunction: TypeAlias = Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray]]
"""From fixed and moving intensities to the value to minimize, and its derivative by the moving."""
