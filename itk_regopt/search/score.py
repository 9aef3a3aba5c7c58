"""How well the edges of two images agree under a pose, at one scale.

With F and M the edge tensors of the two images, the score is Σ F·M / √(Σ |F|² |M|²) over their
overlap. The root is the spread of the sum for unrelated images, up to a factor. So the score
prefers neither a small overlap nor a large one, as a z-score does.

One image is the template, a sample of points. A pose is a 4 × 4 matrix that takes them into the
other, the scene.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from itk_regopt.images.cloud import Cloud
from itk_regopt.images.continuous import ImageModel
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.kernels.edges import match_edges, spread_edges
from itk_regopt.kernels.threads import side_by_side
from itk_regopt.search.edges import ENTRIES, GAINS

_MOST_POINTS = 20_000  # of a template; it bounds the time
_FAINT = 0.1  # of the mean squared norm: a template leaves out fainter tensors
_SLIVER = 0.05  # of a whole overlap's variance is added, so that a sliver cannot win by chance
_MARGIN = 0.15  # of the narrower image is added to the transforms' period; what is left wraps round
_BATCH = 60_000  # cells that are transformed at a time: they stay in the cache


def rotations_of(poses: np.ndarray) -> np.ndarray:
    """The orthogonal matrices that are nearest to the linear parts."""
    left, _, right = np.linalg.svd(poses[..., :3, :3])
    return left @ right


def _tensor_turns(poses: np.ndarray) -> np.ndarray:
    """The (poses, 7, 8) matrices that turn a tensor's lanes."""
    r, (i, j) = rotations_of(poses).transpose(0, 2, 1), ENTRIES.T
    products = r[:, i[:, None], i] * r[:, j[:, None], j] + r[:, i[:, None], j] * r[:, j[:, None], i]
    turns = np.zeros((len(poses), 7, 8), np.float32)
    turns[:, :6, :6], turns[:, 6, 6] = products * np.outer(GAINS, GAINS) / 2, 1
    return turns


@dataclass(frozen=True, eq=False)
class Template:
    """Edge tensors at points in random order, so that the first few are a fair sample."""

    points: np.ndarray
    """(n, 4) float32, as (x, y, z, 1) in the continuous index of `grid`."""
    tensors: np.ndarray
    grid: Grid

    @classmethod
    def of(cls, edges: Image) -> "Template":
        rng, tensors = np.random.default_rng(0), edges.array.reshape(-1, 8)
        squares = np.einsum("ij,ij->i", tensors, tensors)
        strong = np.flatnonzero(squares > _FAINT * squares.mean())
        chosen = rng.choice(strong, min(len(strong), _MOST_POINTS), replace=False)
        points, tensors = np.ones((len(chosen), 4), np.float32), tensors.take(chosen, axis=0)
        points[:, :3] = np.transpose(np.unravel_index(chosen, edges.grid.shape)[::-1])
        tensors[:, 6] = squares[chosen]
        return cls(points, tensors, edges.grid)

    def bent(self, field: ImageModel) -> "Template":
        """With the points moved by a field of physical vectors. The tensors are not turned."""
        vectors = field.sample(Cloud(self.points[None], self.grid.to_physical)).values
        points = self.points.copy()
        points[:, :3] += vectors.T @ self.grid.to_index[:3, :3].T.astype(np.float32)
        return replace(self, points=points)


class Scene:
    """Edge tensors on a lattice, with a border of zeros."""

    def __init__(self, edges: Image) -> None:
        self.grid, self.wider = edges.grid, edges.grid.padded(1)
        self.lattice = np.pad(edges.array, [(1, 1)] * 3 + [(0, 0)])
        self.mean_square = float(np.vdot(edges.array, edges.array)) / edges.grid.count

    def spectrum(self, shape: Sequence[int], lanes: Sequence[int], axes: list[int]) -> np.ndarray:
        """The conjugate transforms of these lanes and of the squared norm, padded to a shape."""
        from scipy import fft

        tensors = np.moveaxis(self.lattice[1:-1, 1:-1, 1:-1], -1, 0)[lanes]
        layers = np.r_[tensors, np.einsum("i...,i...->...", tensors, tensors)[None]]
        return fft.rfftn(layers, [shape[k] for k in axes], axes).conj()


