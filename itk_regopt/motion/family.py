"""What the series solver needs to know of the kind of transform that each frame has."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic

import numpy as np

from itk_regopt.images.geometry import Grid
from itk_regopt.metrics.penalties import Penalty
from itk_regopt.metrics.preconditioning import Preconditioner
from itk_regopt.motion.energy import SymmetricEnergy
from itk_regopt.motion.level import EnergyTerms
from itk_regopt.transforms.base import AnyStack


class Family(ABC, Generic[AnyStack]):
    """One kind of `Stack`, through the levels of a stage."""

    grids: Sequence[Grid] = ()
    """The control grid of each level, if it has any."""

    @abstractmethod
    def identity(self, number: int, count: int) -> AnyStack:
        """So many transforms without motion, in the form of a level."""

    @abstractmethod
    def preconditioner(
        self, number: int, terms: EnergyTerms, knots: AnyStack, along: np.ndarray | None
    ) -> Preconditioner | None:
        """The change of variables at a level. `along` projects on the axes that are free."""

    def energy(self, terms: EnergyTerms, knots: AnyStack) -> SymmetricEnergy:
        """The energy of T alone."""
        return SymmetricEnergy(terms, knots)

    def penalties(self, number: int, time_grams: np.ndarray | None) -> list[Penalty]:
        """A level's penalties on the knots. `time_grams` are those of any basis over time."""
        return []
