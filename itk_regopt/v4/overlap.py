"""The guard on a metric's overlap. A mean over few points can be low by chance: one long step into
an empty corner would beat the true match."""

import math
from collections.abc import Callable

import numpy as np

from itk_regopt.optimizers.objective import Curvature, Objective, Wrapped

_LEAST_STEP, _LEAST_RUN = 0.5, 0.05


class OverlapGuard(Wrapped):
    """Infinite where a step loses half the overlap, or the run nearly all.

    `overlap` gives that of the objective's last evaluation, in any unit.
    """

    def __init__(self, objective: Objective, overlap: Callable[[], float]) -> None:
        super().__init__(objective)
        self._measure, self._lowest = overlap, math.inf
        self._first = self._reached = 0.0

    @property
    def kept(self) -> float:
        """The overlap that the run has reached, as a share of its start's."""
        return self._reached / self._first if self._first else 1.0

    def _overlap(self) -> float:
        return self._measure()

    def _admitted(self, value: float) -> float:
        overlap = self._overlap()
        if not math.isfinite(value) or overlap < max(
            _LEAST_STEP * self._reached, _LEAST_RUN * self._first
        ):
            return math.inf
        if value < self._lowest or self.stochastic:
            self._lowest, self._reached, self._first = value, overlap, self._first or overlap
        return value

    def value(self, x: np.ndarray) -> float:
        return self._admitted(self._objective.value(x))

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self._objective.value_and_gradient(x)
        return self._admitted(value), gradient

    def value_gradient_curvature(self, x: np.ndarray) -> tuple[float, np.ndarray, Curvature]:
        value, gradient, curvature = self._objective.value_gradient_curvature(x)
        return self._admitted(value), gradient, curvature
