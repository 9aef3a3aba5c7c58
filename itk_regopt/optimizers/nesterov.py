"""Nesterov's four accelerated schemes, with a search for L and adaptive restart."""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.optimizers.algebra import add_scaled, dot, moved, norm
from itk_regopt.optimizers.common_options import Deterministic
from itk_regopt.optimizers.line_search import Line, armijo
from itk_regopt.optimizers.method import Method
from itk_regopt.optimizers.options import FLAG, NOT_NEGATIVE, POSITIVE, Option, Values, choice
from itk_regopt.optimizers.problem import Halt, Point, Problem, Steps

_RELAXATION = 0.8  # of L after a step without backtracking, so that it follows a falling curvature
_POWER_ITERATIONS, _POWER_TOLERANCE = 20, 1e-3  # a rough L is enough: backtracking follows
_POWER_PROBE = 1e-2  # of `first_step`: short enough to be local, and long enough for float32
_POWER_MARGIN = 1.05  # power iteration approaches L from below
_LIPSCHITZ = Values(
    "a positive number, 'backtracking' or 'power'",
    lambda value: POSITIVE.accepts(value) or choice("backtracking", "power").accepts(value),
    object,
)


@dataclass(frozen=True, kw_only=True)
class NesterovOptions(Deterministic):
    lipschitz: Annotated[
        float | str,
        Option(
            _LIPSCHITZ,
            "NesterovLipschitz",
            "`backtracking` (default), `power` for power iteration, or L itself.",
            itk="Lipschitz",
        ),
    ] = "backtracking"
    restart: Annotated[
        bool,
        Option(
            FLAG,
            "NesterovRestart",
            "Drop the momentum when it leads uphill; true by default. Leave it on.",
            itk="UseRestart",
        ),
    ] = True

    def idle(self) -> set[str]:
        return super().idle() | (set() if isinstance(self.lipschitz, str) else {"first_step"})


@dataclass(frozen=True, kw_only=True)
class ConvexOptions(NesterovOptions):
    convexity: Annotated[
        float,
        Option(
            NOT_NEGATIVE,
            "NesterovConvexity",
            "μ, if the cost is known to be strongly convex; 0 by default.",
            itk="Convexity",
        ),
    ] = 0.0


def _positive_root(linear: float, constant: float) -> float:
    """The positive root of α² + linear·α − constant."""
    return (math.sqrt(linear * linear + 4 * constant) - linear) / 2


class Momentum1983:
    """y = x + (a − 1)/a₊ · (x − x₋). Also the base of the other schemes."""

    always_backtracks = False
    """Whether the step from y is an Armijo step even when L is known."""

    def __init__(self, x: np.ndarray, lipschitz: float, convexity: float) -> None:
        self.convexity, self.alpha = convexity, 1.0

    def extrapolate(
        self, x: np.ndarray, move: np.ndarray, y: Point, lipschitz: float
    ) -> np.ndarray:
        """The next y, after the step from `y` to `x`. It may overwrite `move`, which is x − x₋."""
        # With α = 1/a this is the recurrence of constant step 2, which μ = 0 makes that of 1983.
        alpha = self.alpha
        self.alpha = _positive_root(
            alpha * alpha - min(self.convexity / lipschitz, 1.0), alpha * alpha
        )
        move *= alpha * (1 - alpha) / (alpha * alpha + self.alpha)
        return add_scaled(move, 1.0, x)

    @classmethod
    def run(cls, problem: Problem, point: Point, options: NesterovOptions) -> Steps:
        """Alternate a gradient step from y with the scheme's extrapolation."""
        convexity = options.convexity if isinstance(options, ConvexOptions) else 0.0
        given = not isinstance(options.lipschitz, str)
        if not isinstance(options.lipschitz, str):
            if convexity > (lipschitz := options.lipschitz):
                raise InputError("The option 'convexity' (μ) cannot exceed 'lipschitz' (L).")
        elif options.lipschitz == "power":
            lipschitz = _power_iteration(problem, point)
        else:
            lipschitz = 1 / problem.first_step(point.gradient)
        scheme, y, lowest = cls(point.x, lipschitz, convexity), point, 0.0
        if options.lipschitz != "backtracking":
            lowest = lipschitz
        while True:
            try:
                if given and not cls.always_backtracks:
                    after, step = problem.advance(y, -1 / lipschitz, y.gradient)
                    step = -step
                else:
                    after, step = armijo(Line(problem, y, -y.gradient), 1 / lipschitz, c1=0.5)
            except Halt as halt:
                if y is point or not halt.search_failed:
                    raise
                if y.value < point.value:
                    point = y
                    yield point, 0.0
                scheme, y = cls(point.x, lipschitz, convexity), point
                continue
            yield after, step
            move = after.x - point.x
            restart = options.restart and (after.value > point.value or dot(y.gradient, move) > 0)
            point, backtracked = after, step * lipschitz < 0.99  # 1 or at most ½, but for rounding
            if not restart:
                y = problem.at(scheme.extrapolate(point.x, move, y, max(1 / step, convexity)))
            # L may fall only under restart, which catches the oscillation that this can cause.
            relax = _RELAXATION if options.restart and not backtracked else 1.0
            lipschitz = lipschitz if given else max(relax / step, lowest, convexity)
            if restart or not y.finite:
                scheme, y = cls(point.x, lipschitz, convexity), point


