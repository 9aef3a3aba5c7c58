"""A translation, a rigid or an affine transform for each frame of a series.

The parameters are those of elastix's stack transforms. An affine one holds its matrix's logarithm.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from itk_regopt.images.cloud import Cloud, padded
from itk_regopt.kernels import linear as kernels
from itk_regopt.transforms.base import Stack
from itk_regopt.transforms.linear import Kind, Linear, euler_angles, parts_of

_SQUARINGS, _ORDER = 5, 9
_CURVATURE_SAMPLES = 1500


def _exponential(logarithms: np.ndarray) -> np.ndarray:
    """Of many small matrices at once, which SciPy takes one by one."""
    small, eye = logarithms / 2**_SQUARINGS, np.eye(logarithms.shape[-1])
    power = eye + small / _ORDER
    for k in range(_ORDER - 1, 0, -1):
        power = eye + small @ power / k
    return np.linalg.matrix_power(power, 2**_SQUARINGS)


def _logarithm(matrices: np.ndarray) -> np.ndarray:
    from scipy.linalg import logm

    eye = np.eye(matrices.shape[-1])
    return np.array([0 * eye if np.array_equal(m, eye) else logm(m).real for m in matrices])


@dataclass(frozen=True, eq=False)
class LinearStack(Stack):
    kind: Kind
    field: np.ndarray
    center: np.ndarray
    zyx: bool = False

    @classmethod
    def of(
        cls, kind: Kind, matrices: np.ndarray, center: np.ndarray, zyx: bool = False
    ) -> LinearStack:
        """The transforms of a kind that are nearest to (frames, dim + 1, dim + 1) matrices."""
        linear = matrices[:, :-1, :-1]
        values = linear @ center + matrices[:, :-1, -1] - center
        if kind == "rigid":
            values = np.c_[np.unwrap(euler_angles(linear, zyx), axis=0), values]
        elif kind == "affine":
            values = np.c_[_logarithm(linear).reshape(len(linear), -1), values]
        return cls(kind, values.astype(np.float32), center, zyx)

    @property
    def dim(self) -> int:
        return len(self.center)

    def with_field(self, field: np.ndarray) -> LinearStack:
        return replace(self, field=field)

    def with_matrices(self, matrices: np.ndarray) -> LinearStack:
        return self.of(self.kind, matrices, self.center, self.zyx)

    def _entries(self, values: np.ndarray) -> np.ndarray:
        """(A | t) for each row of parameters."""
        linear, shift = parts_of(self.kind, self.dim, self.zyx, values)
        linear = _exponential(linear) if self.kind == "affine" else linear
        return np.concatenate([linear, shift[..., None]], axis=2)

    def matrices(self) -> np.ndarray:
        """Each frame's homogeneous matrix."""
        matrices = np.tile(np.eye(self.dim + 1), (len(self.field), 1, 1))
        matrices[:, :-1] = self._entries(self.field.astype(float))
        matrices[:, :-1, -1] += self.center - matrices[:, :-1, :-1] @ self.center
        return matrices

    def single(self, matrix: np.ndarray) -> Linear:
        """The transform of this kind and centre that has a homogeneous matrix."""
        return Linear.start(self.kind, self.center, zyx=self.zyx).nearest(matrix, self.center)

    def inverted(self) -> LinearStack:
        return self.with_matrices(np.linalg.inv(self.matrices()))

    def _mapped(self, matrices: np.ndarray, points: np.ndarray) -> np.ndarray:
        out = np.empty((len(matrices), *points.shape[1:]), np.float32)
        kernels.map_frames(np.ascontiguousarray(matrices), points, out)
        return out

    def move(self, cloud: Cloud, drop_outside: bool = False) -> Cloud:
        matrices = cloud.to_frame @ self.matrices() @ cloud.frame
        return Cloud(self._mapped(matrices, cloud.array), cloud.frame)

    def frame_displacements(self, cloud: Cloud) -> np.ndarray:
        rates = np.zeros((len(self.field), self.dim + 1, self.dim + 1))
        rates[:, :-1] = self._entries(1e-30j * self.field.astype(float)).imag * 1e30
        rates[:, :-1, -1] -= rates[:, :-1, :-1] @ self.center
        moves = self._mapped(rates @ cloud.frame, cloud.array)
        moves[..., 3] = 0
        return moves

    def pull_back(self, cloud: Cloud, forces: np.ndarray) -> np.ndarray:
        transposed = self.matrices().transpose(0, 2, 1)
        transposed[:, -1] = 0
        return self._mapped(transposed, forces)

    def _slopes(self, cloud: Cloud) -> tuple[np.ndarray, np.ndarray]:
        """The centre in the cloud's frame, and the (frames, parameters, 16) derivatives of the
        matrices that take (point − centre, 1) to physical space."""
        (frames, count), dim = self.field.shape, self.dim
        steps = self.field[:, None].astype(float) + 1e-30j * np.eye(count)
        entries = self._entries(steps.reshape(-1, count)).imag * 1e30
        slopes = np.zeros((frames * count, 4, 4))
        slopes[:, :dim, :dim] = entries[..., :dim] @ cloud.frame[:dim, :dim]
        slopes[:, :dim, 3] = entries[..., dim]
        pivot = padded((cloud.to_frame @ np.r_[self.center, 1])[None, :dim])[0, 0]
        return pivot, slopes.reshape(frames, count, 16)

    def scatter(
        self, cloud: Cloud, vectors: np.ndarray, scales: np.ndarray, out: np.ndarray
    ) -> None:
        (pivot, slopes), sums = self._slopes(cloud), np.zeros((len(self.field), 16))
        kernels.sum_outer(cloud.array, pivot, vectors, scales.ravel(), sums)
        out += (slopes @ sums[..., None]).reshape(out.shape)

    def gauss_newton(self, cloud: Cloud, gradients: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For each frame, Σ w j jᵀ, with j the derivative of an intensity by the parameters."""
        (pivot, slopes), stride = self._slopes(cloud), 1 + cloud.count // _CURVATURE_SAMPLES
        sums = np.zeros((len(self.field), 16, 16), np.float32)
        kernels.sum_squares_by_frame(cloud.array, pivot, gradients, weights, stride, sums)
        return stride * slopes @ sums @ slopes.transpose(0, 2, 1)
