"""The names that ITK loads from `itk.RegOptPython` when one of them is first used."""

depends = ("ITKPyBase", "ITKOptimizersv4")
templates = tuple(
    (name, f"itk::{name}", name, True)
    for name in (
        "AdaptiveStochasticConjugateGradientOptimizerv4",
        "AdaptiveStochasticGradientDescentOptimizerv4",
        "CustomImageToImageMetricv4",
        "MarquardtLevenbergOptimizerv4",
        "NesterovOptimizerv4",
        "ParzenMutualInformationImageToImageMetricv4",
        "SymmetricGroupwiseMetricv4",
        "SymmetricGroupwiseRegistrationMethod",
        "UnivariateOptimizerv4",
    )
)
factories = ()
