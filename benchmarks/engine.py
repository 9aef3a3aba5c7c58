"""The cost of one sample, of threads and of compiling.

python benchmarks/engine.py [sample] [threads] [compiling]
"""

import cProfile
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import peers
from common import in_turn, lung_pair, popi_pair, popi_series, row, run_sections, table, timed

import itk_regopt
from itk_regopt.api.arguments import load_pair
from itk_regopt.pair.forward_cost import level_cost
from itk_regopt.run.running import threads_of
from itk_regopt.settings.planning import plan
from itk_regopt.transforms.fields import BSpline
from itk_regopt.transforms.knots import control_grids


def sample():
    """The slope of an iteration's time over the number of samples, so overheads cancel."""
    case, counts, rounds = popi_pair(), (10_000, 60_000), 100
    images = peers.read(case.fixed), peers.read(case.moving)

    def parameters(count):
        return peers.correlation_bspline(1, 20.0) | peers.as_words(
            Metric="AdvancedMeanSquares",
            Interpolator="LinearInterpolator",
            Optimizer="StandardGradientDescent",
            SP_a=1e-6,
            MaximumNumberOfIterations=rounds,
            NewSamplesEveryIteration="false",
            NumberOfSpatialSamples=count,
        )

    def ours(count):
        pair, stage = load_pair(*images), plan(parameters(count), {}, 3)[0].stage
        spline = BSpline.of(control_grids(pair.fixed.grid, stage.spacings(pair.fixed.grid))[0])
        with threads_of():
            cost = level_cost(pair, stage, stage.levels[0], spline, None, np.random.default_rng(0))
            return timed(lambda: cost.value_and_gradient(spline.parameters), rounds, warm=True)[1]

    def stock(count):
        return timed(lambda: peers.elastix(*images, [parameters(count)]))[1] / rounds

    stock(100)
    table("One 3D B-spline mean-squares sample, value and gradient", "Method", "ns")
    seconds = in_turn([partial(run, count) for run in (ours, stock) for count in counts], 5)
    slopes = 1e9 * np.diff(seconds.reshape(2, 2))[:, 0] / (counts[1] - counts[0])
    row("itk-regopt", slopes[0])
    row("elastix, recursive B-spline", slopes[1])


def outside_kernels(run):
    """The share of a run on one thread that Python and NumPy take."""
    profile = cProfile.Profile()
    profile.runcall(run, threads=1, progress=False)
    entries = profile.getstats()
    kernels = sum(one.totaltime for one in entries if "launching.launch" in str(one.code))
    return 1 - kernels / timed(partial(run, threads=1, progress=False), 3)[1]


def threads():
    """The serial share is Amdahl's: the one that explains the gain from the second thread."""
    columns = "One, s", "Two, s", "Gain", "Outside kernels", "Serial share", "Gain on 16 cores"
    table("Threads", "Case", *columns)
    frames = [peers.read(name) for name in popi_series()[0]]
    popi, lung = ([peers.read(name) for name in case[:2]] for case in (popi_pair(), lung_pair()))
    runs = {
        "POPI, 4D model": partial(itk_regopt.register_sequence, frames, cyclic=True),
        "lung pair": partial(itk_regopt.register, *lung, "lung-ct"),
        "POPI pair": partial(itk_regopt.register, *popi),
    }

    def seconds(run, count):
        return timed(partial(run, threads=count, progress=False))[1]

    for name, run in runs.items():
        run(progress=False, overrides={"MaximumNumberOfIterations": 1})
        one, two = in_turn([partial(seconds, run, count) for count in (1, 2)], 7)
        serial = 2 * two / one - 1
        row(
            name,
            one,
            two,
            one / two,
            outside_kernels(run),
            serial,
            1 / (serial + (1 - serial) / 16),
        )


def _seconds(*words, **variables):
    how = {"check": True, "capture_output": True, "cwd": Path(__file__).parent}
    return timed(
        lambda: subprocess.run([sys.executable, *words], env=os.environ | variables, **how)
    )[1]


def _register(folder):
    case = popi_pair()
    return "-m", "itk_regopt", "-f", case.fixed, "-m", case.moving, "-out", folder


def compiling():
    table("What the first run adds", "Command", "Seconds")
    with tempfile.TemporaryDirectory() as folder:
        commands = {
            "register": _register(folder),
            "demo": ("-m", "itk_regopt", "demo", "-out", folder),
        }
        for name, words in commands.items():
            first, second = (_seconds(*words, NUMBA_CACHE_DIR=f"{folder}/{name}") for _ in range(2))
            row(name, first - second)


if __name__ == "__main__":
    run_sections(sample, threads, compiling)
