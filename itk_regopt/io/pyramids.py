"""Levels that one of ITK's pyramid filters makes."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.images.pyramids import Scale
from itk_regopt.io.images import grid_of, to_itk
from itk_regopt.io.loading import import_itk, using_itk

_PLAIN = "MultiResolutionPyramidImageFilter"
_RECURSIVE = "RecursiveMultiResolutionPyramidImageFilter"


@dataclass(frozen=True)
class Pyramid:
    """The settings of a user's filter. Filters of our own run with them, on float images."""

    recursive: bool
    schedule: tuple[tuple[int, ...], ...]
    maximum_error: float
    shrinks: bool

    @classmethod
    def of(cls, given: Any, dim: int) -> "Pyramid":
        name = getattr(given, "GetNameOfClass", str)()
        if name not in (_PLAIN, _RECURSIVE) or given.GetSchedule().cols() != dim:
            raise InputError(f"pyramid must be a {dim}D itk.{_PLAIN} or itk.{_RECURSIVE}.")
        matrix, levels = given.GetSchedule(), range(given.GetNumberOfLevels())
        schedule = tuple(tuple(matrix.get(i, j) for j in range(dim)) for i in levels)
        shrinks = given.GetUseShrinkImageFilter()
        return cls(name == _RECURSIVE, schedule, given.GetMaximumError(), shrinks)

    def _output(self, image: Image, level: int, with_voxels: bool) -> Any:
        # The levels of the plain filter do not depend on each other.
        rows, index = (self.schedule, level) if self.recursive else ([self.schedule[level]], 0)
        with using_itk() as itk:
            source = to_itk(Image(np.asarray(image.array, np.float32), image.grid))
            kind = getattr(itk, _RECURSIVE if self.recursive else _PLAIN)
            made = kind[type(source), type(source)].New(Input=source, NumberOfLevels=len(rows))
            schedule = itk.Array2D[itk.UI](len(rows), image.grid.dim)
            for (i, j), factor in np.ndenumerate(np.array(rows)):
                schedule.put(i, j, int(factor))
            made.SetSchedule(schedule)
            made.SetMaximumError(self.maximum_error)
            made.SetUseShrinkImageFilter(self.shrinks)
            if with_voxels:
                made.UpdateLargestPossibleRegion()
            else:
                made.UpdateOutputInformation()
            return made.GetOutput(index)

    @lru_cache(maxsize=16)  # noqa: B019 - it keeps only settings and geometry alive
    def grid(self, grid: Grid, level: int) -> Grid:
        """The grid of a level. A filter that shrinks settles its origin only as it runs."""
        blank = Image(np.broadcast_to(np.float32(0), grid.shape), grid)
        return grid_of(self._output(blank, level, self.shrinks))

    def voxels(self, image: Image, level: int) -> np.ndarray:
        return import_itk().array_from_image(self._output(image, level, True))


@dataclass(frozen=True, kw_only=True)
class Filtered(Scale):
    """A level whose image is the filter's output."""

    pyramid: Pyramid
    level: int

    @property
    def isotropic(self) -> bool:
        return False

    def grid(self, grid: Grid) -> Grid:
        return self.pyramid.grid(grid, self.level)

    def _reduced(self, array: np.ndarray, grid: Grid, inside: np.ndarray | None) -> np.ndarray:
        return self.pyramid.voxels(Image(array, grid), self.level)
