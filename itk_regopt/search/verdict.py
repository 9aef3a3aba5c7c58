"""Whether a map puts two images where they fit, judged against its rivals from the search."""

from typing import NamedTuple

import numpy as np

from itk_regopt.images.geometry import Grid
from itk_regopt.search.agreement import Agreement
from itk_regopt.search.climbing import refined
from itk_regopt.search.search import CLEAR, Places, Search, angles_from, are_mirrored
from itk_regopt.search.tune import T
from itk_regopt.transforms.base import Transform

MIRRORED = "One image may be mirrored"
BETTER = "Another place fits better"
AS_WELL = "Another place fits as well"
UNTOLD = "There is too little common structure to tell"

NEAR = 3.0
"""Voxels. A better place within this distance is a matter of precision, and no doubt."""
_EQUAL = T("EQUAL", 1.08)  # agreements within this factor differ by the sample alone
_LEAST = 8.0  # an agreement under this is chance, even without a rival
_UPRIGHT = 45  # degrees


class Verdict(NamedTuple):
    before: float
    agreement: float
    rival: float
    """The agreement under the start, under the map, and at the best other place."""
    doubts: dict[str, str]
    """At most one title, with what to try."""

    @property
    def vouches(self) -> bool:
        """Whether there is no doubt, and the map is no worse than its start."""
        return not self.doubts and _EQUAL * self.agreement >= self.before


def _where(agreement: Agreement, rival: np.ndarray, pose: np.ndarray) -> str:
    """Where a rival lies, in words."""
    voxels, angle = agreement.distances(rival, pose) / agreement.voxel, angles_from(rival, pose)
    return f"{voxels:.0f} voxels away" + (f", turned by {angle:.0f}°" if angle >= 5 else "")


def _symmetries(agreement: Agreement, rivals: Places, pose: np.ndarray) -> np.ndarray:
    """Which rivals only turn the template where it lies, as a disc or an ellipse can be turned."""
    moves = np.linalg.norm((rivals.poses - pose) @ agreement.probes.mean(axis=0), axis=1)
    return moves < agreement.distances(rivals.poses, pose) / 2


def verdict_on(
    search: Search, transform: Transform, fixed: Grid, start: Transform | None, turning: bool = True
) -> Verdict:
    """The verdict on a map of a fixed image, from a run that began at `start`.

    Without `turning`, the only rivals are shifts of the map.
    """
    agreement, pose = search.agreement.under(transform, fixed)
    places = search.places(pose) if turning else search.shifts(pose)
    peak = refined(agreement, pose, "similarity")
    own, top = agreement(np.array([pose, peak]))
    mirrored = are_mirrored(places.poses, pose)
    elsewhere = search.are_elsewhere(places.poses, pose) & search.are_elsewhere(places.poses, peak)
    rivals = places.where(elsewhere & ~mirrored)
    unbent, begun = search.agreement.under(start, fixed)
    if angles_from(pose, begun) < _UPRIGHT:  # then the headers decide between equals
        rivals = rivals.where(~_symmetries(agreement, rivals, pose) | (rivals.scores > _EQUAL * top))
    finely = agreement.scores[-1](np.array([pose, peak]))
    off = agreement.distances(peak, pose, within=pose) > NEAR * agreement.voxel
    doubts = {}
    held = own if off else top  # the rivals have climbed to their peaks
    if search.stands_out() and places.where(mirrored).best > _EQUAL * max(top, places.where(~mirrored).best):
        doubts[MIRRORED] = (
            f"The edges agree better with a mirror image ({places.best:.0f} against {own:.0f}), "
            "which no registration reaches. Check whether a section lay face down, or a header has "
            "an axis the wrong way; flip that image, and register again."
        )
    elif CLEAR * rivals.best > held and not search.is_telling():
        doubts[UNTOLD] = (
            f"The edges agree no better here ({own:.0f}) than by chance ({rivals.best:.0f}). Look "
            "at the result. Check that both images show the same thing, widen any masks, or give "
            "landmarks."
        )
    elif CLEAR * rivals.best > top:
        doubts[BETTER if rivals.best > CLEAR * held else AS_WELL] = (
            f"The edges agree by {own:.0f} here, and by {rivals.best:.0f} "
            f"{_where(agreement, rivals.poses[0], pose)}. Look at the result. A preset searches "
            "for its own start; landmarks or an initial transform can choose between places."
        )
    elif off and (CLEAR * rivals.best > own or (finely[1] > CLEAR * finely[0] and top > _EQUAL * own)):
        doubts[BETTER] = (
            f"The edges agree by {own:.0f} here, and by {top:.0f} {_where(agreement, peak, pose)}. "
            "Look at the result. More iterations, a finer last level or a freer transform may reach "
            "that place."
        )
    elif held < _LEAST:
        doubts[UNTOLD] = (
            f"The edges agree by only {own:.0f}. Look at the result. Check that both images show "
            "the same thing, widen any masks, or give landmarks."
        )
    return Verdict(float(unbent(begun[None])[0]), float(own), places.where(elsewhere & ~mirrored).best, doubts)
