"""What scripts that were written for ITK's optimizers call, and what their observers read."""

import subprocess
import sys

import itk
import numpy as np
import pytest
from itk_scenes import NAMES, Float2, error, ours, registration, rigid_pair, spline_on

from itk_regopt import InputError, RegistrationWarning, v4
from itk_regopt.io.transforms import to_numpy
from itk_regopt.v4.redirection import original

Squares = itk.MeanSquaresImageToImageMetricv4[Float2, Float2]
Descent = itk.GradientDescentOptimizerv4Template[itk.D]
STOCK = [
    Descent,
    itk.RegularStepGradientDescentOptimizerv4[itk.D],
    itk.ConjugateGradientLineSearchOptimizerv4Template[itk.D],
    itk.QuasiNewtonOptimizerv4Template[itk.D],
    itk.LBFGSBOptimizerv4,
    itk.LBFGSOptimizerv4,
    itk.AmoebaOptimizerv4,
    itk.PowellOptimizerv4[itk.D],
]


@pytest.mark.filterwarnings("ignore:.*has no effect")
@pytest.mark.parametrize("kind", STOCK)
def test_every_plain_setting_of_a_stock_optimizer_is_taken_and_read_back(kind):
    stock, optimizer, tried = kind.New(), v4.NesterovOptimizerv4[itk.D].New(), 0
    for getter in dir(kind):
        name = getter.removeprefix("Get")
        if name != getter and hasattr(kind, f"Set{name}") and not hasattr(itk.Object, getter):
            default = getattr(stock, getter)()
            if isinstance(default, bool | int | float) and name != "LearningRate":
                value = type(default)(2) if type(default) is not bool else not default
                getattr(optimizer, getter)()
                getattr(optimizer, f"Set{name}")(value)
                assert getattr(optimizer, getter)() == value, name
                tried += 1
    assert tried > 3


def test_a_setting_either_acts_or_warns():
    optimizer = ours("Nesterov")
    assert optimizer.GetRelaxationFactor() == 0.5
    for call in ("SetLowerLimit", "SetGradientConvergenceTolerance", "SetConvergenceWindowSize"):
        with pytest.warns(RegistrationWarning, match=f"{call} has no effect"):
            getattr(optimizer, call)(1)
    with pytest.warns(RegistrationWarning, match="has no effect"):
        optimizer.DoEstimateLearningRateOnceOff()
    optimizer.SetMaximumNumberOfIterations(7)
    assert optimizer.GetNumberOfIterations() == 7
    with pytest.raises(AttributeError, match="SetNumberOfIterations"):
        optimizer.SetNumberOfIteration(3)
    with pytest.raises(InputError, match="no bounds"):
        optimizer.SetBoundSelection([0, 2])
    with pytest.raises(InputError, match=r"itk\.D"):
        v4.NesterovOptimizerv4[itk.F]


def test_a_step_of_zero_is_estimated_and_evaluations_are_limited():
    fixed, moving, truth, start = rigid_pair()
    optimizer = ours("Nesterov", MaximumStepSizeInPhysicalUnits=0.0)
    registration(fixed, moving, Squares.New(), optimizer, start).Update()
    assert error(start, truth) < 0.1
    optimizer.SetMaximumNumberOfFunctionEvaluations(4)
    registration(fixed, moving, Squares.New(), optimizer, rigid_pair()[3]).Update()
    assert "limit on evaluations" in optimizer.GetStopConditionDescription()


@pytest.mark.parametrize("when", ["before", "level", "start"])
def test_iterations_set_through_the_base_proxy_are_ours(when):
    fixed, moving, _, start = rigid_pair()
    optimizer, seen = ours("Nesterov"), []
    method = registration(fixed, moving, Squares.New(), optimizer, start, (1,))
    base = method.GetModifiableOptimizer()
    assert base.GetNumberOfIterations() == 100

    def change():
        base.SetNumberOfIterations(4)

    if when == "before":
        change()
    elif when == "level":
        method.AddObserver(itk.MultiResolutionIterationEvent(), change)
    else:
        optimizer.AddObserver(itk.StartEvent(), change)
    optimizer.AddObserver(itk.IterationEvent(), lambda: seen.append(base.GetCurrentIteration()))
    method.Update()
    assert seen == [0, 1, 2, 3]
    assert optimizer.GetNumberOfIterations() == base.GetNumberOfIterations() == 4
    assert base.GetValue() == optimizer.GetValue() > 0
    assert "Nesterov" in base.GetStopConditionDescription()


