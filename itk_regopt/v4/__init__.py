"""Classes for ITK's registration frameworks. Each is also in the `itk` namespace."""

from typing import TYPE_CHECKING, Any

from itk_regopt.v4.groupwise import SymmetricGroupwiseMetricv4, SymmetricGroupwiseRegistrationMethod
from itk_regopt.v4.metrics import (
    CustomImageToImageMetricv4,
    ParzenMutualInformationImageToImageMetricv4,
)
from itk_regopt.v4.optimizers import CLASSES as _OPTIMIZERS

__all__ = [
    "CustomImageToImageMetricv4",
    "ParzenMutualInformationImageToImageMetricv4",
    "SymmetricGroupwiseMetricv4",
    "SymmetricGroupwiseRegistrationMethod",
]

globals().update(_OPTIMIZERS)
vars()["__all__"] += _OPTIMIZERS  # tools that read the source take only literal names

if TYPE_CHECKING:

    def __getattr__(name: str) -> Any: ...
