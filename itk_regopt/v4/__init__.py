"""Classes for ITK's registration frameworks. Each is also in the `itk` namespace."""

from itk_regopt.v4.groupwise import SymmetricGroupwiseMetricv4, SymmetricGroupwiseRegistrationMethod
from itk_regopt.v4.metrics import (
    CustomImageToImageMetricv4,
    ParzenMutualInformationImageToImageMetricv4,
)
from itk_regopt.v4.optimizers import (
    AdaptiveStochasticConjugateGradientOptimizer,
    AdaptiveStochasticConjugateGradientOptimizerv4,
    AdaptiveStochasticGradientDescentOptimizer,
    AdaptiveStochasticGradientDescentOptimizerv4,
    MarquardtLevenbergOptimizer,
    MarquardtLevenbergOptimizerv4,
    NesterovOptimizer,
    NesterovOptimizerv4,
    UnivariateOptimizer,
    UnivariateOptimizerv4,
)

__all__ = [
    "AdaptiveStochasticConjugateGradientOptimizer",
    "AdaptiveStochasticConjugateGradientOptimizerv4",
    "AdaptiveStochasticGradientDescentOptimizer",
    "AdaptiveStochasticGradientDescentOptimizerv4",
    "CustomImageToImageMetricv4",
    "MarquardtLevenbergOptimizer",
    "MarquardtLevenbergOptimizerv4",
    "NesterovOptimizer",
    "NesterovOptimizerv4",
    "ParzenMutualInformationImageToImageMetricv4",
    "SymmetricGroupwiseMetricv4",
    "SymmetricGroupwiseRegistrationMethod",
    "UnivariateOptimizer",
    "UnivariateOptimizerv4",
]
