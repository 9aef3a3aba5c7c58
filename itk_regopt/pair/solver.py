"""What the two solvers of a pair share: the way from a level's cost to its problem."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from itk_regopt.images.geometry import Grid
from itk_regopt.metrics.anchored_penalties import Strain
from itk_regopt.metrics.terms import StrainTerm
from itk_regopt.pair.cost import Cost
from itk_regopt.pair.inputs import Pair
from itk_regopt.pair.preconditioners import longest_over_typical, preconditioner
from itk_regopt.plan.levels import PairLevel
from itk_regopt.plan.multilevel import LevelProblem, Solver, T
from itk_regopt.plan.stages import PairStage
from itk_regopt.transforms.base import Transform
from itk_regopt.transforms.fields import BSpline

_WANTED_STRAIN, _MOST_STRAIN = 0.007, 0.013  # along edges, which miss the greatest by a fifth
_MOST_STIFFENING = 20.0  # at one level. The strain falls with about the root of the weight


class PairSolver(Solver[T]):
    stage: PairStage
    pair: Pair
    """The images as they were given, on which a transform is judged."""
    start: Transform | None
    """The whole chain before the first level."""
    along: np.ndarray | None
    """It projects the transform's vectors on the axes that are free, if not all are."""
    _solved: tuple[T, Cost, Callable[[], LevelProblem[T]]] | None = None
    """For rigid masks that adapt: the last result, its cost, and the way to go on from there."""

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

        def transform_at(x: np.ndarray) -> T:
            cost.transform = first.with_parameters(x)
            found = result(cost.transform)
            if any(isinstance(term, StrainTerm) and term.adapts for term in level.penalties):
                self._solved = found, cost, partial(self._problem, cost, level, grid, result, label)
            return found

        self._solved = None
        return LevelProblem(cost, first.parameters, scaling, options, transform_at, label)

    def repetition(self, number: int, transform: T) -> LevelProblem[T] | None:
        """The level with stiffer rigid masks, if the images have strained them. So they stay."""
        if self._solved is None or self._solved[0] is not transform:
            return None
        _, cost, again = self._solved
        (strain,) = (one for one in cost.penalties if isinstance(one, Strain))
        if (found := strain.typical(cost.transform)) < _MOST_STRAIN:
            return None
        strain.stiffen(factor := min((found / _WANTED_STRAIN) ** 2, _MOST_STIFFENING))

        def stiffer(level: PairLevel) -> PairLevel:
            terms = (
                replace(t, weight=factor * t.weight) if isinstance(t, StrainTerm) else t
                for t in level.penalties
            )
            return replace(level, penalties=tuple(terms))

        self.stage = replace(self.stage, levels=tuple(map(stiffer, self.stage.levels)))
        return again()._replace(new_stage=True)
