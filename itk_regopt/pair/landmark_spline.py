"""The start of a B-spline that has landmarks and no images: the spline of least bending."""

import numpy as np

from itk_regopt.images.cloud import Cloud
from itk_regopt.transforms.base import Transform, chained
from itk_regopt.transforms.fields import BSpline
from itk_regopt.transforms.fitting import fitted_spline

_MOST = 1000  # landmarks that it goes through, as the time grows with their cube
_SMOOTHING = 1e-3  # in cells: two landmarks at one place are met halfway


def through_landmarks(
    spline: BSpline, points: tuple[np.ndarray, np.ndarray], initial: Transform | None, added: bool
) -> BSpline:
    """The spline plus the thin-plate spline that removes what is left of the landmarks' errors."""
    from scipy.interpolate import RBFInterpolator  # slow to load

    grid, (fixed, moving) = spline.grid, (one[:: 1 + len(one) // _MOST] for one in points)
    errors = moving - chained(initial, spline, added).map_points(fixed)
    inputs = fixed if initial is None or added else initial.map_points(fixed)

    def in_cells(places: np.ndarray) -> np.ndarray:
        return (places - grid.center) / grid.mean_spacing

    kernel = "thin_plate_spline" if grid.dim == 2 else "linear"  # each bends least in its dimension
    if np.linalg.matrix_rank(inputs - inputs[0]) < grid.dim:  # labels decide what they leave open
        return spline
    plate = RBFInterpolator(in_cells(inputs), errors, smoothing=_SMOOTHING, kernel=kernel, degree=1)

    def moves(cloud: Cloud) -> np.ndarray:
        return np.asarray(plate(in_cells(cloud.physical()[0])), np.float32)

    return spline.with_field(spline.field + fitted_spline(grid, moves, spline.degree).field)
