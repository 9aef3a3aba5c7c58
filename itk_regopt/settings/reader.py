"""Typed, checked reading of a parameter map."""

import re
from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from itk_regopt.errors import InputError, suggestion
from itk_regopt.inputs import MetricFunction
from itk_regopt.optimizers.options import TINY
from itk_regopt.settings.keys import KEYS, Key
from itk_regopt.settings.parameter_file import ParameterMap

_Choice = TypeVar("_Choice")


class Unsupported(InputError):
    """A map asks for something that the engine lacks. Stock elastix may have it."""


def table_name(name: str) -> str:
    """A key as the tables name it: with N for the number in Metric0Weight."""
    return re.sub(r"^(Metric|FullSearchSpace)\d+", r"\1N", name)


def key_of(name: str) -> Key | None:
    """The table's entry for a key."""
    return KEYS.get(table_name(name))


class Settings:
    """Reads values as elastix does: a level without an entry of its own takes the first.

    `read` gathers the keys that have an effect, so a key is read only where its value reaches the
    computation. `doubts` gathers what the user should be warned of, and `notes` what belongs in
    the log. `function` is the user's own similarity, and `channels` the number of pairs of images.
    `given` names what else the user gave for a pair: "labels", "rigid masks" or "points".
    """

    def __init__(
        self,
        parameters: ParameterMap,
        function: MetricFunction | None = None,
        channels: int = 1,
        given: frozenset[str] = frozenset(),
    ) -> None:
        self.channels, self.given = channels, given
        self._map, self.function, self.read = parameters, function, set[str]()
        self.doubts, self.notes = set[str](), set[str]()

    def __contains__(self, name: str) -> bool:
        return bool(self._map.get(name))

    def peek(self) -> "Settings":
        """The same map, for a look at keys that does not count them as read."""
        return Settings(self._map)

    def first_of(self, *names: str) -> str:
        """The first of these keys that the map has, or else the last."""
        return next((name for name in names if name in self), names[-1])

    def same(self, one: str, other: str) -> bool:
        """Whether two keys have the same values."""
        return self._map.get(one) == self._map.get(other)

    def words(self, name: str) -> tuple[str, ...]:
        key = key_of(name)
        assert key is not None, name
        self.read.add(name)
        words = self._map.get(name) or (() if key.default is None else (key.default,))
        if not words:
            raise InputError(f"The parameter map lacks the key {name}. Add it: {key.help}")
        return words

    def word(self, name: str, level: int = 0) -> str:
        words = self.words(name)
        return words[level if level < len(words) else 0]

    def _number(self, name: str, word: str) -> float:
        key = key_of(name)
        assert key is not None
        low, high = key.limits
        try:
            number = float(word)
        except ValueError:
            raise InputError(f"{name} must be a number, and is {word!r}.") from None
        if not low <= number <= high or (np.isinf(number) and key.default != "inf"):
            least = "above 0" if low == TINY else f"at least {low:g}"
            allowed = [
                text
                for text, limit in ((least, low), (f"at most {high:g}", high))
                if np.isfinite(limit)
            ]
            raise InputError(f"{name} is {word}, but must be {' and '.join(allowed) or 'finite'}.")
        return number

    def number(self, name: str, level: int = 0) -> float:
        return self._number(name, self.word(name, level))

    def integer(self, name: str, level: int = 0) -> int:
        number = self.number(name, level)
        if not number.is_integer():
            raise InputError(f"{name} must be a whole number, and is {number:g}.")
        return int(number)

    def numbers(self, name: str, *counts: int) -> tuple[float, ...]:
        """All values of a key; their number must be one of `counts`, if any are given."""
        numbers = tuple(self._number(name, word) for word in self.words(name))
        if counts and len(numbers) not in counts:
            wanted = " or ".join(str(count) for count in sorted(set(counts)))
            raise InputError(
                f"{name} holds {len(numbers)} values. For these images, give {wanted}."
            )
        return numbers

    def choice(self, name: str, choices: Mapping[str, _Choice], entry: int = 0) -> _Choice:
        word = self.word(name, entry)
        if word not in choices:
            hint = suggestion(word, choices) or f" It knows {', '.join(choices)}."
            raise InputError(f'There is no ({name} "{word}").{hint}')
        return choices[word]

    def flag(self, name: str, level: int = 0) -> bool:
        word = self.word(name, level)
        if word not in ("true", "false"):
            raise InputError(f'{name} must be "true" or "false", and is {word!r}.')
        return word == "true"

    def by_axis(self, name: str, level: int, levels: int, dim: int) -> tuple[float, ...]:
        """One level's values of a key that has one for each level and axis, or fewer."""
        numbers = self.numbers(name)
        if len(numbers) >= levels * dim:
            return numbers[level * dim : (level + 1) * dim]
        numbers = self.numbers(name, 1, levels, dim, levels * dim)
        return (numbers[level % len(numbers)],) * dim if len(numbers) in (1, levels) else numbers
