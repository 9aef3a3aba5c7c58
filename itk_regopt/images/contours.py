"""Closed planar contours as voxels, and back."""

from collections.abc import Iterator, Sequence

import numpy as np

_TIE = 2e-3  # pixels: a centre this near to a contour lies on it


def _crossings(polygon: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Where the edges cross the rows of centres. An edge has its lower end, and not its upper."""
    (x, y), (next_x, next_y) = polygon.T, np.roll(polygon, -1, axis=0).T
    first, last = np.clip(np.ceil(np.sort([y, next_y], axis=0)), 0, rows).astype(int)
    edge = np.repeat(np.arange(len(x)), last - first)
    row = np.arange(len(edge)) - (np.cumsum(last - first) - last)[edge]
    return row, x[edge] + (row - y[edge]) * (next_x - x)[edge] / (next_y - y)[edge]


def _drawn(polygon: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The pixels whose centres a polygon of (x, y) indices encloses, and those on its line."""
    row, x = _crossings(polygon, shape[0])
    turns = np.zeros((shape[0], shape[1] + 1), np.uint8)
    np.add.at(turns, (row, np.clip(np.ceil(x), 0, shape[1]).astype(int)), 1)
    column, y = _crossings(polygon[:, ::-1], shape[1])
    points = np.concatenate([np.c_[x, row], np.c_[column, y], polygon])
    near = np.rint(points)
    ties = near[((np.abs(points - near) < _TIE) & (near >= 0) & (near < shape[::-1])).all(axis=1)]
    line = np.zeros(shape, bool)
    line[tuple(ties.T[::-1].astype(int))] = True
    return (turns.cumsum(axis=1, dtype=np.uint8)[:, :-1] & 1).view(bool) & ~line, line


def _area(polygon: np.ndarray) -> float:
    x, y = (polygon - polygon[0]).T
    return float(abs(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2)


def filled(polygons: Sequence[np.ndarray], shape: tuple[int, ...], xor: bool) -> np.ndarray:
    """The pixels of one plane's contours, with those on their lines (DICOM PS3.3 C.8.8.6.3).

    A contour inside another is a hole. Contours that cross are joined, or with `xor` cancel.
    """
    plane, points = np.zeros(shape, bool), np.concatenate(polygons)
    low = np.clip(np.floor(points.min(axis=0)), 0, shape[::-1]).astype(int)
    high = np.clip(np.ceil(points.max(axis=0)) + 1, 0, shape[::-1]).astype(int)
    window, seen = plane[low[1] : high[1], low[0] : high[0]], set()
    for polygon in sorted(polygons, key=_area, reverse=True):
        inside, line = _drawn(polygon - low, window.shape)
        if (mark := (inside.tobytes(), line.tobytes())) in seen and not xor:
            continue
        seen.add(mark)
        window[inside] = ~window[inside] if xor else not window[inside | line].all()
        window |= line
    return plane


def _without_straights(ring: np.ndarray) -> np.ndarray:
    (a, b), (c, d) = (ring - np.roll(ring, 1, axis=0)).T, (np.roll(ring, -1, axis=0) - ring).T
    return ring[np.abs(a * d - b * c) > 1e-9]


def _keyholed(outer: np.ndarray, holes: list[np.ndarray]) -> np.ndarray:
    """One contour that visits each hole through a channel of no width, the nearest hole first."""
    from scipy.spatial import KDTree

    while holes:
        distances, nearest = KDTree(outer).query(np.concatenate(holes))
        owners = np.repeat(np.arange(len(holes)), [len(hole) for hole in holes])
        best = distances.argmin()
        start, at = best - np.searchsorted(owners, owners[best]), nearest[best]
        hole = np.roll(holes.pop(owners[best]), -start, axis=0)
        outer = np.concatenate([outer[: at + 1], hole, hole[:1], outer[at:]])
    return outer


def outlines(plane: np.ndarray) -> Iterator[np.ndarray]:
    """A contour of (x, y) indices for each part of a 2D mask.

    Each vertex lies just inside its pixel, so a reader that rounds vertices finds the same mask.
    """
    from contourpy import contour_generator

    values = np.pad(plane, 1).astype(float)
    parts, offsets = contour_generator(z=values, fill_type="OuterOffset").filled(0.51, 2)[:2]
    for points, ends in zip(parts, offsets, strict=True):
        rings = np.split(np.asarray(points) - 1, np.asarray(ends)[1:-1])
        outer, *holes = (ring[:-1] for ring in rings)
        yield _keyholed(outer, holes) if holes else _without_straights(outer)
