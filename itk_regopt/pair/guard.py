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
from itk_regopt.plan.progress import Monitor
from itk_regopt.plan.stages import LinearStage, PairStage
from itk_regopt.search.tune import T
from itk_regopt.transforms.base import Transform

_T = TypeVar("_T")
_LOSS = T("VC", 0.13)  # the share of the best agreement so far that a level may lose
_LAST_LOSS = 0.33  # the last level's minimum is what the user asked for


class Guard:
    """Judges the levels of one stage, which begins at the chain `start`."""

    def __init__(self, pair: Pair, stage: PairStage, start: Transform | None, monitor: Monitor) -> None:
        self._pair, self._stage, self._monitor = pair, stage, monitor
        self._best = pair.score(start) if stage.guarded else 0.0

    def better(self, level: int, before: _T, run: Callable[[], _T], whole: Callable[[_T], Transform]) -> _T:
        """What `run` makes of a level, or else what was there before it.

        `whole` gives the chain of such a result.
        """
        if not self._stage.guarded:
            return run()
        tentative = isinstance(self._stage, LinearStage) and self._stage.tentative
        last = level == len(self._stage.levels) - 1 and not tentative
        try:
            found = run()
        except RegistrationError:  # it lost the overlap
            if last:
                raise
        else:
            score = np.inf if self._monitor.halted else self._pair.score(whole(found))
            if score >= self._best - (_LAST_LOSS if last else _LOSS) * abs(self._best):
                self._best = max(self._best, score)
                return found
        note = (
            f"Level {level} of stage {self._monitor.stage} was undone: the edges of the images "
            "agreed better before it (ConfirmCoarseLevels)."
        )
        self._monitor.notes.append(note)
        if last:
            message = f"{note} So the result is not the metric's best. Check that the metric suits these images."
            warnings.warn(message, RegistrationWarning, stacklevel=2)
        return before
