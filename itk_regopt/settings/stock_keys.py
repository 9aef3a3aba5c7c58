"""The keys and components of stock elastix, by what becomes of them."""

# ruff: noqa: SIM905

import re
from collections.abc import Mapping

WITHOUT_EFFECT = """
    FixedImageDimension MovingImageDimension UseFastAndLowMemoryVersion UseMultiThreadingForMetrics
    UseMultiThreadingForSamplers ComputePyramidImagesPerResolution MaximumNumberOfSamplingAttempts
    ShowProgressPercentage PrintErrorMessages ExactMetricSampleGridSpacing
    ExactMetricEveryXIterations UseBinaryFormatForTransformationParameters
    OpenCLResamplerUseOpenCL OpenCLFixedGenericImagePyramidUseOpenCL
    OpenCLMovingGenericImagePyramidUseOpenCL OpenCLDeviceType OpenCLDeviceID
    LowerThresholdForCenterGravity CalculateLinearityCondition CalculateOrthonormalityCondition
    CalculatePropernessCondition
""".split()
"""They cannot change a result of the engine. The images state their own dimension."""

REPLACED = """
    FixedInternalImagePixelType MovingInternalImagePixelType ASGDParameterEstimationMethod
    NumberOfGradientMeasurements NumberOfJacobianMeasurements NumberOfSamplesForExactGradient
    MaximumDisplacementEstimationMethod NoiseCompensation SigmoidScaleFactor MaxBandCovSize
    NumberOfBandStructureSamples FixedLimitRangeRatio MovingLimitRangeRatio
    ImagePyramidUseShrinkImageFilter NumberOfSamplesForCenteredTransformInitialization
    SampleLastDimensionRandomly NumSamplesLastDimension NumAdditionalSamplesFixed
    ReducedDimensionIndex GradientMagnitudeTolerance ValueTolerance StepLength
    MaximumNumberOfLineSearchIterations LineSearchValueTolerance LineSearchGradientTolerance
    StopIfWolfeNotSatisfied
""".split()
"""They tune how elastix computes the same thing. The engine has its own way, as the log says."""

DIAGNOSTICS = """
    WriteTransformParametersEachIteration WriteTransformParametersEachResolution
    WriteResultImageAfterEachResolution WriteResultImageAfterEachIteration
    WritePyramidImagesAfterEachResolution WriteResultMeshAfterEachResolution
    WriteResultMeshAfterEachIteration WriteOptimizationSurfaceEachResolution ShowExactMetricValue
    ShowMetricValues GenerateLineSearchIterations
""".split()
"""They ask for intermediate output, which is not written. A warning says so if one is on."""

OBSOLETE = """
    FinalGridSpacing UpsampleGridOption UseDifferentiableOverlap UseAllPixels FixedImagePixelType
    MovingImagePixelType MovingImageBSplineInterpolationOrder UseExplicitPDFDerivatives UseCUDA
    Sampler Scaler TemplateImage Combination NumberOfSamplesForSelfHessian SelfHessianSmoothingSigma
    SelfHessianNoiseRange
""".split()
"""Published maps hold them, but today's elastix does not read them either."""

OF_STOCK_COMPONENTS = """
    SegmentedImageName PenaltyGridSpacingInVoxels NumEigenValues
    ForegroundValue UseComplement UseForegroundValue AirValue TissueValue Sigma
    OptimizeNormalizationFactor ShrinkageIntensity ShapeModelCalculation NormalizedShapeModel
    CutOffValue CutOffSharpness BaseVariance CentroidXVariance CentroidYVariance CentroidZVariance
    SizeVariance Alpha TreeType BucketSize SplittingRule ShrinkingRule TreeSearchType
    KNearestNeighbours ErrorBound SquaredSearchRadius AvoidDivisionBy FullSearchSpaceN SP_c SP_gamma
    NumberOfPerturbations MinimumGradientMagnitude MinimumStepLength RelaxationFactor StepTolerance
    AutomaticSelectionInitialSimplex InitialSimplexDelta PopulationSize NumberOfParents
    UseDecayingSigma UseCovarianceMatrixAdaptation RecombinationWeightsPreset UpdateBDPeriod
    PositionToleranceMin PositionToleranceMax MaximumDeviation MinimumDeviation
    LineSearchStepTolerance RegularizationKappa ConditionNumber NumberOfSamplesForPrecondition
    NumberOfSamplesForNoiseCompensationFactor StepSizeStrategy JacobiTypePreconditioner
    NumberOfInnerLoopSamples LBFGSMemory UseAdaptiveLBFGSStepSizes UseNoiseFactor
    AutomaticScalesEstimationStackTransform SplineKernelType SplineRelaxationFactor
    SplinePoissonRatio TPSMatrixInversionMethod MultiBSplineTransformWithNormalLabels SubTransforms
    NormalizeCombinationWeights FocalPoint PreParameters Threshold
""".split()
"""They belong to components that only stock elastix has, and count only where one is chosen."""

