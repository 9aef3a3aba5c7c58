"""The result of registering two images, and how every door builds its results."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from itk_regopt.elastix.links import Link, links_of
from itk_regopt.elastix.transform_maps import numbered, write_chain
from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Grid
from itk_regopt.images.resampling import displacement_field, jacobian_determinant
from itk_regopt.inputs import (
    FilePath,
    ImageSource,
)
from itk_regopt.io.images import to_itk, with_channels
from itk_regopt.io.motion_file import StoredModel
from itk_regopt.io.points import checked_points
from itk_regopt.io.transform_files import write_itk_transform
from itk_regopt.io.transforms import to_itk_transform
from itk_regopt.motion.maps import MotionMaps
from itk_regopt.optimizers import Stop
from itk_regopt.plan.progress import Monitor, Progress
from itk_regopt.plan.quality import Quality
from itk_regopt.run import names
from itk_regopt.run.chain import StageLoop, Step
from itk_regopt.run.running import threads_of, warped
from itk_regopt.run.saved import Saved
from itk_regopt.settings.output import Output
from itk_regopt.settings.parameter_file import ParameterMap
from itk_regopt.settings.reader import Settings
from itk_regopt.transforms.base import Transform
from itk_regopt.transforms.fields import in_itk
from itk_regopt.transforms.fitting import Residual, inverse_of


class RegistrationResult:
    """A map from the fixed image's physical points to the moving image's. `register` makes it."""

    history: list[Progress]
    """Every iteration of every stage and level."""
    stop_reason: str
    """Why the last level ended."""
    finished: bool
    """False if a callback or Ctrl-C ended the run; the map is then the best one so far."""
    parameter_maps: list[ParameterMap]
    """The settings of each stage."""
    notes: Sequence[str] = ()
    """Where the engine went its own way, and what it adapted to the optimizer: as in the log."""
    residual: Residual | None = None
    """Of a result of `inverse`: the `mean` and `max` distance by which a round trip misses."""
    quality: Quality | None = None
    """The check that ended the run; None if the run did not finish."""
    _backward: Callable[[], Transform] | None = None

    def __init__(
        self,
        transform: Transform,
        grids: tuple[Grid, Grid],
        monitor: Monitor,
        maps: list[ParameterMap],
        links: Sequence[Link] = (),
    ) -> None:
        self._map, (self._fixed_grid, self._moving_grid) = transform, grids
        self._links = links or links_of(transform)
        self.history, self.parameter_maps = monitor.history, maps
        self.stop_reason, self.finished = monitor.stop_reason, not monitor.halted

    @classmethod
    def load(
        cls, path: FilePath, fixed: ImageSource | None = None, moving: ImageSource | None = None
    ) -> Self:
        """Read a TransformParameters, .tfm or .h5 file, a displacement field, or the
        output folder of a run.

        The `fixed` image gives the grid of `resample` and the fields. An ITK transform file holds
        none, and needs it. The `moving` image gives that of `inverse`, by default the same one.
        The record of the run is not in these files.
        """
        saved = Saved.at(path)
        grid = saved.grid if fixed is None else with_channels(fixed, "fixed image").grid
        if grid is None:
            raise InputError(
                f"'{saved.path}' does not tell the fixed image's grid. Give that image."
            )
        with threads_of():
            start = saved.start(grid)
        if start.transform is None or start.transform.dim != grid.dim:
            raise InputError(f"'{saved.path}' holds no transform between two {grid.dim}D images.")
        other = grid if moving is None else with_channels(moving, "moving image").grid
        result = cls(
            start.transform,
            (grid, other),
            Monitor(stops=[Stop.MAX_ITERATIONS]),
            saved.maps,
            start.links,
        )
        result.stop_reason = f"It was read from '{saved.path}'."
        return result

    def __repr__(self) -> str:
        return f"<RegistrationResult after {len(self.history)} iterations: {self.stop_reason}>"

    @cached_property
    def transform(self) -> Any:
        """The map as an ITK transform, from fixed to moving, as ITK's resampler takes it."""
        return to_itk_transform(self._map, self._fixed_grid)

    def map_points(self, points: ArrayLike) -> np.ndarray:
        """Take (N, dim) physical LPS points of the fixed image to the moving image."""
        with threads_of():
            return self._map.map_points(checked_points(points, self._fixed_grid.dim))

    def resample(
        self,
        image: ImageSource,
        *,
        interpolation: str = "linear",
        fill: float = 0.0,
        like: ImageSource | None = None,
    ) -> Any:
        """An image of the moving space as an `itk.Image` on the fixed grid, in its own pixel type.

        `interpolation` is "nearest" (for labels), "linear", "quadratic" or "cubic"; `fill` is the
        value outside the image. Channels, as of colour, are kept. `like` is an image of the fixed
        space whose grid the result gets instead.
        """
        source = with_channels(image, "image", self._moving_grid)
        grid = self._fixed_grid if like is None else with_channels(like, "image `like`").grid
        return warped(source, grid, self._map.move, interpolation, fill)

    def displacement_field(self) -> Any:
        """The vector from each fixed voxel to its place in the moving image, as an `itk.Image`."""
        with threads_of():
            return to_itk(displacement_field(self._map.move, self._fixed_grid))

    def jacobian_determinant(self) -> Any:
        """The change of volume at each fixed voxel, as an `itk.Image`. At or below 0, it folds."""
        with threads_of():
            return to_itk(jacobian_determinant(self._map.move, self._fixed_grid))

    def inverse(self) -> "RegistrationResult":
        """The map from the moving image to the fixed one, with its `residual`.

        It is exact for a linear map, and the symmetric model finds a B-spline with the run.
        Otherwise, or if that is too coarse, it is a dense field. It holds where the fixed image
        maps to; where the map folds there is no inverse, and `residual.max` shows it.
        """
        inverse = copy.copy(self)
        vars(inverse).pop("transform", None)
        with threads_of():
            known = self._backward() if self._backward else None
            inverse._map, inverse.residual = inverse_of(self._map, self._fixed_grid, known)
        inverse._backward = partial(copy.copy, self._map)
        inverse._fixed_grid, inverse._moving_grid = self._moving_grid, self._fixed_grid
        inverse._links = links_of(inverse._map)
        return inverse

    def save(self, path: FilePath) -> None:
        """Write the map as an ITK .tfm or .h5 file, or as a .txt file for transformix.

        The earlier stages of NAME.txt go beside it, as NAME.initial.N.txt.
        """
        path = Path(path)
        if path.suffix in (".tfm", ".h5"):
            return write_itk_transform(self._map, self._fixed_grid, path)
        if path.suffix not in (".txt", ".toml"):
            raise InputError(f"'{path}' is no name for a transform. End it in .tfm, .h5 or .txt.")
        earlier = numbered(path.parent, f"{path.stem}.initial", len(self._links) - 1)
        output = Output.of(Settings(self.parameter_maps[-1] if self.parameter_maps else {}))
        write_chain(self._links, self._fixed_grid, [*earlier, path], output)


