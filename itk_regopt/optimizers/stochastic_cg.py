"""Adaptive stochastic conjugate gradients: the safeguarded scheme, and those of Xu (2013)."""

import itertools
import math
from dataclasses import dataclass
from typing import Annotated

from itk_regopt.optimizers.algebra import norm
from itk_regopt.optimizers.beta import fletcher_reeves, polak_ribiere
from itk_regopt.optimizers.gain import GAIN, Gain
from itk_regopt.optimizers.gain_control import MEMORY, Pace
from itk_regopt.optimizers.method import Method
from itk_regopt.optimizers.options import POSITIVE, WHOLE, Option, choice
from itk_regopt.optimizers.problem import Point, Problem, Steps
from itk_regopt.optimizers.stochastic_descent import AsgdOptions, asgd, fresh_step

SCHEMES = (
    "safeguarded",
    "paper",
    "lipschitz-pr",
    "lipschitz-fr",
    "decaying-pr",
    "decaying-fr",
    "asgd",
)
_LIPSCHITZ_DECAY = 0.7


@dataclass(frozen=True, kw_only=True)
class AscgOptions(AsgdOptions):
    scheme: Annotated[
        str,
        Option(
            choice(*SCHEMES),
            "ASCGScheme",
            "`safeguarded` (default), `paper`, `lipschitz-pr`, `lipschitz-fr`, `decaying-pr`, "
            "`decaying-fr` or `asgd`. The others are for comparison.",
            itk="Scheme",
        ),
    ] = "safeguarded"
    alpha: Annotated[
        float | None,
        Option(
            POSITIVE,
            "ASCGAlpha",
            "α in the step α / 4L; 2 by default, and 5 in the paper's schemes. Lower it if the "
            "cost jumps.",
            itk="Alpha",
        ),
    ] = None
    averaging: float | None = None
    noise_reach: Annotated[
        float,
        Option(
            POSITIVE,
            "ASCGNoiseReach",
            "The level's voxels that sampling noise alone may walk a point over all iterations; "
            "20 by default. Lower it if flat regions wander.",
            itk="NoiseReach",
        ),
    ] = 20.0
    settling: Annotated[
        int,
        Option(
            WHOLE,
            "ASCGSettlingIterations",
            "Once noise has held the steps short for about this many iterations, they keep "
            "shrinking: more iterations then refine the result, and do not fit aliasing. 100 by "
            "default for a B-spline; 0 is off.",
        ),
    ] = 0
    patience: Annotated[
        int,
        Option(
            WHOLE,
            "ASCGPatience",
            "After this many iterations, a level has converged once its last third has not lowered "
            "the mean value. Half as many iterations then follow, with shrinking steps. 0 is off.",
        ),
    ] = 0

    @property
    def least_iterations(self) -> int:
        return self.patience

    @property
    def averaged_share(self) -> float:
        usual = 0.25 if self.scheme == "safeguarded" else 0.0
        return usual if self.averaging is None else self.averaging

    def idle(self) -> set[str]:
        if self.scheme == "safeguarded":
            return super().idle()
        return super().idle() | {
            "noise_reach",
            "settling",
            "alpha" if self._gains_used() else "first_step",
        }

    def _gains_used(self) -> set[str]:
        return GAIN if self.scheme.startswith(("asgd", "decaying")) else set()


def ascg(problem: Problem, point: Point, options: AscgOptions) -> Steps:
    """Run the scheme that the options name."""
    if options.scheme == "asgd":
        return asgd(problem, point, options)
    run = _safeguarded if options.scheme == "safeguarded" else _published
    return run(problem, point, options)


def _published(problem: Problem, point: Point, options: AscgOptions) -> Steps:
    beta = fletcher_reeves if options.scheme.endswith("-fr") else polak_ribiere
    decaying = options.scheme.startswith("decaying")
    gain = Gain(problem, point, options, problem.objective.stochastic) if decaying else None
    direction, lipschitz = -point.gradient, point.gradient_norm
    while True:
        step = gain.step if gain else (options.alpha or 5.0) / (4 * lipschitz or math.inf)
        before, (point, step) = point, fresh_step(problem, point, step, direction)
        yield point, step
        if gain:
            gain.update(point, before)
        elif distance := step * norm(direction):
            lipschitz = max(lipschitz, norm(point.gradient - before.gradient) / distance)
        problem.algebra.combine(beta(point, before), direction, -1, point.gradient, direction)


def _safeguarded(problem: Problem, point: Point, options: AscgOptions) -> Steps:
    """Steps of α/4L within a trust radius, with L measured on one sample at both ends of a step."""
    origin, direction, length = point.x, -point.gradient, point.gradient_norm
    lipschitz, radius, algebra = 0.0, 0.0, problem.algebra
    pace = (
        Pace(problem, options.noise_reach, options.settling)
        if problem.objective.stochastic
        else None
    )
    period = 10 if pace else 6  # a probe costs an evaluation only on a sampled cost
    for number in itertools.count():
        probe = number < 3 or number % period == 0 or not radius
        if probe:
            # The radius grows with the way travelled, so that a distant minimum is in reach.
            travelled = algebra.distance(point.x, origin)
            radius = max(problem.first_step(direction) * length, 0.1 * travelled)
        step = radius / length if length else 0.0
        if lipschitz:
            step = min(step, (options.alpha or 2.0) / (4 * lipschitz))
        step, most_beta = pace.limits(step) if pace else (step, 1 - 1 / MEMORY)
        before, wanted = point, step
        if probe and step:
            point, step = problem.advance(before, step, direction)
            seen = algebra.distance(point.gradient, before.gradient) / (step * length)
            lipschitz = max(seen, _LIPSCHITZ_DECAY * lipschitz)
            if point.value - before.value > -step * before.slope(direction) > 0:
                # The step overshot on its own sample: take the shorter one that L allows.
                step = min(step / 2, 1 / (lipschitz or math.inf))
                point, step = fresh_step(problem, before, step, direction)
            elif pace:
                probed, (point, step) = point, fresh_step(problem, before, step, direction)
                pace.measure(point.gradient - probed.gradient, point.x - origin)
        else:
            point, step = fresh_step(problem, before, step, direction)
        yield point, step
        # Without a line search Polak-Ribière falls to zero in a valley, where momentum pays most.
        beta = min(most_beta, max(polak_ribiere(point, before), fletcher_reeves(point, before)))
        slope, square = point.slope(direction), point.gradient_norm**2
        if pace:
            pace.judge(slope)
        if step < wanted:
            beta, radius = 0.0, 2 * step * length
        elif beta * slope >= square:
            beta = 0.0
        algebra.combine(beta, direction, -1, point.gradient, direction)
        length = math.sqrt(max(square - 2 * beta * slope + (beta * length) ** 2, 0.0))


REGISTERED = (
    Method(
        "ascg",
        ascg,
        AscgOptions(),
        "AdaptiveStochasticConjugateGradient",
        itk="Conjugate gradients on fresh samples, with steps from a measured Lipschitz constant.",
    ),
)
