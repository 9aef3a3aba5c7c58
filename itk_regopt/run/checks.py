"""The check that ends every run: a cheap form of the report's."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np

from itk_regopt.images.geometry import Grid, Image, apply_affine
from itk_regopt.images.resampling import values_at
from itk_regopt.kernels.threads import side_by_side
from itk_regopt.motion.maps import MotionMaps
from itk_regopt.pair.inputs import Pair
from itk_regopt.plan.progress import Monitor
from itk_regopt.plan.quality import Quality
from itk_regopt.run.alignment import (
    Alignment,
    common_window,
    grey_window,
    sample_points,
    summarized,
)
from itk_regopt.run.contrast import changing_share
from itk_regopt.run.inspection import FramePairs, Inspected, inspectable
from itk_regopt.search.agreement import Agreement
from itk_regopt.search.search import Search
from itk_regopt.search.verdict import Verdict, verdict_on
from itk_regopt.transforms.base import Chain, Transform
from itk_regopt.transforms.fields import Lattice

if TYPE_CHECKING:
    from itk_regopt.motion.problem import SeriesProblem
    from itk_regopt.motion.screening import Solved

_SAMPLES, _FRAME_SAMPLES = 10_000, 2000  # points of a pair, and the fewest of each frame
_FOLD_CANDIDATES = 4000  # points around the nodes where a field folds
_THOROUGH = 4  # voxels in a cell of the finest scale, at most
_LINEAR_FRAMES = 40  # the most frames of a linear series that are checked one by one
_CHANGING = 5e-4  # the share of the points at which the contrast may change
_ODD, _POOR = 4, 0.1  # a frame stands out by this multiple of the median mismatch, and this much


def _fold_candidates(transform: Transform, grid: Grid, mask: Image | None) -> np.ndarray:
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
    index = rng.choice(nodes, _FOLD_CANDIDATES) + rng.uniform(-1, 1, (_FOLD_CANDIDATES, grid.dim))
    points = apply_affine(np.linalg.inv(before), field.grid.physical(index))
    return points[grid.contains(points) if mask is None else np.abs(values_at(mask, points, 0)) > 0]


def _quality(
    alignments: Sequence[Alignment],
    verdicts: Sequence[Verdict],
    frames: Sequence[int] = (),
    alike: bool = True,
) -> Quality:
    for alignment, one in zip(alignments, verdicts, strict=True):
        alignment.edges_agree = one.vouches
    each = [a.failures() | one.doubts for a, one in zip(alignments, verdicts, strict=True)]
    doubts, weakest = summarized(each, frames, alike), min(verdicts, key=lambda one: one.agreement)
    before, after = np.mean([one.matches for one in alignments], axis=0).tolist()
    return Quality(
        tuple(f"{title}. {detail}" for title, detail in doubts.items()),
        correlation_before=before[0],
        correlation=after[0],
        information_before=before[1],
        information=after[1],
        overlap=min(one.overlap for one in alignments),
        least_jacobian=min(one.least_jacobian for one in alignments),
        agreement_before=weakest.before,
        agreement=weakest.agreement,
        rival_agreement=weakest.rival,
    )


def pair_quality(
    pair: Pair,
    transform: Transform,
    start: Transform | None,
    thorough: bool = False,
    backward: Callable[[], Transform] | None = None,
    doubts: Sequence[str] = (),
) -> Quality:
    """The quality of a transform on a validated pair, with any `doubts` that are known.

    `thorough` adds finer scales.
    """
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
        fold_candidates=_fold_candidates(transform, grid, mask),
    )
    search = pair.search(transform, _THOROUGH if thorough else np.inf)
    quality = _quality([alignment], [verdict_on(search, transform, grid, start)])
    quality = replace(quality, doubts=(*doubts, *quality.doubts))
    images, masks = (pair.fixed, pair.moving), (mask, pair.moving_mask)
    return inspectable(quality, {None: Inspected(images, masks, transform, backward)})


def reference_frame(maps: MotionMaps, frame: int) -> int:
    """The frame that one is checked against: the first, unless the scene has drifted far."""
    if maps.linear is None or not frame:
        return 0
    points = maps.grid.resized([5] * maps.grid.dim).points().reshape(-1, maps.grid.dim)
    first, own = maps.linear.with_field(maps.linear.field[[0, frame]]).matrices()
    shared = maps.grid.contains(apply_affine(own @ np.linalg.inv(first), points)).mean()
    return 0 if shared > 0.55 else frame - 1


def _mismatches(problem: "SeriesProblem", maps: MotionMaps, points: np.ndarray) -> np.ndarray:
    """1 − each frame's correlation with the mean, at points of the common domain."""

    def shown(t: int) -> np.ndarray:
        places = maps.to_time(t).map_points(points)
        found = values_at(problem.series[t], places)
        if problem.frame_masks:
            found[values_at(problem.frame_masks[t], places, 0) == 0] = np.nan
        return found

    values = np.array(list(map(shown, range(len(problem.series)))))
    seen = np.isfinite(values)
    mean = np.nansum(values, axis=0) / np.maximum(seen.sum(axis=0), 1)

    def of(row: np.ndarray, used: np.ndarray) -> float:
        varied = used.sum() > 50 and np.ptp(row[used]) and np.ptp(mean[used])
        return 1 - np.corrcoef(row[used], mean[used])[0, 1] if varied else 0.0

    return np.array(list(map(of, values, seen)))


