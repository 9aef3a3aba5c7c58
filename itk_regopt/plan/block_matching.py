"""Block matching: each control point tries other motions, where the gradient cannot lead to them.

An organ that slides past its surroundings may move farther than the pyramid captures: a search
tries shifts around the current motion. Coarse levels also blur its border: in propagation, each
control point tries the motion of its neighbours.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import Protocol

import numpy as np

from itk_regopt.images.cloud import Cloud
from itk_regopt.images.filters import apply_filters, gaussian
from itk_regopt.images.geometry import Grid
from itk_regopt.transforms.fields import BSpline

# The share of its misfit that a control point may keep under a new motion, and the blur of that
# misfit in cells. Of many shifts, one may fit by chance: so it must fit better, over a wider block.
_OF_SHIFTS, _OF_NEIGHBOURS = (0.7, 1.0), (0.85, 0.0)
_NEIGHBOURS = -3, -1, 1, 3  # along each axis; the far ones lie past the blur of a coarse level


class Misfit(Protocol):
    """The squared differences of the intensities under a B-spline, at samples of each channel."""

    grid: Grid
    """The level's voxels."""

    def draw(self, count: int) -> list[Cloud]:
        """The points to measure at from now on, as the B-spline takes them."""

    def squared_differences(
        self, spline: BSpline, together: bool
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """With their weights, as (frames, n); or as (1, n) for all frames `together`."""


def _best_of(
    images: Misfit,
    spline: BSpline,
    trials: Iterable[np.ndarray],
    share: float,
    blur: float,
    together: bool,
) -> BSpline:
    """At each control point, the trial with the least misfit, if that is under a share of its own.

    The misfit is the mean squared difference under the control point, blurred over `blur` cells.
    """
    grid, frames = spline.grid, 1 if together else len(spline.field)
    clouds = images.draw(max(8 * grid.count, 10_000))
    window = [None, *(gaussian(n, blur) for n in grid.shape)]
    buffers = [np.ones((frames, cloud.count, 4), np.float32) for cloud in clouds]

    def misfits(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = images.squared_differences(spline.with_parameters(vectors), together)
        sums = spline.of(grid, frames=frames)
        for cloud, buffer, (squares, weights) in zip(clouds, buffers, found, strict=True):
            buffer[..., 0] = squares  # beside ones, which sum to the mass
            sums.scatter(cloud, buffer, weights, sums.parameters)
        total, mass = np.moveaxis(apply_filters(sums.vectors, window), -1, 0)[:2]
        return total / np.maximum(mass, 1e-9), mass

    chosen = spline.vectors.copy()
    least, mass = misfits(chosen)
    least *= share
    for trial in trials:
        misfit, seen = misfits(trial)
        better = (misfit < least) & (seen > np.maximum(mass / 2, 1))
        np.copyto(chosen, trial, where=better[..., None])
        np.copyto(least, misfit, where=better)
    return spline.of(grid, chosen)


def _shifts(grid: Grid, count: int) -> np.ndarray:
    """About the `count` shortest shifts by whole voxels, without any direction being preferred."""
    reach = int(count ** (1 / np.count_nonzero(np.array(grid.size) > 1))) + 1
    sides = [range(-reach, reach + 1) if n > 1 else [0] for n in grid.size]
    steps = np.array(list(itertools.product(*sides))) @ grid.to_physical[:-1, :-1].T
    lengths = np.linalg.norm(steps, axis=1) / grid.mean_spacing
    return steps[(lengths > 0) & (lengths < np.sort(lengths)[count] + 1e-6)].astype(np.float32)


def _neighbours(vectors: np.ndarray) -> Iterator[np.ndarray]:
    for axis, distance in itertools.product(range(1, vectors.ndim - 1), _NEIGHBOURS):
        yield vectors.take(np.arange(vectors.shape[axis]) + distance, axis, mode="clip")


def block_matched(images: Misfit, spline: BSpline, shifts: int, rounds: int) -> BSpline:
    """The spline after a search of about so many shifts, and so many rounds of propagation.

    Each frame takes its own shift, but a neighbour's motion is taken in all frames or in none.
    """
    if shifts and images.grid.count > 1:
        vectors = spline.vectors
        trials = (vectors + shift for shift in _shifts(images.grid, shifts))
        spline = _best_of(images, spline, trials, *_OF_SHIFTS, together=False)
    for _ in range(rounds):
        spline = _best_of(images, spline, _neighbours(spline.vectors), *_OF_NEIGHBOURS, True)
    return spline
