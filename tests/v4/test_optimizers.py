"""Our optimizers inside ITK's own registration method."""

import gc
import sys
import weakref

import itk
import itk_v4
import numpy as np
import pytest
from common import popi_pair, through
from itk_scenes import Float2, blobs, error, registration, rigid_pair, spline_on, standalone
from support import itk_map, mean_distance

from itk_regopt import InputError, RegistrationWarning, v4
from itk_regopt.io.transforms import to_numpy, to_parameters

ASCG = v4.AdaptiveStochasticConjugateGradientOptimizerv4
Marquardt = v4.MarquardtLevenbergOptimizerv4
Squares = itk.MeanSquaresImageToImageMetricv4[Float2, Float2]
Mattes = itk.MattesMutualInformationImageToImageMetricv4[Float2, Float2]
OPTIMIZERS = [
    (ASCG, {}),
    (v4.AdaptiveStochasticGradientDescentOptimizerv4, {}),
    (Marquardt, {}),
    (v4.UnivariateOptimizerv4, {"NumberOfIterations": 8}),
    *[
        (v4.NesterovOptimizerv4, {"Scheme": scheme})
        for scheme in ("1983", "general", "constant-1", "constant-2")
    ],
]


@pytest.mark.parametrize("kernels", [True, False])
@pytest.mark.parametrize(("kind", "settings"), OPTIMIZERS)
def test_each_optimizer_recovers_a_rigid_move(kind, settings, kernels):
    fixed, moving, truth, start = rigid_pair()
    optimizer = kind.New(UseKernels=kernels, **settings)
    registration(fixed, moving, Squares.New(), optimizer, start).Update()
    assert error(start, truth) < 0.1
    assert optimizer.GetEvaluationDescription().startswith("kernels" if kernels else "ITK")


def test_marquardt_recovers_the_moved_slice_without_scales(data):
    fixed, moving = (
        itk.imread(data / "slices" / name, itk.F)
        for name in ("BrainT1SliceBorder20.png", "BrainProtonDensitySliceR10X13Y17.png")
    )
    transform = itk.Euler2DTransform[itk.D].New(Center=[110.0, 128.0])
    metric = Mattes.New()
    registration(fixed, moving, metric, Marquardt.New(), transform, (4, 2, 1)).Update()
    angle, *shift = transform.GetParameters()
    assert np.degrees(angle) == pytest.approx(10, abs=0.15)  # this metric's optimum is at 9.89
    assert shift == pytest.approx([13.10, 15.91], abs=0.15)


def test_events_come_once_a_level_and_in_order():
    fixed, moving, _, start = rigid_pair()
    optimizer, seen = ASCG.New(NumberOfIterations=3), []
    for name in ("End", "Iteration", "Start"):
        optimizer.AddObserver(
            getattr(itk, f"{name}Event")(),
            lambda name=name: seen.append(
                (name, optimizer.GetCurrentIteration(), tuple(optimizer.GetCurrentPosition()))
            ),
        )
    before = tuple(start.GetParameters())
    registration(fixed, moving, Squares.New(), optimizer, start).Update()
    level = [("Start", 0), ("Iteration", 0), ("Iteration", 1), ("Iteration", 2), ("End", 3)]
    assert [event[:2] for event in seen] == 2 * level
    assert seen[0][2] == before != seen[1][2] != seen[2][2]
    assert seen[-1][2] == tuple(start.GetParameters())
    assert "limit on iterations" in optimizer.GetStopConditionDescription()
    assert optimizer.GetStopCondition() == 0
    assert "NumberOfIterations: 3" in str(optimizer)


def test_it_stops_on_request_and_runs_again():
    fixed, moving, truth, start = rigid_pair()
    metric = standalone(Squares.New(), fixed, moving, start)
    optimizer = Marquardt.New(metric=metric)
    optimizer.AddObserver(itk.IterationEvent(), optimizer.StopOptimization)
    optimizer.StartOptimization()
    assert optimizer.GetCurrentIteration() == 1
    assert "StopOptimization" in optimizer.GetStopConditionDescription()
    assert optimizer.GetValue() == pytest.approx(metric.GetValue(), rel=0.02)
    optimizer.RemoveAllObservers()
    optimizer.StartOptimization()
    assert error(start, truth) < 0.05


