"""The misfit by which block matching judges the frames of a series."""

import numpy as np

from itk_regopt.images.cloud import Cloud
from itk_regopt.kernels.series import frame_mean
from itk_regopt.motion.level import EnergyTerms
from itk_regopt.transforms.fields import BSpline


class SeriesMisfit:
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
