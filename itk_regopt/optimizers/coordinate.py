"""Methods that search along one direction of a set at a time: univariate and Powell."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from itk_regopt.optimizers.algebra import moved, norm
from itk_regopt.optimizers.common_options import Deterministic, Options
from itk_regopt.optimizers.line_search import SEARCHES, Line, SearchOptions
from itk_regopt.optimizers.method import Method
from itk_regopt.optimizers.options import Option, choice, declared
from itk_regopt.optimizers.problem import Halt, Point, Problem, Steps
from itk_regopt.optimizers.result import Stop
from itk_regopt.optimizers.second_order import diagonal_of

_SEARCH = declared(SearchOptions)["line_search"]._replace(values=choice(*SEARCHES))
_BRENT_TOLERANCE = 1e-2  # of the step, as in SciPy's Powell: later sweeps refine it
_STALL = 1e-6  # of the value: a sweep that gains less may have linearly dependent directions


@dataclass(frozen=True, kw_only=True)
class UnivariateOptions(Deterministic):
    rule: Annotated[
        str,
        Option(
            choice("cyclic", "greatest-gain"),
            "UnivariateRule",
            "The next parameter: `cyclic` (default) or `greatest-gain`.",
            itk="Rule",
        ),
    ] = "cyclic"
    line_search: Annotated[str, _SEARCH] = "newton"

    @property
    def wants_curvature(self) -> bool:
        return True


def univariate(problem: Problem, point: Point, options: UnivariateOptions) -> Steps:
    """Minimize over one parameter at a time. An iteration makes as many moves as parameters."""
    size = point.x.size
    trial_steps, ones = np.zeros(size), np.ones(size)
    while True:
        start, stuck = point, np.zeros(size, bool)
        for index in range(size):
            if options.rule == "greatest-gain":
                diagonal = np.abs(diagonal_of(point))
                gains = np.abs(point.gradient) / np.sqrt(diagonal if (diagonal > 0).all() else ones)
                index = int(np.argmax(np.where(stuck, -1, gains)))
            if not point.gradient[index]:
                continue
            axis = np.zeros_like(point.x)
            axis[index] = -np.sign(point.gradient[index])
            trial = float(trial_steps[index]) or problem.first_step(axis)
            try:
                point, step = SEARCHES[options.line_search](Line(problem, point, axis), trial)
                trial_steps[index] = 2 * float(step)
            except Halt as halt:
                if not halt.search_failed:
                    raise
                stuck[index] = True
        if point is start:
            raise Halt(Stop.NO_DESCENT)
        yield point, norm(point.x - start.x)


def _brent(problem: Problem, start: Point, direction: np.ndarray) -> Point:
    """The lowest point that SciPy's Brent method meets along a line, by values alone."""
    from scipy.optimize import minimize_scalar

    best = start

    def relative_change(step: float) -> float:
        nonlocal best
        if step == 0:
            return 0.0
        point = problem.value_at(moved(start.x, step, direction))
        best = point if point.value < best.value else best
        # SciPy's bracket has absolute thresholds, and cannot take infinity.
        return min((point.value - start.value) / (abs(start.value) or 1.0), 1e100)

    with np.errstate(all="ignore"):
        minimize_scalar(relative_change, bracket=(0.0, 1.0), options={"xtol": _BRENT_TOLERANCE})
    return best


def _sweep(problem: Problem, point: Point, directions: list[np.ndarray]) -> tuple[Point, list]:
    """The point after a search along each direction, and how far the value fell along each."""
    falls = []
    for direction in directions:
        before, point = point, _brent(problem, point, direction)
        falls.append(before.value - point.value)
    return point, falls


def powell(problem: Problem, point: Point, options: Options) -> Steps:
    """Powell's conjugate directions: each sweep's net move may replace its best direction."""
    axes = [axis * problem.first_step(axis) for axis in np.eye(point.x.size, dtype=point.x.dtype)]
    directions = list(axes)
    while True:
        start, (point, falls) = point, _sweep(problem, point, directions)
        replaced = any(d is not axis for d, axis in zip(directions, axes, strict=True))
        if replaced and start.value - point.value <= _STALL * abs(point.value):
            directions = list(axes)
            point, falls = _sweep(problem, point, directions)
        if point is start:
            raise Halt(Stop.PRECISION)
        net = point.x - start.x
        beyond = problem.value_at(point.x + net).value
        if beyond < start.value:  # Powell's test that the set stays well spread
            other_falls, net_fall = start.value - point.value - max(falls), start.value - beyond
            curvature = start.value - 2 * point.value + beyond
            if 2 * curvature * other_falls * other_falls < max(falls) * net_fall * net_fall:
                del directions[int(np.argmax(falls))]
                directions.append(net)
                point = _brent(problem, point, net)
        yield point, norm(point.x - start.x)


REGISTERED = (
    Method(
        "univariate",
        univariate,
        UnivariateOptions(),
        "Univariate",
        itk="Line searches along one direction at a time.",
        dense=True,
        by_axis=True,
    ),
    Method("powell", powell, Deterministic(), needs_gradient=False, dense=True, by_axis=True),
)
