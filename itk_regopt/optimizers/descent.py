"""Descent methods: a direction rule joined to a step rule."""

from collections import deque
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from itk_regopt.optimizers.algebra import add_scaled, dot
from itk_regopt.optimizers.beta import BETAS
from itk_regopt.optimizers.line_search import WOLFE_C2, Line, SearchOptions, step_rule
from itk_regopt.optimizers.method import Method
from itk_regopt.optimizers.options import COUNT, Option, choice
from itk_regopt.optimizers.problem import Halt, Point, Problem, Steps
from itk_regopt.optimizers.result import Stop

_RESTART_OVERLAP = 0.9  # of ‖g‖²: conjugate steps leave successive gradients orthogonal


class Steepest:
    """The direction rule −g, and the base of all others."""

    c2 = WOLFE_C2
    unit_step = False
    """Whether the direction is scaled by curvature, so that the step size to try is 1."""

    def __init__(self, options: SearchOptions) -> None:
        self.options = options

    def direction(self, point: Point) -> np.ndarray:
        return -point.gradient

    def update(self, before: Point, after: Point) -> None:
        """Update the rule's state after the step between two points."""

    @classmethod
    def run(cls, problem: Problem, point: Point, options: SearchOptions) -> Steps:
        """Search along the rule's directions. Where that fails, restart by a step along −g."""
        rule, search, last_change = cls(options), step_rule(problem, point, options), 0.0
        while True:
            line = Line(problem, point, rule.direction(point), rule.c2)
            try:
                if not -np.inf < line.slope < 0:
                    raise Halt(Stop.NO_DESCENT)
                trial = 1.0 if rule.unit_step else 2 * last_change / line.slope
                after, step = search(line, trial or problem.first_step(line.direction))
            except Halt as halt:
                if not (halt.search_failed and (last_change or rule.unit_step)):
                    raise
                rule, line = cls(options), Line(problem, point, -point.gradient, rule.c2)
                after, step = search(line, problem.first_step(line.direction))
            yield after, step
            rule.update(point, after)
            point, last_change = after, step * line.slope


@dataclass(frozen=True, kw_only=True)
class ConjugateOptions(SearchOptions):
    beta: Annotated[
        str,
        Option(
            choice(*BETAS),
            "ConjugateGradientBeta",
            "`polak-ribiere` (default) or `fletcher-reeves`, for `cg` and `ConjugateGradient`.",
        ),
    ] = "polak-ribiere"


class Conjugate(Steepest):
    """Nonlinear conjugate gradients, restarted when conjugacy is lost, as it is for any β < 0."""

    options: ConjugateOptions
    c2 = 0.1  # conjugacy needs nearly exact steps
    _beta = 0.0
    _last: np.ndarray | None = None

    def direction(self, point: Point) -> np.ndarray:
        direction = -point.gradient
        if self._last is not None:
            add_scaled(direction, self._beta, self._last)
        self._last = direction
        return direction

    def update(self, before: Point, after: Point) -> None:
        restart = dot(after.gradient, before.gradient) > _RESTART_OVERLAP * after.gradient_norm**2
        self._beta = 0.0 if restart else BETAS[self.options.beta](after, before)


class Bfgs(Steepest):
    """BFGS with a dense inverse Hessian."""

    _inverse: np.ndarray

    def direction(self, point: Point) -> np.ndarray:
        if not self.unit_step:
            return -point.gradient
        return -(self._inverse @ point.gradient).astype(point.x.dtype)

    def update(self, before: Point, after: Point) -> None:
        s, y = after.x - before.x, after.gradient - before.gradient
        if (sy := dot(s, y)) > 0:
            self._add_pair(s, y, sy)
            self.unit_step = True

    def _add_pair(self, s: np.ndarray, y: np.ndarray, sy: float) -> None:
        if not self.unit_step:
            self._inverse = np.eye(s.size) * (sy / dot(y, y))
        hy = self._inverse @ y
        half = np.outer(s, ((1 + y @ hy / sy) / 2 * s - hy) / sy)
        self._inverse += half + half.T


@dataclass(frozen=True, kw_only=True)
class LimitedOptions(SearchOptions):
    memory: Annotated[
        int, Option(COUNT, "LBFGSUpdateAccuracy", "The steps that L-BFGS remembers; 8 by default.")
    ] = 8

    @property
    def vectors(self) -> int:
        return 24 + 2 * min(self.memory, self.max_iterations)


class LimitedBfgs(Bfgs):
    """BFGS from the last few steps, by the two-loop recursion."""

    def __init__(self, options: LimitedOptions) -> None:
        super().__init__(options)
        self._pairs: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=options.memory)
        self._scale = 1.0

    def direction(self, point: Point) -> np.ndarray:
        direction, weights = -point.gradient, []
        for s, y, sy in reversed(self._pairs):
            weights.append(dot(s, direction) / sy)
            add_scaled(direction, -weights[-1], y)
        direction *= self._scale
        for s, y, sy in self._pairs:
            add_scaled(direction, weights.pop() - dot(y, direction) / sy, s)
        return direction

    def _add_pair(self, s: np.ndarray, y: np.ndarray, sy: float) -> None:
        self._pairs.append((s, y, sy))
        self._scale = sy / dot(y, y)


REGISTERED = (
    Method("bfgs", Bfgs.run, SearchOptions(), "QuasiNewtonBFGS", dense=True),
    Method("lbfgs", LimitedBfgs.run, LimitedOptions(), "QuasiNewtonLBFGS"),
    Method("cg", Conjugate.run, ConjugateOptions(), "ConjugateGradient"),
    Method(
        "gradient-descent", Steepest.run, SearchOptions(line_search="armijo"), "GradientDescent"
    ),
)
