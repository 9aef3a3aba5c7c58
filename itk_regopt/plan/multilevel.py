"""Multilevel registration: the one loop that pairs, symmetric pairs and series all run.

For each level, from coarse to fine:
    carry the transform over to the level's control grid,
    minimize the level's cost from there, and
    undo the level if the images' edges agree less after it.
Then remove any folds, and refine the result for as long as the solver has a cost that gains.
A level without iterations is left out, and so are the refinements of such a last level.

A solver supplies the costs, and knows its kind of transform. It runs no optimizer.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from itk_regopt.errors import RegistrationError, warn
from itk_regopt.images.geometry import Grid
from itk_regopt.metrics.preconditioning import Preconditioner
from itk_regopt.optimizers import Stop
from itk_regopt.optimizers.objective import Objective
from itk_regopt.plan.guard import Guard
from itk_regopt.plan.progress import Monitor
from itk_regopt.plan.stages import Stage

T = TypeVar("T")
"""The transform that a solver finds. One on a control grid has a method `on(grid)`."""


class LevelProblem(NamedTuple, Generic[T]):
    """One minimization."""

    cost: Objective
    start: np.ndarray
    preconditioner: Preconditioner | None
    options: Mapping[str, Any]
    transform_at: Callable[[np.ndarray], T]
    """From the parameters that the optimizer found to the transform."""
    label: tuple[str, int, int]
    """For the history: a name, the level's number, and the number of levels."""
    new_stage: bool = False
    """Whether the history counts it as a stage of its own."""


class Solver(ABC, Generic[T]):
    """What differs between the kinds of registration."""

    stage: Stage
    grids: Sequence[Grid] = ()
    """The control grid of each level. A linear transform has none."""
    unfolds = False

    @abstractmethod
    def level(self, number: int, transform: T) -> LevelProblem[T]:
        """The problem of a level, which starts at or near `transform`."""

    @abstractmethod
    def unfolded(self, transform: T) -> T:
        """The transform, smoothed where it folds. Asked for only if the solver `unfolds`."""

    def agreement(self, transform: T | None) -> float:
        """How well the edges agree under a transform, or at the start. Only for a guarded stage."""
        raise NotImplementedError

    def repetition(self, number: int, transform: T) -> LevelProblem[T] | None:
        """The same level with more freedom or less, if its result shows that it needs that."""
        return None

    def refinement(self, transform: T) -> LevelProblem[T] | None:
        """The next problem after the last level, or None when no more is to be gained."""
        return None


def coarse_to_fine(solver: Solver[T], transform: T, monitor: Monitor) -> T:
    """Run a stage from a transform. If the user halts it, the result is the best so far."""
    try:
        stage = solver.stage
        guard = Guard(stage, solver.agreement(None)) if stage.guarded else None
        for number, level in enumerate(stage.levels):
            if number and solver.grids:
                transform = transform.on(solver.grids[number])  # type: ignore[attr-defined]
            if not level.options.max_iterations:
                monitor.stops.append(Stop.MAX_ITERATIONS)
                continue
            if guard:
                transform = _guarded_level(solver, number, transform, guard, monitor)
            else:
                transform = _solved(solver, solver.level(number, transform), monitor)
            if not monitor.halted and (problem := solver.repetition(number, transform)):
                transform, problem = _solved(solver, problem, monitor), None
            if monitor.halted:
                return transform
        refines = stage.levels[-1].options.max_iterations > 0
        while True:
            if solver.unfolds and not stage.idle:
                transform = solver.unfolded(transform)
            if monitor.halted or not (refines and (problem := solver.refinement(transform))):
                return transform
            transform, problem = _solved(solver, problem, monitor), None  # frees its images
    except KeyboardInterrupt:
        monitor.stops.append(Stop.INTERRUPTED)
        return transform


def _solved(solver: Solver[T], problem: LevelProblem[T], monitor: Monitor) -> T:
    cost, start, preconditioner, options, transform_at, label, new_stage = problem
    monitor.stage += new_stage
    method = solver.stage.optimizer
    return transform_at(monitor.minimize(cost, start, preconditioner, method, options, label))


def _guarded_level(solver: Solver[T], number: int, before: T, guard: Guard, monitor: Monitor) -> T:
    """The level's result, or else the transform before it, with a note."""
    try:
        found = _solved(solver, solver.level(number, before), monitor)
        if monitor.halted or guard.accepts(number, solver.agreement(found)):
            return found
    except RegistrationError:  # the images have lost their overlap
        if guard.is_final(number):
            raise
    note = (
        f"Level {number} of stage {monitor.stage} was undone: the edges of the images agreed "
        "better before it (ConfirmCoarseLevels)."
    )
    monitor.notes.append(note)
    if guard.is_final(number):
        advice = "So the result is not the metric's best. Check that it suits these images."
        warn(f"{note} {advice}")
    return before