@pytest.mark.parametrize("kernels", [True, False])
def test_weights_hold_a_parameter_and_scales_steer(kernels):
    fixed, moving, _, start = rigid_pair()
    optimizer = ASCG.New(UseKernels=kernels, NumberOfIterations=10)
    method = registration(fixed, moving, Squares.New(), optimizer, start)
    method.SetOptimizerWeights(to_parameters(np.array([0.0, 1, 1])))
    method.Update()
    assert start.GetAngle() == 0 != start.GetTranslation()[0]
    start.SetTranslation([0, 0])
    optimizer = ASCG.New(UseKernels=kernels, NumberOfIterations=3, Scales=[1e12, 1e9, 1])
    registration(fixed, moving, Squares.New(), optimizer, start).Update()
    assert abs(start.GetTranslation()[0]) < 1e-5 < 0.5 < abs(start.GetTranslation()[1])


def test_a_scales_estimator_sets_the_scales():
    fixed, moving, truth, start = rigid_pair()
    metric = Squares.New()
    estimator = itk.RegistrationParameterScalesFromPhysicalShift[Squares].New(Metric=metric)
    optimizer = ASCG.New(ScalesEstimator=estimator)
    registration(fixed, moving, metric, optimizer, start).Update()
    assert optimizer.GetScales()[0] > 100
    assert error(start, truth) < 0.1


@pytest.mark.parametrize(("kind", "words"), [(ASCG, "fresh"), (Marquardt, "fixed")])
def test_the_methods_sampling_sets_the_count(kind, words):
    fixed, moving, truth, start = rigid_pair()
    optimizer, metric = kind.New(), Squares.New()
    method = registration(fixed, moving, metric, optimizer, start)
    method.SetMetricSamplingStrategy(2)
    method.SetMetricSamplingPercentage(0.2)
    method.Update()
    assert f"{metric.GetNumberOfDomainPoints()} {words}" in optimizer.GetEvaluationDescription()
    assert error(start, truth) < 0.1


@pytest.mark.parametrize("kind", [ASCG, Marquardt, v4.NesterovOptimizerv4])
def test_a_spline_follows_the_motion(kind):
    fixed, moving, truth, _ = rigid_pair(0.3)
    spline = spline_on(fixed, 3)
    registration(fixed, moving, Squares.New(), kind.New(), spline).Update()
    assert error(spline, truth) < 0.1


@pytest.mark.parametrize("kind", [ASCG, Marquardt, v4.NesterovOptimizerv4])
def test_a_spline_does_not_fit_the_registrations_sample(kind, data):
    case = popi_pair()
    images = (itk.imread(name, itk.F) for name in case[:2])
    spline = itk_v4.script(*images, lambda *_: kind.New())
    assert case.error(through(spline)) < 2.12  # what ITK's regular-step descent reaches


def test_neighbourhood_correlation_runs_through_itk():
    fixed, moving, truth, start = rigid_pair(0.5)
    metric = itk.ANTSNeighborhoodCorrelationImageToImageMetricv4[Float2, Float2].New()
    optimizer = ASCG.New(NumberOfIterations=40)
    registration(fixed, moving, metric, optimizer, start).Update()
    assert "ANTSNeighborhood" in optimizer.GetEvaluationDescription()
    assert error(start, truth) < 0.3  # from 1.7; ITK's derivative of this metric is approximate


@pytest.mark.filterwarnings("ignore:The displacement field folds")
@pytest.mark.parametrize("name", ["", "GaussianSmoothingOnUpdate"])
def test_displacement_fields_run_through_itk(name):
    fixed, moving, truth, start = rigid_pair(0.3)
    field = itk.Image[itk.Vector[itk.D, 2], 2].New(Regions=itk.size(fixed))
    field.Allocate(True)
    transform = getattr(itk, f"{name}DisplacementFieldTransform")[itk.D, 2].New()
    transform.SetDisplacementField(field)
    metric = standalone(Squares.New(), fixed, moving, transform)
    before = metric.GetValue()
    ASCG.New(Metric=metric, NumberOfIterations=40).StartOptimization()
    assert metric.GetValue() < 0.1 * before
    assert error(transform, truth) < (0.5 if name else 0.9) * error(start, truth)