@dataclass(frozen=True, eq=False)
class Score:
    template: Template
    scene: Scene
    cell: float

    @cached_property
    def _floor(self) -> float:
        """The variance that is added for each point."""
        own = self.template.tensors[:, 6]
        return _SLIVER * float(own.sum()) / max(len(own), 1) * self.scene.mean_square + 1e-30

    def __call__(self, poses: np.ndarray, most: int = _MOST_POINTS) -> np.ndarray:
        """The score of each pose, on at most so many points."""
        return self.with_slopes(poses, most)[0]

    def _sums(self, poses: np.ndarray, most: int) -> np.ndarray:
        points, tensors = self.template.points[:most], self.template.tensors[:most]
        maps = self.scene.wider.to_index @ poses @ self.template.grid.to_physical
        sums, turns = np.zeros((len(poses), 4, 8), np.float32), _tensor_turns(poses)
        match_edges(points, tensors, self.scene.lattice, maps, turns, sums, pieces=len(poses))
        return sums.astype(float)

    def correlation(self, pose: np.ndarray) -> float:
        """The score over the most that so many points could give; NaN if they are too few."""
        total, variance = self._sums(pose[None], _MOST_POINTS)[0, 3, 3::4]
        places = self.template.points @ (pose @ self.template.grid.to_physical)[:3].T
        count = np.count_nonzero(self.scene.grid.contains(places))
        return total / np.sqrt(count * variance) if count > 10 and variance else np.nan

    def with_slopes(self, poses: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
        """The scores, and their (poses, 3, 4) derivatives by the poses' entries.

        These count the motion of the points, and not the turning of their tensors.
        """
        sums, points = self._sums(poses, most), self.template.points[:most]
        to_index, frame = self.scene.wider.to_index, self.template.grid.to_physical
        total, variance = sums[:, 3, 3], sums[:, 3, 7] + self._floor * max(len(points), 1)
        slopes = sums[..., :3] - (total / variance)[:, None, None] * sums[..., 4:7]
        spread = np.sqrt(variance)
        by_entry = (frame @ slopes @ to_index[:3, :3]).swapaxes(1, 2)
        return total / spread, by_entry / spread[:, None, None]

    def best_shifts(self, poses: np.ndarray, peaks: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Each pose at its best shifts, and the scores there. Fourier transforms score all shifts.

        The transforms' period suits the first pose.
        """
        from scipy import fft

        own, grid = self.template.grid, self.scene.grid
        turned = np.abs(grid.to_index @ poses[0] @ own.to_physical)[:3, :3]
        narrow, wide = np.sort([grid.size, turned @ (np.array(own.size) - 1) + 1], axis=0)
        lengths = np.rint(wide + _MARGIN * (narrow - 1)).astype(int)
        period = np.array([fft.next_fast_len(n, real=True) for n in lengths])
        shape = tuple(period[::-1])
        axes = [k for k in (-3, -2, -1) if shape[k] > 1] or [-1]
        lanes = [k for k in range(6) if self.scene.lattice[..., k].any()] or [0]
        spectrum = self.scene.spectrum(shape, lanes, axes)
        maps, turns = grid.to_index @ poses @ own.to_physical, _tensor_turns(poses)
        maps[:, :3, 3] = (period - 1) / 2 + 1e-4 - maps[:, :3, :3] @ ((np.array(own.size) - 1) / 2)
        points, tensors = self.template.points, self.template.tensors
        floor, batch = np.float32(self._floor * max(len(points), 1)), 1 + _BATCH // period.prod()

        def scan(first: int) -> tuple[np.ndarray, np.ndarray]:
            some = slice(first, first + batch)
            spread = np.zeros((len(maps[some]), *shape, 8), np.float32)
            spread_edges(points, tensors, maps[some], turns[some], spread)
            product = fft.rfftn(np.moveaxis(spread, -1, 1)[:, [*lanes, 6]], axes=axes)
            product *= spectrum
            product[:, -2] += product[:, :-2].sum(axis=1)
            sums = fft.irfftn(product[:, -2:], [shape[k] for k in axes], axes=axes)
            return _peaks(sums[:, 0] / np.sqrt(np.abs(sums[:, 1]) + floor), peaks)

        batches = side_by_side(scan, range(0, len(poses), batch))
        lags, scores = map(np.concatenate, zip(*batches, strict=True))
        # Of the shifts that a lag stands for, take the one that brings the centres nearest.
        apart = (period - np.array(grid.size)) / 2
        lags = lags - period * np.round((lags - apart) / period)
        maps = np.repeat(maps, peaks, axis=0)
        maps[:, :3, 3] -= lags.reshape(-1, 3)
        return grid.to_physical @ maps @ own.to_index, scores.ravel()


def _peaks(scores: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The (maps, count, 3) places and the heights of the highest peaks of cyclic maps."""
    shape, rows = scores.shape[1:], scores.reshape(len(scores), -1)
    if count > 1:
        top = scores
        for axis in (1, 2, 3):
            top = np.maximum(top, np.maximum(np.roll(top, 1, axis), np.roll(top, -1, axis)))
        rows = np.where(rows < top.reshape(rows.shape), -np.inf, rows)
    places, heights, each = [], [], np.arange(len(rows))
    for _ in range(count):
        places.append(best := rows.argmax(axis=1))
        heights.append(rows[each, best])
        rows[each, best] = -np.inf
    return np.stack(np.unravel_index(np.transpose(places), shape)[::-1], -1), np.transpose(heights)
