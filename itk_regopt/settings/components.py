"""The names of components, and what each is in the engine."""

from typing import Any

from itk_regopt.optimizers import METHODS

SERIES_TRANSFORMS = ("SymmetricBSplineTransform", "BSplineStackTransform")

LINEAR_TRANSFORMS = {
    "TranslationTransform": "translation",
    "EulerTransform": "rigid",
    "SimilarityTransform": "similarity",
    "AffineTransform": "affine",
}

TRANSFORMS: dict[str, Any] = {
    **LINEAR_TRANSFORMS,
    "BSplineTransform": "bspline",
    "RecursiveBSplineTransform": "bspline",
    "DisplacementFieldTransform": "dense",
    **dict.fromkeys(SERIES_TRANSFORMS, "bspline"),
}

SIMILARITIES: dict[str, Any] = {
    "AdvancedMeanSquares": "squares",
    "VarianceOverLastDimensionMetric": "squares",
    "AdvancedNormalizedCorrelation": "correlation",
    "AdvancedMattesMutualInformation": "information",
    "NormalizedMutualInformation": "normalized-information",
    "LocalNormalizedCorrelation": "local-correlation",
    "NormalizedGradientFields": "gradients",
}

PENALTIES: dict[str, Any] = {
    "TransformBendingEnergyPenalty": "bending",
    "CorrespondingPointsEuclideanDistanceMetric": "points",
    "ElasticPenalty": "elastic",
    "TotalVariationPenalty": "variation",
    "FoldingPenalty": "folding",
    "FeatureDistancePenalty": "points",
    "InverseConsistencyPenalty": "consistency",
}

SERIES_ONLY = (
    "VarianceOverLastDimensionMetric",
    "FeatureDistancePenalty",
    "InverseConsistencyPenalty",
)
PAIRS_ONLY = (
    "AdvancedMattesMutualInformation",
    "NormalizedMutualInformation",
    "CorrespondingPointsEuclideanDistanceMetric",
)

OPTIMIZERS: dict[str, str] = {
    "AdaptiveStochasticGradientDescent": "asgd",
    "StandardGradientDescent": "asgd",
    "QuasiNewtonLBFGS": "lbfgs",
    "ConjugateGradient": "cg",
    "AdaptiveStochasticConjugateGradient": "ascg",
    "Nesterov": "nesterov-constant-1",
    "MarquardtLevenberg": "marquardt",
    "GaussNewton": "gauss-newton",
    "Newton": "newton",
    "QuasiNewtonBFGS": "bfgs",
    "GradientDescent": "gradient-descent",
    "Univariate": "univariate",
    **{name: name for name in METHODS},
}

SAMPLERS: dict[str, Any] = {
    "RandomCoordinate": "coordinates",
    "MultiInputRandomCoordinate": "coordinates",
    "Random": "voxels",
    "RandomSparseMask": "voxels",
    "Grid": "grid",
    "Full": "grid",
}

INTERPOLATORS: dict[str, int | None] = {
    "LinearInterpolator": 1,
    "BSplineInterpolator": None,
    "BSplineInterpolatorFloat": None,
    "ReducedDimensionBSplineInterpolator": None,
}

FINAL_INTERPOLATORS: dict[str, int | None] = {
    "FinalNearestNeighborInterpolator": 0,
    "FinalLinearInterpolator": 1,
    "FinalBSplineInterpolator": None,
    "FinalBSplineInterpolatorFloat": None,
    "FinalReducedDimensionBSplineInterpolator": None,
}

PYRAMIDS = ("Smoothing", "Recursive", "Shrinking", "Generic", "Spline")

STARTS: dict[str, Any] = {
    "GeometricalCenter": "centers",
    "CenterOfGravity": "mass",
    "Origins": "origins",
    "Automatic": "automatic",
}

BETAS = {
    "PolakRibiere": "polak-ribiere",
    "FletcherReeves": "fletcher-reeves",
    "DaiYuanHestenesStiefel": "polak-ribiere",
}

OURS: dict[str, list[str]] = {
    "Registration": ["MultiResolutionRegistration", "MultiMetricMultiResolutionRegistration"],
    "Transform": [*TRANSFORMS],
    "Metric": [*SIMILARITIES, *PENALTIES],
    "Optimizer": [*OPTIMIZERS],
    "ImageSampler": [*SAMPLERS],
    "Interpolator": [*INTERPOLATORS],
    "FixedImagePyramid": [f"Fixed{kind}ImagePyramid" for kind in PYRAMIDS],
    "MovingImagePyramid": [f"Moving{kind}ImagePyramid" for kind in PYRAMIDS],
    "Resampler": ["DefaultResampler", "OpenCLResampler"],
    "ResampleInterpolator": [*FINAL_INTERPOLATORS],
    "AutomaticTransformInitializationMethod": [*STARTS],
    "ConjugateGradientType": [*BETAS],
}
"""For each key that names a component, the values that the engine has."""

NEW = frozenset(
    {
        "DisplacementFieldTransform",
        "SymmetricBSplineTransform",
        "LocalNormalizedCorrelation",
        "NormalizedGradientFields",
        "FixedSplineImagePyramid",
        "MovingSplineImagePyramid",
        "Automatic",
        *list(PENALTIES)[2:],
        *list(OPTIMIZERS)[4:],
    }
)
"""The values that stock elastix lacks. Its own penalties and optimizers lead their tables."""
