"""Joint histograms under B-spline Parzen windows, and their derivatives.

`axes` has a row (lowest intensity, bins per unit, bins, degree) for the fixed and the moving image.
An intensity beyond the range counts at its end. A table has three cells more than bins on each
axis, and partial tables have a leading axis of chunks.
"""

from typing import Any

import numpy as np

from itk_regopt.kernels.blocks import rows4
from itk_regopt.kernels.compiling import inline, share, threaded
from itk_regopt.kernels.linear import outer
from itk_regopt.kernels.pieces import derivative, polynomial, weights
from itk_regopt.kernels.vectors import accumulate, lane, load4

_Axis = tuple[Any, Any, Any, Any]


@inline
def _axis(axes: np.ndarray, which: int) -> _Axis:
    low, scale, bins, degree = axes[which, 0], axes[which, 1], axes[which, 2], axes[which, 3]
    shift = 0.5 - 0.5 * (int(degree) % 2)
    return np.float32(low), np.float32(scale), np.float32(bins - 1), np.float32(shift)


@inline
def _bin(axis: _Axis, value: float) -> tuple[int, Any, Any]:
    """The first cell of a value's window, its place in the bin, and d place / d value."""
    low, scale, top, shift = axis
    free = (value - low) * scale
    held = min(free, top) if free > 0 else np.float32(0)
    cell = np.floor(held + shift)
    return int(cell), held + shift - cell, scale if held == free else np.float32(0)


@threaded
def joint_histogram(
    part: int,
    parts: int,
    fixed: np.ndarray,
    moving: np.ndarray,
    masses: np.ndarray,
    axes: np.ndarray,
    by_moving: bool,
    out: np.ndarray,
) -> None:
    """Add each sample's mass to the table; `by_moving` differentiates the moving window."""
    axis_f, axis_m, width = _axis(axes, 0), _axis(axes, 1), out.shape[2]
    window_f, window_m = polynomial(int(axes[0, 3])), polynomial(int(axes[1, 3]))
    if by_moving:
        window_m = derivative(window_m)
    first, last = share(part, parts, len(out))
    for chunk in range(first, last):
        start, stop = share(chunk, len(out), len(masses))
        for n in range(start, stop):
            row, s, _ = _bin(axis_f, fixed[n])
            column, t, rate = _bin(axis_m, moving[n])
            across = weights(window_m, t) * (masses[n] * rate if by_moving else masses[n])
            down, at = weights(window_f, s), (chunk * out.shape[1] + row) * width + column
            for k in range(4):
                accumulate(out, at + k * width, across * lane(down, k))


@threaded
def window_forces(
    part: int,
    parts: int,
    fixed: np.ndarray,
    moving: np.ndarray,
    masses: np.ndarray,
    axes: np.ndarray,
    table: np.ndarray,
    out: np.ndarray,
) -> None:
    """The derivative of Σ table · histogram by each moving value."""
    axis_f, axis_m, width = _axis(axes, 0), _axis(axes, 1), table.shape[1]
    window_f, slopes_m = polynomial(int(axes[0, 3])), derivative(polynomial(int(axes[1, 3])))
    start, stop = share(part, parts, len(masses))
    for n in range(start, stop):
        row, s, _ = _bin(axis_f, fixed[n])
        column, t, rate = _bin(axis_m, moving[n])
        a, b, c, d = rows4(table, row * width + column, width)
        w = weights(window_f, s)
        v = (a * lane(w, 0) + b * lane(w, 1)) + (c * lane(w, 2) + d * lane(w, 3))
        v = v * weights(slopes_m, t)
        out[n] = ((lane(v, 0) + lane(v, 2)) + (lane(v, 1) + lane(v, 3))) * rate * masses[n]


@threaded
def histogram_with_slopes(
    part: int,
    parts: int,
    fixed: np.ndarray,
    moving: np.ndarray,
    masses: np.ndarray,
    axes: np.ndarray,
    points: np.ndarray,
    center: np.ndarray,
    gradients: np.ndarray,
    out: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """In one pass, the histogram and its derivative by the 4 × 4 entries of an affine matrix."""
    axis_f, axis_m, width = _axis(axes, 0), _axis(axes, 1), out.shape[2]
    window_f, window_m = polynomial(int(axes[0, 3])), polynomial(int(axes[1, 3]))
    slopes_m, middle = derivative(window_m), load4(center, 0)
    top = 0 if axes[0, 3] > 1 else 1
    bottom = top + int(axes[0, 3]) + 1
    first, last = share(part, parts, len(out))
    for chunk in range(first, last):
        start, stop = share(chunk, len(out), len(masses))
        for n in range(start, stop):
            if masses[n] == 0:
                continue
            row, s, _ = _bin(axis_f, fixed[n])
            column, t, rate = _bin(axis_m, moving[n])
            down, across = weights(window_f, s) * masses[n], weights(window_m, t)
            rates, entries = weights(slopes_m, t) * rate, outer(gradients, n, points, n, middle)
            for k in range(top, bottom):
                at = (chunk * out.shape[1] + row + k) * width + column
                accumulate(out, at, across * lane(down, k))
                shared = entries * lane(down, k)
                for j in range(4):
                    accumulate(slopes, (at + j) * 16, shared * lane(rates, j))
