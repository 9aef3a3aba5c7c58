"""The check that ends every run: a cheap form of the report's."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from itk_regopt.images.geometry import Grid, Image, apply_affine
from itk_regopt.images.resampling import values_at
from itk_regopt.motion.maps import MotionMaps
from itk_regopt.pair.inputs import Pair
from itk_regopt.plan.progress import Monitor
from itk_regopt.plan.quality import Quality
from itk_regopt.run.alignment import Alignment, each_once, grey_window, sample_points
from itk_regopt.transforms.base import Chain, Transform
from itk_regopt.transforms.fields import Lattice

if TYPE_CHECKING:
    from itk_regopt.motion.problem import SeriesProblem

_SAMPLES, _FRAME_SAMPLES = 10_000, 2000
_SUSPECTS = 4000


def _suspects(transform: Transform, grid: Grid, mask: Image | None) -> np.ndarray:
    """Points of the fixed image around the nodes where a field folds. A sample can miss those."""
    field, before, none = transform, np.eye(grid.dim + 1), np.empty((0, grid.dim))
    if isinstance(transform, Chain):
        field = transform.current
        if not transform.added:
            if (matrix := transform.initial.matrix) is None or not np.linalg.det(matrix):
                return none
            before = matrix
    if not isinstance(field, Lattice):
        return none
    if not len(nodes := np.argwhere(field.least_determinants(0) <= 0)[:, ::-1]):
        return none
    rng = np.random.default_rng(0)
    index = rng.choice(nodes, _SUSPECTS) + rng.uniform(-1, 1, (_SUSPECTS, grid.dim))
    points = apply_affine(np.linalg.inv(before), field.grid.physical(index))
    return points[grid.contains(points) if mask is None else np.abs(values_at(mask, points, 0)) > 0]


def _quality(alignments: Sequence[Alignment], frames: Sequence[int] = ()) -> Quality:
    doubts = each_once([one.failures() for one in alignments], frames)
    before, after = np.mean([one.matches for one in alignments], axis=0).tolist()
    return Quality(
        tuple(f"{title}. {detail}" for title, detail in doubts.items()),
        correlation_before=before[0],
        correlation=after[0],
        information_before=before[1],
        information=after[1],
        overlap=min(one.shared for one in alignments),
        least_jacobian=min(one.least_jacobian for one in alignments),
    )


def pair_quality(pair: Pair, transform: Transform, start: Transform | None) -> Quality:
    grid, mask = pair.fixed.grid, pair.fixed_mask
    # A small moving image meets few of the points.
    more = np.clip(grid.extent.prod() / pair.moving.grid.extent.prod(), 1, 10)
    alignment = Alignment(
        pair.fixed,
        pair.moving,
        transform,
        sample_points(grid, mask, int(more * _SAMPLES)),
        start=start,
        moving_mask=pair.moving_mask,
        suspects=_suspects(transform, grid, mask),
    )
    return _quality([alignment])


def series_quality(problem: "SeriesProblem", maps: MotionMaps, monitor: Monitor) -> Quality | None:
    """A halted run has no time for the check."""
    if monitor.halted:
        return None
    series, mask = problem.series, problem.mask
    count = max(2 * _SAMPLES // len(series), _FRAME_SAMPLES)
    sample, frames = sample_points(series.grid, mask, count), range(1, len(series))
    window = grey_window(values_at(series[0], sample))
    alignments = [
        Alignment(series[0], series[t], maps.between(0, t), sample, window=window, moving_mask=mask)
        for t in frames
    ]
    return _quality(alignments, frames)
