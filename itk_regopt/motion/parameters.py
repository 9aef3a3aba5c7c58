"""The rigid part of a series' motion, as the numbers that fMRI pipelines report."""

from typing import NamedTuple

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.motion.maps import MotionMaps, Time
from itk_regopt.motion.tracking import check_time
from itk_regopt.transforms.fitting import nearest_matrix
from itk_regopt.transforms.linear import euler_angles


class MotionParameters(NamedTuple):
    """How the scene has moved from a reference time to each frame, along the LPS axes."""

    translations: np.ndarray
    """(frames, dim): the move of the image's centre, in the unit of space."""
    rotations: np.ndarray
    """(frames, 3) Euler angles about that centre, in radians, as ITK's Rz Rx Ry; one in 2D."""
    framewise_displacement: np.ndarray
    """(frames,): the summed absolute changes of those since the frame before, with angles as arcs
    of a radius (Power et al. 2012). It is 0 for the first frame."""
    matrices: np.ndarray
    """(frames, dim + 1, dim + 1): the affine maps of points, with any scaling and shear."""

    def columns(self) -> dict[str, np.ndarray]:
        """The table's columns, by the names that BIDS derivatives use."""
        axes = "xyz"[: self.translations.shape[1]]
        turns = axes if len(axes) == 3 else "z"
        return {
            **{f"trans_{a}": v for a, v in zip(axes, self.translations.T, strict=True)},
            **{f"rot_{a}": v for a, v in zip(turns, self.rotations.T, strict=True)},
            "framewise_displacement": self.framewise_displacement,
        }


def motion_parameters(maps: MotionMaps, source: Time, radius: float) -> MotionParameters:
    check_time(maps.time, source)
    if not 0 <= radius < np.inf:
        raise InputError(f"The radius is {radius}. Give a length, such as 50 mm for a head.")
    grid, frames = maps.grid, range(len(maps.time.stamps))
    matrices = np.array([nearest_matrix(maps.between(source, t), grid) for t in frames])
    linear = matrices[:, :-1, :-1]
    moves = linear @ grid.center + matrices[:, :-1, -1] - grid.center
    angles = np.unwrap(euler_angles(linear), axis=0)
    changes = np.abs(np.diff(np.c_[moves, radius * angles], axis=0)).sum(axis=1)
    return MotionParameters(moves, angles, np.r_[0, changes], matrices)
