"""The values that each option accepts."""

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

import numpy as np

from itk_regopt.optimizers.beta import BETAS
from itk_regopt.optimizers.line_search import STEP_RULES
from itk_regopt.optimizers.stochastic_cg import SCHEMES

Kind = tuple[str, Callable[[Any], bool]]


def _number(words: str, test: Callable[[Any], bool], kind: type = Real) -> Kind:
    def accepts(value: Any) -> bool:
        return (
            not isinstance(value, bool) and isinstance(value, kind) and math.isfinite(value)  # type: ignore[arg-type]
        ) and test(value)

    return words, accepts


def _choice(*names: str) -> Kind:
    return "one of " + ", ".join(map(repr, names)), lambda v: isinstance(v, str) and v in names


_POSITIVE = _number("a positive number", lambda v: v > 0)
_NOT_NEGATIVE = _number("a number of at least 0", lambda v: v >= 0)
_COUNT = _number("a whole number of at least 1", lambda v: v >= 1, Integral)
_SHARE = _number("a number from 0 to 1", lambda v: 0 <= v <= 1)
_FLAG: Kind = ("True or False", lambda v: isinstance(v, bool | np.bool_))

KINDS: dict[str, Kind] = {
    **dict.fromkeys(
        ("max_seconds", "first_step", "alpha", "gain", "sigmoid_max", "sigmoid_scale"), _POSITIVE
    ),
    **dict.fromkeys(
        ("value_tolerance", "step_tolerance", "gradient_tolerance", "gtol", "noise_tolerance"),
        _NOT_NEGATIVE,
    ),
    **dict.fromkeys(
        ("min_step_length", "gain_offset", "gain_exponent", "initial_time", "convexity", "damping"),
        _NOT_NEGATIVE,
    ),
    **dict.fromkeys(("max_evaluations", "memory", "inner_iterations"), _COUNT),
    **dict.fromkeys(("averaging", "inner_tolerance"), _SHARE),
    **dict.fromkeys(("adaptive", "restart"), _FLAG),
    **dict.fromkeys(
        ("max_iterations", "round_length", "settling"),
        _number("a whole number of at least 0", lambda v: v >= 0, Integral),
    ),
    "noise_reach": _POSITIVE,
    "leap_length": _NOT_NEGATIVE,
    "noise_window": _number("0, or a whole number above 1", lambda v: v == 0 or v > 1, Integral),
    "sigmoid_min": _number("a negative number", lambda v: v < 0),
    "scheme": _choice(*SCHEMES),
    "line_search": _choice(*STEP_RULES),
    "beta": _choice(*BETAS),
    "rule": _choice("cyclic", "greatest-gain"),
    "lipschitz": (
        "a positive number, 'backtracking' or 'power'",
        lambda v: _POSITIVE[1](v) or _choice("backtracking", "power")[1](v),
    ),
}
