"""Similarities of all frames at once, which need no common intensity.

Each is a function of the frames' matrix of correlations K, over the points that all frames see.
Its eigenvalues are λ₁ ≥ λ₂ ≥ …, and there are F frames:

- weighted eigenvalues (Huizinga et al. 2016): Σ i λᵢ
- pairwise correlations: 1 − ‖K‖ / F
- total correlation (Guyader et al. 2018): the mean of log λᵢ
- regression residual: the mean log of the share of a frame's variance that the others leave open

The last two add a floor to K's diagonal. The first three also fall when a structure that only some
frames show shrinks. The last does not, but it is blind to a misalignment that several frames share.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Law = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""From K to the value and its derivative by K."""

_FLOOR = 1e-3


def weighted_eigenvalues(correlations: np.ndarray) -> tuple[float, np.ndarray]:
    values, vectors = np.linalg.eigh(correlations)
    ranks = np.arange(len(values), 0, -1)
    return float(ranks @ values), (vectors * ranks) @ vectors.T


def pairwise_correlations(correlations: np.ndarray) -> tuple[float, np.ndarray]:
    size, frames = float(np.linalg.norm(correlations)) or 1, len(correlations)
    return 1 - size / frames, correlations / (-size * frames)


def total_correlation(correlations: np.ndarray) -> tuple[float, np.ndarray]:
    frames = len(correlations)
    floored = correlations + _FLOOR * np.eye(frames)
    return float(np.linalg.slogdet(floored)[1]) / frames, np.linalg.inv(floored) / frames


def regression_residual(correlations: np.ndarray) -> tuple[float, np.ndarray]:
    frames = len(correlations)
    precisions = np.linalg.inv(correlations + _FLOOR * np.eye(frames))
    own = precisions.diagonal()
    return float(-np.log(own).mean()), (precisions / own) @ precisions / frames


@dataclass(frozen=True)
class GroupSimilarity:
    law: Law

    def __call__(self, values: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
        """The value for (frames, n) intensities, and its derivative by them.

        `weights` has one for each point, and some must be positive.
        """
        shares = weights / weights.sum(dtype=float).astype(np.float32)
        centered = values - (values @ shares)[:, None]
        weighted = centered * shares
        covariances = (weighted @ centered.T).astype(float)
        deviations = np.sqrt(covariances.diagonal())
        gains = 1 / np.where(deviations > 0, deviations, np.inf)
        correlations = covariances * np.outer(gains, gains)
        value, slopes = self.law(correlations)
        # A frame's own deviation divides its correlations.
        mixing = slopes - np.diag((slopes * correlations).sum(axis=1))
        return value, (2 * mixing * np.outer(gains, gains)).astype(np.float32) @ weighted