def test_point_sets_run_through_itk():
    _, _, truth, start = rigid_pair(0.5)
    points = np.random.default_rng(0).uniform(0, 60, (30, 2))
    sets = [itk.PointSet[itk.F, 2].New() for _ in range(2)]
    for one, array in zip(sets, (points, itk_map(truth, points)), strict=True):
        one.SetPoints(itk.vector_container_from_array(array.astype(np.float32).ravel()))
    metric = itk.EuclideanDistancePointSetToPointSetMetricv4[type(sets[0])].New(
        FixedPointSet=sets[0], MovingPointSet=sets[1], MovingTransform=start
    )
    metric.Initialize()
    ASCG.New(Metric=metric).StartOptimization()
    assert mean_distance(itk_map(start, points), itk_map(truth, points)) < 0.05


class Valley:
    x = (-1.2, 1.0)

    def GetParameters(self):
        return self.x

    def SetParameters(self, x):
        self.x = x

    def GetValueAndDerivative(self):
        a, b = self.x
        bend = b - a * a
        return 100 * bend**2 + (1 - a) ** 2, [400 * a * bend + 2 * (1 - a), -200 * bend]


def test_a_python_class_is_a_metric():
    optimizer = Marquardt.New(Metric=Valley(), MinimumStepLength=0)
    optimizer.StartOptimization()
    assert to_numpy(optimizer.GetCurrentPosition()) == pytest.approx([1, 1], abs=1e-5)
    assert optimizer.GetEvaluationDescription() == "Python"
    assert to_numpy(optimizer.GetGradient()) == pytest.approx([0, 0], abs=1e-3)


def test_errors_keep_their_message_and_the_optimizer_runs_again(capfd):
    fixed, moving, truth, start = rigid_pair()
    optimizer, ends, tracer = ASCG.New(), [], sys.gettrace()
    optimizer.AddObserver(itk.EndEvent(), lambda: ends.append(1))
    start.SetTranslation([500, 0])
    with pytest.raises(RuntimeError, match="barely overlap"):
        registration(fixed, moving, Squares.New(), optimizer, start).Update()
    assert (ends, capfd.readouterr().err, sys.gettrace()) == ([1], "", tracer)
    start.SetTranslation([0, 0])
    tag = optimizer.AddObserver(itk.IterationEvent(), lambda: 1 / 0)
    with pytest.raises(RuntimeError, match="division by zero") as caught:
        registration(fixed, moving, Squares.New(), optimizer, start).Update()
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    optimizer.RemoveObserver(tag)
    registration(fixed, moving, Squares.New(), optimizer, start).Update()
    assert error(start, truth) < 0.1


def test_ctrl_c_ends_all_levels():
    def interrupt(fixed, moving):
        raise KeyboardInterrupt

    fixed, moving, _, start = rigid_pair()
    metric = v4.CustomImageToImageMetricv4[Float2, Float2].New(Function=interrupt)
    with pytest.raises(KeyboardInterrupt):
        registration(fixed, moving, metric, ASCG.New(), start).Update()


def test_an_optimizer_lives_as_long_as_its_registration_and_no_longer():
    fixed, moving, truth, start = rigid_pair()
    metric = v4.ParzenMutualInformationImageToImageMetricv4[Float2, Float2].New()
    method = registration(fixed, moving, metric, Marquardt.New(), start)
    references = [
        weakref.ref(v4.subclassing.python_object(x)) for x in (metric, method.GetOptimizer())
    ]
    del metric
    gc.collect()
    method.Update()
    assert error(start, truth) < 0.1
    assert Marquardt.cast(method.GetOptimizer()).GetCurrentIteration() > 0
    del method
    gc.collect()
    assert [reference() for reference in references] == [None, None]
    assert start.GetReferenceCount() == 1


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"NumberOfIteration": 3}, "Did you mean 'NumberOfIterations'"),
        ({"NumberOfIterations": -1}, "at least 0"),
        ({"NumberOfSamples": 0}, "at least 1"),
        ({"Scheme": "best"}, "one of"),
        ({"Metric": blobs}, "no metric"),
    ],
)
@pytest.mark.parametrize("kind", [ASCG, v4.NesterovOptimizerv4])
def test_bad_settings_are_refused_at_once(kind, settings, words):
    with pytest.raises(InputError, match=words):
        kind.New(**settings)


def test_settings_of_gradient_descent_are_not_dropped_in_silence():
    with pytest.warns(RegistrationWarning, match="SetLearningRate has no effect"):
        ASCG.New(LearningRate=4)
