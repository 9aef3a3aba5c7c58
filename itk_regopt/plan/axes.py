"""Motion along chosen axes only: a change of variables that reaches no other direction."""

from typing import NamedTuple

import numpy as np

from itk_regopt.images.cloud import Cloud
from itk_regopt.images.geometry import Grid
from itk_regopt.metrics.preconditioning import Preconditioner, blockwise, composed
from itk_regopt.transforms.linear import Linear

_NEGLIGIBLE = 1e-3  # of a direction's motion may lie along the other axes


class Axes(NamedTuple):
    free: tuple[bool, ...]
    of_image: bool = False
    """Whether they are the moving image's own, and not x, y and z."""

    def projector(self, moving: Grid) -> np.ndarray:
        """The matrix that keeps of a vector what lies along the free axes."""
        axes = (moving.direction if self.of_image else np.eye(moving.dim))[:, list(self.free)]
        return axes @ np.linalg.pinv(axes)


def confined_field(scaling: Preconditioner | None, projector: np.ndarray) -> Preconditioner:
    """For parameters that are vectors."""
    return composed(blockwise(projector), scaling) if scaling else blockwise(projector)


def confined_linear(
    scaling: np.ndarray, transform: Linear, grid: Grid, projector: np.ndarray
) -> np.ndarray:
    """A preconditioner's matrix, without the directions that move a point along another axis."""
    corners, dim = Cloud.of(grid.corners(), grid), grid.dim
    moves = np.array(
        [transform.velocities(corners, e)[:, :dim] for e in np.eye(len(scaling))], float
    )
    sizes = np.linalg.norm(moves, axis=(1, 2))[:, None]
    strays = (moves - moves @ projector.T).reshape(len(moves), -1) / sizes
    left, amounts, _ = np.linalg.svd(strays, full_matrices=False)
    barred = (left[:, amounts > _NEGLIGIBLE] * sizes).T @ scaling
    return scaling - scaling @ np.linalg.pinv(barred) @ barred


def confined_matrix(matrix: np.ndarray, projector: np.ndarray) -> np.ndarray:
    """The affine map that moves each point as a homogeneous matrix does along the free axes."""
    found = np.eye(len(matrix))
    found[:-1] += projector @ (matrix - found)[:-1]
    return found
