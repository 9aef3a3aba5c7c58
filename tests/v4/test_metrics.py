"""The kernels against ITK's metrics on the same samples, and our own image metrics."""

import itk
import numpy as np
import pytest
from itk_scenes import Float2, error, registration, rigid_pair, spline_on, standalone
from support import assert_gradient, core_mask, oblique_grid, points_in, texture

from itk_regopt import InputError, v4
from itk_regopt.io.images import to_itk
from itk_regopt.io.transforms import to_numpy, to_parameters
from itk_regopt.v4.kernel_metric import kernel_task
from itk_regopt.v4.task import SampleRequest

Parzen = v4.ParzenMutualInformationImageToImageMetricv4
Custom = v4.CustomImageToImageMetricv4[Float2, Float2]


def nudged(transform, grid, size, seed):
    if hasattr(transform, "SetCenter"):
        transform.SetCenter(grid.center.tolist())
    values = to_numpy(transform.GetParameters())
    noise = np.random.default_rng(seed).normal(size=len(values))
    transform.SetParametersByValue(to_parameters(values + size * noise))
    return transform


def mask_of(image):
    mask = itk.ImageMaskSpatialObject[image.grid.dim].New(Image=to_itk(image))
    mask.Update()
    return mask


def oblique_metric(template, dim, kind):
    """A metric with masks, sample points, and fixed and moving initial transforms."""
    grid = oblique_grid(dim)
    fixed, other = texture(grid), texture(grid, seed=1)
    moving = to_itk(type(fixed)(fixed.array + other.array / 2, grid))
    if kind == "BSpline":
        free = nudged(spline_on(moving, 2), grid, 0.7, 0)
    else:
        made = getattr(itk, f"{kind}Transform")
        free = nudged(made[(itk.D,) if kind[-1] == "D" else (itk.D, dim)].New(), grid, 0.05, 0)
    before, after = (nudged(itk.AffineTransform[itk.D, dim].New(), grid, 0.03, i) for i in (1, 2))
    chain = itk.CompositeTransform[itk.D, dim].New()
    chain.AddTransform(after)
    chain.AddTransform(free)
    chain.SetOnlyMostRecentTransformToOptimizeOn()
    points = itk.PointSet[itk.F, dim].New()
    chosen = points_in(grid, 6000).astype(np.float32)
    points.SetPoints(itk.vector_container_from_array(chosen.ravel()))
    metric = template[type(moving), type(moving)].New(
        FixedTransform=before,
        FixedImageMask=mask_of(core_mask(grid, 5)),
        MovingImageMask=mask_of(core_mask(grid, 1)),
        FixedSampledPointSet=points,
        UseSampledPointSet=True,
        UseMovingImageGradientFilter=False,
    )
    return standalone(metric, to_itk(fixed), moving, chain)


CASES = [
    (2, "Euler2D"),
    (2, "Similarity2D"),
    (2, "BSpline"),
    (3, "Translation"),
    (3, "Euler3D"),
    (3, "VersorRigid3D"),
    (3, "Similarity3D"),
    (3, "Affine"),
    (3, "BSpline"),
]


@pytest.mark.parametrize(("dim", "kind"), CASES)
@pytest.mark.parametrize("name", ["MeanSquares", "Correlation", "MattesMutualInformation"])
def test_value_and_gradient_agree_with_itk(name, dim, kind):
    metric = oblique_metric(getattr(itk, f"{name}ImageToImageMetricv4"), dim, kind)
    task = kernel_task(metric, SampleRequest())
    value, gradient = task.objective.value_and_gradient(task.start)
    gradient = task.to_itk(gradient)
    derivative = itk.Array[itk.D](len(gradient))
    metric.GetDerivative(derivative)
    assert value == pytest.approx(metric.GetCurrentValue(), rel=1e-5)
    assert np.linalg.norm(gradient + to_numpy(derivative)) < 0.05 * np.linalg.norm(gradient)

    # ITK smooths the image's gradient over two voxels; the slope of its value has no such error.
    x = to_numpy(metric.GetParameters())
    length = task.objective.step_length(np.resize(gradient, len(task.start)))
    step, ends = gradient * (0.002 / length), []
    for sign in (1, -1):
        metric.SetParameters(to_parameters(x + sign * step))
        ends.append(metric.GetValue())
    assert ends[0] - ends[1] == pytest.approx(2 * gradient @ step, rel=0.005)


def test_parzen_with_a_box_window_is_near_mattes():
    fixed, moving, _, start = rigid_pair()
    ours = Parzen[Float2, Float2].New(NumberOfHistogramBins=29, FixedKernelBSplineOrder=0)
    theirs = itk.MattesMutualInformationImageToImageMetricv4[Float2, Float2].New()
    theirs.SetNumberOfHistogramBins(32)
    values = [standalone(m, fixed, moving, start).GetValue() for m in (ours, theirs)]
    assert values[0] == pytest.approx(values[1], rel=0.05)


