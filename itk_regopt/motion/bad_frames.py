"""Frames that show nothing of the scene: how they are found, and what motion they get."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from itk_regopt.images.cloud import Cloud
from itk_regopt.images.continuous import ImageModel
from itk_regopt.images.filters import AxisFilter, apply_filters, gaussian
from itk_regopt.images.geometry import Series
from itk_regopt.images.masks import mask_on
from itk_regopt.images.normalizing import Normalizer
from itk_regopt.images.pyramids import Scale
from itk_regopt.kernels.threads import side_by_side
from itk_regopt.motion.maps import MotionMaps
from itk_regopt.motion.problem import SeriesProblem
from itk_regopt.motion.shifts import edge_strength
from itk_regopt.transforms.inversion import inverted
from itk_regopt.transforms.spacetime import TimeAxis, mixed

_SCALE = Scale(1, 0.7, max_voxels=40_000, max_pixels=17_000, masked=True)
_POINTS = 10_000  # of the common domain, at which frames are compared
_STIFFENING = 8.0  # the sigma, in those voxels, over which a B-spline is smoothed for that
_PEERS = 3  # frames that a good one resembles: two ruined ones may resemble each other
_RUINED = 0.3  # of the usual likeness; a frame at the null point of an inversion has over 0.4


def blank_frames(series: Series) -> list[int]:
    """The frames that are constant, or have under half as many numbers as the others."""

    def counts(frame: np.ndarray) -> int:
        if np.isfinite(ends := (frame.min(), frame.max())).all():
            return frame.size * int(ends[0] < ends[1])
        values = frame[np.isfinite(frame)]
        return values.size * int(values.size > 0 and values.min() < values.max())

    found = np.array(
        list((side_by_side if series.grid.count > 100_000 else map)(counts, series.frames))
    )
    return list(
        map(int, np.flatnonzero(2 * found <= np.median(found[found > 0]) if found.any() else found))
    )


def ruined_frames(problem: SeriesProblem, maps: MotionMaps) -> list[int]:
    """The frames whose detail, after the registration, resembles that of hardly any other."""
    series, count = problem.series, len(problem.series)
    if count <= _PEERS:
        return []
    grid, domain = _SCALE.grid(series.grid), problem.domain
    index = np.random.default_rng(0).uniform(-0.5, np.array(domain.size) - 0.5, (_POINTS, grid.dim))
    points = Cloud.of(domain.physical(index), grid)

    if maps.splines:  # a B-spline makes any frame resemble the others a little
        control = maps.splines[0].grid
        sigmas = _STIFFENING * grid.mean_spacing / control.spacing[::-1]
        smooth = apply_filters(
            maps.splines[0].vectors, [None, *map(gaussian, control.shape, sigmas)]
        )
        maps = replace(maps, splines=(maps.splines[0].of(control, smooth), maps.splines[1]))

    def detail(t: int) -> np.ndarray:
        mask = problem.mask_of(t)
        normalized = Normalizer(grid, 3, 0.3, mask_on(mask, grid) if mask else None)
        array = _SCALE.image(series[t], mask).array
        features = normalized(array), edge_strength(array, grid, normalized)
        model = ImageModel(features, grid, count=2, mask=mask)
        values, seen, _ = model.sample(maps.to_time(t).move(points))
        return np.r_[values * seen, seen[:1]]

    *kinds, seen = np.transpose(list(side_by_side(detail, range(count))), (1, 0, 2))
    likeness = np.zeros((count, count))
    for values in kinds:  # the edges stay where the contrast changes
        squares = np.square(values) @ seen.T  # of one frame, where the other shows something too
        correlations = np.abs(values @ values.T) / np.sqrt(squares * squares.T + 1e-9)
        likeness = np.maximum(likeness, correlations)
    likeness[seen @ seen.T < seen.sum(axis=1).max() / 4] = 0
    np.fill_diagonal(likeness, 0)
    own = np.sort(likeness, axis=1)[:, -min(_PEERS, (count - 1) // 2)]
    return list(map(int, np.flatnonzero(own < _RUINED * np.median(own))))


def _interpolation(time: TimeAxis, kept: Sequence[int], smooth: bool) -> np.ndarray:
    """The weight of each kept frame in every frame. Beyond the ends, the nearest has all."""
    from scipy.interpolate import CubicSpline  # slow to load

    stamps, eye = time.stamps[list(kept)], np.eye(len(kept))
    if not smooth or len(kept) < 3:
        return np.transpose(
            [np.interp(time.stamps, stamps, row, period=time.period) for row in eye]
        )
    if time.period is None:
        return np.asarray(CubicSpline(stamps, eye)(np.clip(time.stamps, stamps[0], stamps[-1])))
    closed = np.r_[stamps, stamps[0] + time.period], np.r_[eye, eye[:1]]
    return np.asarray(CubicSpline(*closed, bc_type="periodic")(time.stamps))


def with_all_frames(
    maps: MotionMaps, stamps: np.ndarray, kept: Sequence[int], smooth: bool
) -> MotionMaps:
    """The maps of some frames as those of all. The others move as their neighbours do.

    `smooth` says whether the B-splines are smooth in time.
    """
    if len(kept) == len(stamps):
        return maps
    time = TimeAxis.of_every_frame(stamps, maps.time.period)
    left_out, linear, splines = sorted({*range(len(stamps))} - {*kept}), maps.linear, None
    if linear:
        linear = linear.with_field((_interpolation(time, kept, False) @ linear.field).astype("f4"))
    if maps.splines:
        filling = AxisFilter.of(_interpolation(time, kept, smooth))
        t, h = (mixed(one, filling) for one in maps.frame_splines())
        h.field[left_out] = inverted(t.with_field(t.field[left_out])).field
        fitting = AxisFilter.of(time.fitting())
        splines = mixed(t, fitting), mixed(h, fitting)
    return replace(maps, time=time, splines=splines, linear=linear, left_out=tuple(left_out))
