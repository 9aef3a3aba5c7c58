"""Vectors that are stored node by node, with 2 or 3 components."""

import numpy as np

from itk_regopt.kernels.compiling import inline, share, threaded
from itk_regopt.kernels.pieces import columns, turn
from itk_regopt.kernels.vectors import Vec, item, lane, load4, pack, store


@inline
def node(field: np.ndarray, at: int, dim: int) -> Vec:
    return pack(item(field, at), item(field, at + 1), item(field, at + 2) if dim == 3 else 0, 0)


@inline
def _put(field: np.ndarray, at: int, dim: int, v: Vec) -> None:
    store(field, at, lane(v, 0))
    store(field, at + 1, lane(v, 1))
    if dim == 3:
        store(field, at + 2, lane(v, 2))


@inline
def push(field: np.ndarray, at: int, dim: int, v: Vec) -> None:
    _put(field, at, dim, node(field, at, dim) + v)


@threaded
def shift_points(
    part: int,
    parts: int,
    points: np.ndarray,
    vectors: np.ndarray,
    to_frame: np.ndarray,
    out: np.ndarray,
) -> None:
    """out = point + to_frame · vector, for (n, 4) points and (n, 2, 3 or 4) vectors."""
    back, width = columns(to_frame), vectors.shape[1]
    start, stop = share(part, parts, len(points))
    for n in range(start, stop):
        vector = node(vectors, n * width, min(width, 3))
        store(out, n * 4, load4(points, n * 4) + turn(back, vector))


@threaded
def part_points(
    part: int,
    parts: int,
    points: np.ndarray,
    vectors: np.ndarray,
    to_frame: np.ndarray,
    behind: np.ndarray,
    ahead: np.ndarray,
) -> None:
    """Shift (n, 4) points by half of (n, 4) vectors, each way."""
    back = columns(to_frame)
    start, stop = share(part, parts, len(points))
    for n in range(start, stop):
        point, half = load4(points, n * 4), turn(back, load4(vectors, n * 4)) * 0.5
        store(behind, n * 4, point - half)
        store(ahead, n * 4, point + half)


@threaded
def add_forces(
    part: int, parts: int, vectors: np.ndarray, scales: np.ndarray, out: np.ndarray
) -> None:
    """Add scale · vector to each row of an (n, dim) field."""
    dim = out.shape[1]
    start, stop = share(part, parts, len(out))
    for n in range(start, stop):
        push(out, n * dim, dim, load4(vectors, n * 4) * scales[n])


@threaded
def gather_forces(
    part: int,
    parts: int,
    ahead: np.ndarray,
    behind: np.ndarray,
    on_ahead: np.ndarray,
    on_behind: np.ndarray,
    gain: float,
    fresh: bool,
    out: np.ndarray,
) -> None:
    """Add on_ahead · ahead + on_behind · behind, of (channels, n, 4) vectors, over the channels.

    The forces are multiplied by `gain`. A `fresh` sum starts from zero.
    """
    channels, count = on_ahead.shape
    start, stop = share(part, parts, count)
    for n in range(start, stop):
        total = pack(0, 0, 0, 0) if fresh else load4(out, n * 4)
        for at in range(n, channels * count, count):
            total = total + load4(ahead, at * 4) * (item(on_ahead, at) * np.float32(gain))
            total = total + load4(behind, at * 4) * (item(on_behind, at) * np.float32(gain))
        store(out, n * 4, total)
