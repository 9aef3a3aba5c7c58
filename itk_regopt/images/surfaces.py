"""A structure as its surface: points on it, and the signed distance from it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from itk_regopt.images.cloud import Cloud
from itk_regopt.images.continuous import ImageModel
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.images.pyramids import Scale
from itk_regopt.images.resampling import resample
from itk_regopt.images.segmentation import box_of

_SCALE = Scale(max_voxels=1_000_000, max_pixels=1_000_000)  # bounds the time for a large organ
_MARGIN = 6  # mean voxels around a structure, within which distances are tabulated


def _around(probability: Image, view: Grid) -> Image | None:
    """The probability on those voxels of an image that lie in and around the structure."""
    if (box := box_of(probability.array >= 0.5)) is None:
        return None
    own = probability.grid
    ends = np.array([(side.start - 2, side.stop + 2) for side in box[::-1]]).T
    low, high = np.clip(ends, 0, own.size)
    cut = probability.array[tuple(map(slice, low[::-1], high[::-1]))]
    part = Image(np.pad(cut.astype(np.float32), 1), own.window(low - 1, high + 1))
    index, margin = view.index(part.grid.corners()), _MARGIN * view.mean_spacing / view.spacing
    low, high = np.clip([index.min(axis=0) - margin, index.max(axis=0) + margin], 0, view.size)
    if ((low := np.floor(low)) >= (high := np.ceil(high))).any():
        return None
    return _SCALE.image(resample(part, view.window(low, high)))


def _crossings(image: Image) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where the values pass ½ between two voxels: the points, their areas, and those voxels."""
    array, grid, points, areas = image.array, image.grid, [], []
    inside, rim = array >= 0.5, np.zeros(array.shape, bool)
    for axis, step in enumerate(np.eye(grid.dim, dtype=int)):
        index = np.argwhere(np.diff(inside, axis=axis))
        first, second = tuple(index.T), tuple((index + step).T)
        rim[first] = rim[second] = True
        share = (0.5 - array[first]) / (array[second] - array[first])
        points.append(grid.physical((index + share[:, None] * step)[:, ::-1]))
        areas.append(np.full(len(index), grid.spacing.prod() / grid.spacing[::-1][axis]))
    return np.concatenate(points), np.concatenate(areas), rim


@dataclass(frozen=True, eq=False)
class Surface:
    """Where a structure's probability is ½. The edge of the image is no surface."""

    distances: Image
    """Negative inside."""
    points: np.ndarray
    areas: np.ndarray
    """What each point stands for."""
    center: np.ndarray
    view: Grid | None
    """The image's grid, if the structure goes on beyond it."""

    @classmethod
    def of(cls, probability: Image, view: Grid) -> Surface | None:
        """Of a mask or a probability map, in an image on `view`. None if that shows no surface."""
        from scipy import ndimage, spatial  # slow to load

        if (image := _around(probability, view)) is None:
            return None
        grid, inside, (points, areas, rim) = image.grid, image.array >= 0.5, _crossings(image)
        if not len(points):
            return None
        # Each voxel takes the point that is nearest to its nearest voxel of the rim.
        feet = np.zeros((*grid.shape, grid.dim), np.float32)
        nearest = spatial.KDTree(points).query(grid.physical(np.argwhere(rim)[:, ::-1]))[1]
        feet[rim] = grid.index(points[nearest])
        at_rim = ndimage.distance_transform_edt(~rim, grid.spacing[::-1], False, True)
        steps = (
            feet[tuple(at_rim)] - Cloud.of_grid(grid).array.reshape(*grid.shape, 4)[..., : grid.dim]
        )
        gaps = steps @ grid.to_physical[:-1, :-1].T.astype(np.float32)
        lengths = np.sqrt(np.einsum("...k,...k", gaps, gaps))
        cut = any(inside.take([0, -1], axis).any() for axis, n in enumerate(grid.shape) if n > 1)
        center = grid.physical(np.argwhere(inside).mean(axis=0)[::-1])
        signed = Image(np.where(inside, -lengths, lengths), grid)
        return cls(signed, points, areas, center, view if cut else None)

    @cached_property
    def _model(self) -> ImageModel:
        return ImageModel([self.distances.array], self.distances.grid)

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The signed distance of (n, dim) points, and its gradient. It grows beyond its table."""
        grid = self.distances.grid
        axes, index = grid.to_physical[:-1, :-1], grid.index(points)
        held = np.clip(index, 0, np.array(grid.size) - 1)
        cloud = np.ones((1, len(points), 4), np.float32)
        cloud[0, :, : grid.dim], cloud[0, :, grid.dim : 3] = held, 0
        values, _, gradients = self._model.sample(Cloud(cloud, grid.to_physical), gradients=True)
        beyond = (index - held) @ axes.T
        gaps = np.sqrt(np.einsum("nk,nk->n", beyond, beyond))
        slopes = np.where(
            index == held,
            gradients[0, :, : grid.dim] @ axes,
            beyond @ axes / np.maximum(gaps, 1e-30)[:, None],
        )
        return values[0] + gaps, slopes @ grid.to_index[:-1, :-1]

    def knows(self, points: np.ndarray) -> np.ndarray:
        """Which points have a true distance: nothing is known of a structure beyond its image."""
        return np.ones(len(points), bool) if self.view is None else self.view.contains(points)

    def drawn(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """So many of its points, evenly by area."""
        ends = np.cumsum(self.areas)
        places = (np.arange(count) + rng.random(count)) * (ends[-1] / count)
        return self.points[np.searchsorted(ends, places).clip(max=len(ends) - 1)]
