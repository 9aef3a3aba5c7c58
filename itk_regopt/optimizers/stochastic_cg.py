"""Adaptive stochastic conjugate gradients: the safeguarded scheme, and those of Xu (2013)."""

import math

from itk_regopt.optimizers.algebra import norm
from itk_regopt.optimizers.beta import fletcher_reeves, polak_ribiere
from itk_regopt.optimizers.problem import Options, Point, Problem, Steps
from itk_regopt.optimizers.stochastic_descent import Gain, asgd, fresh_step

SCHEMES = (
    "safeguarded",
    "paper",
    "lipschitz-pr",
    "lipschitz-fr",
    "decaying-pr",
    "decaying-fr",
    "asgd",
)
_MAX_BETA = 0.9
_PROBE_PERIOD = 6
_LIPSCHITZ_DECAY = 0.7
_LAST_STEP_SHARE = 0.05
_CALMING, _LEAST_CALM = 0.95, 0.1


def ascg(problem: Problem, point: Point, options: Options) -> Steps:
    """Run the scheme that the options name."""
    run = {"safeguarded": _safeguarded, "asgd": asgd}.get(options.scheme, _published)
    return run(problem, point, options)


def _published(problem: Problem, point: Point, options: Options) -> Steps:
    beta = fletcher_reeves if options.scheme.endswith("-fr") else polak_ribiere
    decaying = options.scheme.startswith("decaying")
    gain = Gain(problem, point, problem.objective.stochastic) if decaying else None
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


def _safeguarded(problem: Problem, point: Point, options: Options) -> Steps:
    """Steps of α/4L within a trust radius, with L measured on one sample at both ends of a step."""
    origin, direction, length = point.x, -point.gradient, point.gradient_norm
    lipschitz, radius, calm, algebra = 0.0, 0.0, 1.0, problem.algebra
    while True:
        probe = problem.iterations < 3 or problem.iterations % _PROBE_PERIOD == 0 or not radius
        if probe:
            # The radius grows with the way travelled, so that a distant minimum is in reach.
            travelled = algebra.distance(point.x, origin)
            radius = max(problem.first_step(direction) * length, 0.1 * travelled)
        step = radius / length if length else 0.0
        if lipschitz:
            step = min(step, (options.alpha or 2.0) / (4 * lipschitz))
        if problem.objective.stochastic:
            step *= min(calm, max(2 * (1 - problem.progress), _LAST_STEP_SHARE))
        before, wanted = point, step
        if probe and step:
            point, step = problem.advance(before, step, direction)
            seen = algebra.distance(point.gradient, before.gradient) / (step * length)
            lipschitz = max(seen, _LIPSCHITZ_DECAY * lipschitz)
            if point.value - before.value > -step * before.slope(direction) > 0:
                # The step overshot on its own sample: take the shorter one that L allows.
                step = min(step / 2, 1 / (lipschitz or math.inf))
                point, step = fresh_step(problem, before, step, direction)
            elif problem.objective.stochastic:
                point, step = fresh_step(problem, before, step, direction)
        else:
            point, step = fresh_step(problem, before, step, direction)
        yield point, step
        # Without a line search Polak-Ribière falls to zero in a valley, where momentum pays most.
        beta = min(_MAX_BETA, max(polak_ribiere(point, before), fletcher_reeves(point, before)))
        slope, square = point.slope(direction), point.gradient_norm**2
        # Fresh gradients that keep opposing the last step show that noise, not signal, drives it.
        calm = min(1.0, max(calm * _CALMING ** (1 if slope > 0 else -2), _LEAST_CALM))
        if step < wanted:
            beta, radius = 0.0, 2 * step * length
        elif beta * slope >= square:
            beta = 0.0
        algebra.combine(beta, direction, -1, point.gradient, direction)
        length = math.sqrt(max(square - 2 * beta * slope + (beta * length) ** 2, 0.0))
