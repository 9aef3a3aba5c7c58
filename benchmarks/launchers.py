"""Whole registrations on the thread team, on Numba's `prange`, and on a plain thread pool.

python benchmarks/launchers.py

Each launcher has a process of its own. They take turns, as the machine's speed drifts.
"""

import os
import subprocess
import sys
from contextlib import ExitStack
from functools import partial

import numba
import numpy as np
from common import lung_pair, path, popi_pair, popi_series, row, table, timed

import itk_regopt
from itk_regopt.io.images import as_image
from itk_regopt.io.series import as_series
from itk_regopt.kernels import caching, compiling

LAUNCHERS = {
    "team": {},
    "prange, OpenMP": {"NUMBA_THREADING_LAYER": "omp"},
    "prange, work queue": {"NUMBA_THREADING_LAYER": "workqueue"},
    "pool": {"ITK_REGOPT_THREADING": "plain"},
}
PAIRS = {
    "POPI pair": (popi_pair()[:2], "ascg-bspline"),
    "lung pair": (lung_pair()[:2], "lung-ct"),
    "RIRE, rigid": ([path(f"rire/mr_{n}_rectified.mha") for n in ("T1", "PD")], "mi-ml-rigid"),
}


def with_prange(body, kinds):
    """The same compiled body, with its parts in a parallel loop."""
    part = caching.compiled(body, (numba.intp, numba.intp, *kinds), caching.options("_nrt"))
    names, scope = ", ".join(f"a{i}" for i in range(len(kinds))), {"part": part, "numba": numba}
    exec(f"def loop(n, {names}):\n for i in numba.prange(n): part(np.int64(i), n, {names})", scope)
    scope["np"] = np
    loop = numba.njit(scope["loop"], parallel=True, nogil=True)
    return lambda threads, pieces, arguments: (
        part(0, 1, *arguments) if threads == 1 else loop(threads, *arguments)
    )


def serve(name):
    """Run and time each case whose number comes in."""
    if name.startswith("prange"):
        compiling._launcher = with_prange
    how = {"threads": os.cpu_count(), "progress": False}
    runs = [
        partial(itk_regopt.register, *map(as_image, images), preset, **how)
        for images, preset in PAIRS.values()
    ]
    frames = as_series(popi_series()[0])
    runs.append(partial(itk_regopt.register_sequence, frames, cyclic=True, **how))
    for line in sys.stdin:
        print(timed(runs[int(line)])[1], flush=True)


def seconds(child, case):
    print(case, file=child.stdin, flush=True)
    return float(child.stdout.readline())


def measure(title, children, rounds):
    cases = [*PAIRS, "POPI series"]
    times = np.array(
        [[[seconds(c, n) for c in children] for n in range(len(cases))] for _ in range(1 + rounds)]
    )[1:]
    ratios = np.median(times[..., 1:] / times[..., :1], axis=0)
    table(f"{title}: seconds on the team, and the others' time over it", "Case", *LAUNCHERS)
    for case, team, others in zip(cases, np.median(times[..., 0], axis=0), ratios, strict=True):
        row(case, team, *others)
    row("Geometric mean", "", *np.exp(np.log(ratios).mean(axis=0)))


def main():
    with ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        children = [
            stack.enter_context(
                subprocess.Popen([sys.executable, __file__, name], env=os.environ | more, **pipes)
            )
            for name, more in LAUNCHERS.items()
        ]
        measure("An idle machine", children, 11)
        busy = stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"]))
        stack.callback(busy.kill)
        measure("Beside a program that keeps one core busy", children, 1)


if __name__ == "__main__":
    serve(sys.argv[1]) if sys.argv[1:] else main()