NEUTRAL: Mapping[str, str | None] = {
    "PassiveEdgeWidth": "0",
    "UseConstantStep": "false",
    "UseJacobianPreconditioning": "false",
    "FiniteDifferenceDerivative": "false",
    "CenterOfGravityUsesLowerThreshold": "false",
    "CenterOfRotation": None,
}
"""The engine does what this value says. Any other value sends the stage to stock elastix."""

OF_ONE_COMPONENT = re.compile(
    r"(Metric|ImageSampler|Interpolator|(Fixed|Moving)ImagePyramid|Transform|Optimizer)\d+(?P<key>\w+)"
    r"|Erode(Fixed|Moving)Mask\d+"
)
"""A key for one of several components, such as Metric1Sigma. It needs stock elastix."""

COMPONENTS: Mapping[str, list[str]] = {
    key: names.split()
    for key, names in {
        "Registration": "MultiResolutionRegistrationWithFeatures",
        "Transform": """AffineDTITransform AffineLogTransform MultiBSplineTransformWithNormal
            SplineKernelTransform WeightedCombinationTransform BSplineTransformWithDiffusion""",
        "Metric": """AdvancedKappaStatistic
            DistancePreservingRigidityPenalty GradientDifference NormalizedGradientCorrelation
            PatternIntensity KNNGraphAlphaMutualInformation MissingStructurePenalty PCAMetric
            PolydataDummyPenalty StatisticalShapePenalty Impact SumSquaredTissueVolumeDifference""",
        "Optimizer": """CMAEvolutionStrategy ConjugateGradientFRPR FiniteDifferenceGradientDescent
            FullSearch Powell PreconditionedStochasticGradientDescent PreconditionedGradientDescent
            RegularStepGradientDescent RSGDEachParameterApart Simplex SimultaneousPerturbation
            AdaGrad AdaptiveStochasticLBFGS AdaptiveStochasticVarianceReducedGradient""",
        "Interpolator": "NearestNeighborInterpolator RayCastInterpolator",
        "ResampleInterpolator": "FinalRayCastInterpolator",
        "FixedImagePyramid": "OpenCLFixedGenericImagePyramid",
        "MovingImagePyramid": "OpenCLMovingGenericImagePyramid",
        "AutomaticTransformInitializationMethod": "GeometryTop",
        "ConjugateGradientType": "SteepestDescent DaiYuan HestenesStiefel",
    }.items()
}
"""The values that only stock elastix has."""

NOT_BUILT = """
    BSplineTransformWithDiffusion KNNGraphAlphaMutualInformation Impact
    PreconditionedGradientDescent AdaGrad AdaptiveStochasticLBFGS
    AdaptiveStochasticVarianceReducedGradient
    OpenCLFixedGenericImagePyramid OpenCLMovingGenericImagePyramid
""".split()
"""Those of them that the wheels of itk-elastix lack, up to version 0.25."""

SHARED = """
    AdvancedMeanSquares VarianceOverLastDimensionMetric AdvancedNormalizedCorrelation
    AdvancedMattesMutualInformation NormalizedMutualInformation TransformBendingEnergyPenalty
    CorrespondingPointsEuclideanDistanceMetric AdaptiveStochasticGradientDescent
    StandardGradientDescent QuasiNewtonLBFGS ConjugateGradient PCAMetric2
    SumOfPairwiseCorrelationCoefficientsMetric DisplacementMagnitudePenalty TransformRigidityPenalty
""".split()
"""The metrics and optimizers that both stock elastix and the engine have."""

SHARED_OPTIONS = """
    SP_a SP_A SP_alpha UseAdaptiveStepSizes SigmoidInitialTime SigmoidMax SigmoidMin SigmoidScale
    LBFGSUpdateAccuracy
""".split()
"""The keys of elastix's optimizers that set options of ours."""

RETIRED: Mapping[str, str] = {
    "MattesMutualInformation": '"AdvancedMattesMutualInformation"',
    "MeanSquares": '"AdvancedMeanSquares"',
    "NormalizedCorrelation": '"AdvancedNormalizedCorrelation"',
    "CUDAResampler": '"DefaultResampler"',
}
"""Components of old versions of elastix, and their successors."""

NAMES = frozenset(
    [*WITHOUT_EFFECT, *REPLACED, *DIAGNOSTICS, *OBSOLETE, *OF_STOCK_COMPONENTS, *NEUTRAL]
)
