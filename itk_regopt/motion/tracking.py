"""What a solved model says about times, images and structures."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from numbers import Real
from typing import NamedTuple

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.images.cloud import Cloud
from itk_regopt.images.geometry import Grid, Image, Series
from itk_regopt.images.resampling import displacement_field, jacobian_determinant, resample
from itk_regopt.images.segmentation import Segmentation, box_of, label_values
from itk_regopt.motion.maps import MotionMaps, Time
from itk_regopt.transforms.base import Transform
from itk_regopt.transforms.spacetime import TimeAxis

BothWays = tuple[Transform, Transform]
"""The map from where structures are to where they go, and the map back."""


def check_time(axis: TimeAxis, time: Time) -> None:
    """Refuse what is no time of this series."""
    if isinstance(time, Real):
        axis.stamp(float(time))
    elif not (isinstance(time, str) and time == "mean"):
        raise InputError(f'{time!r} is no time. Give a frame number, or "mean".')


def subdivided(time: TimeAxis, steps: int) -> np.ndarray:
    """The frame numbers, with this many steps from each frame to the next."""
    if steps < 1 or steps != int(steps):
        raise InputError(f"There are {steps} steps from a frame to the next. Give 1 or more.")
    count = len(time.stamps)
    return np.arange(count * steps if time.cyclic else (count - 1) * steps + 1) / steps


def between(maps: MotionMaps, source: Time, target: Time) -> Transform:
    """The map of points from one time to another; either may be the mean position."""
    check_time(maps.time, source)
    check_time(maps.time, target)
    return maps.between(source, target)


def inverse_consistency(maps: MotionMaps, source: Time, target: Time) -> Image:
    """How far each voxel ends from its start, when it goes to `target` and back."""
    there, back = both_ways(maps, source, target)
    missed = displacement_field(lambda cloud: back.move(there.move(cloud)), maps.grid)
    return Image(np.linalg.norm(missed.array, axis=-1), maps.grid)


def blended(
    maps: MotionMaps, series: Series, weights: np.ndarray, time: Time, degree: int
) -> Image:
    """The weighted mean of the frames, each moved to `time`.

    A frame counts only where it saw the tissue. Where none did, their unmoved mean stands in.
    """
    grid = series.grid
    total, seen, unmoved = np.zeros((3, *grid.shape), np.float32)
    for frame in np.flatnonzero(weights).tolist():
        moved, weight = series.frames[frame].astype(np.float32), np.float32(weights[frame])
        unmoved += weight / weights.sum() * moved
        if frame != time:
            move = between(maps, time, frame).move
            moved = resample(Image(moved, grid), grid, move, degree, np.nan).array
        inside = np.isfinite(moved)
        np.add(total, weight * moved, out=total, where=inside)
        seen += weight * inside
    return Image(np.divide(total, seen, out=unmoved, where=seen > 0), grid)


def frame_weights(maps: MotionMaps, time: Time) -> np.ndarray:
    """Each frame's share in the image at a time: its two good neighbours, or all for the mean."""
    check_time(maps.time, time)
    count = len(maps.time.stamps)
    kept, weights = np.setdiff1d(np.arange(count), maps.left_out), np.zeros(count)
    if isinstance(time, str):
        weights[kept] = 1
    else:
        period = count if maps.time.cyclic else None
        weights[kept] = [np.interp(time, kept, kept == t, period=period) for t in kept]
    return weights


class Structure(NamedTuple):
    """One label, as a 0/1 image that is cut to its box with a margin of one voxel."""

    label: int
    inside: Image


def structures(labels: Image) -> list[Structure]:
    """The non-zero labels of an image, in rising order."""
    from scipy import ndimage

    whole = box_of(labels.array != 0) or (slice(0, 1),) * labels.grid.dim
    used, first = labels.array[whole], [side.start for side in whole[::-1]]
    values, found = label_values(used), []
    boxes = ndimage.find_objects((np.searchsorted(values, used) + 1) * (used != 0))
    for value, box in zip(values, boxes, strict=True):
        low, high = np.array([(side.start - 1, side.stop + 1) for side in box[::-1]]).T + first
        array = np.pad(used[box] == value, 1).astype(np.float32)
        found.append(Structure(int(value), Image(array, labels.grid.window(low, high))))
    return found


