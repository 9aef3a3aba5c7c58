"""A few seeds of the benchmark of rates, on the real images."""

from functools import partial

import pytest
from hard_cases import SOURCES, make
from robustness import PRESETS, by_preset, outcome


@pytest.mark.parametrize("number", range(len(SOURCES)))
def test_a_preset_ends_right_and_is_silent(data, number):
    kind = [*PRESETS][number % 3]
    error, flagged = outcome(partial(by_preset, kind), make(kind, 130 + number))
    assert error < 1 and not flagged
