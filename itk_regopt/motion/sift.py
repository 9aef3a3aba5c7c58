"""SIFT keypoints and descriptors of 2D and 3D images, in physical space.

Keypoints are extrema of a difference of Gaussians over space and scale. Descriptors are upright:
they follow the physical axes, not a dominant gradient. That suits the frames of one series, where
tissue turns little, and does not suit images that are rotated against each other.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from itk_regopt.images.geometry import Grid, Image

_FIRST_SCALE = 0.8  # in mean voxels
_LEVELS = 3  # in an octave
_OCTAVES = 3  # larger blobs are too inexact for landmarks
_MIN_CONTRAST = 0.004  # of the range of intensities
_MAX_CURVATURE_RATIO = 12.0  # beyond it, an extremum lies on an edge and can slide along it
_PATCH = 8  # samples along each axis of a descriptor
_PATCH_STEP = 1.1  # in scales


@dataclass(frozen=True, eq=False)
class Keypoints:
    """(N, dim) physical points, their Gaussian scales and unit descriptors, strongest first."""

    points: np.ndarray
    scales: np.ndarray
    descriptors: np.ndarray


def find_keypoints(image: Image, *, mask: Image | None = None, limit: int = 1000) -> Keypoints:
    """Find the `limit` strongest keypoints inside the mask, which may have a grid of its own."""
    levels: list[Image] = []
    found = []
    for grid, blurred, first_scale in _octaves(image):
        index, contrast = _extrema(np.diff(blurred, axis=0), grid)
        points = grid.physical(index[:, :0:-1])
        level = index[:, 0] + 0.5  # a difference lies between its two Gaussians
        scales = first_scale * 2 ** (level / _LEVELS)
        found.append((points, scales, contrast, len(levels) + level.astype(int)))
        levels += [Image(array, grid) for array in blurred]
    points, scales, contrast, source = (np.concatenate(part) for part in zip(*found, strict=True))
    order = np.argsort(-contrast, kind="stable")
    if mask is not None:
        index = mask.grid.index(points[order])[:, ::-1].T
        inside = ndimage.map_coordinates(mask.array != 0, index, order=0, mode="grid-constant")
        order = order[inside]
    points, scales, source = (part[order[:limit]] for part in (points, scales, source))

    dim = image.grid.dim
    lattice = (np.moveaxis(np.indices((_PATCH,) * dim), 0, -1) - (_PATCH - 1) / 2).reshape(-1, dim)
    patches = np.empty((len(points), len(lattice)), np.float32)
    for k in np.unique(source):
        rows = source == k
        offsets = _PATCH_STEP * scales[rows, None, None] * lattice
        patches[rows] = _sample(levels[k], points[rows, None] + offsets)
    return Keypoints(points, scales, _describe(patches, lattice))


def _sample(image: Image, points: np.ndarray) -> np.ndarray:
    """Interpolate linearly at (..., dim) physical points; the border continues outward."""
    index = image.grid.index(points.reshape(-1, image.grid.dim)).T[::-1]
    values = ndimage.map_coordinates(image.array, index, order=1, mode="nearest")
    return values.reshape(points.shape[:-1])


def blur(image: Image, scale: float) -> Image:
    """Smooth a floating-point image with a Gaussian of `scale` physical units."""
    array = image.array
    for axis, sigma in enumerate(scale / image.grid.spacing[::-1]):
        # The discrete Gaussian keeps its variance on thick slices, where a sampled one is narrow.
        radius = int(3 * sigma + 1)
        kernel = special.ive(np.arange(-radius, radius + 1), sigma**2)
        array = ndimage.correlate1d(array, kernel / kernel.sum(), axis, mode="nearest")
    return Image(array, image.grid)


def _octaves(image: Image) -> Iterator[tuple[Grid, np.ndarray, float]]:
    """Give each octave's grid, its stack of ever smoother images, and the first one's scale."""
    array = image.array.astype(float)
    low, high = np.percentile(array.ravel()[:: 1 + 2 * (array.size // 10**5)], [0.5, 99.5])
    array = ((array - low) / (high - low or np.ptp(array) or 1)).astype(np.float32)
    scale = _FIRST_SCALE * image.grid.mean_spacing
    base = blur(Image(array, image.grid), scale)
    for _ in range(_OCTAVES):
        grid, stack = base.grid, [base]
        for k in range(_LEVELS + 2):
            added = scale * 2 ** (k / _LEVELS) * (4 ** (1 / _LEVELS) - 1) ** 0.5
            stack.append(blur(stack[-1], added))
        yield grid, np.stack([level.array for level in stack]), scale
        # Thick slices are kept until the scale has caught up with them.
        steps = np.where(grid.spacing < 1.6 * scale, 2, 1)
        array = stack[_LEVELS].array[tuple(slice(None, None, n) for n in steps[::-1])]
        halved = Grid.of(array.shape[::-1], grid.spacing * steps, grid.origin, grid.direction)
        base, scale = Image(array, halved), 2 * scale


def _extrema(dog: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The fractional (level, z, y, x) indices and the contrasts of blob-like extrema."""
    strong = np.abs(dog) > _MIN_CONTRAST
    inner = np.zeros_like(strong)
    inner[(slice(1, -1),) * dog.ndim] = True
    at = np.flatnonzero(strong & inner)
    flat, strides = dog.ravel(), np.array(dog.strides) // dog.itemsize
    # Diagonal neighbours in scale are left out: asking for all 80 leaves few keypoints in 3D.
    around = np.array(list(itertools.product((-1, 0, 1), repeat=grid.dim))) @ strides[1:]
    for offset in [*sorted(around[around != 0], key=abs), strides[0], -strides[0]]:
        value = flat[at]
        lead = (value - flat[at + offset]) * value
        at = at[lead > 0 if offset < 0 else lead >= 0]  # of equals, the first is kept

    def near(offsets: np.ndarray) -> np.ndarray:
        return flat[np.add.outer(at, offsets)].astype(float)

    value = flat[at]
    slope = (near(strides) - near(-strides)) / 2
    plus, minus = np.add.outer(strides, strides), np.subtract.outer(strides, strides)
    np.fill_diagonal(plus, 0)
    hessian = (near(plus) + near(-plus) - near(minus) - near(-minus)) / 4
    diagonal = np.arange(dog.ndim)
    hessian[:, diagonal, diagonal] = near(strides) + near(-strides) - 2 * value[:, None]

    to_index = grid.to_index[-2::-1, :-1]
    curvatures = np.linalg.eigvalsh(to_index.T @ hessian[:, 1:, 1:] @ to_index)
    curvatures *= -np.sign(value)[:, None]
    blob = curvatures.min(axis=1) * _MAX_CURVATURE_RATIO > curvatures.max(axis=1)
    at, value, slope, hessian = (part[blob] for part in (at, value, slope, hessian))
    # The place first, then the scale at that place: the joint quadratic is often a saddle.
    place = -np.linalg.solve(hessian[:, 1:, 1:], slope[:, 1:, None])[..., 0]
    level = -(slope[:, 0] + (hessian[:, 0, 1:] * place).sum(axis=1)) / hessian[:, 0, 0]
    shift = np.column_stack([np.clip(level, -0.9, 0.9), place])
    index = np.column_stack(np.unravel_index(at, dog.shape)) + shift
    settled = (np.abs(shift) < 1).all(axis=1)
    return index[settled], np.abs(value + (slope * shift).sum(axis=1) / 2)[settled]


