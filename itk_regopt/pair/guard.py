"""No level may undo a good start.

Blurred images can match best far from the truth, and an optimizer that converges goes there. So a
level's result is kept only if the images' edges agree under it about as well as before.
"""

import warnings
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from itk_regopt.errors import RegistrationError, RegistrationWarning
from itk_regopt.pair.inputs import Pair
from itk_regopt.plan.levels import SplineLevel
from itk_regopt.plan.progress import Monitor
from itk_regopt.plan.stages import LinearStage, PairStage
from itk_regopt.transforms.base import Transform

_Result = TypeVar("_Result")
# The shares of the best agreement so far that a level may lose.
_LOSS = 0.03
_LOSS_IN_TRIALS = 0.13  # they move sliding organs, which the score's stiffened map cannot follow
_LOSS_AT_LAST = 0.33  # the last level's minimum is what the user asked for


class Guard:
    """Judges the levels of one stage, which begins at the chain `start`."""

    def __init__(
        self, pair: Pair, stage: PairStage, start: Transform | None, monitor: Monitor
    ) -> None:
        self._pair, self._stage, self._monitor = pair, stage, monitor
        self._best = pair.score(start) if stage.guarded else 0.0

    def _is_final(self, number: int) -> bool:
        stage = self._stage
        only_starts = isinstance(stage, LinearStage) and stage.tentative
        return number == len(stage.levels) - 1 and not only_starts

    def _least(self, number: int) -> float:
        level = self._stage.levels[number]
        tries = isinstance(level, SplineLevel) and level.shifts
        loss = _LOSS_AT_LAST if self._is_final(number) else _LOSS_IN_TRIALS if tries else _LOSS
        return self._best - loss * abs(self._best)

    def better(
        self,
        number: int,
        before: _Result,
        run: Callable[[], _Result],
        whole: Callable[[_Result], Transform],
    ) -> _Result:
        """What `run` makes of a level, or else what was there before it.

        `whole` gives the chain of such a result.
        """
        if not self._stage.guarded:
            return run()
        try:
            found = run()
        except RegistrationError:  # it lost the overlap
            if self._is_final(number):
                raise
        else:
            score = np.inf if self._monitor.halted else self._pair.score(whole(found))
            if score >= self._least(number):
                self._best = max(self._best, score)
                return found
        note = (
            f"Level {number} of stage {self._monitor.stage} was undone: the edges of the images "
            "agreed better before it (ConfirmCoarseLevels)."
        )
        self._monitor.notes.append(note)
        if self._is_final(number):
            advice = "So the result is not the metric's best. Check that it suits these images."
            warnings.warn(f"{note} {advice}", RegistrationWarning, stacklevel=2)
        return before
