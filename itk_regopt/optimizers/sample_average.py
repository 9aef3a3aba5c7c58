"""Deterministic methods on a sampled cost: a round of steps on one sample, validated on the next.

What a method gains on its own sample is in part a fit of that sample. The next one tells how much
is real. Where little is, the sample grows; where it cannot grow, the run is over.
"""

from itk_regopt.optimizers.problem import Halt, Point, Problem
from itk_regopt.optimizers.result import Stop

_ENLARGE_BELOW = (
    0.5  # the confirmed share of a round's fall: below it, most of that was overfitting
)
_STOP_BELOW = 0.1  # the same at the largest sample, where a small real gain is still worth having
_LEAST_FALL = 0.02  # of all confirmed falls so far: a round with less has converged on its sample


class Validation:
    """Compares the start and the end of each round on a sample that the method has not seen."""

    def __init__(self, problem: Problem, start: Point) -> None:
        self._problem, self._start = problem, start
        self._total_fall = 0.0

    def next_round(self, end: Point) -> tuple[Point, Stop | None]:
        """The better of the round's start and end on a new sample, and any reason to stop."""
        problem, objective, start = self._problem, self._problem.objective, self._start
        objective.resample()
        before, after = problem.value_at(start.x), problem.value_at(end.x)
        if not (before.finite or after.finite):
            raise Halt(Stop.NOT_FINITE)
        claimed = start.value - end.value
        confirmed = before.value - after.value if before.finite else claimed
        self._total_fall += max(confirmed, 0.0)
        slow = confirmed <= _LEAST_FALL * self._total_fall
        enlarged = (slow or confirmed < _ENLARGE_BELOW * claimed) and objective._enlarge()
        finished = not enlarged and (slow or confirmed < _STOP_BELOW * claimed)
        self._start = problem.at((end if confirmed > 0 else start).x)
        if not self._start.finite:
            raise Halt(Stop.NOT_FINITE)
        return self._start, Stop.NOISE if finished else None
