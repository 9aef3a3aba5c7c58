"""How far conjugate steps may go on a sampled cost.

Under momentum β, steps of size s carry each gradient a total of γ = s / (1 − β): the gain. Here it
is counted as a share of the gain that the curvature allows, and three things hold it back.

- Noise of length σ walks a free parameter γ σ √T in T iterations, which must stay within a reach.
- Fresh gradients that keep opposing the last step show that noise drives it.
- With the option `settling`, a gain that has been low for about so many steps keeps falling, so
  that the sum of the gains grows only as t^0.15. Further iterations then refine the result, and
  carry it little farther. That suits a field with little penalty, whose last gains are aliasing.
"""

import math

import numpy as np

from itk_regopt.optimizers.problem import Problem

MEMORY = 10.0
"""1 / (1 − β) for the momentum of a cost without noise."""
_LEAST_MEMORY = 3.0
_FIRST_TRUST, _LEAST_TRUST, _MOST_TRUST = 0.3, 0.02, 2.0
_LAST_SHARE = 0.05  # of the most trust, at the end of the budget
_GROWTH, _LOW_SHARE = 0.15, 0.5


class Pace:
    """Turns the step that the curvature allows into the step and momentum that the noise allows."""

    def __init__(self, problem: Problem, reach: float, settling: int) -> None:
        self._problem, self._trust, self._settling = problem, _FIRST_TRUST, settling
        self._noise, self._measurements, self._reach = 0.0, 0, reach
        self._total, self._steps = 0.0, 0

    def measure(self, difference: np.ndarray, travelled: np.ndarray) -> None:
        """Take note of how two samples' gradients differ at one point, and of the way so far."""
        length = self._problem.objective.step_length
        self._measurements = min(self._measurements + 1, 5)
        self._noise += (length(difference) / math.sqrt(2) - self._noise) / self._measurements
        self._reach = max(self._reach, length(travelled))

    def judge(self, slope: float) -> None:
        """Take note of a fresh gradient's slope along the last step. A short run adapts faster."""
        factor = min(0.95, math.exp(-12 / max(self._problem.budget, 30)))
        trust = self._trust * (factor if slope > 0 else factor**-2)
        self._trust = min(max(trust, _LEAST_TRUST), _MOST_TRUST)

    def limits(self, step: float) -> tuple[float, float]:
        """The step size, and the largest β."""
        problem = self._problem
        share = min(self._trust, _MOST_TRUST * max(1 - problem.progress, _LAST_SHARE))
        if walk := MEMORY * step * self._noise * math.sqrt(problem.budget):
            share *= min(self._reach / walk, 1)
        if (settling := self._settling) and self._steps:
            mean = self._total / self._steps
            share = min(share, mean * max(_GROWTH + settling / self._steps, mean / _LOW_SHARE))
        self._total, self._steps = self._total + share, self._steps + 1
        # A lower gain comes as much from a shorter memory, which damps noise, as from the step.
        memory = max(MEMORY * math.sqrt(share), _LEAST_MEMORY)
        return step * min(MEMORY * share / memory, 1), 1 - 1 / memory
