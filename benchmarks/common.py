"""What the benchmarks share: the real cases, timing and tables."""

import os
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

DATA = Path(os.environ.get("ITK_REGOPT_DATA", Path(__file__).parents[2] / "shared" / "data"))
OUT = Path(__file__).parent / "out"


def path(name):
    if not (DATA / name).exists():
        sys.exit(f"Skipped: {DATA / name} is missing. Set ITK_REGOPT_DATA to the real images.")
    return str(DATA / name)


def landmarks(name):
    return np.loadtxt(path(name), skiprows=2)


class Case(NamedTuple):
    """Two image files, and points that the registration never sees."""

    fixed: str
    moving: str
    fixed_points: np.ndarray
    moving_points: np.ndarray
    masks: tuple = (None, None)

    def error(self, map_points):
        return distance(map_points(self.fixed_points), self.moving_points)


def named_pair(fixed, moving, masks=(None, None)):
    points = [landmarks(f"{name}_points.txt") for name in (fixed, moving)]
    return Case(path(f"{fixed}.mha"), path(f"{moving}.mha"), *points, masks)


def popi_pair():
    return named_pair("popi/phase10", "popi/phase60")


def lung_pair():
    names = "lung-pair/baseline", "lung-pair/followup"
    return named_pair(*names, tuple(path(f"{name}_mask.mha") for name in names))


def popi_series():
    """The ten files, and their (frames, 40, 3) landmarks."""
    names = [f"popi/phase{phase}0" for phase in range(10)]
    points = np.array([landmarks(f"{name}_points.txt") for name in names])
    return [path(f"{name}.mha") for name in names], points


def series_errors(map_points, points):
    """From frame 1 (phase 10): the mean error over the nine others, and to frame 6 (phase 60)."""
    errors = {t: distance(map_points(points[1], 1, t), points[t]) for t in range(10) if t != 1}
    return np.mean(list(errors.values())), errors[6]


def distance(a, b):
    return float(np.linalg.norm(a - b, axis=-1).mean())


def through(transform):
    """An ITK transform as a map of point arrays."""
    return lambda points: np.array([transform.TransformPoint(p.tolist()) for p in points])


def timed(run, repeats=1, warm=False):
    """The last result and the median time."""
    if warm:
        run()
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = run()
        seconds.append(time.perf_counter() - start)
    return result, float(np.median(seconds))


def in_turn(measures, rounds):
    """The median of each measure. They take turns, as the machine's speed drifts."""
    return np.median([[measure() for measure in measures] for _ in range(rounds)], axis=0)


def row(*cells):
    """Print a row of a Markdown table."""
    texts = [f"{c:.3g}" if isinstance(c, float | np.floating) else str(c) for c in cells]
    print("| " + " | ".join(texts) + " |", flush=True)


def table(title, *columns):
    print(f"\n{title}\n")
    row(*columns)
    print("|" + "---|" * len(columns))


def run_sections(*sections):
    """Run the sections that the command line names, or all."""
    by_name = {section.__name__: section for section in sections}
    for name in sys.argv[1:] or by_name:
        if name not in by_name:
            sys.exit(f"There is no section {name}. Choose from {', '.join(by_name)}.")
        by_name[name]()
