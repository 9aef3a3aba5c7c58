"""Points in the form that the kernels take."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from itk_regopt.images.geometry import Grid, apply_affine
from itk_regopt.kernels.lattice import shift_points


@dataclass(frozen=True, eq=False)
class Cloud:
    """Float32 points (frames, n, 4) as (x, y, z, weight), in a frame of their own.

    `frame` takes them to physical space. So single precision serves any origin and unit, and an
    affine map costs nothing: it changes the frame alone.
    """

    array: np.ndarray
    frame: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray) -> Cloud:
        """From (n, dim) or (frames, n, dim) physical points, each of weight one."""
        dim = points.shape[-1]
        frame = np.eye(dim + 1)
        if points.size:
            frame[:-1, -1] = points.reshape(-1, dim)[0]
        array = padded(points - frame[:-1, -1])
        array[..., 3] = 1
        return cls(array, frame)

    @classmethod
    def of_grid(cls, grid: Grid, start: int = 0, stop: int | None = None) -> Cloud:
        """The voxel centres of a grid, or of a range of its last axis."""
        axes = [np.arange(n, dtype=np.float32) for n in grid.shape]
        axes[0] = axes[0][start:stop]
        array = np.zeros((*(len(axis) for axis in axes), 4), np.float32)
        for column, axis in enumerate(np.ix_(*axes)[::-1]):
            array[..., column] = axis
        array[..., 3] = 1
        return cls(array.reshape(1, -1, 4), grid.to_physical)

    @property
    def dim(self) -> int:
        return len(self.frame) - 1

    @property
    def count(self) -> int:
        return int(self.array.shape[1])

    @property
    def weights(self) -> np.ndarray:
        return self.array[..., 3]

    def physical(self) -> np.ndarray:
        """The (frames, n, dim) physical points."""
        return apply_affine(self.frame, self.array[..., : self.dim])

    def shifted(self, vectors: np.ndarray) -> Cloud:
        """The points of one frame plus (n, dim) or (n, 4) physical vectors."""
        out = np.empty_like(self.array)
        shift_points(self.array[0], vectors, np.linalg.inv(self.frame), out[0])
        return Cloud(out, self.frame)


def padded(vectors: np.ndarray) -> np.ndarray:
    """(n, dim) or (frames, n, dim) vectors as float32 (frames, n, 4)."""
    out = np.zeros((*vectors.shape[:-1], 4), np.float32)
    out[..., : vectors.shape[-1]] = vectors
    return out if out.ndim == 3 else out[None]
