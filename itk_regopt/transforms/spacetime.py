"""Spatial transforms whose coefficients are B-splines over time."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from itk_regopt.errors import InputError
from itk_regopt.images.filters import AxisFilter
from itk_regopt.kernels.arithmetic import combine
from itk_regopt.transforms import knots
from itk_regopt.transforms.base import AnyStack


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """The frames' rising time stamps, the period if the motion repeats, and the knots over time.

    Users name a time by its frame number; a fraction lies that far between two frames' stamps.
    """

    stamps: np.ndarray
    period: float | None
    knots: int
    by_frame: bool = False
    """Whether the knots are even in the frame numbers, and not in the stamps."""

    @classmethod
    def of_every_frame(cls, stamps: np.ndarray, period: float | None) -> TimeAxis:
        """The axis on which each frame can have its own motion."""
        axis = cls(stamps, period, len(stamps) + 2 * (period is None))
        return replace(axis, by_frame=not np.allclose(axis.spans, axis.spans[0], 1e-3, 0))

    @property
    def cyclic(self) -> bool:
        return self.period is not None

    @property
    def frames(self) -> np.ndarray:
        return np.arange(len(self.stamps), dtype=float)

    @property
    def spans(self) -> np.ndarray:
        """The time from each frame to the next."""
        spans = np.diff(self.stamps)
        return spans if self.period is None else np.append(spans, self.period - spans.sum())

    def stamp(self, frames: ArrayLike) -> np.ndarray:
        """The time stamps of whole or fractional frame numbers."""
        frames, count = np.atleast_1d(np.asarray(frames, float)), len(self.stamps)
        beyond = ~np.isfinite(frames) | (((frames < 0) | (frames > count - 1)) & (not self.cyclic))
        if beyond.any():
            raise InputError(
                f"There is no frame {frames[beyond][0]:g}: this series runs from 0 to {count - 1}"
                + ("." if self.cyclic else ", and is not cyclic.")
            )
        if self.period is None:
            return np.interp(frames, self.frames, self.stamps)
        closed = np.append(self.stamps, self.stamps[0] + self.period)
        return np.interp(frames % count, np.arange(count + 1), closed)

    def basis(self, frames: ArrayLike) -> np.ndarray:
        """The weight of each knot at each of these times."""
        if self.by_frame:
            return TimeAxis(self.frames, self.period and len(self.stamps), self.knots).basis(frames)
        elapsed = self.stamp(frames) - self.stamps[0]
        if self.period is None:
            return knots.basis(1 + elapsed / np.ptp(self.stamps) * (self.knots - 3), self.knots)
        return knots.basis(elapsed / self.period * self.knots, self.knots, cyclic=True)

    def mean_basis(self) -> np.ndarray:
        """The weight of each knot in the mean over time."""
        steps = 16
        basis = self.basis((np.arange(len(self.spans) * steps) + 0.5) / steps)
        return np.average(basis, axis=0, weights=np.repeat(self.spans, steps))

    def neighbours(self, frame: float) -> np.ndarray:
        """Each frame's weight in the linear interpolation at a time."""
        count, weights = len(self.stamps), np.zeros(len(self.stamps))
        weights[int(frame // 1) % count] = 1 - frame % 1
        weights[int(frame // 1 + 1) % count] += frame % 1
        return weights

    def shares(self) -> np.ndarray:
        """Each frame's weight in the mean of that over time."""
        after = np.append(self.spans, 0)[: len(self.stamps)]
        return (after + np.roll(after, 1)) / (2 * after.sum())

    def fitting(self) -> np.ndarray:
        """The (knots, frames) matrix of the smoothest spline that is nearest to frame values."""
        basis = self.basis(self.frames)
        normal = basis.T @ basis + 1e-7 * knots.grams(self.knots, self.cyclic)[2]
        return np.linalg.solve(normal, basis.T)


def mixed(spline: AnyStack, mixing: AxisFilter) -> AnyStack:
    """Weighted sums of a stack's frames."""
    return spline.with_field(mixing.apply(spline.field, 0))


class Mixing:
    """From knots in time to frames and back, perhaps without the mean over the frames.

    Without a basis, each of the frames is a knot.
    """

    def __init__(self, basis: np.ndarray | None, frames: int, centered: bool) -> None:
        self._mean = None
        if centered and basis is not None and basis.shape[1] <= 12:
            basis = basis - basis.mean(axis=0)  # a full matrix is quicker than a pass of its own
        elif centered:
            self._mean = AxisFilter.of(np.full((1, frames), 1 / frames))
        if basis is None:
            copy = AxisFilter(np.arange(frames)[:, None].copy(), np.ones((frames, 1), np.float32))
            self._forward = self._transposed = copy
        else:
            self._forward, self._transposed = AxisFilter.of(basis), AxisFilter.of(basis.T)

    def _center(self, field: np.ndarray) -> np.ndarray:
        if self._mean is not None:
            combine(1, field.ravel(), -1, self._mean.apply(field, 0).ravel(), field.ravel())
        return field

    def at_frames(self, knots: AnyStack, out: np.ndarray | None = None) -> AnyStack:
        return knots.with_field(self._center(self._forward.apply(knots.field, 0, out)))

    def to_knots(self, forces: np.ndarray, out: np.ndarray) -> None:
        """The transpose of `at_frames`. It may change `forces`."""
        self._transposed.apply(self._center(forces), 0, out)
