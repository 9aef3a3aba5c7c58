"""Step rules. Each takes a line and a trial step, and returns a point with its step size."""

import math
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from itk_regopt.optimizers.algebra import dot, moved
from itk_regopt.optimizers.common_options import Deterministic
from itk_regopt.optimizers.gain import GAIN, Gain, GainOptions
from itk_regopt.optimizers.options import Option, choice
from itk_regopt.optimizers.problem import ROUNDING, Halt, Point, Problem, curvature_product
from itk_regopt.optimizers.result import Stop

Found = tuple[Point, float]
_FILTERS = threading.Lock()

_ARMIJO_C1, WOLFE_C2 = 1e-4, 0.9
"""The usual shares of the first slope: that a step must realize, and that it may leave."""
_HALVINGS, _DOUBLINGS, _INTERPOLATIONS = 60, 40, 30  # they only end a search that has failed
_STEP_PRECISION = 1e-6  # relative: values resolve a minimum only to the root of their rounding
_EXACT_C2, _ROUGH_C2 = 1e-4, 1e-2  # for interpolation; the second with `min_step_length`
_MOST_GROWTH, _GROWTH = 100, 4  # of the step before a bracket: by a proposal, and without one


class Line:
    """The objective along a descent direction. It remembers its last and its best point."""

    def __init__(
        self, problem: Problem, start: Point, direction: np.ndarray, c2: float = WOLFE_C2
    ) -> None:
        self.problem, self.start, self.direction = problem, start, direction
        self.c2 = c2
        self.slope = dot(start.gradient, direction)
        self.best = self._last = (start, 0.0)

    def at(self, step: float) -> Point:
        for point, known in ((self.start, 0.0), self.best, self._last):
            if step == known:
                return point
        point = self.problem.at(moved(self.start.x, step, self.direction))
        self._last = (point, float(step))
        if point.value < self.best[0].value:
            self.best = self._last
        return point

    def slope_at(self, step: float) -> float:
        point = self.at(step)
        return dot(point.gradient, self.direction) if point.finite else math.inf

    def best_or_backtrack(self, step: float) -> Found:
        """The best point so far, or else the outcome of backtracking from a step."""
        return self.best if self.best[1] else armijo(self, step)


def armijo(line: Line, step: float, c1: float = _ARMIJO_C1) -> Found:
    """Halve the step until the value falls by c1 times what the slope promises."""
    for _ in range(_HALVINGS):
        point = line.at(step)
        fall = line.start.value - point.value
        if fall > 0 and fall >= -c1 * step * line.slope:
            return point, step
        if fall == 0 and np.array_equal(point.x, line.start.x):
            break
        if -step * line.slope < ROUNDING * abs(line.start.value):
            break
        step /= 2
    if line.best[1]:
        return line.best
    raise Halt(Stop.NO_DESCENT if point.finite else Stop.NOT_FINITE)


def _next_trial(seen: dict[float, tuple[float, float]], c2: float) -> float | None:
    """The first step that SciPy's search asks for beyond these values and slopes, if any.

    SciPy warns when it gives up, and Python's warning filters belong to the whole process. So the
    search is replayed for each trial: the filters are then never changed while an objective runs.
    """
    from scipy.optimize import line_search

    with _FILTERS, warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        try:
            line_search(
                lambda t: seen[t[0]][0],
                lambda t: np.array([seen[t[0]][1]]),
                np.zeros(1),
                np.ones(1),
                c2=c2,
            )
        except KeyError as missing:
            return missing.args[0] if np.isfinite(missing.args[0]) else None
    return None


def wolfe(line: Line, step: float) -> Found:
    """SciPy's search for the strong Wolfe conditions, backed by Armijo's rule."""
    point = line.at(step)
    if (
        point.value < line.start.value + _ARMIJO_C1 * step * line.slope
        and abs(line.slope_at(step)) <= -line.c2 * line.slope
    ):
        return point, step
    seen = {
        0.0: (line.start.value, step * line.slope),
        1.0: (point.value, step * line.slope_at(step)),
    }
    while (t := _next_trial(seen, line.c2)) is not None:
        seen[t] = line.at(step * t).value, step * line.slope_at(step * t)
    return line.best_or_backtrack(step)


