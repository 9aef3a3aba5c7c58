"""The search over all shifts and turns for the places where two images fit.

Fourier transforms find the best shift of each turn at the coarsest scale. The best of those poses
climb to their peaks, and ever fewer of them go on to the finer scales.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from itk_regopt.search import turns
from itk_regopt.search.agreement import Agreement
from itk_regopt.search.hill_climbing import climbed
from itk_regopt.search.score import rotations_of

CLEAR = 1.2
"""One pose fits clearly better than another if its agreement is this many times as high."""
EQUAL = 1.08
"""Agreements within this factor may differ by the sample alone."""
_DECISIVE = 1.4  # a given pose that beats its first rivals by this needs no wide search
_SURVIVORS = 8, 4, 3  # the poses that climb at each scale; twelve times as many found no more
_SHIFTS = 4  # so many shifts of the given orientation are always tried, at a finer scale too
_SCALES = 0.78, 1.28  # with 1, a climb from these reaches all from 0.7 to 1.4
_OUTSTANDING = 1.3  # times the typical rival's agreement
_LEAST, _SURE = 15.0, 30.0  # a best agreement under the first may be chance; over the second, not
_LEAST_OVERLAP = 0.25  # a given pose with less is no fallback, even if all others may be chance
_CLIMB_ANGLE = 20  # degrees by which a pose may turn on its way to a peak


class Peaks(NamedTuple):
    """Poses at which the agreement peaks, the best first."""

    poses: np.ndarray
    scores: np.ndarray

    def where(self, chosen: np.ndarray) -> "Peaks":
        return Peaks(self.poses[chosen], self.scores[chosen])

    @property
    def best(self) -> float:
        return float(self.scores.max(initial=0))


def beats_in_detail(total: float, finest: float, others: Any, their_finest: Any) -> Any:
    """Whether a pose is better than others, and clearly so at the finest scale.

    Coarse scales dilute that: they hardly tell a head's front from its back.
    """
    return (total > EQUAL * others) & (finest > CLEAR * their_finest)


def are_mirrored(poses: np.ndarray, reference: np.ndarray) -> np.ndarray:
    return np.linalg.det(poses) * np.linalg.det(reference) < 0


def angles_from(poses: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The degrees by which each pose is turned from another."""
    return turns.angles_of(rotations_of(poses) @ rotations_of(reference).T)


