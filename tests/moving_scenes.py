"""Small series under known jumps and drifts, made by SciPy."""

import numpy as np
from scipy import ndimage
from series_cases import Known, rigid_map, rigid_maps
from support import oblique_grid, points_in

from itk_regopt.images.geometry import Series

MARGIN = 80


def filmed(grid, to_scene, noise=0.02, change=None):
    """A textured scene that goes on beyond the image. `change(frame, values, points)` alters it."""
    rng, world = np.random.default_rng(0), grid.padded(MARGIN if grid.dim == 2 else 14)
    scene = ndimage.gaussian_filter(rng.normal(size=world.shape), 2.5)
    scene, frames = ndimage.spline_filter(scene / scene.std()), []
    for frame, back in enumerate(to_scene):
        points = back(grid.points())
        index = np.moveaxis(world.index(points), -1, 0)[::-1]
        values = ndimage.map_coordinates(scene, index, mode="mirror", prefilter=False)
        values = change(frame, values, points) if change else values
        frames.append(np.float32(100 * (values + noise * rng.normal(size=grid.shape))))
    tissue = grid.center + (points_in(grid, 40) - grid.center) / 2
    return Known(Series(tuple(frames), grid), to_scene, tissue)


def grid_of(dim):
    return oblique_grid(dim, (72, 60) if dim == 2 else (40, 34, 26))


def jumping(dim=2, count=8, degrees=3.0, pixels=3.0, seed=1, **options):
    grid = grid_of(dim)
    return filmed(
        grid, rigid_maps(grid, count, degrees, pixels, np.random.default_rng(seed)), **options
    )


def drifting(count, pixels, degrees=0.0, **options):
    grid, steps = grid_of(2), np.arange(count) - count / 2
    along = pixels * grid.spacing[0] * grid.direction[:, 0]
    return filmed(grid, [rigid_map(grid, degrees * k, k * along) for k in steps], **options)
