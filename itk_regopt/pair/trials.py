"""Trials of other motions at each control point, where the gradient cannot lead to them.

An organ that slides past its surroundings may move farther than the pyramid captures: a search
tries shifts around the current motion. Coarse levels also blur its border: in propagation, each
control point tries the motion of its neighbours.
"""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from itk_regopt.images.filters import apply_filters, gaussian
from itk_regopt.images.geometry import Grid
from itk_regopt.pair.cost import SampledCost
from itk_regopt.transforms.fields import BSpline


def _fittest(
    cost: SampledCost, spline: BSpline, trials: Iterable[np.ndarray], share: float, blur: float
) -> BSpline:
    """At each control point, the trial with the least misfit, if that is under a share of its own.

    The misfit is the mean squared difference under the control point, blurred over `blur` cells.
    """
    grid = spline.grid
    cost.use(cost.sampler.draw(max(8 * grid.count, 10_000)))
    window, terms = [gaussian(n, blur) for n in grid.shape], np.ones_like(cost.inputs.array)

    def misfits(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        terms[0, :, 0], weights = cost.squared_differences(vectors.ravel())
        sums = BSpline.of(grid)
        sums.scatter(cost.inputs, terms, weights[None], sums.parameters)
        total, mass = np.moveaxis(apply_filters(sums.vectors[0], window), -1, 0)[:2]
        return total / np.maximum(mass, 1e-9), mass

    chosen = spline.vectors[0].copy()
    least, mass = misfits(chosen)
    least *= share
    for trial in trials:
        misfit, seen = misfits(trial)
        better = (misfit < least) & (seen > np.maximum(mass / 2, 1))
        chosen[better], least[better] = trial[better], misfit[better]
    cost.use(cost.sampler.draw())
    return BSpline.of(grid, chosen)


def _shifts(grid: Grid, count: int) -> np.ndarray:
    """About the `count` shortest shifts by whole voxels, without any direction being preferred."""
    reach = int(count ** (1 / np.count_nonzero(np.array(grid.size) > 1))) + 1
    sides = [range(-reach, reach + 1) if n > 1 else [0] for n in grid.size]
    steps = np.array(list(itertools.product(*sides))) @ grid.to_physical[:-1, :-1].T
    lengths = np.linalg.norm(steps, axis=1) / grid.mean_spacing
    return steps[(lengths > 0) & (lengths < np.sort(lengths)[count] + 1e-6)].astype(np.float32)


def _neighbours(vectors: np.ndarray) -> Iterator[np.ndarray]:
    for axis, distance in itertools.product(range(vectors.ndim - 1), (-3, -1, 1, 3)):
        yield vectors.take(np.arange(vectors.shape[axis]) + distance, axis, mode="clip")


def after_trials(cost: SampledCost, spline: BSpline, shifts: int, rounds: int) -> BSpline:
    """The spline after a search of about so many shifts, and so many rounds of propagation."""
    if shifts and cost.grid.count > 1:
        # Of so many, one may fit by chance: so it must fit much better, over a wide window.
        vectors = spline.vectors[0]
        trials = (vectors + shift for shift in _shifts(cost.grid, shifts))
        spline = _fittest(cost, spline, trials, share=0.7, blur=1.0)
    for _ in range(rounds):
        spline = _fittest(cost, spline, _neighbours(spline.vectors[0]), share=0.85, blur=0.0)
    return spline