def both_ways(maps: MotionMaps, source: Time, target: Time) -> BothWays:
    return between(maps, source, target), between(maps, target, source)


def _shares(
    ways: BothWays, parts: Sequence[Structure], grid: Grid
) -> Iterator[tuple[int, tuple[slice, ...], np.ndarray]]:
    """For each moved structure: its label, its box on `grid`, and its share of each voxel."""
    there, back = ways
    for label, inside in parts:
        probes = inside.grid.resized(np.minimum(inside.grid.size, 24))
        index = grid.index(there.map_points(probes.points().reshape(-1, grid.dim)))
        margin = 2 + 0.1 * np.ptp(index, axis=0)
        low = np.maximum(index.min(axis=0) - margin, 0).astype(int)
        high = np.minimum(index.max(axis=0) + margin + 1, grid.size).astype(int)
        if (high > low).all():
            box = tuple(map(slice, low[::-1], high[::-1]))
            yield label, box, resample(inside, grid.window(low, high), back.move).array


def carried_labels(ways: BothWays, labels: Image, grid: Grid) -> Image:
    """The moved labels. A voxel goes to the label, or background, that fills most of it."""
    array = np.zeros(grid.shape, labels.array.dtype)
    best, background = np.zeros(grid.shape, np.float32), np.ones(grid.shape, np.float32)
    for label, box, share in _shares(ways, structures(labels), grid):
        array[box][share > best[box]] = label
        np.maximum(best[box], share, out=best[box])
        background[box] -= share
    array[background > best] = 0
    return Image(array, grid)


def with_room(maps: MotionMaps, labels: Segmentation, source: Time) -> Segmentation:
    """The structures on a grid that holds them at all times: a file may be cut to their box."""
    grid, box = labels.grid, box_of(labels.union().array)
    if box is None or np.isclose(grid.corners(), maps.grid.corners()).all():
        return labels
    around = grid.window(*np.array([(side.start - 2, side.stop + 2) for side in box[::-1]]).T)
    probes = around.resized([12] * grid.dim).points().reshape(-1, grid.dim)
    probes, count = np.r_[probes, around.corners()], len(maps.time.stamps)
    times = np.unique(np.linspace(0, count - 1, min(count, 64)).round())
    moved = np.concatenate([between(maps, source, time).map_points(probes) for time in times])
    inside = np.clip(maps.grid.index(moved), 0, np.array(maps.grid.size) - 1)
    return labels.grown(maps.grid.physical(inside))


def carried_layers(ways: BothWays, labels: Segmentation, grid: Grid) -> Segmentation:
    """The moved structures. Those of one layer stay apart."""
    layers = [
        carried_labels(ways, Image(layer, labels.grid), grid).array
        if layer.any()
        else np.zeros(grid.shape, layer.dtype)
        for layer in labels.layers
    ]
    return replace(labels, grid=grid, layers=layers)


def union(maps: MotionMaps, mask: Image, source: Time, times: Iterable[Time]) -> Image:
    """The voxels that a mask covers at any of the times."""
    array, parts = np.zeros(mask.grid.shape, bool), structures(mask)
    for time in times:
        for _, box, share in _shares(both_ways(maps, source, time), parts, mask.grid):
            array[box] |= share >= 0.5
    return Image(array.astype(np.uint8), mask.grid)


def volume_and_centre(move: Transform, inside: Image) -> tuple[float, np.ndarray]:
    """The volume and centre of a moved structure, by integrating the Jacobian determinant.

    Both change smoothly over time, and take in what has left the image.
    """
    grid = inside.grid
    weights = (jacobian_determinant(move.move, grid).array * inside.array).ravel().astype(float)
    moved = move.move(Cloud.of_grid(grid)).physical()[0]
    voxel = abs(np.linalg.det(grid.to_physical))
    return float(weights.sum() * voxel), weights @ moved / weights.sum()
