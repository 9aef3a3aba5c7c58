"""Classes for ITK's v4 registration framework. Each is also in the `itk` namespace."""

from itk_regopt.v4.groupwise import SymmetricGroupwiseMetricv4, SymmetricGroupwiseRegistrationMethod
from itk_regopt.v4.metrics import (
    CustomImageToImageMetricv4,
    ParzenMutualInformationImageToImageMetricv4,
)
from itk_regopt.v4.optimizers import (
    AdaptiveStochasticConjugateGradientOptimizerv4,
    AdaptiveStochasticGradientDescentOptimizerv4,
    MarquardtLevenbergOptimizerv4,
    NesterovOptimizerv4,
    UnivariateOptimizerv4,
)

__all__ = [
    "AdaptiveStochasticConjugateGradientOptimizerv4",
    "AdaptiveStochasticGradientDescentOptimizerv4",
    "CustomImageToImageMetricv4",
    "MarquardtLevenbergOptimizerv4",
    "NesterovOptimizerv4",
    "ParzenMutualInformationImageToImageMetricv4",
    "SymmetricGroupwiseMetricv4",
    "SymmetricGroupwiseRegistrationMethod",
    "UnivariateOptimizerv4",
]