def test_a_step_set_through_itks_proxy_is_ours_and_an_estimate_is_not():
    fixed, moving, _, start = rigid_pair()
    metric = Squares.New()
    estimator = itk.RegistrationParameterScalesFromPhysicalShift[Squares].New(Metric=metric)
    optimizer = ours("Nesterov", ScalesEstimator=estimator, NumberOfIterations=2)
    registration(fixed, moving, metric, optimizer, start).Update()
    assert optimizer.GetMaximumStepSizeInPhysicalUnits() is None
    Descent.cast(optimizer).SetMaximumStepSizeInPhysicalUnits(2.5)
    assert optimizer.Clone().GetMaximumStepSizeInPhysicalUnits() == 2.5


@pytest.mark.parametrize("kernels", [True, False])
@pytest.mark.parametrize("name", NAMES)
def test_observers_read_the_state_of_the_run(name, kernels):
    fixed, moving, _, start = rigid_pair()
    metric, seen = Squares.New(), []
    optimizer = ours(name, NumberOfIterations=3, UseKernels=kernels)

    def read():
        values = metric.GetCurrentValue(), optimizer.GetValue()
        count = metric.GetNumberOfValidPoints()
        moved = itk.array_from_matrix(start.GetMatrix()) @ np.indices((64, 64))[::-1].reshape(2, -1)
        inside = (np.abs(moved.T + list(start.GetOffset()) - 31.5) < 32).all(axis=1).sum()
        seen.append((*values, metric.GetValue(), count, inside, *optimizer.GetScales()))

    optimizer.AddObserver(itk.IterationEvent(), read)
    optimizer.AddObserver(itk.EndEvent(), read)
    registration(fixed, moving, metric, optimizer, start, (1,)).Update()
    read()
    current, value, true, count, inside, *scales = np.transpose(seen)
    assert len(seen) == 5 and (current == value).all() and (count == inside).all()
    np.testing.assert_allclose(value[-2:], true[-2:], rtol=1e-9)
    np.testing.assert_allclose(value, true, rtol=0.2, atol=0.5)  # a sample's value, maybe
    assert np.array_equal(scales, np.ones((3, 5)))


def test_a_large_metric_is_evaluated_only_when_it_is_asked():
    fixed, moving = (
        itk.image_from_array(np.kron(itk.array_from_image(one), np.ones((16, 16), np.float32)))
        for one in rigid_pair()[:2]
    )
    metric, optimizer = Squares.New(), ours(NAMES[0], NumberOfIterations=5)
    shift = itk.TranslationTransform[itk.D, 2].New()
    registration(fixed, moving, metric, optimizer, shift, (1,)).Update()
    assert original(metric, "GetCurrentValue")() > 1e300
    assert metric.GetCurrentValue() == pytest.approx(optimizer.GetValue(), rel=0.1)
    assert 900_000 < metric.GetNumberOfValidPoints() < 1024**2


def test_observers_read_our_own_metric():
    fixed, moving, _, start = rigid_pair()
    metric = v4.ParzenMutualInformationImageToImageMetricv4[Float2, Float2].New()
    optimizer, seen = ours("Nesterov", NumberOfIterations=3), []
    optimizer.AddObserver(
        itk.IterationEvent(), lambda: seen.append(metric.GetCurrentValue() == optimizer.GetValue())
    )
    registration(fixed, moving, metric, optimizer, start, (1,)).Update()
    assert seen == [True] * 3 and 3500 < metric.GetNumberOfValidPoints() <= 4096


def test_unit_scales_do_not_outlive_their_transform():
    fixed, moving, _, start = rigid_pair()
    optimizer, spline = ours(NAMES[0], NumberOfIterations=2), spline_on(fixed, 2)
    for transform in (start, spline):
        registration(fixed, moving, Squares.New(), optimizer, transform).Update()
        assert to_numpy(optimizer.GetScales()).tolist() == [1] * transform.GetNumberOfParameters()


def test_stock_optimizers_answer_for_themselves():
    fixed, moving, _, start = rigid_pair()
    alive, stock = ours("Nesterov"), Descent.New(NumberOfIterations=2, LearningRate=1e-6)
    registration(fixed, moving, Squares.New(), stock, start, (1,)).Update()
    assert (stock.GetCurrentIteration(), alive.GetCurrentIteration()) == (2, 0)


@pytest.mark.slow
def test_itks_classes_are_as_before_once_our_optimizers_are_gone():
    code = """
import gc, itk
base = itk.ObjectToObjectOptimizerBaseTemplate[itk.D]
before = dict(vars(base)), dict(vars(itk.GradientDescentOptimizer))
optimizer = itk.NesterovOptimizerv4.New()
during = dict(vars(base)), dict(vars(itk.GradientDescentOptimizer))
del optimizer
gc.collect()
print(during == before, (dict(vars(base)), dict(vars(itk.GradientDescentOptimizer))) == before)
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == [
        "False",
        "True",
    ]