def _describe(patches: np.ndarray, lattice: np.ndarray) -> np.ndarray:
    """Histograms of gradient direction in overlapping cells: 4² × 8 values, or 3³ × 12."""
    dim = lattice.shape[1]
    if dim == 2:
        angles = np.arange(8) * np.pi / 4
        cells, directions = 4, np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        golden = (1 + 5**0.5) / 2
        corners = itertools.product((-1, 1), (-golden, golden), range(3))
        icosahedron = np.array([np.roll([0, a, b], turn) for a, b, turn in corners])
        cells, directions = 3, icosahedron / np.hypot(1, golden)
    cubes = patches.reshape(len(patches), *(_PATCH,) * dim)
    gradient = np.stack(np.gradient(cubes, axis=tuple(range(1, dim + 1))), axis=1)
    gradient = gradient.reshape(len(patches), dim, len(lattice))
    # A gradient votes for the directions within 45° (2D) or 63° (3D), the nearer the more.
    cutoff = float(np.sort(directions @ directions[0])[-2])
    votes = directions.astype(np.float32) @ gradient
    votes -= cutoff * np.linalg.norm(gradient, axis=1, keepdims=True)
    centres = np.array(list(np.ndindex((cells,) * dim))) - (cells - 1) / 2
    shares = np.maximum(1 - np.abs(lattice[:, None] * cells / _PATCH - centres), 0).prod(axis=2)
    shares *= np.exp(-2 * (lattice**2).sum(axis=1, keepdims=True) / _PATCH**2)
    histograms = np.maximum(votes, 0).reshape(-1, len(lattice)) @ shares.astype(np.float32)
    histograms = histograms.reshape(len(patches), len(directions) * len(centres))
    # The square root keeps one strong edge from ruling the distance between descriptors.
    return np.sqrt(histograms / np.maximum(histograms.sum(axis=1, keepdims=True), 1e-30))
