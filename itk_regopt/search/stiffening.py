"""A deformable map without its fine detail, by which an optimizer makes any images agree a bit."""

import numpy as np

from itk_regopt.images.continuous import ImageModel
from itk_regopt.images.filters import apply_filters, gaussian
from itk_regopt.images.geometry import Grid, apply_affine
from itk_regopt.transforms.base import Transform
from itk_regopt.transforms.inversion import invert_points

_STIFFNESS = 0.06  # a deformation is smoothed over this share of the template's length
_TOLERANCE = 0.01  # of the probes' spacing, for an inverse that is smoothed over several
_FEWEST = 20  # probes in the overlap; with fewer, all count


def _mapped(
    transform: Transform, inverse: bool, pose: np.ndarray, start: np.ndarray, unit: float
) -> np.ndarray:
    """3D points under a map, or under its inverse, which is near a pose."""
    end, dim = apply_affine(pose, start), transform.dim
    if not inverse:
        end[:, :dim] = transform.map_points(start[:, :dim])
    else:
        # Seen through the pose, the map is near the identity, and so quick to invert.
        linear = pose[:dim, :dim].T
        end[:, :dim], _ = invert_points(
            lambda points: transform.map_points(points) @ linear,
            start[:, :dim] @ linear,
            end[:, :dim],
            unit,
            _TOLERANCE,
        )
    return end


def stiffened(
    transform: Transform, inverse: bool, near: np.ndarray, probes: Grid, scene: Grid
) -> tuple[np.ndarray, ImageModel]:
    """A map, or its `inverse`, as a smooth field of vectors on `probes` and a pose after that.

    `near` is a first guess at the pose. Only what lands in the scene counts.
    """
    start = probes.points().reshape(-1, 3)
    end = _mapped(transform, inverse, near, start, probes.mean_spacing)
    shared = scene.contains(end)
    shared |= shared.sum() < _FEWEST
    center, bends = start[shared].mean(axis=0), end - apply_affine(near, start)
    design = np.c_[start - center, np.ones(len(start))]
    fit, pose = np.linalg.lstsq(design[shared], bends[shared], rcond=1e-6)[0], near.copy()
    pose[:3] += np.c_[fit[:3].T, fit[3] - center @ fit[:3]]
    bends = (bends - design @ fit) @ np.linalg.pinv(pose[:3, :3]).T * shared[:, None]
    sigmas = _STIFFNESS * probes.extent.max() / probes.spacing[::-1]
    window = [gaussian(n, min(s, n)) for n, s in zip(probes.shape, sigmas, strict=True)]
    mass = apply_filters(shared.reshape(probes.shape), window) + np.float32(1e-6)
    smooth = [apply_filters(one.reshape(probes.shape), window) / mass for one in bends.T]
    return pose, ImageModel(smooth, probes, count=3, extend=True)