def parabolic(line: Line, step: float) -> Found:
    """Bracket the minimum, then interpolate by parabolas (SciPy's bounded Brent method)."""
    from scipy.optimize import minimize_scalar

    point, step = armijo(line, step)
    for _ in range(_DOUBLINGS):
        before, point = point, line.at(2 * step)
        if point.value >= before.value:
            break
        step *= 2
    options = {"xatol": _STEP_PRECISION}
    with np.errstate(invalid="ignore"):
        minimize_scalar(lambda t: line.at(step * t).value, bounds=(0, 2), options=options)
    return line.best


class _Trial(NamedTuple):
    step: float
    value: float
    slope: float


def _interpolate(line: Line, step: float, propose: Callable[[_Trial, _Trial], float]) -> Found:
    """Close in on a minimum by proposals from the last two trials, kept inside a bracket."""
    low, high, first = 0.0, math.inf, step
    last = _Trial(0.0, line.start.value, line.slope)
    resolution, c2 = 0.0, _EXACT_C2
    if shortest := line.problem.options.min_step_length:  # nothing finer than that is wanted
        resolution = shortest / (line.problem.objective.step_length(line.direction) or 1)
        c2 = _ROUGH_C2
    for _ in range(_INTERPOLATIONS):
        point = line.at(step)
        trial, improved = _Trial(step, point.value, line.slope_at(step)), point is line.best[0]
        if improved and abs(trial.slope) <= -c2 * line.slope:
            break
        too_short = trial.slope < 0 if improved else step < line.best[1]
        low, high = (step, high) if too_short else (low, step)
        if low >= (1 - _STEP_PRECISION) * high - resolution:
            break
        proposal = propose(last, trial) if point.finite else math.nan
        if not low < proposal < min(high, _MOST_GROWTH * step):
            proposal = _GROWTH * step if math.isinf(high) else (low + high) / 2
        if improved and abs(proposal - step) < resolution:
            break
        last, step = trial, proposal
    return line.best_or_backtrack(first)


def cubic(line: Line, step: float) -> Found:
    """Go to the minimum of the cubic through the last two values and slopes."""

    def propose(last: _Trial, trial: _Trial) -> float:
        (a, fa, ga), (b, fb, gb) = last, trial
        mean = ga + gb - 3 * (fa - fb) / (a - b)
        square = mean * mean - ga * gb
        root = math.copysign(math.sqrt(square), b - a) if square >= 0 else math.nan
        return b - (b - a) * (gb + root - mean) / (gb - ga + 2 * root or math.nan)

    return _interpolate(line, step, propose)


def newton(line: Line, step: float) -> Found:
    """Newton's −f′/f″ along the line; f″ is a difference of slopes if there is no curvature."""

    def propose(last: _Trial, trial: _Trial) -> float:
        if (curvature := line.at(trial.step).curvature) is None:
            second = (trial.slope - last.slope) / (trial.step - last.step)
        else:
            second = dot(line.direction, curvature_product(curvature, line.direction))
        return trial.step - trial.slope / second if second > 0 else math.nan

    start = _Trial(0.0, line.start.value, line.slope)
    if line.start.curvature is not None and (first := propose(start, start)) > 0:
        step = first
    return _interpolate(line, step, propose)


SEARCHES: dict[str, Callable[[Line, float], Found]] = {
    "armijo": armijo,
    "wolfe": wolfe,
    "parabolic": parabolic,
    "cubic": cubic,
    "newton": newton,
}


@dataclass(frozen=True, kw_only=True)
class SearchOptions(GainOptions, Deterministic):
    adaptive: bool = False
    line_search: Annotated[
        str,
        Option(
            choice("constant", "decaying", *SEARCHES),
            "LineSearch",
            "`wolfe`, `armijo`, `parabolic`, `cubic`, `newton`, `constant` or `decaying`. Each "
            "method has a fitting default.",
            itk="LineSearch",
        ),
    ] = "wolfe"

    @property
    def wants_curvature(self) -> bool:
        return self.line_search == "newton"

    def _gains_used(self) -> set[str]:
        return {"constant": {"gain"}, "decaying": GAIN}.get(self.line_search, set())


def step_rule(
    problem: Problem, start: Point, options: SearchOptions
) -> Callable[[Line, float], Found]:
    """The rule that the option `line_search` names."""
    if options.line_search in SEARCHES:
        return SEARCHES[options.line_search]
    if options.line_search == "constant":
        size = options.gain or problem.first_step(start.gradient)
        return lambda line, _: problem.advance(line.start, size, line.direction)
    gain = Gain(problem, start, options, noisy=False)

    def decaying(line: Line, _: float) -> Found:
        point, step = problem.advance(line.start, gain.step, line.direction)
        gain.update(point, line.start)
        return point, step

    return decaying
