"""Time, memory and error on breathing phantoms: at POPI's size, ten times larger, and clinical.

Each runs in a process of its own, whose peak memory includes the frames.
"""

import multiprocessing
import resource
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
from common import distance, row, table, timed

import itk_regopt
from itk_regopt.phantoms.scenes import breathing_phantom

CASES = [((100, 100, 47), 10), ((216, 216, 101), 10), ((100, 100, 47), 100), ((512, 512, 152), 10)]


def build(size, frames, file):
    phantom = breathing_phantom(size, frames)
    np.save(file, np.array(phantom.series.frames))
    return replace(phantom.series, frames=()), phantom.landmarks


def solve(series, landmarks, file):
    warm_up = breathing_phantom((24, 24, 20), 3).series
    itk_regopt.register_sequence(warm_up, overrides={"MaximumNumberOfIterations": 1})
    series = replace(series, frames=tuple(np.load(file)))
    model, seconds = timed(
        lambda: itk_regopt.register_sequence(series, cyclic=True, progress=False)
    )
    pairs = [(model.map_points(landmarks[0], 0, t), landmarks[t]) for t in range(1, len(series))]
    found, true = np.swapaxes(pairs, 0, 1)
    voxels = distance(series.grid.index(found), series.grid.index(true))
    return (
        distance(found, true),
        voxels,
        seconds,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
    )


if __name__ == "__main__":
    table(
        "`ascg-4d` on the breathing phantom", "Size", "Frames", "mm", "Voxels", "Seconds", "Peak GB"
    )
    spawn = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool,
    ):
        for size, frames in CASES:
            file = f"{folder}/frames.npy"
            series, landmarks = pool.submit(build, size, frames, file).result()
            row(
                " × ".join(map(str, size)),
                frames,
                *pool.submit(solve, series, landmarks, file).result(),
            )
