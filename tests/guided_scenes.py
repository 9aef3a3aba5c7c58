"""Small pairs with a known map, for the tests of guidance."""

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import pdist
from support import oblique_grid, texture

from itk_regopt.images.geometry import Grid, Image
from itk_regopt.images.resampling import values_at


def grid_of(dim, oblique=True):
    size = (64, 56) if dim == 2 else (40, 34, 24)
    return oblique_grid(dim, size) if oblique else Grid.of(size, 1.2, 7.0)


class Organs:
    """Two balls that no intensity shows. Each moves and grows in its own way; the tissue stays."""

    def __init__(self, dim=2, shift=4.0):
        self.grid = grid = grid_of(dim)
        self.images = texture(grid, sigma=6), texture(grid, sigma=6)
        along = grid.direction.T
        self.centers = grid.center + np.outer([-0.22, 0.22], along[0]) * grid.extent[0]
        self.moved = self.centers + np.outer([1, -1], along[1]) * shift
        self.radii = (6.0, 7.0), (7.0, 6.0)
        self.labels = [self.label_image(side) for side in (0, 1)]

    def depths(self, side, points=None):
        """For each ball, how far inside it the points are."""
        points = self.grid.points() if points is None else points
        centers = (self.centers, self.moved)[side]
        each = zip(centers, self.radii[side], strict=True)
        return np.array([r - np.linalg.norm(points - c, axis=-1) for c, r in each])

    def label_image(self, side):
        return Image(np.tensordot([1, 2], self.depths(side) > 0, 1).astype("u1"), self.grid)

    def miss(self, map_points):
        """The mean distance of the balls' mapped surfaces from their true places."""
        ways = np.random.default_rng(0).normal(size=(100, self.grid.dim))
        ways /= np.linalg.norm(ways, axis=1, keepdims=True)
        rims = [c + r * ways for c, r in zip(self.centers, self.radii[0], strict=True)]
        return np.mean([np.abs(self.depths(1, map_points(p))[k]) for k, p in enumerate(rims)])


class Bone:
    """A ball without texture that only shifts, in tissue that swells by 15% around it."""

    def __init__(self, dim=2, oblique=True):
        self.grid = grid = grid_of(dim, oblique)
        tissue, offsets = texture(grid, sigma=1.5), grid.points() - grid.center
        radius, self.shift = np.linalg.norm(offsets, axis=-1), np.array([1.5, -1, 0.5])[:dim]
        swell = 0.15 * np.exp(-((radius / (0.4 * grid.extent.min())) ** 2))[..., None]
        seen = np.nan_to_num(values_at(tissue, grid.points() + swell * offsets + self.shift))
        insides = radius < 9, np.linalg.norm(offsets - self.shift, axis=-1) < 9
        soft = (ndimage.gaussian_filter(one * 1.0, 0.6) for one in insides)
        both = zip((seen, tissue.array), soft, strict=True)
        self.images = [Image((a * (1 - s)).astype("f4"), grid) for a, s in both]
        self.masks = [Image(one, grid) for one in insides]
        self.points = grid.points()[radius < 7][:: 3 * dim - 3]

    def strain(self, map_points):
        return np.abs(pdist(map_points(self.points)) / pdist(self.points) - 1).mean()
