"""What the energy of a series does with the samples of all frames."""

import numpy as np

from itk_regopt.kernels.compiling import share, share_of_blocks, threaded
from itk_regopt.kernels.pieces import columns, turn
from itk_regopt.kernels.vectors import accumulate, item, lane, load4, pack, stack_array, store

_RUN = 1024


@threaded
def frame_mean(
    part: int, parts: int, values: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Write the weighted mean over the frames of (frames, n) values into every frame."""
    frames, count = values.shape
    start, stop = share_of_blocks(part, parts, count)
    totals, masses = stack_array(_RUN), stack_array(_RUN)
    for first in range(start, stop, _RUN):  # along the rows, which may be many
        length = min(_RUN, stop - first)
        for n in range(length):
            totals[n], masses[n] = 0, 1e-30
        for row in range(first, frames * count, count):
            for n in range(length):
                totals[n] += item(weights, row + n) * item(values, row + n)
                masses[n] += item(weights, row + n)
        for n in range(length):
            totals[n] /= masses[n]
        for row in range(first, frames * count, count):
            for n in range(length):
                store(out, row + n, item(totals, n))


@threaded
def pull(
    part: int,
    parts: int,
    points: np.ndarray,
    goal: np.ndarray,
    to_physical: np.ndarray,
    errors: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
) -> None:
    """The physical vectors from (frames or 1, n, 4) goals to points, and the points' weights.

    Each frame's row of `sums` gets the weighted squares along x, y and z, and the weight.
    """
    axes, (frames, count, _) = columns(to_physical), points.shape
    first, last = share(part, parts, frames)
    for frame in range(first, last):
        for block in range(0, count, 64):
            total = pack(0, 0, 0, 0)
            for n in range(block, min(block + 64, count)):
                point = load4(points, (frame * count + n) * 4)
                error = turn(axes, point - load4(goal, (frame % len(goal) * count + n) * 4))
                store(errors, (frame * count + n) * 4, error)
                store(weights, frame * count + n, lane(point, 3))
                total = total + (error * error + pack(0, 0, 0, 1)) * lane(point, 3)
            accumulate(sums, frame * 4, total)
