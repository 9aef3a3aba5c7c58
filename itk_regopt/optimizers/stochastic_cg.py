"""Adaptive stochastic conjugate gradients: the safeguarded scheme, and those of Xu (2013)."""

import itertools
import math
from dataclasses import dataclass
from typing import Annotated

from itk_regopt.optimizers.algebra import norm
from itk_regopt.optimizers.beta import fletcher_reeves, polak_ribiere
from itk_regopt.optimizers.gain import GAIN, Gain
from itk_regopt.optimizers.gain_control import MOMENTUM_WINDOW, GainControl
from itk_regopt.optimizers.method import Method
from itk_regopt.optimizers.options import POSITIVE, WHOLE, Option, choice
from itk_regopt.optimizers.problem import Point, Problem, Steps
from itk_regopt.optimizers.stochastic_descent import AsgdOptions, asgd, step_on_new_sample

SCHEMES = (
    "safeguarded",
    "paper",
    "lipschitz-pr",
    "lipschitz-fr",
    "decaying-pr",
    "decaying-fr",
    "asgd",
)
_PAPER_ALPHA, _ALPHA = 5.0, 2.0  # with a measured L, a step of 1 / 2L is stable under momentum
_LIPSCHITZ_DECAY = 0.7  # the most that L falls at a measurement, whose direction may be a flat one
_FIRST_MEASUREMENTS = 3  # steps that all measure L, which changes fastest at the start
_PERIOD, _SAMPLED_PERIOD = 6, 10  # of later ones; only on a sampled cost do they cost an evaluation
_RADIUS_SHARE = 0.1  # of the way travelled: the radius grows, so that a distant minimum is in reach
_AVERAGED_SHARE = 0.25  # of the iterates: earlier ones would pull the mean back along the path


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
    def plateau_test_start(self) -> int:
        return self.patience

    @property
    def averaged_share(self) -> float:
        usual = _AVERAGED_SHARE if self.scheme == "safeguarded" else 0.0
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
    run = _safeguarded if options.scheme == "safeguarded" else _paper_scheme
    return run(problem, point, options)


def _paper_scheme(problem: Problem, point: Point, options: AscgOptions) -> Steps:
    beta = fletcher_reeves if options.scheme.endswith("-fr") else polak_ribiere
    decaying = options.scheme.startswith("decaying")
    gain = Gain(problem, point, options, problem.objective.stochastic) if decaying else None
    direction, lipschitz = -point.gradient, point.gradient_norm
    while True:
        step = gain.step if gain else (options.alpha or _PAPER_ALPHA) / (4 * lipschitz or math.inf)
        before, (point, step) = point, step_on_new_sample(problem, point, step, direction)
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
    sampled = problem.objective.stochastic
    control = GainControl(problem, options.noise_reach, options.settling)
    period = _SAMPLED_PERIOD if sampled else _PERIOD
    for number in itertools.count():
        measures = number < _FIRST_MEASUREMENTS or number % period == 0 or not radius
        if measures:
            travelled = algebra.distance(point.x, origin)
            radius = max(problem.first_step(direction) * length, _RADIUS_SHARE * travelled)
        step = radius / length if length else 0.0
        if lipschitz:
            step = min(step, (options.alpha or _ALPHA) / (4 * lipschitz))
        step, most_beta = (
            control.step_and_beta(step) if sampled else (step, 1 - 1 / MOMENTUM_WINDOW)
        )
        before, wanted = point, step
        if measures and step:
            point, step = problem.advance(before, step, direction)
            secant = algebra.distance(point.gradient, before.gradient) / (step * length)
            lipschitz = max(secant, _LIPSCHITZ_DECAY * lipschitz)
            if point.value - before.value > -step * before.slope(direction) > 0:
                # The step overshot on its own sample: take the shorter one that L allows.
                step = min(step / 2, 1 / (lipschitz or math.inf))
                point, step = step_on_new_sample(problem, before, step, direction)
            elif sampled:
                same_sample, (point, step) = (
                    point,
                    step_on_new_sample(problem, before, step, direction),
                )
                control.update_noise(point.gradient - same_sample.gradient, point.x - origin)
        else:
            point, step = step_on_new_sample(problem, before, step, direction)
        yield point, step
        # Without a line search Polak-Ribière falls to zero in a valley, where momentum pays most.
        beta = min(most_beta, max(polak_ribiere(point, before), fletcher_reeves(point, before)))
        slope, square = point.slope(direction), point.gradient_norm**2
        if sampled:
            control.update_gain(slope)
        if step < wanted:  # restart, with a smaller radius
            beta, radius = 0.0, 2 * step * length
        elif beta * slope >= square:  # the new direction would climb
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
