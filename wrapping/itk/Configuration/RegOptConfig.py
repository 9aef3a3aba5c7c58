"""The names that ITK loads from `itk.RegOptPython` when one of them is first used."""

depends = ("ITKPyBase", "ITKOptimizersv4")
templates = tuple(
    (name, f"itk::{name}", name, True)
    for name in (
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
    )
)
factories = ()
