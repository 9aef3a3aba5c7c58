"""Typed options: the values that each accepts, and its names in parameter maps and in ITK.

A method's options are a frozen dataclass, whose fields are annotated with an `Option`. A subclass
may give a field another default without repeating that.
"""

import inspect
import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

TINY = 1e-300
"""The lower limit of a number that must be positive."""


class Values(NamedTuple):
    """What an option accepts."""

    words: str
    """Their description in an error message."""
    accepts: Callable[[Any], bool]
    kind: type
    limits: tuple[float, float] = (-math.inf, math.inf)


def number(words: str, low: float, high: float = math.inf, kind: type = float) -> Values:
    def accepts(value: Any) -> bool:
        fits = isinstance(value, Integral if kind is int else Real) and not isinstance(value, bool)
        return fits and math.isfinite(value) and low <= value <= high

    return Values(words, accepts, kind, (low, high))


def choice(*names: str) -> Values:
    words = "one of " + ", ".join(map(repr, names))
    return Values(words, lambda value: isinstance(value, str) and value in names, str)


POSITIVE = number("a positive number", TINY)
NOT_NEGATIVE = number("a number of at least 0", 0)
SHARE = number("a number from 0 to 1", 0, 1)
WHOLE = number("a whole number of at least 0", 0, kind=int)
COUNT = number("a whole number of at least 1", 1, kind=int)
FLAG = Values("True or False", lambda value: isinstance(value, bool | np.bool_), bool)


class Option(NamedTuple):
    values: Values
    key: str = ""
    """Its key in parameter maps, if it has one."""
    help: str = ""
    """That key's meaning, for the table of keys."""
    itk: str = ""
    """Its setting in the ITK classes, if it has one."""


def declared(options: type) -> dict[str, Option]:
    """The `Option` of each field of a class of options."""
    return {
        name: hint.__metadata__[0]
        for base in reversed(options.__mro__)
        for name, hint in inspect.get_annotations(base, eval_str=True).items()
        if hasattr(hint, "__metadata__")
    }
