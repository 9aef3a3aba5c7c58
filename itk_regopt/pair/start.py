"""Where a linear stage starts: as elastix's keys say, at landmarks or labels, or by the search."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from itk_regopt.images.geometry import apply_affine
from itk_regopt.metrics.terms import LabelTerm
from itk_regopt.pair.centers import stock_start
from itk_regopt.pair.inputs import Pair
from itk_regopt.plan.stages import LinearStage
from itk_regopt.search.agreement import Agreement
from itk_regopt.search.hill_climbing import refined
from itk_regopt.search.search import CLEAR, Search
from itk_regopt.transforms.base import Transform, chained
from itk_regopt.transforms.fitting import fitted_to_points, nearest_matrix
from itk_regopt.transforms.linear import Kind, Linear

_FAR = 0.03  # of the fixed image's diagonal


@dataclass(frozen=True, eq=False)
class _Start:
    """Chooses a linear stage's start."""

    pair: Pair
    stage: LinearStage
    initial: Transform | None

    @cached_property
    def given(self) -> Linear:
        """The stage's transform before any search."""
        return stock_start(self.pair, self.stage, self.initial)

    @cached_property
    def _before(self) -> np.ndarray:
        return nearest_matrix(self.initial, self.pair.fixed.grid)

    def _of_whole(self, matrix: np.ndarray, pivot: np.ndarray) -> Linear:
        """The stage's transform that brings the chain nearest to a matrix, around a fixed point."""
        before = self._before
        if self.stage.added:
            return self.given.nearest(matrix - before + np.eye(len(matrix)), pivot)
        return self.given.nearest(matrix @ np.linalg.pinv(before), apply_affine(before, pivot))

    def _whole(self, own: Linear) -> Transform:
        return chained(self.initial, own, self.stage.added)

    def _under(self, own: Linear) -> tuple[Search, Agreement, np.ndarray]:
        whole, grid = self._whole(own), self.pair.fixed.grid
        search = self.pair.search(whole)
        return search, *search.agreement.under(whole, grid)

    def at_landmarks(self) -> Linear:
        """The shift, turn and, if the stage has one, scale that bring the landmarks together."""
        assert self.pair.points is not None
        fixed, moving = self.pair.points
        return self._fitted(self.given, fixed, moving, self.stage.kind)

    def _fitted(self, own: Linear, fixed: np.ndarray, moving: np.ndarray, kind: Kind) -> Linear:
        whole = self._whole(own)
        change = fitted_to_points(whole.map_points(fixed), moving, kind)
        matrix = change @ nearest_matrix(whole, self.pair.fixed.grid)
        return self._of_whole(matrix, fixed.mean(axis=0))

    def at_labels(self, found: Linear) -> Linear:
        """A start, or else a fit of the structures' centres if that brings their surfaces nearer.

        A deformable stage reaches an organ that has moved by itself, so its start moves only for
        a far miss.
        """
        guidance, stage = self.pair.guidance, self.stage
        fixed, moving = np.transpose(
            [[one.center for one in both] for both in guidance.structures.values()], (1, 0, 2)
        )
        fits = [self._fitted(found, fixed, moving, kind) for kind in ("translation", stage.kind)]
        far = stage.tentative and stage.sees_intensities
        misses = [
            np.mean([*guidance.distances(self._whole(one).map_points).values()])
            for one in (found, *fits)
        ]
        misses[0] -= far * _FAR * np.linalg.norm(self.pair.fixed.grid.extent)
        return (found, *fits)[int(np.argmin(misses))]

    def searched(self) -> Linear | None:
        """The given start, unless another place is clearly better; then the nearest such place.

        None if the images have too little in common to tell.
        """
        stage, (search, agreement, given) = self.stage, self._under(self.given)
        limit = 0 if stage.kind == "translation" else stage.rotation_range
        pose = search.nearest_good(given, limit, scaled=stage.kind in ("similarity", "affine"))
        if pose is None:
            return None
        pivot = agreement.pivot(pose)
        _, agreement, pose = self._under(self._of_whole(agreement.matrix_of(pose), pivot))
        found = self._of_whole(agreement.matrix_of(refined(agreement, pose, stage.kind)), pivot)
        before, after = (self.pair.score(self._whole(one)) for one in (self.given, found))
        return found if after > CLEAR * before else self.given


def start_of(
    pair: Pair, stage: LinearStage, initial: Transform | None, notes: list[str]
) -> tuple[Linear, bool]:
    """A linear stage's start, and whether the search or the landmarks have moved it."""
    start = _Start(pair, stage, initial)
    if stage.idle or (stage.start != "automatic" and not stage.rotation_range):
        return start.given, False
    if stage.start == "automatic" and pair.points is not None:
        return start.at_landmarks(), True
    found = start.searched() if stage.sees_intensities else start.given
    if found is None and pair.fixed_mask is not None:
        start = _Start(replace(pair, fixed_mask=None), stage, initial)
        if found := start.searched():
            notes.append("The fixed mask holds too little to find a start. The whole image did.")
    found = found or start.given
    if stage.has(LabelTerm):
        found = start.at_labels(found)
    return found, found is not start.given or not stage.sees_intensities
