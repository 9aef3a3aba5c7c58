"""Trials of other motions at each control point, where the gradient cannot lead to them.

An organ that slides past its surroundings may move farther than the pyramid captures: a search
tries shifts around the current motion. Coarse levels also blur its border: in propagation, each
control point tries the motion of its neighbours.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

import numpy as np

from itk_regopt.images.cloud import Cloud
from itk_regopt.images.filters import apply_filters, gaussian
from itk_regopt.images.geometry import Grid
from itk_regopt.transforms.fields import BSpline


class Judge(ABC):
    """Measures a B-spline's misfit at sample points: in each of its frames, or in all together."""

    grid: Grid
    """The level's voxels."""

    @abstractmethod
    def draw(self, count: int) -> Cloud:
        """The points to measure at from now on, as the B-spline takes them."""

    @abstractmethod
    def squares(self, spline: BSpline, together: bool) -> tuple[np.ndarray, np.ndarray]:
        """The squared differences and their weights, as (frames, n), or as (1, n) `together`."""


def _fittest(
    judge: Judge,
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
    cloud = judge.draw(max(8 * grid.count, 10_000))
    window = [None, *(gaussian(n, blur) for n in grid.shape)]
    terms = np.ones((frames, cloud.count, 4), np.float32)

    def misfits(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        terms[..., 0], weights = judge.squares(spline.with_parameters(vectors), together)
        sums = spline.of(grid, frames=frames)
        sums.scatter(cloud, terms, weights, sums.parameters)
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
    for axis, distance in itertools.product(range(1, vectors.ndim - 1), (-3, -1, 1, 3)):
        yield vectors.take(np.arange(vectors.shape[axis]) + distance, axis, mode="clip")


def after_trials(judge: Judge, spline: BSpline, shifts: int, rounds: int) -> BSpline:
    """The spline after a search of about so many shifts, and so many rounds of propagation.

    Each frame takes its own shift, but a neighbour's motion is taken in all frames or in none.
    """
    if shifts and judge.grid.count > 1:
        # Of so many, one may fit by chance: so it must fit much better, over a wide window.
        vectors = spline.vectors
        trials: Iterator[np.ndarray] = (vectors + shift for shift in _shifts(judge.grid, shifts))
        spline = _fittest(judge, spline, trials, share=0.7, blur=1.0, together=False)
    for _ in range(rounds):
        trials = _neighbours(spline.vectors)
        spline = _fittest(judge, spline, trials, share=0.85, blur=0.0, together=True)
    return spline
