"""The cost functions of ITK's classic framework, as tasks."""

from typing import Any

import itk
import numpy as np

from itk_regopt.io.transforms import to_numpy, to_parameters
from itk_regopt.v4.black_box import BlackBox
from itk_regopt.v4.itk_metric import MetricCalls, black_box_task
from itk_regopt.v4.kernel_metric import kernel_task
from itk_regopt.v4.metric_parts import Unsupported, most_derived
from itk_regopt.v4.task import SampleRequest, Task

RESAMPLING = "MutualInformationImageToImageMetric"
"""The metric of Viola and Wells, which draws a new sample for each evaluation."""


class V4Adapter:
    """A classic image metric, with the getters that a v4 metric has for the same parts."""

    def __init__(self, metric: Any) -> None:
        self._metric, fixed = metric, metric.GetFixedImage()
        identity = itk.TranslationTransform[itk.D, fixed.GetImageDimension()].New()
        self._parts = {
            "GetFixedTransform": lambda: identity,
            "GetMovingTransform": metric.GetTransform,
            "GetFixedInterpolator": lambda: None,
            "GetMovingInterpolator": metric.GetInterpolator,
            "GetUseSampledPointSet": lambda: False,
            "GetVirtualRegion": metric.GetFixedImageRegion,
            "GetVirtualDirection": fixed.GetDirection,
            "GetVirtualSpacing": fixed.GetSpacing,
            "GetVirtualOrigin": fixed.GetOrigin,
        }

    def __getattr__(self, name: str) -> Any:
        return self._parts.get(name) or getattr(self._metric, name)


def is_image_metric(cost: Any) -> bool:
    return hasattr(cost, "GetFixedImageRegion")


def classic_kernel_task(cost: Any, request: SampleRequest, maximize: bool) -> Task:
    """The task on the kernels, at the parameters of the metric's transform."""
    metric = most_derived(cost)
    if maximize or not is_image_metric(metric):
        raise Unsupported(f"{'the maximum of ' * maximize}{metric.GetNameOfClass()}")
    if metric.GetUseFixedImageIndexes() or metric.GetUseFixedImageSamplesIntensityThreshold():
        raise Unsupported("samples that are chosen by index or by intensity")
    sampled = "Correlation" not in metric.GetNameOfClass() and not metric.GetUseAllPixels()
    if sampled and metric.GetUseSequentialSampling():
        raise Unsupported("sequential samples")
    if sampled:
        request = request._replace(metric_samples=metric.GetNumberOfFixedImageSamples())
    return kernel_task(V4Adapter(metric), request)


def classic_itk_task(cost: Any, start: np.ndarray, sign: int, seed: int, reason: str) -> Task:
    """The task of any single-valued cost function, times `sign`."""
    metric, derivative = itk.down_cast(cost), itk.Array[itk.D](len(start))
    at, task = to_parameters(start), None
    resampling = metric.GetNameOfClass() == RESAMPLING

    def write(values: np.ndarray) -> None:
        nonlocal at
        at = to_parameters(values)
        if is_image_metric(metric):
            metric.GetTransform().SetParametersByValue(at)

    def hold_sample() -> None:
        if resampling:
            metric.ReinitializeSeed(seed + 1 + (objective.resamplings if task else 0))

    def value() -> float:
        hold_sample()
        return sign * metric.GetValue(at)

    def value_and_gradient() -> tuple[float, np.ndarray]:
        hold_sample()
        metric.GetDerivative(at, derivative)
        return value(), sign * to_numpy(derivative)

    if not is_image_metric(metric):

        def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
            write(x)
            return value_and_gradient()

        return Task(BlackBox(evaluate, 1e-6), start, write, f"ITK, {reason}", rough=False)
    overlap = None if resampling else metric.GetNumberOfPixelsCounted
    calls = MetricCalls(write, value, value_and_gradient, overlap)
    task = black_box_task(V4Adapter(metric), calls, start, reason)
    objective = task.objective
    assert isinstance(objective, BlackBox)
    objective.stochastic = resampling
    return task