@pytest.mark.parametrize(("dim", "kind"), [(2, "Euler2D"), (3, "BSpline")])
def test_the_parzen_derivative_points_downhill_at_its_true_size(dim, kind):
    metric = oblique_metric(Parzen, dim, kind)
    task = metric._task(SampleRequest())
    assert_gradient(task.objective, task.start, tolerance=0.03)
    derivative = itk.Array[itk.D]()
    metric.GetDerivative(derivative)
    value, downhill = metric.GetCurrentValue(), to_numpy(derivative)
    step = downhill * (1e-3 * abs(value) / (downhill @ downhill))
    metric.UpdateTransformParameters(to_parameters(step), 1.0)
    assert value - metric.GetValue() == pytest.approx(1e-3 * abs(value), rel=0.1)


def test_parzen_registers_inverted_contrast():
    fixed, moving, truth, start = rigid_pair()
    moving = itk.image_from_array(-np.asarray(moving))
    metric = Parzen.New(FixedImage=fixed, MovingImage=moving, UseNormalization=True)
    registration(fixed, moving, metric, v4.MarquardtLevenbergOptimizerv4.New(), start).Update()
    assert error(start, truth) < 0.1


def absolute(fixed, moving):
    size = np.hypot(moving - fixed, 1)
    return size.mean(), (moving - fixed) / size / len(size)


def test_a_function_of_intensities_is_a_metric():
    fixed, moving, truth, start = rigid_pair()
    optimizer = v4.AdaptiveStochasticConjugateGradientOptimizerv4.New()
    registration(fixed, moving, Custom.New(Function=absolute), optimizer, start).Update()
    assert error(start, truth) < 0.1
    with pytest.raises(RuntimeError, match="must return its value, and an array"):
        registration(fixed, moving, Custom.New(Function=np.dot), optimizer, start).Update()


@pytest.mark.parametrize(
    "stock",
    [
        itk.GradientDescentOptimizerv4,
        itk.RegularStepGradientDescentOptimizerv4[itk.D],
        itk.PowellOptimizerv4[itk.D],
        itk.AmoebaOptimizerv4,
        itk.LBFGSOptimizerv4,
    ],
)
def test_a_stock_optimizer_is_refused(stock):
    fixed, moving, _, start = rigid_pair()
    for metric in (Parzen[Float2, Float2].New(), Custom.New(Function=absolute)):
        with pytest.raises(RuntimeError, match="Negative spacing is not supported"):
            registration(fixed, moving, metric, stock.New(), start).Update()
        assert not any(start.GetParameters())
    with pytest.raises(TypeError):
        stock.New().SetMetric(v4.SymmetricGroupwiseMetricv4.New())


def test_our_metrics_never_fall_back_on_their_carrier():
    fixed, moving, _, start = rigid_pair()
    scale = itk.ScaleTransform[itk.D, 2].New()
    optimizer = v4.MarquardtLevenbergOptimizerv4.New()
    optimizer.SetMetric(standalone(Parzen[Float2, Float2].New(), fixed, moving, scale))
    with pytest.raises(RuntimeError, match="lack this ScaleTransform"):
        optimizer.StartOptimization()
    optimizer.GetMetric().SetMovingTransform(start)
    optimizer.UseKernelsOff()
    with pytest.raises(RuntimeError, match="ITK cannot evaluate"):
        optimizer.StartOptimization()
    with pytest.raises(InputError, match="Initialize"):
        Parzen[Float2, Float2].New().GetValue()


def test_bad_metrics_are_refused():
    with pytest.raises(InputError, match="Name the image types"):
        Parzen.New()
    with pytest.raises(InputError, match="1 to 3"):
        Parzen[Float2, Float2].New(MovingKernelBSplineOrder=0)


@pytest.mark.parametrize("name", ["MeanSquares", "Correlation", "MattesMutualInformation"])
def test_nan_in_an_image_is_named(name):
    fixed, moving, _, start = rigid_pair()
    itk.array_view_from_image(moving)[30:34, 30:34] = np.nan
    metric = getattr(itk, f"{name}ImageToImageMetricv4")[Float2, Float2].New()
    method = registration(fixed, moving, metric, v4.NesterovOptimizerv4.New(), start)
    with pytest.raises(RuntimeError, match="moving image holds NaN"):
        method.Update()


def test_a_cubic_interpolator_runs_on_the_kernels():
    fixed, moving, truth, _ = rigid_pair()
    truth.SetAngle(0.095)
    metric = itk.MeanSquaresImageToImageMetricv4[Float2, Float2].New(
        MovingInterpolator=itk.BSplineInterpolateImageFunction[Float2, itk.D, itk.F].New()
    )
    task = kernel_task(standalone(metric, fixed, moving, truth), SampleRequest())
    assert task.objective.value(task.start) == pytest.approx(metric.GetValue(), rel=1e-4)
