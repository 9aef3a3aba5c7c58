"""Whether a map puts the images where they fit, judged by its rivals in the search."""

from typing import NamedTuple

import numpy as np

from itk_regopt.images.geometry import Grid
from itk_regopt.search.climbing import refined
from itk_regopt.search.search import CLEAR, Search, angles_from, are_mirrored
from itk_regopt.transforms.base import Transform
from itk_regopt.transforms.fitting import nearest_matrix

LAST = {}
class Verdict(NamedTuple):
    score: float
    rival: float
    doubts: dict[str, str]


def verdict_on(search: Search, transform: Transform, fixed: Grid, start: Transform | None) -> Verdict:
    bent, pose = search.agreement.under(transform, fixed)
    places = search.places(pose)
    peak = refined(bent, pose, "similarity")
    both = np.array([pose, peak])
    own, top = bent(both)
    fine = bent.scores[-1](both)
    mir, far = are_mirrored(places.poses, pose), search.are_elsewhere(places.poses, pose)
    far2 = search.are_elsewhere(places.poses, peak)
    c = bent.probes.mean(axis=0)
    LAST.update(own=own, top=top, fine=fine, near=bent.distances(peak, pose) / bent.voxel, scores=places.scores, mir=mir, far=far, far2=far2,
      dist=bent.distances(places.poses, pose) / bent.voxel, cell=bent.scores[0].cell / bent.voxel, telling=search.is_telling(), wide=len(search._done),
      moved=np.linalg.norm((places.poses - pose) @ c, axis=1) / bent.scores[0].cell, ang=angles_from(places.poses, pose))
    return Verdict(own, places.where(far & ~mir).best, {})
