"""Images as continuous functions: B-spline models of degree 0 to 3."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from itk_regopt.images.cloud import Cloud
from itk_regopt.images.filters import apply_filters, spline_coefficients
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.kernels import interpolation
from itk_regopt.kernels.compiling import pieces_for

_NO_GRADIENTS = np.empty((0, 0, 4), np.float32)


class Samples(NamedTuple):
    """Values and weights (frames, n), and physical gradients (frames, n, 4) if asked for."""

    values: np.ndarray
    weights: np.ndarray
    gradients: np.ndarray


def as_volume(array: np.ndarray) -> np.ndarray:
    """A 2D array as a volume of one slice."""
    return array if array.ndim == 3 else array[None]


class ImageModel:
    """Frames on one grid, to be sampled anywhere.

    A point outside the image or its mask gets no weight. With `extend`, a point outside the image
    takes the value at the edge. `frame_masks` has one more mask for each frame.
    """

    def __init__(
        self,
        frames: Iterable[np.ndarray],
        grid: Grid,
        degree: int = 1,
        *,
        count: int = 1,
        mask: Image | None = None,
        extend: bool = False,
        frame_masks: Sequence[Image] = (),
    ) -> None:
        self._frame_masks = frame_masks
        self.grid, self.degree, self.mask, self._outside = grid, degree, mask, float(extend)
        self._direct = degree == 1 and grid.size[0] > 1
        padding = 0 if self._direct else interpolation.PADDING
        filters = [spline_coefficients(n, degree, padding) for n in grid.shape] if padding else []
        shape = (1,) * (3 - grid.dim) + tuple(n + 2 * padding for n in grid.shape)
        self._coefficients = np.empty((count, *shape), np.float32)
        for stored, frame in zip(self._coefficients, frames, strict=True):
            if filters:
                apply_filters(frame, filters, stored)
            else:
                stored[...] = frame
        self._from_slopes = np.ascontiguousarray(grid.to_index.T)

    def __len__(self) -> int:
        return len(self._coefficients)

    def amplify(self, gains: np.ndarray) -> None:
        """Multiply each frame by a number."""
        self._coefficients *= gains.astype(np.float32)[:, None, None, None]

    def sample(self, cloud: Cloud, gradients: bool = False) -> Samples:
        """Sample frame i at the points of the cloud's frame i; a single one serves all."""
        shape = (max(len(self), len(cloud.array)), cloud.count)
        slopes = np.empty((*shape, 4), np.float32) if gradients else _NO_GRADIENTS
        out = Samples(np.empty(shape, np.float32), np.empty(shape, np.float32), slopes)
        where = cloud.array, cloud.to_index_of(self.grid), self._from_slopes, self._outside
        pieces = pieces_for(out.values.size)
        if self._direct:
            interpolation.sample_linear(self._coefficients, *where, *out, pieces=pieces)
        else:
            interpolation.sample_spline(
                self._coefficients, self.degree, *where, *out, pieces=pieces
            )
        if self.mask is not None:
            mask, to_mask = as_volume(self.mask.array), cloud.to_index_of(self.mask.grid)
            points = cloud.array.reshape(-1, 4)
            interpolation.apply_mask(mask, points, to_mask, out.weights.ravel()[: len(points)])
            if len(cloud.array) == 1:
                out.weights[1:] = out.weights[0]
        for t, own in enumerate(self._frame_masks):
            points, to_mask = cloud.array[t % len(cloud.array)], cloud.to_index_of(own.grid)
            interpolation.apply_mask(as_volume(own.array), points, to_mask, out.weights[t])
        return out