def save_in(folder: Path, result: RegistrationResult) -> str:
    """Write a result under its usual name, and return that. A dense field is too large for text."""
    dense = not all(in_itk(link.source) for link in links_of(result._map))
    name, stale = (names.H5, names.TFM) if dense else (names.TFM, names.H5)
    result.save(folder / name)
    (folder / stale).unlink(missing_ok=True)
    return name


def pair_result(
    loop: StageLoop, last: Step, monitor: Monitor, quality: Quality | None
) -> RegistrationResult:
    """The result of a run that has ended with this step."""
    assert last.transform is not None
    grids, maps = (loop.pair.fixed.grid, loop.pair.moving.grid), [r.parameters for r in loop.routes]
    result = RegistrationResult(last.transform, grids, monitor, maps, last.links)
    result.notes = [*dict.fromkeys(n for one in loop.routes for n in one.notes), *monitor.notes]
    result.quality, result._backward = quality, last.backward
    if last.from_stock and result.finished:
        result.stop_reason = last.from_stock.stop_reason
    return result


def series_result(
    maps: MotionMaps, monitor: Monitor, parameters: list[ParameterMap], quality: Quality | None
) -> StoredModel:
    """The result of a run that has found these maps."""
    return StoredModel(
        maps,
        monitor.history,
        monitor.stop_reason,
        not monitor.halted,
        parameters,
        quality,
        monitor.notes,
    )
