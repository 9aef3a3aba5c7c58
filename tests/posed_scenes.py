"""Images without any symmetry, and copies that their headers misplace."""

from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation
from support import mean_distance, points_in, texture

from itk_regopt.images.geometry import Grid, Image, apply_affine


@cache
def body(dim):
    """A textured ellipsoid in faint noise."""
    grid = Grid.of((120, 104) if dim == 2 else (56, 48, 40), 2.0, -30.0)
    radii = np.linalg.norm((grid.points() - grid.center) / (0.46 * grid.extent), axis=-1)
    inside = (radii < 1) * (400 + texture(grid, 1, 2).array + texture(grid, 2, 5).array)
    return Image((inside + np.random.default_rng(0).normal(0, 4, grid.shape)).astype("f4"), grid)


def motion(grid, degrees=(0, 0, 0), shift=0.0, scale=1.0):
    """The matrix that turns by Euler angles about a grid's centre, scales, and shifts."""
    dim, matrix = grid.dim, np.eye(grid.dim + 1)
    angles = np.multiply(degrees, [dim - 2, dim - 2, 1])
    matrix[:-1, :-1] = scale * Rotation.from_euler("xyz", angles, True).as_matrix()[:dim, :dim]
    matrix[:-1, -1] = grid.center - matrix[:-1, :-1] @ grid.center + shift
    return matrix


def placed(image, matrix):
    """The same voxels, where a matrix takes them."""
    grid, scale = image.grid, np.linalg.norm(matrix[0, :-1])
    origin, axes = apply_affine(matrix, grid.origin), matrix[:-1, :-1] / scale @ grid.direction
    return Image(image.array, Grid.of(grid.size, scale * grid.spacing, origin, axes))


def voxels_off(result, matrix, grid):
    """The mean error in the middle of a grid."""
    points = (points_in(grid) + grid.center) / 2
    return (
        mean_distance(result.map_points(points), apply_affine(matrix, points)) / grid.mean_spacing
    )
