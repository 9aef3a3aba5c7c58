"""Every key that the engine reads: its default, its limits, and what it is for.

docs/keys.md is made from this table.
"""

from collections.abc import Mapping
from math import inf
from typing import NamedTuple

from itk_regopt.optimizers import METHODS
from itk_regopt.optimizers.options import TINY, declared
from itk_regopt.settings.stock_keys import SHARED_OPTIONS


class Key(NamedTuple):
    default: str | None
    """None where leaving the key out has a meaning of its own."""
    help: str
    limits: tuple[float, float] = (-inf, inf)
    per_level: bool = False
    """Whether it takes one value for each resolution; a single value serves all."""
    new: bool = False
    """Whether stock elastix lacks it."""


def _stock(
    default: str | None, text: str, low: float = -inf, high: float = inf, *, each: bool = False
) -> Key:
    return Key(default, text, (low, high), each)


def _new(
    default: str | None, text: str, low: float = -inf, high: float = inf, *, each: bool = False
) -> Key:
    return Key(default, text, (low, high), each, new=True)


CELL_CAPS = tuple(f"MaximumNumberOfGridCells{what}" for what in ("", "PerAxis", "In2D"))
OLDER_SEARCH_KEYS = "NumberOfTrialShifts", "NumberOfPropagationRounds"
SECTIONS: Mapping[str, Mapping[str, Key]] = {
    "Components": {
        "Transform": _stock(None, "The kind of transform: see the components above."),
        "Metric": _stock(None, "One or more similarities and penalties. Their weighted sum is minimized."),
        "Optimizer": _stock(None, "The optimizer. Names of `minimize`, such as `lbfgs`, work too."),
        "Registration": _stock("MultiMetricMultiResolutionRegistration", "With `MultiResolutionRegistration`, a single metric has no weight."),
        "NumberOfResolutions": _stock("3", "The levels from coarse to fine. Each more doubles the motion that is captured.", 1, 20),
        "InitialStage": _new(None, "Presets to run first, such as `ascg-affine`. An empty value runs none."),
        "HowToCombineTransforms": _stock("Compose", "`Compose` with the initial transform, or `Add` to it. A dense field is always added."),
        "RandomSeed": _stock("121212", "The same seed gives the same result, on any number of threads.", 0, 2**63),
    },
    "Images": {
        "UseDirectionCosines": _stock("true", "The images' directions always count. `false` gives a warning where that matters."),
        "FixedImagePyramid": _stock("FixedSmoothingImagePyramid", "How the fixed image is reduced. `FixedSplineImagePyramid` (new) is the least-squares pyramid of the image's spline degree, and `FixedAveragingImagePyramid` (new) takes the mean of each block of voxels."),
        "MovingImagePyramid": _stock("MovingSmoothingImagePyramid", "The same for the moving image."),
        "ImagePyramidSchedule": _stock(None, "A factor for each level and axis. With none or too few, 2ⁿ.", 0, 1e4),
        "FixedImagePyramidSchedule": _stock(None, "The same, for the fixed image alone.", 0, 1e4),
        "MovingImagePyramidSchedule": _stock(None, "The same, for the moving image alone.", 0, 1e4),
        "ImagePyramidRescaleSchedule": _stock(None, "The generic pyramid's shrink factors.", 0, 1e4),
        "FixedImagePyramidRescaleSchedule": _stock(None, "The same, for the fixed image alone.", 0, 1e4),
        "MovingImagePyramidRescaleSchedule": _stock(None, "The same, for the moving image alone.", 0, 1e4),
        "ImagePyramidSmoothingSchedule": _stock(None, "The generic pyramid's sigmas, in physical units.", 0),
        "FixedImagePyramidSmoothingSchedule": _stock(None, "The same, for the fixed image alone.", 0),
        "MovingImagePyramidSmoothingSchedule": _stock(None, "The same, for the moving image alone.", 0),
        "IsotropicPyramidSchedule": _new(None, "In place of those schedules: a level's voxel size, in units of the finest spacing. Thick slices are thinned last, and one map serves 2D and 3D.", 1, 1e4, each=True),
        "MaximumNumberOfVoxels": _new("inf", "With the isotropic schedule, a level is reduced until it has at most this many voxels. It bounds time and memory on large images.", 1, each=True),
        "MaximumNumberOfPixels": _new(None, "The same for 2D images and single slices, where as many pixels would be far finer, and capture less motion.", 1, each=True),
        "PyramidSmoothing": _new("0.5", "With the isotropic schedule, the Gaussian's sigma in the level's voxels. Raise it for noisy images.", 0, 100, each=True),
        "LocalNormalizationSigma": _new("0", "Remove each image's local mean and contrast over this many of the level's voxels. Mean squares then act as a fast local correlation; 2 to 3 suits most images, and 0 is off.", 0, 100, each=True),
        "LocalNormalizationNoise": _new("0.3", "Contrast under this share of the image's typical one is not amplified by that. Raise it for noisy images.", TINY, 100, each=True),
        "DetectContrast": _new("false", "In the symmetric model, find out at the first level whether the images have the same contrast. If not, `SelfSimilarityContext` takes the place of the similarity. An override of `Metric` turns this off."),
        "GlobalIntensityShare": _new("0", "In the symmetric model, this share of the similarity sees the intensities on one scale for the whole image, without local normalization. It captures larger motion, and tells tissues apart.", 0, 1, each=True),
        "Interpolator": _stock("BSplineInterpolator", "`LinearInterpolator` or `BSplineInterpolator`."),
        "BSplineInterpolationOrder": _stock("1", "The moving image's spline degree, 1 to 3. Cubic is more exact, and slower.", 0, 5, each=True),
        "FixedImageBSplineInterpolationOrder": _stock("1", "The fixed image's spline degree.", 0, 5, each=True),
        "ErodeMask": _stock(None, "Shrink the masks by what smoothing spreads, so that nothing outside them counts. True by default, and false with the isotropic schedule.", each=True),
        "ErodeFixedMask": _stock(None, "The same, for the fixed mask alone.", each=True),
        "ErodeMovingMask": _stock(None, "The same, for the moving mask alone.", each=True),
        "DetectPadding": _new("false", "Leave out a CT's filling outside its field of view: a common lowest value at or below −1500. For two images, also hot pixels and [what only one image shows](starts.md#what-only-one-image-shows)."),
        "OutsideValue": _new(None, "The moving image's value outside it. Without this key, samples that leave it do not count."),
    },
    "Sampling": {
        "ImageSampler": _stock("Random", "`RandomCoordinate`, `Random`, `RandomSparseMask`, `Grid` or `Full`. Random draws are stratified."),
        "NumberOfSpatialSamples": _stock("5000", "Samples for each iteration, and in a series for each frame. Fine grids need more.", 1, 1e8, each=True),
        "NumberOfFixedSamples": _new(None, "Replaces that number for a deterministic optimizer, which then keeps one sample of this size for the whole level.", 1, 1e8, each=True),
        "NewSamplesEveryIteration": _stock(None, "Renew the sample: for each iteration of a stochastic optimizer, and for each round of another. By default off for elastix's optimizers, and on for the new ones.", each=True),
        "ImportanceSampling": _new(None, "The share of random samples that is placed where the image changes. It lowers the cost's noise. By default 0 for elastix's optimizers, and 0.7 for the new ones.", 0, 0.99, each=True),
        "ImportanceCorrection": _new("true", "Weigh those samples so that the cost stays the same. With `false`, edges count more, which sharpens mutual information."),
        "SampleGridSpacing": _stock("2", "The grid sampler's stride, for each level and axis.", 1, 1e4),
        "UseRandomSampleRegion": _stock("false", "Draw each sample from one random box, for a localized metric.", each=True),
        "SampleRegionSize": _stock(None, "That box's physical size, for each level and axis; a third of the image by default.", TINY),
        "RequiredRatioOfValidSamples": _stock("0.25", "The least share of the samples that must meet the moving image.", 0, 1, each=True),
        "CheckNumberOfSamples": _stock("true", "`false` lifts that requirement.", each=True),
    },
    "Metrics": {
        "MetricNWeight": _stock(None, "The weight of entry N of `Metric`, from 0; 1 / their number by default.", 0, each=True),
        "UseRelativeWeights": _stock("false", "For two images and a stochastic optimizer: in each iteration, scale each term so that its gradient is a set share of entry 0's."),
        "MetricNRelativeWeight": _stock(None, "That share for entry N; 1 / their number by default.", 0, each=True),
        "MetricNUse": _stock("true", "`false` switches entry N off.", each=True),
        "UseNormalizedWeights": _new("false", "Divide mean squares by the image's variance, and count lengths in final grid cells. One weight then suits CT and MR, in any unit."),
        "UseNormalization": _stock("false", "Divide mean squares by (intensity range / 10)².", each=True),
        "SubtractMean": _stock(None, "The old name of `UseZeroAverageDisplacementConstraint`. Correlation always removes the mean intensities, as in elastix."),
        "NumberOfHistogramBins": _stock("32", "Bins of mutual information, with the two that a quadratic or cubic window needs as margins. Use fewer at coarse levels.", 4, 1024, each=True),
        "NumberOfFixedHistogramBins": _stock(None, "The same, for the fixed image alone.", 4, 1024, each=True),
        "NumberOfMovingHistogramBins": _stock(None, "The same, for the moving image alone.", 4, 1024, each=True),
        "UseRobustHistogram": _new("true", "Replace hot pixels, and keep a few far intensities from widening the bins. With `false`, the bins span all intensities of the level, and only `DetectPadding` replaces any."),
        "FixedKernelBSplineOrder": _stock("0", "The degree of the fixed Parzen window.", 0, 3, each=True),
        "MovingKernelBSplineOrder": _stock("3", "The degree of the moving Parzen window.", 1, 3, each=True),
        "LocalCorrelationRadius": _new("2", "The reach of a local correlation window, in the level's voxels.", TINY, 100, each=True),
        "NoiseLevel": _new("0.3", "For local correlation and gradient fields: contrast under this share of the image's typical one counts as flat. Raise it for noisy images.", TINY, 100, each=True),
        "ElasticMu": _new("1", "The elastic penalty's shear modulus μ.", TINY),
        "ElasticLambda": _new("0", "Its λ. Raise it to resist changes of volume.", 0),
        "TotalVariationEpsilon": _new("0.02", "Strains under this are penalized quadratically, and larger ones linearly.", TINY, each=True),
        "MinimumJacobian": _new("0.3", "`FoldingPenalty` starts where a cell shrinks below this share of its volume.", 0, 1),
    },
    "Guidance": {
        "UseIntensities": _new("true", "With `false`, a pair is registered by its landmarks or labels alone, in any `InitialStage` too."),
        "LabelWeight": _new("1", "How hard a pair's labels pull. Lower it for rough contours.", 0, each=True),
        "RigidityPenaltyWeight": _stock("1", "How stiff the rigid masks are. Without this key, it rises as far as the images make that necessary. It is also the penalty's weight in `MattesMutualInformationWithRigidityPenalty`.", 0, each=True),
        "MovingImageDerivativeScales": _stock(None, "1 for each axis along which points may move, and 0 for the others; it holds in any `InitialStage` too. Other values need stock elastix.", 0),
        "ScaleGradientWithRespectToMovingImageOrientation": _stock("false", "Those axes are the moving image's own, and not x, y and z."),
        "FixedRigidityImageName": _stock(None, "For `TransformRigidityPenalty`: a file that says how rigid each fixed voxel is, from 0 to 1. Without any such image or a rigid mask, all are."),
        "MovingRigidityImageName": _stock(None, "The same for the moving image."),
        "UseFixedRigidityImage": _stock("true", "`false` leaves that file out of `MattesMutualInformationWithRigidityPenalty`."),
        "UseMovingRigidityImage": _stock("true", "The same for the moving image."),
        "DilateRigidityImages": _stock("true", "Widen the rigid regions, so that they hold the control points around them.", each=True),
        "DilationRadiusMultiplier": _stock("1", "By this many times the grid's spacing. As in elastix, its millimetres are taken as voxels.", 0, 100, each=True),
        "LinearityConditionWeight": _stock("1", "In that penalty, the weight of the second derivatives.", 0, each=True),
        "OrthonormalityConditionWeight": _stock("1", "The weight of stretch and shear.", 0, each=True),
        "PropernessConditionWeight": _stock("1", "The weight of a change of volume.", 0, each=True),
        "UseLinearityCondition": _stock("true", "`false` leaves the first out.", each=True),
        "UseOrthonormalityCondition": _stock("true", "`false` leaves the second out.", each=True),
        "UsePropernessCondition": _stock("true", "`false` leaves the third out.", each=True),
    },
    "Transforms": {
        "AutomaticTransformInitialization": _stock("false", "Start a linear transform from a shift that aligns the images. After an initial transform, only the `Automatic` method acts."),
        "AutomaticTransformInitializationMethod": _stock("GeometricalCenter", "`GeometricalCenter`, `CenterOfGravity`, `Origins` (for an affine map), or `Automatic` (new), which [searches](starts.md) all shifts and turns, or starts from the landmarks. As in elastix, the first two ignore the masks for an Euler or a similarity transform."),
        "RotationSearchRange": _new(None, "The search for a start tries turns of up to this many degrees; with 0, only shifts. By default 180 for the `Automatic` method. Any other start is searched from only if this is over 0.", 0, 180),
        "ConfirmCoarseLevels": _new(None, "Undo a level if the images' edges [agree less](starts.md#no-level-undoes-a-good-start) after it. By default on for a linear transform under a new optimizer. It never acts beside a metric on points, and beside labels only in an `InitialStage`."),
        "RequireClearGain": _new("false", "End a stage with the `Automatic` start at once if the search keeps the start. It is on for an `InitialStage`, which would otherwise drag still organs along with moving ones."),
        "CenterOfRotationPoint": _stock(None, "The physical centre of rotation. By default it is the fixed image's centre, or for an affine map its mask's. An initial transform that is composed moves it."),
        "ComputeZYX": _stock("false", "The order of a 3D rigid transform's Euler angles."),
        "UseSymmetricModel": _new("false", "For a pair's B-spline: both images move to a common domain, so that swapping them gives the inverse. It needs `IsotropicPyramidSchedule`, and runs neither mutual information, `CustomMetric`, points nor `OutsideValue`. The keys of the moving image serve both."),
        "MaximumNumberOfRefinements": _new("0", "In the symmetric model, the most further steps on a finer grid. They run only while the images differ and a fresh sample confirms a gain.", 0, 100),
        "BSplineTransformSplineOrder": _stock("3", "The B-spline's degree in space, 1 to 3. ITK's files hold only 3: there, a lower one becomes a dense field.", 1, 3),
        "FinalGridSpacingInVoxels": _stock(None, "The finest control grid's spacing, one value or one for each axis.", TINY),
        "FinalGridSpacingInPhysicalUnits": _stock("8", "The same in physical units. Give one of these keys.", TINY),
        "FinalGridSpacingInMeanVoxels": _new(None, "The same in edges of a cube with a voxel's volume: cubic cells on any image.", TINY),
        "MaximumNumberOfGridCells": _new("inf", "The spacing grows until the finest grid has at most this many cells.", 1),
        "MaximumNumberOfGridCellsPerAxis": _new("inf", "The same for its longest axis.", 1),
        "MaximumNumberOfGridCellsIn2D": _new("inf", "A cap on the cells for 2D images alone, in which a control point rests on far fewer pixels.", 1),
        "GridSpacingSchedule": _stock(None, "A multiple of the final spacing for each level, or each level and axis; 2ⁿ by default.", TINY, each=True),
        "SearchRadius": _new("0", "For a B-spline: before a level, a discrete search tries all shifts of up to this many of the level's voxels at each control point, whatever the `Metric`. It finds large and sliding motion. Its time grows with the square of the radius, so use it at coarse levels.", 0, 7, each=True),
        "NumberOfTrialShifts": _new("0", "The older way to give `SearchRadius`: as the number of shifts within it.", 0, 10_000, each=True),
        "NumberOfPropagationRounds": _new("0", "Another older way: any number above 0 asks for a `SearchRadius` of at least 4.", 0, 100, each=True),
        "PreventFolding": _new("false", "At the end, smooth the result just where its Jacobian determinant is under 0.1. True by default for a B-spline under an optimizer that elastix lacks."),
        "UseStaggeredGrid": _new("false", "Optimize a dense field's components on the [voxels' faces](methods.md#the-staggered-grid). The result is still a field on their centres. It runs with no preconditioner, and no penalty but `ElasticPenalty`."),
    },
    "Series": {
        "UseCyclicTransform": _stock("false", "The last frame is followed by the first. `cyclic=True` and `--cyclic` set it."),
        "FinalGridSpacingInFrames": _new("1.5", "Frames for each knot in time. Raise it for noisy or densely sampled series. 0 gives each frame a B-spline of its own, with no smoothness in time.", 0),
        "AdaptTimeKnots": _new("false", "Give each frame a B-spline of its own if a level shows that the motion is not smooth in time. An override of the knots switches it off."),
        "MaximumNumberOfSeriesSamples": _new("inf", "In a long series, each frame takes fewer samples, down to 5,000, so that all together have at most this many. It bounds time and memory.", 1),
        "SearchShifts": _new("false", "Start each frame from the shift that correlates best with the frames before it, for long drifts and jumps. A B-spline takes the shifts only if they are beyond its reach and clearly better."),
        "DetectRuinedFrames": _new("false", "If a frame matches no other after the run, as noise or another scene does, [leave it out](series.md#bad-frames) and run again. Blank frames are always left out."),
        "DetectStillRegions": _new("false", "For a first, linear stage: leave out [what stands still](series.md#what-stands-still) while the rest moves as one, such as an aperture or burnt-in text."),
        "UseZeroAverageDisplacementConstraint": _stock("true", "With elastix's transforms: keep the mean of the parameters over the frames at zero."),
        "MinimumNumberOfTimeKnots": _new("8", "Short series keep this many knots, or one for each frame.", 2),
        "TimeStiffness": _new("0.1", "In the bending energy, the weight of a change over one knot in time against one over a grid cell.", 0),
        "NumberOfAlternations": _new("1", "The most rounds of solving H and then T on the whole energy. They end when it stops falling.", 0, 1000),
        "AlwaysAlternate": _new("false", "Begin those rounds in any case, as Xu's Algorithm 1 does. Otherwise they begin only if round trips make up 1% of the energy."),
        "NumberOfAlternationIterations": _new("50", "The iterations for each half of a round.", 1, 1e9),
        "FindFeatures": _new("false", "Feed `FeatureDistancePenalty` with SIFT features. Use it where motion exceeds the size of the structures."),
    },
    "Optimizers": {
        "MaximumNumberOfIterations": _stock("500", "The most iterations. A level with 0 is left out. If all have 0, nothing moves: no search runs, no `InitialStage` and no unfolding, and only elastix's own automatic starts apply.", 0, 1e9, each=True),
        "MaximumStepLength": _stock(None, "The longest physical move of a point in the first step; one voxel by default. For a pair's B-spline with `AdaptiveStochasticGradientDescent` it bounds a typical move, as in elastix.", TINY, each=True),
        "MaximumStepLengthRatio": _stock("1", "The same in voxels of the fixed image, by their mean size in a slice.", TINY, each=True),
        "FirstStepInVoxels": _new(None, "The same in the level's voxels.", TINY, each=True),
        "NesterovScheme": _new("constant-1", "For `Nesterov`: `1983`, `general`, `constant-1` or `constant-2`. They differ little."),
        "AutomaticScalesEstimation": _stock("false", "Scale a linear transform's parameters by how far they move points."),
        "Scales": _stock(None, "Those scales by hand: one for the rotation or matrix, or one for each parameter.", TINY),
        "Preconditioner": _new(None, "`Automatic` whitens linear transforms, scales control points by local contrast and smooths dense fields; `None` does nothing. The default is `Automatic`, except where the map fixes the gain, or gives elastix's ASGD scales or a B-spline's `MaximumStepLength`."),
        "ContrastFloor": _new("0.1", "Control points over less than this share of the typical squared gradient get no longer steps. Raise it if flat regions wander.", TINY, each=True),
        "StepSmoothing": _new(None, "A control point's step carries its neighbours within about this many grid cells. The cost stays the same, and smooth fields are found first. By default 1.5 for the new optimizers, and 0 for elastix's or if `ContrastFloor` is given.", 0, 100, each=True),
        "AutomaticParameterEstimation": _stock("true", "ASGD: estimate the gain and the sigmoid from the problem.", each=True),
        "UseCruzAcceleration": _stock(None, "The old name of `UseAdaptiveStepSizes`.", each=True),
        "ConjugateGradientType": _stock(None, "`PolakRibiere` or `FletcherReeves`. The first also stands in for elastix's default, `DaiYuanHestenesStiefel`.", each=True),
    },
    "Output": {
        "WriteResultImage": _stock("true", "Write the moving image on the fixed grid, as `result.N`."),
        "ResultImageName": _stock("result", "The start of its name."),
        "ResultImageFormat": _stock("mhd", "Its suffix, such as `nii.gz`."),
        "ResultImagePixelType": _stock(None, "Its pixel type; values are rounded and clipped. By default `short`, or the moving image's type if `short` cannot hold that."),
        "CompressResultImage": _stock("false", "Compress it, if the format can."),
        "Resampler": _stock("DefaultResampler", "`OpenCLResampler` runs as the default one."),
        "ResampleInterpolator": _stock("FinalBSplineInterpolator", "Also `FinalLinearInterpolator` and `FinalNearestNeighborInterpolator`."),
        "FinalBSplineInterpolationOrder": _stock("3", "The spline degree for it: 0 for labels. 4 and 5 need stock elastix.", 0, 5),
        "DefaultPixelValue": _stock("0", "Its value outside the moving image."),
        "WriteIterationInfo": _stock("true", "Write `IterationInfo.N.RM.txt`."),
        "WriteFinalTransformParameters": _stock("true", "Write `TransformParameters.N.txt`. One that a later stage refers to is always written."),
        "ITKTransformOutputFileNameExtension": _stock(None, "Also write the stage's transform for ITK, as `TransformParameters.N.h5` or `.tfm`. The text file then refers to that one."),
        "WriteITKCompositeTransform": _stock("false", "With that key, also write the whole chain as `TransformParameters.N-Composite.h5`, unless the stage is added to it."),
        "OutputTransformParameterFileFormat": _stock("txt", "`txt` or `TOML`."),
    },
}  # fmt: skip

OPTION_KEYS: Mapping[str, Key] = {
    option.key: Key(None, option.help, option.values.limits, True, option.key not in SHARED_OPTIONS)
    for method in METHODS.values()
    for option in declared(type(method.defaults)).values()
    if option.key
}
"""Keys that set an option of the optimizer, if it has that option."""

KEYS: Mapping[str, Key] = {
    **{name: key for section in SECTIONS.values() for name, key in section.items()},
    **OPTION_KEYS,
}
