"""What a run reports."""

from dataclasses import dataclass
from enum import Enum

import numpy as np


class Stop(Enum):
    """Why a run ended."""

    CONVERGED = "The value, the step and the gradient met their tolerances."
    ZERO_GRADIENT = "The gradient vanished."
    SMALL_STEP = "The steps stayed shorter than min_step_length."
    NOISE = "The value stopped falling by more than its noise."
    PRECISION = "The value cannot be lowered further at this precision."
    MAX_ITERATIONS = "The limit on iterations was reached."
    MAX_EVALUATIONS = "The limit on evaluations was reached."
    MAX_SECONDS = "The limit on time was reached."
    NO_DESCENT = "No step lowered the value: the function is rough here, or its gradient is wrong."
    NOT_FINITE = "The value or gradient is not finite, and shorter steps did not help."
    CANCELLED = "The callback cancelled the run."
    INTERRUPTED = "The run was interrupted from the keyboard."

    @property
    def message(self) -> str:
        """The reason as a sentence."""
        return self.value

    @property
    def success(self) -> bool:
        """Whether the run converged; reaching a limit does not count."""
        return self.name in ("CONVERGED", "ZERO_GRADIENT", "SMALL_STEP", "NOISE", "PRECISION")


@dataclass(frozen=True)
class Iteration:
    """The state after one step. Evaluations and seconds are cumulative."""

    number: int
    value: float
    gradient_norm: float
    step: float
    evaluations: int
    seconds: float


@dataclass(frozen=True)
class Solution:
    """The outcome of `solve`. Gradient and curvature evaluations are among `evaluations`."""

    x: np.ndarray
    value: float
    gradient: np.ndarray | None
    stop: Stop
    history: list[Iteration]
    initial_value: float
    evaluations: int
    gradient_evaluations: int
    curvature_evaluations: int
