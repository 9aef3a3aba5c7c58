"""From an object and its motion to a series.

A phantom is an object at rest, which frame 0 shows, and a closed-form field u: the tissue at
point p of frame t rests at p + u(p, t). Every u is a contraction, so the map has an inverse, which
iteration finds to round-off. A 2D phantom is a coronal section, with the head in the first row.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Grid, Image, Series
from itk_regopt.phantoms.thorax import Axes

_Motion = Callable[[Axes, float], Axes]
_Scalar = Callable[[Axes], np.ndarray]
_SLAB_VOXELS = 2**19


@dataclass(frozen=True, eq=False)
class Phantom:
    """An int16 series, its (frames, N, dim) landmarks, and its tumour's label in frame 0."""

    series: Series
    landmarks: np.ndarray
    _motion: _Motion = field(repr=False)
    tumour: Image | None = None

    def map_points(self, points: ArrayLike, source: float, target: float) -> np.ndarray:
        """Carry (..., dim) physical points between two frames, which may be fractional."""
        start, dim = np.asarray(points, float), self.series.grid.dim
        if start.shape[-1:] != (dim,):
            raise InputError(f"The points have the shape {start.shape}. Give (N, {dim}) points.")
        return _carry(self._motion, start, source, target)


def texture(grid: Grid, scale: float, rng: np.random.Generator) -> _Scalar:
    """A random field of unit variance, smooth over `scale` mm, to be read on open grids."""
    reach = grid.extent / 2 + 3 * scale
    reach[-1] += 60
    knots = [np.arange(-r, r, 1.3 * scale) for r in reach]
    weights = rng.standard_normal([len(k) for k in knots[::-1]], np.float32)
    weights *= (1.3 / np.pi**0.5) ** (grid.dim / 2)

    def at(axes: Axes) -> np.ndarray:
        values = weights
        for axis, centres in zip(axes[::-1], knots[::-1], strict=True):
            values = np.tensordot(values, bell(axis, centres, scale), (0, 1))
        return values

    return at


def checked_grid(
    size: Sequence[int], extent: Sequence[float], frames: int, amplitude: float, noise: float
) -> Grid:
    if len(size) not in (2, 3) or min(size) < 8:
        raise InputError(f"The size is {tuple(size)}. Give two or three counts of at least 8.")
    if frames < 2:
        raise InputError(f"A phantom cannot move in {frames} frame(s). Ask for at least 2.")
    if not 0 <= amplitude <= 60:
        raise InputError(f"The amplitude is {amplitude} mm. Choose one from 0 to 60 mm.")
    if not 0 <= noise <= 1000:
        raise InputError(f"The noise is {noise}. Choose a standard deviation from 0 to 1000.")
    box = np.array(extent if len(size) == 3 else extent[::2])
    return Grid.of(size, box / size, (box / size - box) / 2)


def slabs(grid: Grid) -> Iterator[tuple[slice, Axes]]:
    """Cut an upright grid along its last axis; give each piece's rows and open coordinates."""
    lines = [
        (origin + spacing * np.arange(n)).astype(np.float32)
        for origin, spacing, n in zip(grid.origin, grid.spacing, grid.size, strict=True)
    ]
    step = max(1, _SLAB_VOXELS * grid.size[-1] // grid.count)
    for start in range(0, grid.size[-1], step):
        rows = slice(start, start + step)
        yield rows, np.ix_(lines[-1][rows], *lines[-2::-1])[::-1]


def render(
    grid: Grid,
    frames: int,
    tissue: _Scalar,
    motion: _Motion,
    reach: float,
    noise: float,
    rng: np.random.Generator,
    scanner: Callable[[np.ndarray, Axes, int], np.ndarray] = lambda values, axes, frame: values,
) -> Series:
    """Tabulate the tissue at rest, `reach` mm beyond the grid, and read it through the motion."""
    # A finer table keeps the blur of interpolation alike in all frames, where memory allows.
    spacing = grid.spacing / (2 if grid.count < 2**21 else 1)
    margin = np.ceil(reach / spacing)
    size = np.rint(grid.extent / spacing + 2 * margin)
    table_grid = Grid.of(size, spacing, grid.origin - margin * spacing)
    table = np.empty(table_grid.shape, np.int16)
    for rows, axes in slabs(table_grid):
        table[rows] = np.rint(tissue(axes))
    arrays = tuple(np.empty(grid.shape, np.int16) for _ in range(frames))
    for frame, array in enumerate(arrays):
        for rows, axes in slabs(grid):
            index = np.empty((grid.dim, *array[rows].shape), np.float32)
            for k, shift in enumerate(motion(axes, frame)):
                index[-1 - k] = (axes[k] - float(table_grid.origin[k]) + shift) / float(spacing[k])
            values = ndimage.map_coordinates(table, index, np.float32, order=1, mode="nearest")
            values = scanner(values, axes, frame)
            array[rows] = np.rint(values + noise * rng.standard_normal(values.shape, np.float32))
    return Series(arrays, grid)


def _carry(motion: _Motion, points: np.ndarray, source: float, target: float) -> np.ndarray:
    def shift(at: np.ndarray, time: float) -> np.ndarray:
        return np.stack(motion(list(np.moveaxis(at, -1, 0)), time), axis=-1)

    rest = moved = points + shift(points, source)
    for _ in range(200):
        moved, before = rest - shift(moved, target), moved
        if not (np.abs(moved - before) > 1e-12).any():
            break
    return moved


def carried_landmarks(rest: np.ndarray, series: Series, motion: _Motion) -> np.ndarray:
    """The paths of the points that stay in view."""
    paths = np.stack([_carry(motion, rest, 0, frame) for frame in range(len(series))])
    return paths[:, (np.abs(paths) < series.grid.extent / 2 - 6).all(axis=(0, 2))]


def bell(axis: np.ndarray, centres: np.ndarray, width: float) -> np.ndarray:
    """Gaussians along one axis, (positions, centres), cut off before they turn subnormal."""
    distance = (axis.reshape(-1, 1) - centres) / width
    return (np.exp(-(distance**2) / 2) * (np.abs(distance) < 5)).astype(np.float32)
