"""What the series solver needs to know of the kind of transform that each frame has."""

from abc import ABC, abstractmethod
from typing import Generic

import numpy as np

from itk_regopt.images.geometry import Grid
from itk_regopt.metrics.penalties import Penalty
from itk_regopt.metrics.preconditioning import Preconditioner
from itk_regopt.motion.energy import Terms
from itk_regopt.plan.stages import SeriesStage
from itk_regopt.transforms.base import AnyStack


class Family(ABC, Generic[AnyStack]):
    """One kind of `Stack`, through the levels of a stage, for frames on a grid."""

    def __init__(self, stage: SeriesStage, grid: Grid) -> None:
        self.stage, self.grid = stage, grid

    @abstractmethod
    def identity(self, number: int, count: int) -> AnyStack:
        """So many transforms without motion, in the form of a level."""

    @abstractmethod
    def inverted(self, frames: AnyStack) -> AnyStack:
        """For each frame, the transform of this kind that is nearest to its inverse."""

    @abstractmethod
    def preconditioner(self, number: int, terms: Terms, knots: AnyStack) -> Preconditioner | None:
        """The change of variables at a level."""

    def on_level(self, number: int, knots: AnyStack) -> AnyStack:
        """The same motion in the form of a level."""
        return knots

    def penalties(self, number: int, time_grams: np.ndarray) -> list[Penalty]:
        """A level's penalties on the knots. `time_grams` are those of the basis over time."""
        return []

    def unfolded(self, frames: AnyStack) -> AnyStack:
        """The transforms, changed only where they fold."""
        return frames

    def finished(self, forward: AnyStack, inverse: AnyStack) -> list[AnyStack]:
        """The two maps as the model keeps them."""
        return [forward, inverse]
