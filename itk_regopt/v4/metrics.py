"""Image metrics that only the kernels evaluate.

`ImageRegistrationMethodv4` needs a C++ metric to hold each level's images and transforms. That
is a Mattes metric behind an empty mask: a stock optimizer, which can only evaluate the
C++ metric, gets an error from it and never a value.
"""

from functools import cache
from numbers import Integral
from typing import Any, ClassVar

import itk
import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.metrics.custom import CustomSimilarity
from itk_regopt.metrics.similarity import Similarity
from itk_regopt.metrics.terms import InformationTerm
from itk_regopt.plan.preparing import TYPICAL_SAMPLES
from itk_regopt.run.running import threads_of
from itk_regopt.v4.kernel_metric import kernel_task
from itk_regopt.v4.metric_parts import Unsupported
from itk_regopt.v4.subclassing import PythonSubclass, fill
from itk_regopt.v4.task import SampleRequest, Task


class KernelMetric(PythonSubclass):
    """A metric whose `_task` our optimizers minimize."""

    def _task(self, request: SampleRequest) -> Task:
        raise NotImplementedError

    def _record(self, value: float, task: Task) -> None:
        """Keep the outcome of an evaluation of the task."""
        self._state.value, self._state.valid = value, round(task.overlap()) if task.overlap else 0

    def GetValueAndDerivative(self) -> tuple[float, np.ndarray]:
        """The value, and the derivative, which points downhill as in all v4 metrics."""
        with threads_of():
            task = self._task(SampleRequest())
            value, gradient = task.objective.value_and_gradient(task.start)
        self._record(float(value), task)
        return float(value), -task.to_itk(gradient)

    def GetValue(self) -> float:
        return self.GetValueAndDerivative()[0]

    def GetDerivative(self, derivative: Any) -> None:
        fill(derivative, self.GetValueAndDerivative()[1])

    def GetCurrentValue(self) -> float:
        """The value of the last evaluation or optimization."""
        return getattr(self._state, "value", np.nan)


@cache
def _instantiated(template: Any, images: tuple[Any, ...]) -> Any:
    itk_class = itk.MattesMutualInformationImageToImageMetricv4[images]
    return type(template.__name__, (template, itk_class), {"_itk_class": itk_class})


class _ImageMetric(KernelMetric):
    _defaults: ClassVar = {"MovingImageMask": None}

    def __class_getitem__(cls: Any, images: tuple[Any, ...]) -> Any:
        return _instantiated(cls, images)

    @classmethod
    def New(cls, **settings: Any) -> Any:
        """A new metric. Without `[Fixed, Moving]`, the types are those of the images given."""
        if not hasattr(cls, "_itk_class"):
            if not {"FixedImage", "MovingImage"} <= settings.keys():
                raise InputError(f"Name the image types: itk.{cls.__name__}[Fixed, Moving].New().")
            images = type(settings["FixedImage"]), type(settings["MovingImage"])
            return cls.__class_getitem__(images).New(**settings)
        made = super().New(**settings)
        dim = made.GetMovingTransform().GetInputSpaceDimension()
        nothing = itk.ImageMaskSpatialObject[dim].New()
        nothing.SetImage(itk.image_from_array(np.zeros((1,) * dim, np.uint8)))
        nothing.Update()
        cls._itk_class.SetMovingImageMask(made, nothing)
        made.SetUseFixedImageGradientFilter(False)
        made.SetUseMovingImageGradientFilter(False)
        return made

    def GetNumberOfValidPoints(self) -> int:
        return getattr(self._state, "valid", 0)

    def _task(self, request: SampleRequest) -> Task:
        if self.GetVirtualImage() is None:
            raise InputError(f"The {self.GetNameOfClass()} is not ready. Call its Initialize().")
        try:
            return kernel_task(self, request)
        except Unsupported as part:
            raise InputError(
                f"{self.GetNameOfClass()} runs only on the kernels, which lack {part}. Change "
                "that, or use one of ITK's own metrics."
            ) from None


class ParzenMutualInformationImageToImageMetricv4(_ImageMetric):
    """The negative mutual information, with B-spline Parzen windows on both intensities."""

    _defaults: ClassVar = {
        "NumberOfHistogramBins": 32,
        "FixedKernelBSplineOrder": 3,
        "MovingKernelBSplineOrder": 3,
        "UseNormalization": False,
    }
    _ranges: ClassVar = {
        "NumberOfHistogramBins": (2, 1024),
        "FixedKernelBSplineOrder": (0, 3),
        "MovingKernelBSplineOrder": (1, 3),
    }

    def _check(self, name: str, value: Any) -> None:
        if name in self._ranges:
            low, high = self._ranges[name]
            if not (isinstance(value, Integral) and low <= int(value) <= high):
                raise InputError(f"{name} is {value!r}. Give a whole number, {low} to {high}.")

    def _similarity(self, fixed: np.ndarray, moving: np.ndarray) -> Similarity:
        term = InformationTerm(
            normalized=self.GetUseNormalization(),
            bins=(self.GetNumberOfHistogramBins(),) * 2,
            degrees=(self.GetFixedKernelBSplineOrder(), self.GetMovingKernelBSplineOrder()),
        )
        f, m = (v.ravel()[:: 1 + v.size // (10 * TYPICAL_SAMPLES)] for v in (fixed, moving))
        return term.build(f, m)


class CustomImageToImageMetricv4(_ImageMetric):
    """A user's `Function(fixed, moving)` of two arrays of sampled intensities.

    It returns the value to minimize, and that value's derivative by each moving intensity.
    """

    _defaults: ClassVar = {"Function": None}

    def _similarity(self, fixed: np.ndarray, moving: np.ndarray) -> Similarity:
        if not callable(self.GetFunction()):
            raise InputError("The metric has no function. Call SetFunction(function).")
        return CustomSimilarity(self.GetFunction())
