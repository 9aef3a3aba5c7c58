"""Deterministic methods on a sampled cost: a few steps on one sample, judged on the next.

What a method gains on its own sample is in part a fit of that sample. The next one tells how much
is real. Where little is, the sample grows; where it cannot grow, the run is over.
"""

from itk_regopt.optimizers.problem import Halt, Point, Problem
from itk_regopt.optimizers.result import Stop

_REAL_SHARE = 0.5  # of a round's gain; with less, the sample is too small
_LEAST_GAIN = 0.02  # of all rounds so far
_LAST_SHARE = 0.1


class Rounds:
    """The rounds of one run."""

    def __init__(self, problem: Problem, start: Point) -> None:
        self._problem, self._start = problem, start
        self._gained = 0.0

    def close(self, end: Point) -> tuple[Point, Stop | None]:
        """The better of the round's start and end on the next sample, and any reason to stop."""
        problem, objective, start = self._problem, self._problem.objective, self._start
        objective.resample()
        before, after = problem.value_at(start.x), problem.value_at(end.x)
        if not (before.finite or after.finite):
            raise Halt(Stop.NOT_FINITE)
        claimed = start.value - end.value
        real = before.value - after.value if before.finite else claimed
        self._gained += max(real, 0.0)
        slow = real <= _LEAST_GAIN * self._gained
        grown = (slow or real < _REAL_SHARE * claimed) and objective._enlarge()
        over = not grown and (slow or real < _LAST_SHARE * claimed)
        self._start = problem.at((end if real > 0 else start).x)
        if not self._start.finite:
            raise Halt(Stop.NOT_FINITE)
        return self._start, Stop.NOISE if over else None
