"""Spatial transforms whose coefficients are B-splines over time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic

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

    @property
    def cyclic(self) -> bool:
        return self.period is not None

    @property
    def frames(self) -> np.ndarray:
        return np.arange(len(self.stamps), dtype=float)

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
        elapsed = self.stamp(frames) - self.stamps[0]
        if self.period is None:
            return knots.basis(1 + elapsed / np.ptp(self.stamps) * (self.knots - 3), self.knots)
        return knots.basis(elapsed / self.period * self.knots, self.knots, cyclic=True)

    def fitting(self) -> np.ndarray:
        """The (knots, frames) matrix of the smoothest spline that is nearest to frame values."""
        basis = self.basis(self.frames)
        normal = basis.T @ basis + 1e-7 * knots.grams(self.knots, self.cyclic)[2]
        return np.linalg.solve(normal, basis.T)


@dataclass(frozen=True, eq=False)
class SpaceTimeSpline(Generic[AnyStack]):
    """At any time, a spatial transform. `spline` holds one frame of coefficients for each knot."""

    spline: AnyStack
    time: TimeAxis

    def at(self, frames: ArrayLike) -> AnyStack:
        """The spatial transforms at these times."""
        return mixed(self.spline, AxisFilter.of(self.time.basis(frames)))


def mixed(spline: AnyStack, mixing: AxisFilter) -> AnyStack:
    """Weighted sums of a stack's frames."""
    return spline.with_field(mixing.apply(spline.field, 0))


class Mixing:
    """From knots in time to frames and back, perhaps without the mean over the frames."""

    def __init__(self, basis: np.ndarray, centered: bool) -> None:
        frames, count = basis.shape
        self._mean = None
        if centered and count <= 12:  # so few that a full matrix is quicker than a pass of its own
            basis = basis - basis.mean(axis=0)
        elif centered:
            self._mean = AxisFilter.of(np.full((1, frames), 1 / frames))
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
