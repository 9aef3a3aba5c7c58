"""The two maps of a solved series."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from itk_regopt.images.filters import AxisFilter
from itk_regopt.images.geometry import Grid
from itk_regopt.transforms.base import Parametric, Transform
from itk_regopt.transforms.fields import BSpline
from itk_regopt.transforms.formulas import in_turn
from itk_regopt.transforms.inversion import inverted
from itk_regopt.transforms.linear_stack import LinearStack
from itk_regopt.transforms.spacetime import TimeAxis, mixed

Time = float | Literal["mean"]


@dataclass(frozen=True, eq=False)
class MotionMaps:
    """T takes the common domain to any time, and H takes it back.

    T is a B-spline and then a linear transform, and H undoes both. Either part may be missing.
    """

    grid: Grid
    time: TimeAxis
    splines: tuple[BSpline, BSpline] | None = None
    """The knots in time of T's B-spline and of H's."""
    linear: LinearStack | None = None
    """T's for each frame. Between two frames its parameters change evenly, so no jump rings."""
    left_out: tuple[int, ...] = ()
    """The frames that were not looked at, and have the motion of their neighbours."""

    def _linear_at(self, time: Time) -> np.ndarray:
        assert self.linear is not None
        shares = self.time.shares() if time == "mean" else self.time.neighbours(time)
        return self.linear.with_field(shares[None] @ self.linear.field).matrices()[0]

    def _spline_at(self, time: Time, inverse: bool) -> BSpline:
        assert self.splines is not None
        if time != "mean":
            return mixed(self.splines[inverse], AxisFilter.of(self.time.basis(time)))
        mean = mixed(self.splines[0], AxisFilter.of(self.time.mean_basis()[None]))
        return inverted(mean) if inverse else mean

    def to_time(self, time: Time) -> Transform:
        """T at a time."""
        parts: list[Parametric] = [self._spline_at(time, False)] if self.splines else []
        if self.linear:
            parts.append(self.linear.single(self._linear_at(time)))
        return in_turn(parts)

    def between(self, source: Time, target: Time) -> Transform:
        """The map of points at one time to another: T(H(x, source), target)."""
        parts: list[Parametric] = []
        if self.splines:
            parts = [self._spline_at(source, True), self._spline_at(target, False)]
        if self.linear:
            back, ahead = np.linalg.inv(self._linear_at(source)), self._linear_at(target)
            if not parts:
                return self.linear.single(ahead @ back)
            parts = [self.linear.single(back), *parts, self.linear.single(ahead)]
        return in_turn(parts)

    def frame_splines(self) -> list[BSpline]:
        """T's B-spline and H's, at each frame."""
        basis = AxisFilter.of(self.time.basis(self.time.frames))
        return [mixed(knots, basis) for knots in self.splines or ()]