@dataclass(eq=False)
class Search:
    """It remembers what it has found, so that a start and a verdict share one search."""

    agreement: Agreement
    _found: Peaks = field(default_factory=lambda: Peaks(np.empty((0, 4, 4)), np.empty(0)))
    _done: set[tuple[float, bool]] = field(default_factory=set)

    def are_elsewhere(self, poses: np.ndarray, pose: np.ndarray) -> np.ndarray:
        """Which poses lie more than a cell of the coarsest scale from another."""
        return self.agreement.distances(poses, pose) > self.agreement.scores[0].cell

    def places(self, given: np.ndarray, limit: float = 180, scaled: bool = False) -> Peaks:
        """The peak nearest to a given pose, and its rivals, mirrored ones too.

        Turns of up to `limit` degrees are tried, and other sizes if `scaled`; but only if the given
        pose does not stand out among its shifts and flips.
        """
        normal = self.agreement.normal(given)
        if self.are_elsewhere(self._found.poses, given).all():
            few = np.r_[turns.flips(normal), turns.about_axes(normal, 90)]
            self._add(given, few, wide=False)
        found = self._found
        elsewhere = self.are_elsewhere(found.poses, given)
        mirrored = are_mirrored(found.poses, given)
        near = found.where(~elsewhere).best
        # A body's mirror image always fits rather well.
        decided = near >= found.best and near > _DECISIVE * found.where(elsewhere & ~mirrored).best
        if not (decided or self._done & {(limit, scaled), (limit, True)}):
            self._done.add((limit, scaled))
            self._add(given, turns.all_within(limit, normal, _SCALES * scaled), wide=True)
        return self._found

    def shifts(self, given: np.ndarray) -> Peaks:
        """The peaks among the shifts of a pose. It is quicker than `places`."""
        poses, _ = self.agreement.scores[1].best_shifts(given[None], _SHIFTS)
        scores = self.agreement(poses)
        self._found = Peaks(poses, scores).where(np.argsort(-scores))
        return self._found

    @property
    def _chance(self) -> float:
        """The typical agreement at the places found, but for the best."""
        found = self._found
        rivals = found.scores[self.are_elsewhere(found.poses, found.poses[0])]
        return float(np.median(rivals)) if len(rivals) else 0.0

    def stands_out(self) -> bool:
        """Whether the best place found is well above the others."""
        return self._found.best > max(_OUTSTANDING * self._chance, _LEAST)

    def is_significant(self) -> bool:
        """Whether the best place found is more than chance. A symmetric thing has several."""
        return self._found.best > _SURE or self.stands_out()

    def nearest_good(self, given: np.ndarray, limit: float, scaled: bool) -> np.ndarray | None:
        """Of the places that no other clearly beats, the one nearest to a given pose.

        They are not mirrored, and turned by at most about `limit` degrees. If they may all be
        chance, there is none, unless the images do not meet under the given pose.
        """
        places, agreement = self.places(given, limit, scaled), self.agreement
        if not self.is_significant() and agreement.overlap(given).mean() > _LEAST_OVERLAP:
            return None
        within = angles_from(places.poses, given) <= limit + _CLIMB_ANGLE
        places = places.where(within & ~are_mirrored(places.poses, given))
        if not len(places.scores):
            return None
        finest = agreement.scores[-1](places.poses)
        beaten = beats_in_detail(places.best, finest[0], places.scores, finest)
        beaten |= places.best > CLEAR * places.scores
        beaten[0] = False  # even if it scores under zero
        poses = places.poses[~beaten]
        # The headers' orientation is more often right than their origin.
        turned = angles_from(poses, given) > 2 * _CLIMB_ANGLE
        return poses[np.lexsort([agreement.distances(poses, given), turned])[0]]

    def _add(self, given: np.ndarray, changes: np.ndarray, wide: bool) -> None:
        """Try the given pose after each of these changes, which are on the template's axes."""
        agreement, axes = self.agreement, self.agreement.axes
        poses = np.repeat(given[None], len(changes), axis=0)
        poses[:, :3, :3] = given[:3, :3] @ axes @ changes @ axes.T
        found = Peaks(*agreement.scores[0].best_shifts(poses))
        kept = given[None][: 0 if wide else 1]  # these go on whatever their score
        for k, (score, count) in enumerate(zip(agreement.scores, _SURVIVORS, strict=False)):
            if k == 1 + wide:
                kept = np.r_[kept, score.best_shifts(given[None], _SHIFTS)[0]]
            chosen = self._distinct(found, count, agreement.scores[max(k - 1, 0)].cell).poses
            poses = climbed(agreement, score, np.r_[kept, chosen], "similarity")
            kept, rest = poses[: len(kept)], poses[len(kept) :]
            if k < 2:
                found = Peaks(rest, agreement(rest, k + 1))
        merged = Peaks(
            *map(np.concatenate, zip(self._found, (poses, agreement(poses)), strict=True))
        )
        self._found = self._distinct(merged, len(merged.scores), agreement.scores[2].cell)

    def _distinct(self, places: Peaks, count: int, apart: float) -> Peaks:
        """The best few that lie apart from each other."""
        places = places.where(np.argsort(-places.scores, kind="stable")[: 6 * count])
        near = self.agreement.distances(places.poses[:, None], places.poses) <= apart
        free, chosen = np.ones(len(near), bool), list[int]()
        while free.any() and len(chosen) < count:
            chosen.append(int(free.argmax()))
            free &= ~near[chosen[-1]]
        return places.where(np.array(chosen, int))
