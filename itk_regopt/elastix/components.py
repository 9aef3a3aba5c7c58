"""The names of components, and what each is in the engine."""

from typing import Any

from itk_regopt.optimizers import METHODS

SERIES_TRANSFORMS = ("SymmetricBSplineTransform", "BSplineStackTransform")

TRANSFORMS: dict[str, Any] = {
    "TranslationTransform": "translation",
    "EulerTransform": "rigid",
    "SimilarityTransform": "similarity",
    "AffineTransform": "affine",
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

PYRAMIDS = ("Smoothing", "Recursive", "Shrinking", "Generic", "Spline")

STARTS: dict[str, Any] = {
    "GeometricalCenter": "centers",
    "CenterOfGravity": "mass",
    "Origins": "origins",
    "Automatic": "automatic",
}
