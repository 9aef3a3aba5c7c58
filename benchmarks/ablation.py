"""What each adaptation, guard and tuned constant buys: each is switched off in turn.

    python benchmarks/ablation.py [WORD ...]

Words choose the switches whose name or group holds them. A cell compares a suite without the
special case to the same suite with it: the ratio of the errors, as a geometric mean, and of the CPU
time. The first switch only changes the seed, and so shows the noise.
"""

import sys
import time
import warnings
from contextlib import ExitStack
from functools import cache
from unittest.mock import patch

import numpy as np
from ablation_suites import SUITES, runs_of
from ablation_switches import SWITCHES
from common import row, table

LEAST, MOST = 0.1, 10  # in tolerances: beyond these, an error's size is of no interest


def outcomes(suite, changes):
    """The errors, the flags and the CPU seconds."""
    runs, keys = runs_of(suite), {name: v for name, v in changes.items() if "." not in name}
    with ExitStack() as stack:
        for name in changes.keys() - keys.keys():
            stack.enter_context(patch(f"itk_regopt.{name}", changes[name]))
        start = time.process_time()
        errors, flags = map(np.array, zip(*(one(keys) for one in runs), strict=True))
        return errors, flags, time.process_time() - start


@cache
def usual(suite):
    runs_of(suite)[0]({})  # loads the kernels
    return outcomes(suite, {})


def counts(suite, errors, flags):
    if not SUITES[suite].in_tolerances:
        return {"flagged": flags.sum()}
    return {
        "right": (errors <= 1).sum(),
        "wrong": (errors > 3).sum(),
        "silent": ((errors > 3) & ~flags).sum(),
        "false alarms": ((errors <= 1) & flags).sum(),
    }


def compared(suite, switch):
    """The ratios of the errors and the times, the worst ratio of an error, and changed counts."""
    (errors, flags, seconds), (own, flagged, spent) = usual(suite), outcomes(suite, switch.changes)
    bounds = (LEAST, MOST) if SUITES[suite].in_tolerances else (0, 100 * errors)
    ratios = np.clip(own, *bounds) / np.clip(errors, *bounds)
    before, after = counts(suite, errors, flags), counts(suite, own, flagged)
    changes = [f"{name} {n} → {after[name]}" for name, n in before.items() if n != after[name]]
    numbers = np.exp(np.log(ratios).mean()), ratios.max(), spent / seconds
    return *(f"{one:.2f}" for one in numbers), ", ".join(changes)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for group, switches in SWITCHES.items():
        words = sys.argv[1:] or [""]
        chosen = [one for one in switches if any(word in f"{group} {one.name}" for word in words)]
        if chosen:
            table(group, "Without", "Suite", "Error", "Worst case", "Time", "Counts")
        for switch in chosen:
            for suite in switch.suites.split("; "):
                row(switch.name, suite, *compared(suite, switch))
