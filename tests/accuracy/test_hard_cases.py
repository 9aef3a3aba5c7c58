"""A few seeds of the benchmark of rates, on the real images."""

from functools import partial

import numpy as np
from hard_cases import SOURCES, make
from robustness import PRESETS, by_preset, outcome


def test_the_presets_end_right_and_are_silent(data):
    kinds = [[*PRESETS][number % 3] for number in range(len(SOURCES))]
    errors, flagged = np.transpose(
        [outcome(partial(by_preset, kind), make(kind, 130 + k)) for k, kind in enumerate(kinds)]
    )
    assert errors.max() < 1.5 and np.sum(errors > 1) <= 1 and flagged.sum() <= 1
