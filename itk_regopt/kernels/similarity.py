"""From sampled intensities to sums and forces. Arrays hold one number for each sample."""

import numpy as np

from itk_regopt.kernels.compiling import serial, share, share_of_blocks, threaded
from itk_regopt.kernels.vectors import accumulate, load16


@threaded
def squared_differences(
    part: int,
    parts: int,
    fixed: np.ndarray,
    moving: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add the weighted sums of 1 and (m − f)² to (chunks, 2, 16) partial sums."""
    first, last = share(part, parts, len(sums))
    for chunk in range(first, last):
        start, stop = share_of_blocks(chunk, len(sums), len(weights))
        whole = max(start, stop & -16)
        for n in range(start, whole, 16):
            w, difference = load16(weights, n), load16(moving, n) - load16(fixed, n)
            accumulate(sums, chunk * 32, w)
            accumulate(sums, chunk * 32 + 16, w * difference * difference)
        for n in range(whole, stop):
            sums[chunk, 0, 0] += weights[n]
            sums[chunk, 1, 0] += weights[n] * (moving[n] - fixed[n]) ** 2


@serial
def moments(
    fixed: np.ndarray, moving: np.ndarray, weights: np.ndarray
) -> tuple[float, float, float, float, float, float]:
    """The weighted sums of 1, f, m, f², f·m and m²."""
    sw = sf = sm = sff = sfm = smm = 0.0
    for n in range(len(weights)):
        w, f, m = np.float64(weights[n]), np.float64(fixed[n]), np.float64(moving[n])
        sw += w
        sf += w * f
        sm += w * m
        sff += w * f * f
        sfm += w * f * m
        smm += w * m * m
    return sw, sf, sm, sff, sfm, smm


@threaded
def blend(
    part: int,
    parts: int,
    fixed: np.ndarray,
    moving: np.ndarray,
    weights: np.ndarray,
    a: float,
    b: float,
    c: float,
    out: np.ndarray,
) -> None:
    """out = w · (a f + b m + c)."""
    start, stop = share_of_blocks(part, parts, len(weights))
    for n in range(np.uint64(start), np.uint64(stop)):  # unsigned, so that the loop is vectorized
        out[n] = weights[n] * (a * fixed[n] + b * moving[n] + c)


@threaded
def window_correlation(
    part: int,
    parts: int,
    fixed: np.ndarray,
    moving: np.ndarray,
    weights: np.ndarray,
    fixed_noise: float,
    moving_noise: float,
    squared: bool,
    costs: np.ndarray,
    forces: np.ndarray,
) -> None:
    """1 − ρ, or 1 − ρ², for each row of samples, and its derivative by the moving values.

    `costs` gets the weighted cost and the weight, which is the least of the row's weights.
    """
    rows, size = fixed.shape
    start, stop = share(part, parts, rows)
    for row in range(start, stop):
        w, sf, sm = weights[row, 0], 0.0, 0.0
        for k in range(size):
            w = min(w, weights[row, k])
            sf += fixed[row, k]
            sm += moving[row, k]
        mean_f, mean_m = sf / size, sm / size
        ff, mm = size * fixed_noise**2, size * moving_noise**2
        fm = size * fixed_noise * moving_noise
        for k in range(size):
            f, m = fixed[row, k] - mean_f, moving[row, k] - mean_m
            ff += f * f
            fm += f * m
            mm += m * m
        scale = 1 / np.sqrt(ff * mm)
        rho = fm * scale
        costs[0, row], costs[1, row] = w * (1 - (rho * rho if squared else rho)), w
        gain, slope = -w * scale * (2 * rho if squared else 1), fm / mm
        for k in range(size):
            forces[row, k] = gain * (fixed[row, k] - mean_f - slope * (moving[row, k] - mean_m))
