"""Block matching for a series."""

import numpy as np

from itk_regopt.images.cloud import Cloud
from itk_regopt.kernels.series import frame_mean
from itk_regopt.motion.level import EnergyTerms
from itk_regopt.plan.block_matching import block_matched
from itk_regopt.transforms.fields import BSpline
from itk_regopt.transforms.inversion import inverted


class _Misfit:
    """A frame alone is compared with the most typical one: the mean may still be blurred."""

    def __init__(self, terms: EnergyTerms, frames: BSpline) -> None:
        self._terms, self._first, self.grid = terms, frames, terms.frames.grid

    def _sampled(self, spline: BSpline) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, weights, _ = self._terms.frames.sample(spline.move(self._cloud, drop_outside=True))
        mean = np.empty_like(values)
        frame_mean(values, weights, mean)
        return values, weights, mean

    def draw(self, count: int) -> list[Cloud]:
        self._cloud = self._terms.sampler.draw(count // 3)  # each point is seen in several frames
        values, weights, mean = self._sampled(self._first)
        misfits = ((values - mean) ** 2 * weights).sum(axis=1) / (weights.sum(axis=1) + 1e-9)
        typical = np.argmin(np.where(weights.any(axis=1), misfits, np.inf))
        self._template, self._seen = values[typical], weights[typical] > 0
        return [self._cloud]

    def squared_differences(
        self, spline: BSpline, together: bool
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        if not together:
            values, weights, _ = self._terms.frames.sample(spline.move(self._cloud, True))
            return [((values - self._template) ** 2, weights * self._seen)]
        values, weights, mean = self._sampled(spline)
        return [(((values - mean) ** 2).mean(axis=0, keepdims=True), weights.min(axis=0)[None])]


def _recentered(frames: BSpline) -> BSpline:
    """About the same maps between the frames, from a common domain at their mean position."""
    from scipy import ndimage

    grid = frames.grid
    back = inverted(frames.with_field(frames.field.mean(axis=0, keepdims=True))).vectors[0]
    index = np.moveaxis(grid.index(grid.points() + back), -1, 0)[::-1]
    parts = np.moveaxis(frames.vectors, -1, 1).reshape(-1, *grid.shape)
    moved = np.array([ndimage.map_coordinates(p, index, order=1, mode="nearest") for p in parts])
    vectors = np.moveaxis(moved.reshape(-1, grid.dim, *grid.shape), 1, -1)
    return frames.of(grid, vectors - vectors.mean(axis=0))


def matched_frames(terms: EnergyTerms, frames: BSpline, shifts: int, rounds: int) -> BSpline:
    """T at the frames, after block matching."""
    if shifts:
        frames = block_matched(_Misfit(terms, frames), frames, shifts, 0)
        frames = _recentered(frames) if terms.zero_mean else frames
    return block_matched(_Misfit(terms, frames), frames, 0, rounds)