def _intensity_doubts(solved: "Solved", points: np.ndarray) -> list[str]:
    """The doubts that only a similarity of common intensities raises."""
    (_, problem, maps, numbers), found = solved, []
    if (share := changing_share(problem.series, problem.mask_of, maps)) > _CHANGING:
        rigid = ', with Transform="EulerStackTransform" for rigid motion' * problem.linear
        found.append(
            f"The contrast changes. At {100 * share:.2g}% of the points, no motion explains the "
            "intensities, and this metric takes that for motion. Use the preset "
            f"contrast-series{rigid}."
        )
    mismatches = _mismatches(problem, maps, points)
    (odd,) = np.nonzero(mismatches > max(_ODD * np.median(mismatches), _POOR))
    if len(odd):
        more = f" and {len(odd) - 1} more" if len(odd) > 1 else ""
        found.append(
            f"Some frames match far worse than the others. In frame {numbers[odd[0]]}{more}. Look "
            "there for an artefact, which can be left out, or for a jump that was missed."
        )
    return found


def _frame_verdict(one: Alignment, mask: Image | None) -> Verdict:
    """The edge verdict on one frame. Frames do not flip, so only shifted poses are searched."""
    agreement = Agreement.of((one.fixed, one.moving), (mask, one.moving_mask), scales=2)
    return verdict_on(Search(agreement), one.forward, one.fixed.grid, None, turning=False)


def series_quality(solved: "Solved", monitor: Monitor) -> Quality | None:
    """The quality of a series' maps; None for a run that the user has halted."""
    if monitor.halted:
        return None
    _, problem, maps, numbers = solved
    series, masks = problem.series, list(map(problem.mask_of, range(len(problem.series))))
    count, frames = max(2 * _SAMPLES // len(series), _FRAME_SAMPLES), list(range(1, len(series)))
    sample_in = cache(partial(sample_points, series.grid, count=count))
    if problem.linear:  # none can fold, and `_mismatches` sees them all
        frames = frames[:: 1 + len(frames) // _LINEAR_FRAMES]
    window, alignments = grey_window(values_at(series[0], sample_in(masks[0]))), []
    firsts = [reference_frame(maps, t) for t in frames]
    for t, first in zip(frames, firsts, strict=True):
        images, between = (series[first], series[t]), maps.between(first, t)
        shared = common_window(window, values_at(series[t], sample_in(masks[t])))
        alignments.append(
            Alignment(
                *images, between, sample_in(masks[first]), window=shared, moving_mask=masks[t]
            )
        )
    alike = not any(level.groupwise for level in problem.stage.levels)
    verdicts = side_by_side(
        lambda k: _frame_verdict(alignments[k], masks[firsts[k]]), range(len(frames))
    )
    quality = _quality(alignments, list(verdicts), [numbers[t] for t in frames], alike)
    doubts = _intensity_doubts(solved, sample_in(masks[0])[:_FRAME_SAMPLES]) if alike else []
    pairs = FramePairs(series, masks, maps, numbers)
    return inspectable(replace(quality, doubts=(*doubts, *quality.doubts)), pairs)
