"""Random points, stratified and in memory order, from a counter-based generator."""

import numpy as np

from itk_regopt.kernels.compiling import inline, serial, share, threaded
from itk_regopt.kernels.vectors import Vec, item, load4, pack, prefetch, stack_array, store

_AHEAD, _QUEUE = 16, 32  # a pool outgrows the cache, so its entries are asked for this far ahead


@inline
def _uniform(seed: int, counter: int) -> float:
    """A number in [0, 1), by the SplitMix64 hash."""
    h = np.uint64(seed) + np.uint64(counter + 1) * np.uint64(0x9E3779B97F4A7C15)
    h = (h ^ (h >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    h = (h ^ (h >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64(h >> np.uint64(11))) * 2.0**-53


@inline
def _jitter(seed: int, counter: int) -> Vec:
    """A vector in [−½, ½]³ from a Kronecker sequence, whose successive members lie far apart."""
    x, y = seed + counter * 0xD1B54A33, (seed >> 15) + counter * 0xABC98389
    z = (seed >> 30) + counter * 0x8CB92BA7  # 2³² / gᵏ, with g⁴ = g + 1
    return (pack((x >> 20) & 4095, (y >> 20) & 4095, (z >> 20) & 4095, 2047.5) - 2047.5) * 2.0**-12


@threaded
def sum_steps(part: int, parts: int, image: np.ndarray, out: np.ndarray) -> None:
    """The sum of each voxel's absolute differences from its neighbours along the axes."""
    nz, ny, nx = image.shape
    start, stop = share(part, parts, nz * ny)
    for row in range(start, stop):
        z, y = divmod(row, ny)
        at, last = row * nx, nx - 1
        below, above = at - (z > 0) * ny * nx, at + (z < nz - 1) * ny * nx
        front, back = at - (y > 0) * nx, at + (y < ny - 1) * nx
        for x in range(nx):
            own = item(image, at + x)
            total = abs(own - item(image, below + x)) + abs(own - item(image, above + x))
            total = total + abs(own - item(image, front + x)) + abs(own - item(image, back + x))
            left, right = item(image, at + max(x - 1, 0)), item(image, at + min(x + 1, last))
            store(out, at + x, total + abs(own - left) + abs(own - right))


@serial
def choose_voxels(density: np.ndarray, mass: float, seed: int, out: np.ndarray) -> int:
    """Fill `out` with voxels of a (z, y, x) density of sum `mass`, one from each equal share.

    Each gets 1 / density as its weight. Returns how many were written.
    """
    step, n, passed = mass / len(out), 0, 0.0
    wanted = step * _uniform(seed, 0)
    for z in range(density.shape[0]):
        for y in range(density.shape[1]):
            for x in range(density.shape[2]):
                passed += density[z, y, x]
                while wanted < passed and n < len(out):
                    store(out, n * 4, pack(x, y, z, 1 / density[z, y, x]))
                    n += 1
                    wanted = step * (n + _uniform(seed, n))
    return n


@threaded
def draw(
    part: int,
    parts: int,
    pool: np.ndarray,
    seed: int,
    jitter: np.ndarray,
    stencil: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill (n, k, 4) `out` with k stencil points around one of each n-th of the pool."""
    (count, size, _), queue = out.shape, stack_array(_QUEUE)
    reach, step = load4(jitter, 0), len(pool) / count
    start, stop = share(part, parts, count)
    for n in range(start, stop + _AHEAD):
        if n < stop:
            chosen = min(int((n + _uniform(seed, n)) * step), len(pool) - 1)
            prefetch(pool, chosen * 4)
            store(queue, n & (_QUEUE - 1), np.float32(chosen - int(n * step)))
        due = n - _AHEAD
        if due >= start:
            chosen = int(due * step) + int(item(queue, due & (_QUEUE - 1)))
            p = load4(pool, chosen * 4) + _jitter(seed, due) * reach
            for k in range(size):
                store(out, (due * size + k) * 4, p + load4(stencil, k * 4))
