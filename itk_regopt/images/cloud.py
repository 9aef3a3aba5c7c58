"""Points in the form that the kernels take."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from itk_regopt.images.geometry import Grid, apply_affine
from itk_regopt.kernels.dense import part_points, shift_points


@dataclass(frozen=True, eq=False)
class Cloud:
    """Float32 points (frames, n, 4) as (x, y, z, weight), in a frame of their own.

    `frame` takes them to physical space. So single precision serves any origin and unit, and an
    affine map costs nothing: it changes the frame alone.
    """

    array: np.ndarray
    frame: np.ndarray
    lattice: tuple[int, ...] | None = None
    """The size of a grid, if the points are the indices of all its voxels, in order."""

    @classmethod
    def of(cls, points: np.ndarray, grid: Grid) -> Cloud:
        """From (n, dim) or (frames, n, dim) physical points near a grid, each of weight one."""
        array = padded(grid.index(points))
        array[..., 3] = 1
        return cls(array, grid.to_physical)

    @classmethod
    def of_grid(cls, grid: Grid) -> Cloud:
        """The voxel centres of a grid."""
        array = np.zeros((*grid.shape, 4), np.float32)
        for column, axis in enumerate(np.indices(grid.shape, np.float32, sparse=True)[::-1]):
            array[..., column] = axis
        array[..., 3] = 1
        return cls(array.reshape(1, -1, 4), grid.to_physical, grid.size)

    @property
    def dim(self) -> int:
        return len(self.frame) - 1

    @property
    def count(self) -> int:
        return int(self.array.shape[1])

    @property
    def weights(self) -> np.ndarray:
        return self.array[..., 3]

    @property
    def to_frame(self) -> np.ndarray:
        """The inverse of `frame`."""
        return _inverse(self.frame.tobytes(), self.dim)

    def to_index_of(self, grid: Grid) -> np.ndarray:
        """The homogeneous matrix from the frame to a grid's continuous index."""
        return _to_index(self.frame.tobytes(), grid)

    def index_on(self, grid: Grid) -> np.ndarray:
        """The float32 (n, dim) continuous index of the first frame's points on a grid."""
        matrix = self.to_index_of(grid)[:-1].astype(np.float32)
        return self.array[0, :, : self.dim] @ matrix[:, :-1].T + matrix[:, -1]

    def physical(self) -> np.ndarray:
        """The (frames, n, dim) physical points."""
        return apply_affine(self.frame, self.array[..., : self.dim])

    def thinned(self, most: int) -> Cloud:
        """At most this many of the points, evenly taken."""
        return Cloud(self.array[:, :: 1 + self.count // (most + 1)].copy(), self.frame)

    def shifted(self, vectors: np.ndarray) -> Cloud:
        """The points of one frame plus (n, dim) or (n, 4) physical vectors."""
        out = np.empty_like(self.array)
        shift_points(self.array[0], vectors, self.to_frame, out[0])
        return Cloud(out, self.frame)

    def parted(self, vectors: np.ndarray) -> tuple[Cloud, Cloud]:
        """The points of one frame minus and plus half of (n, 4) physical vectors."""
        behind, ahead = np.empty_like(self.array), np.empty_like(self.array)
        part_points(self.array[0], vectors, self.to_frame, behind, ahead)
        return Cloud(behind, self.frame), Cloud(ahead, self.frame)


@lru_cache(maxsize=16)
def _inverse(matrix: bytes, dim: int) -> np.ndarray:
    return np.linalg.inv(np.frombuffer(matrix).reshape(dim + 1, dim + 1))


@lru_cache(maxsize=16)
def _to_index(frame: bytes, grid: Grid) -> np.ndarray:
    return grid.to_index @ np.frombuffer(frame).reshape(grid.to_index.shape)


def padded(vectors: np.ndarray) -> np.ndarray:
    """(n, dim) or (frames, n, dim) vectors as float32 (frames, n, 4)."""
    out = np.zeros((*vectors.shape[:-1], 4), np.float32)
    out[..., : vectors.shape[-1]] = vectors
    return out if out.ndim == 3 else out[None]
