"""The cases of ITK's Python registration examples, with the optimizer's constructor left open.

Each takes `make`, which returns the optimizer or, if it is None, ITK's own. It gives the error of
the result as a share of what the case tolerates: under 1 passes.
"""

import itk
import numpy as np
from common import distance, path, through

Image = itk.Image[itk.F, 2]
RegularStep = itk.RegularStepGradientDescentOptimizerv4[itk.D]
SPOTS = np.array([[60.0, 70], [160, 70], [60, 190], [160, 190]])


def brain(name):
    return itk.imread(path(f"slices/BrainProtonDensitySlice{name}.png"), itk.F)


def one_level(moving, metric, optimizer, transform, fixed=None):
    method = itk.ImageRegistrationMethodv4[Image, Image].New(
        FixedImage=fixed or brain("Border20"),
        MovingImage=moving,
        Metric=metric,
        Optimizer=optimizer,
        InitialTransform=transform,
    )
    method.SetNumberOfLevels(1)
    method.SetSmoothingSigmasPerLevel([0])
    method.SetShrinkFactorsPerLevel([1])
    optimizer.AddObserver(itk.IterationEvent(), optimizer.GetValue)
    return method


def shift_case(optimizer, metric, change=lambda method: None):
    shift = itk.TranslationTransform[itk.D, 2].New()
    method = one_level(brain("Shifted13x17y"), metric, optimizer, shift)
    change(method)
    method.Update()
    return distance(np.array(shift.GetOffset()), [13, 17]) / 0.1


def squares():
    return itk.MeanSquaresImageToImageMetricv4[Image, Image].New()


def translation(make):
    """ImageRegistration3."""
    settings = {"LearningRate": 4, "MinimumStepLength": 1e-3, "RelaxationFactor": 0.5}
    return shift_case((make or RegularStep.New)(NumberOfIterations=100, **settings), squares())


def initial_transforms(make):
    """Perform2DTranslationRegistrationWithMeanSquares."""

    def change(method):
        method.SetMovingInitialTransform(itk.TranslationTransform[itk.D, 2].New())
        method.SetFixedInitialTransform(itk.TranslationTransform[itk.D, 2].New())

    settings = {"LearningRate": 4, "MinimumStepLength": 1e-3, "RelaxationFactor": 0.5}
    optimizer = (make or RegularStep.New)(NumberOfIterations=200, **settings)
    return shift_case(optimizer, squares(), change)


def sampled_mattes(make, seed=1):
    """ImageRegistration4."""

    def change(method):
        method.SetMetricSamplingStrategy(2)  # random
        method.SetMetricSamplingPercentage(0.2)
        method.MetricSamplingReinitializeSeed(seed)

    metric = itk.MattesMutualInformationImageToImageMetricv4[Image, Image].New(
        NumberOfHistogramBins=24,
        UseFixedImageGradientFilter=False,
        UseMovingImageGradientFilter=False,
    )
    settings = {"LearningRate": 8, "MinimumStepLength": 1e-3, "RelaxationFactor": 0.8}
    optimizer = (make or RegularStep.New)(NumberOfIterations=100, **settings)
    optimizer.ReturnBestParametersAndValueOn()
    return shift_case(optimizer, metric, change)


def centred_rigid(make):
    """ImageRegistration5, whose centre is a parameter too."""
    truth = itk.Euler2DTransform[itk.D].New(Center=[110.0, 128.0], Angle=np.radians(10))
    fixed = brain("Border20")
    moving = itk.resample_image_filter(
        fixed, transform=truth.GetInverseTransform(), size=itk.size(fixed), default_pixel_value=1
    )
    rigid = itk.CenteredRigid2DTransform[itk.D].New(Center=[110.5, 128.5])
    settings = {"LearningRate": 0.1, "MinimumStepLength": 1e-3, "RelaxationFactor": 0.6}
    optimizer = (make or RegularStep.New)(NumberOfIterations=200, **settings)
    scales = itk.OptimizerParameters[itk.D](5)
    scales.Fill(1e-3)
    scales.SetElement(0, 1.0)
    optimizer.SetScales(scales)
    one_level(moving, squares(), optimizer, rigid).Update()
    return distance(through(rigid)(SPOTS), through(truth)(SPOTS)) / 0.3


def smoothed_field(make):
    """itkGaussianSmoothingDisplacementFieldRegistrationTest, without its adaptors."""
    y, x = np.indices((32, 32))
    fixed, moving = (
        itk.image_from_array(np.exp(-((x - c) ** 2 + (y - 15.5) ** 2) / 32).astype(np.float32))
        for c in (15.5, 17.5)
    )
    vectors = itk.Image[itk.Vector[itk.D, 2], 2].New(Regions=[32, 32])
    vectors.Allocate(True)
    field = itk.GaussianSmoothingOnUpdateDisplacementFieldTransform[itk.D, 2].New()
    field.SetDisplacementField(vectors)
    metric = squares()
    scales = itk.RegistrationParameterScalesFromPhysicalShift[type(metric)].New(Metric=metric)
    stock = itk.GradientDescentOptimizerv4Template[itk.D].New
    optimizer = (make or stock)(LearningRate=1.0, NumberOfIterations=20, ScalesEstimator=scales)
    one_level(moving, metric, optimizer, field, fixed).Update()
    return distance(np.array(field.TransformPoint([15.5, 15.5])), [17.5, 15.5]) / 1.0


def point_sets(make):
    """RegisterTwoPointSets: two circles, under the Jensen-Havrda-Charvat-Tsallis metric."""
    angles = np.arange(0, 2 * np.pi, 0.1)
    circle = 100 * np.c_[np.cos(angles), np.sin(angles)]
    Points = itk.PointSet[itk.F, 2]
    fixed, moving = Points.New(), Points.New()
    for one, array in ((fixed, circle), (moving, circle + 2)):
        one.SetPoints(itk.vector_container_from_array(array.astype(np.float32).ravel()))
    affine = itk.AffineTransform[itk.D, 2].New()
    metric = itk.JensenHavrdaCharvatTsallisPointSetToPointSetMetricv4[Points].New(
        FixedPointSet=fixed,
        MovingPointSet=moving,
        MovingTransform=affine,
        PointSetSigma=1.0,
        KernelSigma=10.0,
        UseAnisotropicCovariances=False,
        CovarianceKNeighborhood=5,
        EvaluationKNeighborhood=10,
        Alpha=1.1,
    )
    metric.Initialize()
    scales = itk.RegistrationParameterScalesFromPhysicalShift[type(metric)].New(
        Metric=metric, VirtualDomainPointSet=metric.GetVirtualTransformedPointSet()
    )
    optimizer = (make or RegularStep.New)(
        Metric=metric,
        NumberOfIterations=10,
        ScalesEstimator=scales,
        MaximumStepSizeInPhysicalUnits=3.0,
        MinimumConvergenceValue=0.0,
        ConvergenceWindowSize=10,
    )
    optimizer.StartOptimization()
    return np.abs(through(affine)(circle) - circle - 2).max() / 0.05


CASES = [translation, sampled_mattes, centred_rigid, smoothed_field, initial_transforms, point_sets]
OPTIMIZERS = [
    "AdaptiveStochasticConjugateGradient",
    "AdaptiveStochasticGradientDescent",
    "Nesterov",
    "MarquardtLevenberg",
    "Univariate",
]
