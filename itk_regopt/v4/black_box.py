"""An objective that is known only by its value and a gradient."""

from collections.abc import Callable

import numpy as np

from itk_regopt.optimizers.objective import FEW, Curvature, CurvatureOperator, Objective, tabulated


class BlackBox(Objective):
    """Its curvature is a finite difference of gradients, over a step of `probe` voxels."""

    has_curvature = True
    jacobian: np.ndarray | None = None
    """(points, axes, parameters): the transform's Jacobian; None if the parameters are moves."""
    voxel = 1.0
    stiffness: Callable[[np.ndarray], np.ndarray] | None = None
    """The product K x of a penalty x·K x / 2."""
    resamplings = 0
    """How often a new sample was asked for."""

    def __init__(
        self,
        evaluate: Callable[[np.ndarray], tuple[float, np.ndarray]],
        probe: float,
        value: Callable[[np.ndarray], float] | None = None,
    ) -> None:
        self._evaluate, self._probe, self._value, self._gain = evaluate, probe, value, 1.0

    def calibrate(self, x: np.ndarray) -> None:
        """Scale the gradient to the value's slope: ITK's derivatives have sizes of their own."""
        value, gradient = self.value_and_gradient(x)
        direction = gradient
        if self.jacobian is not None:  # or the parameter of the smallest unit would decide alone
            moves = self.jacobian.reshape(-1, len(x))
            direction = np.linalg.lstsq(moves.T @ moves, gradient, rcond=1e-12)[0]
        if not (np.isfinite(value) and (length := self.step_length(direction))):
            return
        for probe in (self._probe, 10 * self._probe):  # a rough value may show no slope nearby
            step = direction * (probe / length)
            ratio = (self.value(x + step) - self.value(x - step)) / (2 * gradient @ step)
            if 0 < ratio < np.inf:
                self._gain = float(ratio)
                return

    def resample(self) -> None:
        self.resamplings += 1

    def value(self, x: np.ndarray) -> float:
        if self._value is None:
            return self.value_and_gradient(x)[0]
        penalty = x @ self.stiffness(x) / 2 if self.stiffness else 0.0
        return self._value(x) + penalty

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self._evaluate(x)
        if self.stiffness is None:
            return value, self._gain * gradient
        pull = self.stiffness(x)
        return value + x @ pull / 2, self._gain * gradient + pull

    def value_gradient_curvature(self, x: np.ndarray) -> tuple[float, np.ndarray, Curvature]:
        value, gradient = self.value_and_gradient(x)

        def product(direction: np.ndarray) -> np.ndarray:
            if not (length := self.step_length(direction)):
                return np.zeros_like(direction)
            size = self._probe / length
            return (self.value_and_gradient(x + size * direction)[1] - gradient) / size

        if len(x) > FEW or not np.isfinite(value):
            return value, gradient, CurvatureOperator(product)
        return value, gradient, tabulated(product, x)

    def step_length(self, step: np.ndarray) -> float:
        moves = step if self.jacobian is None else np.linalg.norm(self.jacobian @ step, axis=1)
        return float(np.abs(moves).max()) / self.voxel
