"""The two maps of a solved 4D model."""

from dataclasses import dataclass
from typing import Generic

from itk_regopt.images.geometry import Grid
from itk_regopt.transforms.base import AnyStack, Chain
from itk_regopt.transforms.spacetime import SpaceTimeSpline, TimeAxis


@dataclass(frozen=True, eq=False)
class MotionMaps(Generic[AnyStack]):
    """T (`forward`) from the common domain to any time, and H (`inverse`) back."""

    forward: SpaceTimeSpline[AnyStack]
    inverse: SpaceTimeSpline[AnyStack]
    grid: Grid

    @property
    def time(self) -> TimeAxis:
        return self.forward.time

    def between(self, source: float, target: float) -> Chain:
        """The map of points at one time to another: T(H(x, source), target)."""
        return Chain(self.inverse.at(source), self.forward.at(target))
