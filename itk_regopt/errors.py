"""The errors and the warning that users meet. Each message names a cause and a remedy."""

import warnings
from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """An image, file or setting cannot be used as it is."""


class RegistrationError(RuntimeError):
    """A registration started and could not go on."""


class RegistrationWarning(UserWarning):
    """The input was adapted, or the result deserves a look."""


def warn(message: str, stacklevel: int = 2) -> None:
    """Give a `RegistrationWarning`. `stacklevel` counts from the caller, as in `warnings.warn`."""
    warnings.warn(message, RegistrationWarning, stacklevel=stacklevel + 1)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the choice nearest to a misspelt word, or ""."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    near = get_close_matches(word.lower(), by_lower_case, n=1, cutoff=0.75)
    return f" Did you mean '{by_lower_case[near[0]]}'?" if near else ""
