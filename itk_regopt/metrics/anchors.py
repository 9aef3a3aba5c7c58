"""Points that a penalty follows into both images, whichever of the images move."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from itk_regopt.images.cloud import Cloud, padded
from itk_regopt.images.geometry import Grid
from itk_regopt.transforms.base import Parametric
from itk_regopt.transforms.fitting import nearest_affine
from itk_regopt.transforms.inversion import invert_points

PointMap = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Anchors:
    """In image k, an anchor lies at `origins[k]` + `slopes[k]` · the transform's displacement."""

    inputs: Cloud
    """What the transform acts on."""
    origins: np.ndarray
    """(2, n, dim)."""
    slopes: np.ndarray
    """(2, n, dim, dim)."""

    def _moved_by(self, vectors: np.ndarray) -> np.ndarray:
        return np.einsum("snij,nj->sni", self.slopes, vectors[:, : self.inputs.dim].astype(float))

    def places(self, transform: Parametric) -> np.ndarray:
        return self.origins + self._moved_by(transform.displacements(self.inputs))

    def velocities(self, transform: Parametric, direction: np.ndarray) -> np.ndarray:
        return self._moved_by(transform.velocities(self.inputs, direction))

    def scatter(self, transform: Parametric, forces: np.ndarray, out: np.ndarray) -> None:
        """Add (2, n, dim) forces on the places to the parameters: the transpose of `velocities`."""
        vectors = padded(np.einsum("snij,sni->nj", self.slopes, forces))
        transform.scatter(self.inputs, vectors, np.ones(vectors.shape[:2], np.float32), out)


@dataclass(frozen=True, eq=False)
class Sides:
    """How a level's transform reaches the images, from the space on which it is sampled.

    A point x lies in image k at `after[k]`(`before[k]`(x) + `shares[k]` · u), where u is the
    transform's displacement at `before[1]`(x), or at x if it is `added`. None is the identity.
    """

    transform: Parametric
    grid: Grid
    shares: tuple[float, float]
    before: Sequence[PointMap | None] = (None, None)
    after: Sequence[PointMap | None] = (None, None)
    added: bool = False

    def _inputs(self, points: np.ndarray) -> Cloud:
        return Cloud.of(points if self.added else _through(self.before[1], points), self.grid)

    def _moves(self, points: np.ndarray) -> np.ndarray:
        return self.transform.displacements(self._inputs(points))[:, : self.grid.dim]

    def _inner(self, side: int, points: np.ndarray) -> np.ndarray:
        return _through(self.before[side], points) + self.shares[side] * self._moves(points)

    def _to_image(self, side: int, points: np.ndarray) -> np.ndarray:
        return _through(self.after[side], self._inner(side, points))

    def pulled_back(self, points: np.ndarray, side: int) -> np.ndarray:
        """The points that now lie at these points of an image. Some may be beyond the grid."""
        probes = (
            self.grid.padded(1).resized([5] * self.grid.dim).points().reshape(-1, self.grid.dim)
        )
        forward = partial(self._to_image, side)
        start = nearest_affine(forward(probes), probes).map_points(points)
        return invert_points(forward, points, start, self.grid.mean_spacing, 0.01)[0]

    def reaches(self, points: np.ndarray) -> np.ndarray:
        """Which points lie well within the grid. At its edge a field ends, and so jumps."""
        index, size = self.grid.index(points), np.array(self.grid.size)
        return np.asarray((np.abs(index - (size - 1) / 2) <= np.maximum(size - 1, 1) / 2).all(-1))

    def anchors(self, points: np.ndarray) -> Anchors:
        """They are exact where `after` is affine, and else to first order in a change of u."""
        (count, dim), step, moves = points.shape, self.grid.mean_spacing / 4, self._moves(points)
        origins, slopes = np.empty((2, count, dim)), np.empty((2, count, dim, dim))
        for side, after in enumerate(self.after):
            inner = self._inner(side, points)
            for axis, offset in enumerate(step * np.eye(dim)):
                change = _through(after, inner + offset) - _through(after, inner - offset)
                slopes[side, :, :, axis] = self.shares[side] * change / (2 * step)
            origins[side] = _through(after, inner) - np.einsum("nij,nj->ni", slopes[side], moves)
        return Anchors(self._inputs(points), origins, slopes)


def _through(transform: PointMap | None, points: np.ndarray) -> np.ndarray:
    return points if transform is None else transform(points)