class ConstantStep2(Momentum1983):
    """The momentum form of constant step 1, started to match γ₀ = L."""

    def __init__(self, x: np.ndarray, lipschitz: float, convexity: float) -> None:
        self.convexity = convexity
        self.alpha = _positive_root(1 - min(convexity / lipschitz, 1.0), 1.0)


class ConstantStep1(Momentum1983):
    """Estimate sequences (γ, v) with the step 1/L."""

    def __init__(self, x: np.ndarray, lipschitz: float, convexity: float) -> None:
        self.convexity, self.gamma, self.v = convexity, max(lipschitz, convexity), x.copy()

    def extrapolate(
        self, x: np.ndarray, move: np.ndarray, y: Point, lipschitz: float
    ) -> np.ndarray:
        mu = self.convexity
        alpha = _positive_root((self.gamma - mu) / lipschitz, self.gamma / lipschitz)
        gamma = lipschitz * alpha * alpha
        self.v *= (1 - alpha) * self.gamma / gamma
        if mu:
            add_scaled(self.v, alpha * mu / gamma, y.x)
        add_scaled(self.v, -alpha / gamma, y.gradient)
        self.gamma, alpha = gamma, _positive_root((gamma - mu) / lipschitz, gamma / lipschitz)
        np.subtract(self.v, x, out=move)
        move *= alpha * gamma / (gamma + alpha * mu)
        return add_scaled(move, 1.0, x)


class General(ConstantStep1):
    """Estimate sequences with an Armijo step from y."""

    always_backtracks = True


def _power_iteration(problem: Problem, point: Point) -> float:
    """The Hessian's largest eigenvalue in size, from differences of gradients."""
    vector = np.random.default_rng(0).standard_normal(point.x.size).astype(point.x.dtype)
    largest = 0.0
    for _ in range(_POWER_ITERATIONS):
        step = _POWER_PROBE * problem.first_step(vector)
        near = problem.at(moved(point.x, step, vector))
        change = near.gradient - point.gradient
        if not near.finite or not change.any():
            break
        before, largest = largest, norm(change) / (step * norm(vector))
        vector = change
        if abs(largest - before) < _POWER_TOLERANCE * largest:
            break
    return _POWER_MARGIN * largest or 1 / problem.first_step(point.gradient)


REGISTERED = (
    Method(
        "nesterov-1983",
        Momentum1983.run,
        NesterovOptions(),
        "Nesterov",
        itk="Nesterov's accelerated gradient. Its Scheme is 1983, general, constant-1 or -2.",
    ),
    Method("nesterov-general", General.run, ConvexOptions(), "Nesterov"),
    Method("nesterov-constant-1", ConstantStep1.run, ConvexOptions(), "Nesterov"),
    Method("nesterov-constant-2", ConstantStep2.run, ConvexOptions(), "Nesterov"),
)
