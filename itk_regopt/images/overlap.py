"""The grid on which two images are compared, whatever their spacing, extent and orientation."""

import itertools

import numpy as np

from itk_regopt.images.geometry import Grid, Image, apply_affine

_MARGIN, _MARGIN_VOXELS = 0.1, 6  # around what both images show, for the motion to reach into


def axes_in(matrix: np.ndarray, grid: Grid) -> np.ndarray:
    """The directions of a grid's axes in a space that `matrix` takes to the grid's."""
    steps = np.linalg.solve(matrix[:-1, :-1], grid.direction)
    return steps / np.linalg.norm(steps, axis=0)


def _corners(grid: Grid, marked: np.ndarray | None) -> np.ndarray:
    """The physical corners of the box around the marked voxels, or around all."""
    if marked is None or not marked.any():
        return grid.corners()
    sides = []
    for axis in reversed(range(grid.dim)):
        hits = np.flatnonzero(marked.any(axis=tuple(k for k in range(grid.dim) if k != axis)))
        sides.append((hits[0] - 0.5, hits[-1] + 0.5))
    return grid.physical(list(itertools.product(*sides)))


def _foreground(image: Image, mask: Image | None) -> np.ndarray | None:
    """What differs from the first voxel, if the last is like it: a border may be constant."""
    array = image.array
    return None if mask or array.flat[0] != array.flat[-1] else array != array.flat[0]


def shared_grid(
    images: tuple[Image, Image], masks: tuple[Image | None, Image | None], maps: list[np.ndarray]
) -> Grid:
    """A grid in a space that two matrices take to the images, over what both show.

    Its axes lie midway between theirs, and each has the coarser of their spacings. If the images
    share their voxels, it has those.
    """
    a, b = (axes_in(matrix, image.grid) for matrix, image in zip(maps, images, strict=True))
    dim, cosines = len(a), a.T @ b
    order = list(
        max(itertools.permutations(range(dim)), key=lambda o: np.abs(cosines[range(dim), o]).sum())
    )
    axes = a + b[:, order] * np.where(cosines[range(dim), order] < 0, -1, 1)
    axes /= np.linalg.norm(axes, axis=0)
    spacings = images[0].grid.spacing, images[1].grid.spacing[order]
    coarser = int(spacings[1].prod() > 1.001 * spacings[0].prod())
    backs = [np.linalg.inv(matrix) for matrix in maps]
    anchor = apply_affine(backs[coarser], images[coarser].grid.origin)
    lattice = Grid.of([1] * dim, np.maximum(*spacings), anchor, axes)

    def boxes(marks: list[np.ndarray | None]) -> np.ndarray:
        """The lowest and the highest index of each image's marked voxels."""
        corners = (_corners(image.grid, mark) for image, mark in zip(images, marks, strict=True))
        index = np.array(
            [lattice.index(apply_affine(*one)) for one in zip(backs, corners, strict=True)]
        )
        return np.array([index.min(axis=1), index.max(axis=1)])

    views, counted = boxes([None, None]), boxes([mask.array if mask else None for mask in masks])
    shown = boxes(list(map(_foreground, images, masks)))
    low, high = counted[0].max(axis=0), counted[1].min(axis=0)
    reach = _MARGIN * np.abs(high - low)
    low = np.maximum(low - reach, shown[0].min(axis=0)) - _MARGIN_VOXELS
    high = np.minimum(high + reach, shown[1].max(axis=0)) + _MARGIN_VOXELS
    # A single slice stays one. Elsewhere the margin ends where neither image goes on.
    flat = (views[1] - views[0]).min(axis=0) < 1.01
    first = np.where(flat, views[0].max(axis=0), np.maximum(low, views[0].min(axis=0)))
    last = np.where(flat, views[1].min(axis=0), np.minimum(high, views[1].max(axis=0)))
    first, last = np.ceil(first - 1e-3), np.floor(last + 1e-3)
    return Grid.of(np.maximum(last - first + 1, 1), lattice.spacing, lattice.physical(first), axes)
