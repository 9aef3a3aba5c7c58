"""Each frame's shift, however far, by correlation with the frames before it.

Edges are compared, so the contrast may change. The template is a fading mean of the frames so far,
each moved back by its shift: one spoilt frame does not lose the trail.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from itk_regopt.images.filters import apply_filters, gaussian
from itk_regopt.images.geometry import Grid, Image, Series
from itk_regopt.images.masks import mask_on
from itk_regopt.images.normalizing import Normalizer
from itk_regopt.images.pyramids import Scale
from itk_regopt.kernels.threads import side_by_side

_SCALE = Scale(1, 0.7, max_voxels=40_000, max_pixels=17_000, masked=True)
_FADING = 0.75  # of the template stays with each frame
_CLEAR = 1.5  # a far peak must be so many times as high as the best one near the last shift
_NEAR = 3  # voxels from the last shift
_CHANCE = 5  # a lower peak, in deviations of all correlations, is no match
_LEAST_OVERLAP = 0.5  # correlations are divided by the overlap, but by no less: slivers are noise
_FLAT = 0.005  # a smaller share of the peak over one voxel is no slope
_BATCH = 32  # frames whose spectra are in memory at a time


class Shifts(NamedTuple):
    vectors: np.ndarray
    """Where each frame shows the scene, about a mean of zero."""
    gains: np.ndarray
    """The correlation at each frame's shift, over that without any."""


def edge_strength(array: np.ndarray, grid: Grid, normalized: Normalizer) -> np.ndarray:
    squares = np.zeros(array.shape, np.float32)
    for axis, step in enumerate(grid.spacing[::-1].astype(np.float32)):
        if array.shape[axis] > 1:
            squares += np.square(np.gradient(array, step, axis=axis))
    return normalized(np.sqrt(squares))


def _peak(correlations: np.ndarray, last: np.ndarray) -> np.ndarray | None:
    """The place of the best match, to a part of a voxel, as near to the last as it wraps."""
    shape, start = np.array(correlations.shape), np.rint(last).astype(int)
    steps = np.arange(-_NEAR, _NEAR + 1)
    near = correlations[np.ix_(*[(at + steps) % n for at, n in zip(start, shape, strict=True)])]
    near *= 1 - _FLAT * sum(np.ix_(*[steps**2] * len(shape)))  # along a ridge, nothing moves
    if correlations.max() > _CLEAR * near.max():
        best = np.array(np.unravel_index(correlations.argmax(), correlations.shape))
    else:
        best = start + np.unravel_index(near.argmax(), near.shape) - _NEAR
    for _ in range(max(shape)):  # the best near place may lie on the flank of a peak
        around = [best + sign * axis for axis in np.eye(len(shape), dtype=int) for sign in (-1, 1)]
        values = np.array([correlations[tuple(at % shape)] for at in around])
        top = correlations[tuple(best % shape)]
        if values.max() <= top + _FLAT * abs(top):
            break
        best = around[values.argmax()]
    if not top > _CHANCE * correlations.std():
        return None
    before, after = values.reshape(-1, 2).T
    bend = np.maximum(2 * top - before - after, 2 * _FLAT * top)
    return start + (best - start + shape // 2) % shape - shape // 2 + (after - before) / (2 * bend)


def tracked_shifts(series: Series, mask_of: Callable[[int], Image | None]) -> Shifts:
    from scipy import fft

    grid = _SCALE.grid(series.grid)
    shape = [fft.next_fast_len(n + n // 4, True) for n in grid.shape]
    waves = np.ix_(*[fft.fftfreq(n) for n in shape[:-1]], fft.rfftfreq(shape[-1]))

    @lru_cache(maxsize=1)  # most series have one mask
    def within(mask: Image | None) -> tuple[Normalizer, np.ndarray, np.ndarray]:
        inside = None if mask is None else mask_on(mask, grid)
        # The border stands still, and so must not look like structure.
        window = np.pad(np.ones(grid.shape) if inside is None else inside, 2).astype(np.float32)
        window = apply_filters(window, [gaussian(n, 1.0) for n in window.shape])
        window = window[(slice(2, -2),) * grid.dim] ** 2
        return Normalizer(grid, 3, 1, inside), window, fft.rfftn(window, shape)

    def spectra(frame: int) -> tuple[np.ndarray, np.ndarray]:
        """Of its edges, and of its window."""
        normalized, window, view = within(mask := mask_of(frame))
        edges = edge_strength(_SCALE.image(series[frame], mask).array, grid, normalized)
        return fft.rfftn(edges * window, shape), view

    shifts, gains = np.zeros((len(series), grid.dim)), np.ones(len(series))
    template, extent = spectra(0)
    for first in range(1, len(series), _BATCH):
        frames = range(first, min(first + _BATCH, len(series)))
        for t, (seen, view) in zip(frames, side_by_side(spectra, frames), strict=True):
            correlations = fft.irfftn(seen * template.conj(), shape)
            overlaps = fft.irfftn(view * extent.conj(), shape)  # a large one must not attract
            correlations /= np.maximum(overlaps, _LEAST_OVERLAP * overlaps.max() + 1e-20)
            peak = _peak(correlations, shifts[t - 1])
            shifts[t] = shifts[t - 1] if peak is None else peak
            top = correlations[tuple(np.rint(shifts[t]).astype(int) % shape)]
            gains[t] = 1 if peak is None else top / max(correlations.flat[0], 0.01 * top)
            turns = (np.exp(2j * np.pi * w * s) for w, s in zip(waves, shifts[t], strict=True))
            back = math.prod(turn.astype(np.complex64) for turn in turns)
            template, extent = _FADING * template + back * seen, _FADING * extent + back * view
    vectors = shifts[:, ::-1] @ grid.to_physical[:-1, :-1].T
    return Shifts(vectors - vectors.mean(axis=0), gains)
