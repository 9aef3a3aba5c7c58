"""The mean shape and the mean image of several subjects, whose grids differ."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm, logm, polar

from itk_regopt.images.geometry import Grid, Image, Series, apply_affine
from itk_regopt.images.normalizing import subsample
from itk_regopt.images.overlap import axes_in
from itk_regopt.images.pyramids import Scale
from itk_regopt.images.resampling import Mover
from itk_regopt.search.cost_volume import seen_under

_UNREDUCED = Scale(masked=True)


def mean_shape(
    grids: Sequence[Grid], matrices: Sequence[np.ndarray]
) -> tuple[Grid, list[np.ndarray]]:
    """From the first subject's affine maps to all, to those of a space in which none is preferred.

    It has the mean of their stretches. Its grid has the first one's axes, and the median of their
    spacings and of their ends.
    """
    first, back = grids[0], np.eye(grids[0].dim + 1)
    stretches = [logm(polar(one[:-1, :-1])[1]).real for one in matrices]
    back[:-1, :-1] = expm(-np.mean(stretches, axis=0))
    back[:-1, -1] = first.center - back[:-1, :-1] @ first.center
    matrices, spacings, corners = [one @ back for one in matrices], [], []
    for grid, matrix in zip(grids, matrices, strict=True):
        nearest = np.abs(first.direction.T @ axes_in(matrix, grid)).argmax(axis=1)
        spacings.append(grid.spacing[nearest])
        corners.append(apply_affine(np.linalg.inv(matrix), grid.corners()))
    lattice = Grid.of(first.size, np.median(spacings, axis=0), first.origin, first.direction)
    index = lattice.index(corners) + 0.5
    low, high = (
        np.rint(np.median(ends, axis=0)) for ends in (index.min(axis=1), index.max(axis=1))
    )
    return lattice.window(low, np.maximum(high, low + 1)), matrices


class Subjects(NamedTuple):
    images: Sequence[Image]
    masks: Sequence[Image | None]

    def seen_on(self, grid: Grid, moves: Sequence[Mover]) -> tuple[Series, list[Image]]:
        """Each subject under its map, and where it counts. All get their mean grey scale."""
        each = zip(self.images, self.masks, moves, strict=True)
        shown = (seen_under(image, mask, _UNREDUCED, grid, move) for image, mask, move in each)
        frames, seen = zip(*shown, strict=True)
        most = 2 * np.sum(seen, axis=0) > len(seen)
        samples = [subsample(frame, own & most) for frame, own in zip(frames, seen, strict=True)]
        scales = np.array([(one.mean(dtype=float), one.std(dtype=float) or 1) for one in samples])
        middle, spread = scales.mean(axis=0)
        for frame, (own_middle, own_spread) in zip(frames, scales, strict=True):
            frame[...] = (frame - own_middle) * (spread / own_spread) + middle
        return Series(tuple(frames), grid), [Image(one, grid) for one in seen]

    def mean_on(self, grid: Grid, moves: Sequence[Mover]) -> tuple[Image, Image | None]:
        """The mean of the subjects that show each voxel, and a mask if some voxel has none."""
        series, seen = self.seen_on(grid, moves)
        total, counts = np.zeros((2, *grid.shape), np.float32)
        for frame, own in zip(series.frames, seen, strict=True):
            total += frame * own.array
            counts += own.array
        mean = total / np.maximum(counts, 1)
        mean[counts == 0] = mean[counts > 0].min()
        return Image(mean, grid), None if counts.all() else Image(counts > 0, grid)
