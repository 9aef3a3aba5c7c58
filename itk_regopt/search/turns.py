"""The orientations that a search tries, as (n, 3, 3) matrices on a grid's own axes.

Where an image has a single slice, its `normal` is the number of that axis, and is never tilted.
"""

import itertools
from collections.abc import Sequence

import numpy as np

_IN_PLANE, _ABOUT_AN_AXIS = 10, 30  # degrees
_IN_SPACE = 200  # rotations about oblique axes


def _about(axis: int, degrees: np.ndarray) -> np.ndarray:
    cross, angles = np.cross(np.eye(3), np.eye(3)[axis]), np.radians(degrees)[:, None, None]
    return np.eye(3) + np.sin(angles) * cross + (1 - np.cos(angles)) * cross @ cross


def _evenly(count: int) -> np.ndarray:
    """Rotations that cover all others evenly: a super-Fibonacci spiral of quaternions."""
    k = np.arange(count) + 0.5
    a, b = 2 * np.pi * k / np.sqrt(2), 2 * np.pi * k / 1.533751168755204
    inner, outer = np.sqrt(k / count), np.sqrt(1 - k / count)
    vectors = np.c_[inner * np.sin(a), inner * np.cos(a), outer * np.sin(b)]
    cross = np.cross(np.eye(3), vectors[:, None])
    return np.eye(3) + 2 * (outer * np.cos(b))[:, None, None] * cross + 2 * cross @ cross


def flips(normal: int | None) -> np.ndarray:
    """The half turns and reflections that keep each axis in place. The first is the identity."""
    signs = itertools.product(*[[1.0] if axis == normal else [1.0, -1.0] for axis in range(3)])
    return np.array([np.diag(one) for one in signs])


def about_axes(normal: int | None, step: float | None = None) -> np.ndarray:
    """Turns about one axis at a time, as a patient or a slide is turned."""
    step = step or (_ABOUT_AN_AXIS if normal is None else _IN_PLANE)
    axes = range(3) if normal is None else [normal]
    return np.concatenate([_about(axis, np.arange(step, 360, step)) for axis in axes])


def rotations(normal: int | None, sparse: bool = False) -> np.ndarray:
    """Rotations of which one is near enough to any other. The first is the identity.

    `sparse` ones have half as many oblique axes, for what is rare anyway.
    """
    oblique = _evenly(_IN_SPACE // (1 + sparse) if normal is None else 0)
    return np.concatenate([np.eye(3)[None], about_axes(normal), oblique])


def angles_of(turns: np.ndarray) -> np.ndarray:
    """By how many degrees each rotation turns."""
    return np.degrees(np.arccos(np.clip((np.trace(turns, axis1=-2, axis2=-1) - 1) / 2, -1, 1)))


def all_within(limit: float, normal: int | None, scales: Sequence[float]) -> np.ndarray:
    """Rotations by at most `limit` degrees: as they are, at each of these scales, and mirrored."""
    dense, sparse = (rotations(normal, sparse) for sparse in (False, True))
    dense, sparse = (one[angles_of(one) <= limit + 1e-3] for one in (dense, sparse))
    axes = np.arange(3)
    sizes = [np.where(axes == normal, 1, scale) for scale in scales]
    mirror = np.where(axes == int(normal == 0), -1, 1)
    return np.concatenate([dense, *(sparse * factors for factors in [*sizes, mirror])])
