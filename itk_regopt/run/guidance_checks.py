"""Whether a result does what its labels and rigid masks asked for."""

import numpy as np

from itk_regopt.images.geometry import Grid
from itk_regopt.metrics.anchored_penalties import points_in
from itk_regopt.metrics.anchors import Sides
from itk_regopt.pair.inputs import Pair
from itk_regopt.transforms.base import Transform
from itk_regopt.transforms.linear import Linear

_POINTS = 2000  # of a rigid mask
_MOST_STRAIN = 0.02
_MOST_DISTANCE = 2.0  # mean voxels, between two surfaces that a deformable map should join


def strains(transform: Transform, points: np.ndarray, grid: Grid) -> np.ndarray:
    """At those points that lie inside a grid, the greatest relative change of any length."""
    step, last = grid.spacing.min() / 4, np.array(grid.size) - 1
    points = grid.physical(np.clip(grid.index(points[grid.contains(points)]), 0, last))
    ends = [
        [transform.map_points(points + way * e) for e in np.eye(grid.dim)] for way in (step, -step)
    ]
    jacobians = np.moveaxis(np.subtract(ends[0], ends[1]), 0, -1) / (2 * step)
    return np.asarray(np.abs(np.linalg.svd(jacobians, compute_uv=False) - 1).max(axis=1))


def guidance_findings(pair: Pair, transform: Transform) -> tuple[list[str], list[str]]:
    """What has become of the guidance: notes with the figures, and any doubts."""
    guidance, grid, notes, doubts = pair.guidance, pair.fixed.grid, [], []
    if distances := guidance.distances(transform.map_points):
        worst = max(distances, key=distances.__getitem__)
        notes.append(
            f"The guiding surfaces end {np.mean([*distances.values()]):.2g} mm apart on average, "
            f"and those of '{worst}' {distances[worst]:.2g} mm."
        )
        if transform.matrix is None and distances[worst] > _MOST_DISTANCE * grid.mean_spacing:
            doubts.append(
                f"A guiding structure does not match. The surfaces of '{worst}' stay "
                f"{distances[worst]:.2g} mm apart. Check that it is the same thing in both images, "
                "or raise LabelWeight."
            )
    if any(guidance.rigid):
        still = Linear.start("translation", grid.center)
        sides, rng = (
            Sides(still, grid, (0, 0), (None, transform.map_points)),
            np.random.default_rng(1),
        )
        drawn = (
            sides.pulled_back(points_in(m, _POINTS, rng), k)
            for k, m in enumerate(guidance.rigid)
            if m
        )
        if len(found := strains(transform, np.concatenate([*drawn]), grid)):
            notes.append(f"The strain in the rigid masks is {found.mean():.1%} on average.")
        if len(found) and found.mean() > _MOST_STRAIN:
            doubts.append(
                f"The rigid masks are strained. Lengths in them change by {found.mean():.1%}. "
                "Check that they hold only what is rigid, or raise the weight of their penalty."
            )
    return notes, doubts
