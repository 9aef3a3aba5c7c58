"""Whether a map puts two images where they fit, judged against its rivals from the search."""

from typing import NamedTuple

import numpy as np

from itk_regopt.images.geometry import Grid
from itk_regopt.search.agreement import Agreement
from itk_regopt.search.hill_climbing import refined
from itk_regopt.search.search import (
    CLEAR,
    EQUAL,
    Peaks,
    Search,
    angles_from,
    are_mirrored,
    beats_in_detail,
)
from itk_regopt.transforms.base import Transform

_BETTER = "Another place fits better"
_NEAR = 3.0  # voxels: a better place within this distance is a matter of precision
_LEAST = 8.0  # an agreement under this is chance, even without a rival
_UPRIGHT = 45  # degrees from the start, within which a symmetric object raises no doubt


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
        return not self.doubts and EQUAL * self.agreement >= self.before


def _where(agreement: Agreement, rival: np.ndarray, pose: np.ndarray) -> str:
    """Where a rival lies, in words."""
    voxels, angle = agreement.distances(rival, pose) / agreement.voxel, angles_from(rival, pose)
    return f"{voxels:.0f} voxels away" + (f", turned by {angle:.0f}°" if angle >= 5 else "")


def _symmetries(agreement: Agreement, rivals: Peaks, pose: np.ndarray) -> np.ndarray:
    """Which rivals only turn the template where it lies, as a disc or an ellipse can be turned."""
    moves = np.linalg.norm((rivals.poses - pose) @ agreement.probes.mean(axis=0), axis=1)
    return moves < agreement.distances(rivals.poses, pose) / 2


def _rivals(
    agreement: Agreement, places: Peaks, pose: np.ndarray, begun: np.ndarray, top: float
) -> Peaks:
    """The places that raise a doubt if they fit as well. Between symmetries, the start decides."""
    if angles_from(pose, begun) > _UPRIGHT:
        return places
    return places.where(~_symmetries(agreement, places, pose) | (places.scores > EQUAL * top))


def verdict_on(
    search: Search, transform: Transform, fixed: Grid, start: Transform | None, turning: bool = True
) -> Verdict:
    """The verdict on a map of a fixed image, from a run that began at `start`.

    Without `turning`, the only rivals are shifts of the map.
    """
    agreement, pose = search.agreement.under(transform, fixed)
    at_start, begun = search.agreement.under(start, fixed)
    places = search.places(pose) if turning else search.shifts(pose)
    peak = refined(agreement, pose, "similarity")
    by_scale = np.array([score(np.array([pose, peak])) for score in agreement.scores])
    (own, top), finest = by_scale.sum(axis=0).tolist(), by_scale[-1]
    mirrored = are_mirrored(places.poses, pose)
    elsewhere = search.are_elsewhere(places.poses, pose) & search.are_elsewhere(places.poses, peak)
    elsewhere &= agreement.distances(places.poses, pose) > _NEAR * agreement.voxel
    others = places.where(elsewhere & ~mirrored)
    rivals = _rivals(agreement, others, pose, begun, top)
    off = agreement.distances(peak, pose, within=pose) > _NEAR * agreement.voxel
    held = own if off else top  # the rivals have climbed to their peaks
    matched, doubts = CLEAR * rivals.best > held, {}
    unmirrored = max(top, places.where(~mirrored).best)
    if search.stands_out() and places.where(mirrored).best > EQUAL * unmirrored:
        doubts["One image may be mirrored"] = (
            f"The edges agree by {own:z.0f} here, and by {places.best:.0f} with a mirror image, "
            "which no registration reaches. Check whether a section lay face down, or a header has "
            "an axis the wrong way; flip that image, and register again."
        )
    elif (matched or held < _LEAST) and not search.is_significant():
        doubts["There is too little common structure to tell"] = (
            f"The edges agree by {own:z.0f}, which may be chance. Look at the result. Check that "
            "both images show the same thing, widen any masks, or give landmarks."
        )
    elif CLEAR * rivals.best > top:
        doubts[_BETTER if rivals.best > CLEAR * held else "Another place fits as well"] = (
            f"The edges agree by {own:z.0f} here, and by {rivals.best:.0f} at a place "
            f"{_where(agreement, rivals.poses[0], pose)}. Look at the result. The presets search "
            "for their start; landmarks or an initial transform can choose between places."
        )
    elif off and (matched or beats_in_detail(top, finest[1], own, finest[0])):
        doubts[_BETTER] = (
            f"The edges agree by {own:z.0f} here, and by {top:.0f} at a place "
            f"{_where(agreement, peak, pose)}. Look at the result. More iterations, a finer last "
            "level or a freer transform may reach that place."
        )
    return Verdict(float(at_start(begun[None])[0]), own, others.best, doubts)
