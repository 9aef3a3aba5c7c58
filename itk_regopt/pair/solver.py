"""What the two solvers of a pair share: the way from a level's cost to its problem."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from itk_regopt.images.geometry import Grid
from itk_regopt.pair.cost import Cost
from itk_regopt.pair.inputs import Pair
from itk_regopt.pair.preconditioners import longest_over_typical, preconditioner
from itk_regopt.plan.levels import PairLevel
from itk_regopt.plan.multilevel import LevelProblem, Solver, T
from itk_regopt.plan.stages import PairStage
from itk_regopt.transforms.base import Transform
from itk_regopt.transforms.fields import BSpline


class PairSolver(Solver[T]):
    stage: PairStage
    pair: Pair
    """The images as they were given, on which a transform is judged."""
    start: Transform | None
    """The whole chain before the first level."""
    along: np.ndarray | None
    """It projects the transform's vectors on the axes that are free, if not all are."""

    @abstractmethod
    def whole(self, transform: T) -> Transform:
        """The map from the fixed to the moving image, with any initial transform."""

    def agreement(self, transform: T | None) -> float:
        whole = self.start if transform is None else self.whole(transform)
        return sum(one.score(whole) for one in self.pair.compared)

    def _confined(self, spline: BSpline) -> BSpline:
        """What a search has found, without its motion along other axes."""
        return spline if self.along is None else spline.with_parameters(spline.field @ self.along.T)

    def _problem(
        self,
        cost: Cost,
        level: PairLevel,
        grid: Grid,
        result: Callable[[Any], T],
        label: tuple[str, int, int],
    ) -> LevelProblem[T]:
        """Steps count in the voxels of `grid`. `result` gets the transform at the minimum."""
        first = cost.transform
        options = level.options_on(grid)
        if level.step[1] == "typical":
            options["first_step"] *= longest_over_typical(cost, first.parameters)
        scaling = preconditioner(cost, self.stage, level, self.along)
        return LevelProblem(
            cost,
            first.parameters,
            scaling,
            options,
            lambda x: result(first.with_parameters(x)),
            label,
        )
