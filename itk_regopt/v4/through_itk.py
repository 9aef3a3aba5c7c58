"""A metric that evaluates itself, in ITK or in the user's Python, as an objective."""

from collections.abc import Callable
from typing import Any

import itk
import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.io.transforms import to_numpy, to_parameters
from itk_regopt.optimizers.objective import Curvature, CurvatureOperator, Objective
from itk_regopt.v4.objects import as_numbers
from itk_regopt.v4.on_kernels import points_of, virtual_grid
from itk_regopt.v4.task import Task

_FEW = 32  # parameters of a global transform, whose Jacobian and Hessian are worth tabulating
_PYTHON_METHODS = "GetParameters", "SetParameters", "GetValueAndDerivative"


class _Opaque(Objective):
    """A function with a gradient. Its curvature is the gradient's change over a short `reach`."""

    has_curvature = True

    def __init__(
        self,
        evaluate: Callable[[np.ndarray], tuple[float, np.ndarray]],
        reach: float,
        jacobian: np.ndarray | None = None,
        voxel: float = 1.0,
    ) -> None:
        self._evaluate, self._reach, self._jacobian, self._voxel = evaluate, reach, jacobian, voxel
        self._gain = 1.0

    def calibrate(self, x: np.ndarray) -> None:
        """Scale the gradient to the value's slope: ITK's derivatives have sizes of their own."""
        value, gradient = self.value_and_gradient(x)
        if np.isfinite(value) and (length := self.step_length(gradient)):
            step = gradient * (self._reach / length)
            ratio = (self.value(x + step) - self.value(x - step)) / (2 * gradient @ step)
            self._gain = float(ratio) if 0 < ratio < np.inf else 1.0

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self._evaluate(x)
        return value, self._gain * gradient

    def value_gradient_curvature(self, x: np.ndarray) -> tuple[float, np.ndarray, Curvature]:
        value, gradient = self.value_and_gradient(x)

        def product(direction: np.ndarray) -> np.ndarray:
            size = self._reach / (self.step_length(direction) or 1)
            return (self.value_and_gradient(x + size * direction)[1] - gradient) / size

        if len(x) > _FEW:
            return value, gradient, CurvatureOperator(product)
        hessian = np.array([product(direction) for direction in np.eye(len(x))])
        return value, gradient, (hessian + hessian.T) / 2

    def step_length(self, step: np.ndarray) -> float:
        moves = step if self._jacobian is None else np.linalg.norm(self._jacobian @ step, axis=1)
        return float(np.abs(moves).max()) / self._voxel


def _landscape(metric: Any) -> tuple[np.ndarray, float]:
    """A few points across the metric's domain, and the length that counts as a voxel."""
    if "PointSet" in metric.GetNameOfClass():
        points = points_of(metric.GetFixedPointSet())
        return points[:: 1 + len(points) // 64], float(np.ptp(points, axis=0).max()) / 100 or 1.0
    grid = virtual_grid(metric)
    return grid.resized([4] * grid.dim).points().reshape(-1, grid.dim), grid.mean_spacing


def _free_names(transform: Any) -> str:
    """The classes of the transforms that are optimized."""
    if transform.GetNameOfClass() != "CompositeTransform":
        return transform.GetNameOfClass()
    composite = itk.down_cast(transform)
    free = filter(composite.GetNthTransformToOptimize, range(composite.GetNumberOfTransforms()))
    return " ".join(_free_names(composite.GetNthTransform(i)) for i in free)


def itk_task(metric: Any, reason: str) -> Task:
    """The task of any initialized v4 metric."""
    metric = itk.down_cast(metric)
    transform, start = metric.GetMovingTransform(), to_numpy(metric.GetParameters())
    names = _free_names(transform)
    if "Velocity" in names or "Exponential" in names:
        raise InputError(
            f"A {names} is defined by its history of updates, which these optimizers do not keep. "
            "Use ITK's gradient descent for it, or a displacement field here."
        )
    smooths = "SmoothingOnUpdate" in names
    derivative = itk.Array[itk.D](len(start))

    def update(origin: np.ndarray, change: np.ndarray) -> None:
        metric.SetParameters(to_parameters(origin))
        metric.UpdateTransformParameters(to_parameters(change), 1.0)

    def write(x: np.ndarray) -> None:
        if smooths:  # the whole change is one update, which the transform smooths
            update(start, x - start)
        else:
            metric.SetParameters(to_parameters(x))

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        write(x)
        try:
            metric.GetDerivative(derivative)
        except RuntimeError:
            if np.array_equal(x, start):
                raise
            return np.inf, np.zeros_like(x)  # a trial step has left the image
        value, gradient = metric.GetCurrentValue(), -to_numpy(derivative)
        if smooths:
            update(0 * x, gradient)
            gradient = to_numpy(metric.GetParameters())
        return (value if value < 1e300 else np.inf), gradient

    points, voxel = _landscape(metric)
    jacobian = gram = None
    if len(start) <= _FEW and transform.IsLinear():

        def moved(x: np.ndarray) -> np.ndarray:
            write(x)
            return np.array([transform.TransformPoint(point) for point in points.tolist()])

        steps = 1e-6 * np.eye(len(start))
        jacobian = np.stack([moved(start + h) - moved(start - h) for h in steps], axis=-1) / 2e-6
        gram = np.einsum("nki,nkj->ij", jacobian, jacobian) / len(points)
    objective = _Opaque(evaluate, 0.1, jacobian, voxel)
    objective.calibrate(start)
    return Task(objective, start, write, f"ITK, {reason}", voxel, gram)


def check_python_metric(metric: Any) -> None:
    if not all(hasattr(metric, name) for name in _PYTHON_METHODS):
        raise InputError(
            f"A {type(metric).__name__} is no metric. Give a v4 metric, or an object with "
            f"{', '.join(_PYTHON_METHODS)}. A function of intensities goes into "
            "itk.CustomImageToImageMetricv4."
        )


def python_task(metric: Any) -> Task:
    """The task of an object whose `GetValueAndDerivative()` returns a downhill derivative."""

    def write(x: np.ndarray) -> None:
        metric.SetParameters(x.copy())

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        write(x)
        value, derivative = metric.GetValueAndDerivative()
        gradient = -as_numbers(derivative)
        if gradient.shape != x.shape:
            raise InputError(
                f"The metric's derivative has the shape {gradient.shape}. Return one number for "
                f"each of its {len(x)} parameters."
            )
        return value, gradient

    return Task(_Opaque(evaluate, 1e-6), as_numbers(metric.GetParameters()), write, "Python")
