"""Mutual information under B-spline Parzen windows, after Thévenaz and Unser.

With p the joint histogram, and p_f and p_m its marginals:

    S = −Σ p log(p / (p_f p_m))
    ∂S = −Σ ∂p log(p / p_m)
    H = Σ ∂p ∂pᵀ / p − Σ ∂p_m ∂p_mᵀ / p_m

The paper prints −H, with which no step goes downhill.

The rank of H is at most the histogram's cells, too low for the thousands of parameters of a field.
There, each sample has the square of its own score as its curvature, which is the Hessian in
expectation (Fisher's identity).
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from itk_regopt.kernels import histogram as kernels
from itk_regopt.kernels.compiling import chunk_count
from itk_regopt.metrics.similarity import Match, Similarity

_EMPTY = 1e-9  # a cell with less probability counts as empty


class HistogramAxis(NamedTuple):
    """The intensities at the first and the last bin's centre, the bins, and the window's degree."""

    low: float
    high: float
    bins: int
    degree: int


def robust_range(values: np.ndarray) -> tuple[float, float]:
    """The range of intensities, without a few that lie far beyond the rest."""
    low, high = np.quantile(values, [0.002, 0.998]).tolist()
    if low < high:  # or else a tiny object lies on a constant ground, and the few are the image
        values = values[np.abs(values - (low + high) / 2) <= high - low]
    return float(values.min()), float(values.max())


class MutualInformation(Similarity):
    """The negative mutual information in nats, or −(H_f + H_m) / H_joint if `normalized`."""

    def __init__(
        self, fixed: HistogramAxis, moving: HistogramAxis, normalized: bool = False
    ) -> None:
        self._axes = np.array(
            [
                (a.low, (a.bins - 1) / ((a.high - a.low) or 1), a.bins, a.degree)
                for a in (fixed, moving)
            ]
        )
        self._shape, self._normalized = (fixed.bins + 3, moving.bins + 3), normalized

    def _histogram(
        self, f: np.ndarray, m: np.ndarray, w: np.ndarray, by_moving: bool
    ) -> np.ndarray:
        parts = np.zeros((chunk_count(len(w)), *self._shape))
        kernels.joint_histogram(f, m, w, self._axes, by_moving, parts)
        return parts.sum(axis=0)

    def _measure(self, p: np.ndarray) -> tuple[float, np.ndarray, float]:
        """The value, its derivative by p at a constant p_f, and the scale of its curvature."""
        fixed, moving = p.sum(axis=1), p.sum(axis=0)
        log_p, log_f, log_m = (np.log(np.maximum(q, _EMPTY)) for q in (p, fixed, moving))
        joint, marginal = -np.vdot(p, log_p), -fixed @ log_f - moving @ log_m
        if not self._normalized:
            return joint - marginal, log_m - log_p, 1.0
        joint = max(joint, _EMPTY)
        return -marginal / joint, (log_m - marginal / joint * log_p) / joint, 1 / joint

    def __call__(self, fixed: np.ndarray, moving: np.ndarray, weights: np.ndarray) -> Match:
        counts = self._histogram(fixed, moving, weights, False)
        total = counts.sum()
        p = counts / total
        value, slope, stiffness = self._measure(p)

        def forces(table: np.ndarray) -> np.ndarray:
            out, scaled = np.empty_like(weights), (table / total).astype(np.float32)
            kernels.window_forces(fixed, moving, weights, self._axes, scaled, out)
            return out

        def curvature(change: np.ndarray) -> np.ndarray:
            dp = self._histogram(fixed, moving, weights * change, True) / total
            return forces(stiffness * (dp * _inverse(p) - dp.sum(axis=0) * _inverse(p.sum(axis=0))))

        @cache
        def information() -> np.ndarray:
            return np.square(forces(slope)) / np.maximum(weights * float(stiffness / total), 1e-30)

        return Match(value, lambda: forces(slope), curvature, lambda change: information() * change)

    def of_linear(
        self,
        intensities: tuple[np.ndarray, np.ndarray, np.ndarray],
        geometry: tuple[np.ndarray, np.ndarray, np.ndarray],
        entry_slopes: np.ndarray,
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Value, gradient and Hessian for a linear transform, in one pass over the samples.

        The intensities are (fixed, moving, weights), and the geometry (points, pivot, gradients).
        """
        chunks = chunk_count(len(intensities[0]))
        counts = np.zeros((chunks, *self._shape))
        slopes = np.zeros((chunks, *self._shape, 16), np.float32)
        kernels.histogram_with_slopes(*intensities, self._axes, *geometry, counts, slopes)
        total = counts.sum()
        p = counts.sum(axis=0) / total
        value, slope, stiffness = self._measure(p)
        dp = slopes.sum(axis=0) @ (entry_slopes.reshape(-1, 16).T / total)
        cells, moving = dp.reshape(p.size, -1), dp.sum(axis=0)
        hessian = (cells.T * _inverse(p).ravel()) @ cells - (
            moving.T * _inverse(p.sum(axis=0))
        ) @ moving
        return value, slope.ravel() @ cells, stiffness * hessian


def _inverse(p: np.ndarray) -> np.ndarray:
    return (p > _EMPTY) / np.maximum(p, _EMPTY)
