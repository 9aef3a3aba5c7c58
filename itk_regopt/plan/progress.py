"""Running an optimizer under a user's eye: history, callback and cancelling."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from itk_regopt.errors import RegistrationError
from itk_regopt.metrics.preconditioning import Preconditioned, Preconditioner
from itk_regopt.optimizers import Iteration, Stop, solve
from itk_regopt.optimizers.objective import Objective


class Progress(NamedTuple):
    """One iteration of a registration. Stages, levels and iterations count from 0."""

    stage: int
    name: str
    """What the stage finds: a kind of transform, or the 4D model's "forward" or "inverse" map."""
    level: int
    levels: int
    iteration: int
    iterations: int
    """The most iterations that this level may take."""
    value: float
    step: float
    gradient_norm: float
    evaluations: int
    """Evaluations of the cost since the registration began."""
    seconds: float
    """Time since the registration began."""


Callback = Callable[[Progress], bool | None]


@dataclass
class Monitor:
    """The record of one registration, through all its stages."""

    callback: Callback | None = None
    history: list[Progress] = field(default_factory=list)
    stops: list[Stop] = field(default_factory=list)
    """Why each level ended."""
    notes: list[str] = field(default_factory=list)
    """For the log: what the run decided on its way."""
    stage: int = 0
    evaluations: int = 0
    began: float = field(default_factory=perf_counter)

    @property
    def halted(self) -> bool:
        """Whether the user ended the run."""
        return bool(self.stops) and self.stops[-1] in (Stop.CANCELLED, Stop.INTERRUPTED)

    @property
    def stop_reason(self) -> str:
        return self.stops[-1].message

    def minimize(
        self,
        objective: Objective,
        start: np.ndarray,
        preconditioner: Preconditioner | None,
        method: str,
        options: Mapping[str, Any],
        where: tuple[str, int, int] | None,
    ) -> np.ndarray:
        """The best parameters. `where` is (name, level, levels), or None to keep no record."""
        scaled = Preconditioned(objective, start, preconditioner) if preconditioner else None
        before = self.evaluations

        def watch(now: Iteration, _: np.ndarray) -> bool:
            self.evaluations = before + now.evaluations
            if where is None:
                return False
            counts = now.number, options["max_iterations"]
            measures = now.value, now.step, now.gradient_norm
            seconds = perf_counter() - self.began
            self.history.append(
                Progress(self.stage, *where, *counts, *measures, self.evaluations, seconds)
            )
            return bool(self.callback and self.callback(self.history[-1]))

        x0 = np.zeros_like(start) if scaled else start.copy()
        solution = solve(scaled or objective, x0, method, options, watch)
        if where is not None or solution.stop is Stop.INTERRUPTED:
            self.stops.append(solution.stop)
        if where is not None and solution.stop is Stop.NOT_FINITE:
            raise RegistrationError(
                f"The {where[0]} registration lost the overlap of the images at level {where[1]}. "
                "Check the start and the masks, or lower MaximumStepLength, SP_a or "
                "RequiredRatioOfValidSamples."
            )
        return scaled.parameters(solution.x) if scaled else solution.x
