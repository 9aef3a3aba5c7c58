"""Adaptive stochastic gradient descent."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from itk_regopt.optimizers.gain import Gain, GainOptions
from itk_regopt.optimizers.method import Method
from itk_regopt.optimizers.options import SHARE, Option
from itk_regopt.optimizers.problem import Halt, Point, Problem, Steps
from itk_regopt.optimizers.result import Stop

_DRAWS = 3  # one sample may miss a small overlap by chance, but hardly three


@dataclass(frozen=True, kw_only=True)
class AsgdOptions(GainOptions):
    value_tolerance: float = 0
    step_tolerance: float = 0
    gradient_tolerance: float = 0
    averaging: Annotated[
        float | None,
        Option(
            SHARE,
            "IterateAveraging",
            "ASCG and ASGD return the mean of this last share of their iterates; 0.25 for the "
            "default ASCG, else 0.",
            itk="Averaging",
        ),
    ] = 0.0

    @property
    def averaged_share(self) -> float:
        return self.averaging or 0.0


def step_on_new_sample(
    problem: Problem, point: Point, step: float, direction: np.ndarray
) -> tuple[Point, float]:
    """`Problem.advance` on a new sample. A sample that is finite nowhere is drawn again."""
    for _ in range(_DRAWS):
        problem.objective.resample()
        try:
            return problem.advance(point, step, direction)
        except Halt as halt:
            if halt.stop is not Stop.NOT_FINITE:
                raise
    raise Halt(Stop.NOT_FINITE)


def asgd(problem: Problem, point: Point, options: AsgdOptions) -> Steps:
    """Step against each sample's gradient by the decaying gain."""
    gain = Gain(problem, point, options, problem.objective.stochastic)
    while True:
        before, (point, step) = (
            point,
            step_on_new_sample(problem, point, -gain.step, point.gradient),
        )
        gain.update(point, before)
        yield point, -step


REGISTERED = (
    Method(
        "asgd",
        asgd,
        AsgdOptions(),
        "AdaptiveStochasticGradientDescent",
        itk="Gradient descent on fresh samples, with a gain that decays when gradients disagree.",
    ),
)
