"""The result of registering two images, and how every interface builds its results."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from itk_regopt.elastix.links import Link, links_of
from itk_regopt.elastix.starts import TransformFile
from itk_regopt.elastix.transform_maps import numbered, write_chain
from itk_regopt.errors import InputError, warn
from itk_regopt.images.geometry import Grid
from itk_regopt.images.resampling import displacement_field, jacobian_determinant
from itk_regopt.inputs import FilePath, ImageSource, LabelsSource
from itk_regopt.io.images import to_itk, with_channels
from itk_regopt.io.labels import Labels, as_labels, is_one_image
from itk_regopt.io.motion_file import StoredModel
from itk_regopt.io.points import checked_points
from itk_regopt.io.transform_files import write_itk_transform
from itk_regopt.io.transforms import to_itk_transform
from itk_regopt.motion.maps import MotionMaps
from itk_regopt.motion.tracking import carried_layers
from itk_regopt.optimizers import Stop
from itk_regopt.plan.progress import Monitor, Progress
from itk_regopt.plan.quality import Quality
from itk_regopt.run import names
from itk_regopt.run.chain import StageLoop, Step
from itk_regopt.run.inspection import Inspected, inspectable, inspected
from itk_regopt.run.running import threads_of, warped
from itk_regopt.run.saved_transforms import transform_file
from itk_regopt.settings.output import Output
from itk_regopt.settings.parameter_file import ParameterMap
from itk_regopt.settings.reader import Settings
from itk_regopt.transforms.base import Transform
from itk_regopt.transforms.fields import in_itk
from itk_regopt.transforms.inversion import Residual, inverse_of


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
        """Read the result that a transform file or the output folder of a run holds.

        The record of the run is not in these files.

        Args:
            path: A TransformParameters, .tfm or .h5 file, a displacement field, or a folder.
            fixed: The image whose grid `resample` and the fields get. An ITK transform file holds
                no grid, and needs it.
            moving: The image whose grid `inverse` gets; by default the fixed one.

        Raises:
            InputError: The run is unfinished, or the grid is unknown.
        """
        saved = TransformFile.read(transform_file(Path(path)))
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
        """Take (N, dim) physical LPS points of the fixed image to the moving image.

        Returns:
            An (N, dim) float64 array, in mm.

        Raises:
            InputError: The array is not (N, dim), or not finite.
        """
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

        Args:
            image: A file, an ITK or SimpleITK image, or an array on the moving grid. Channels, as
                of colour, are kept.
            interpolation: "nearest" (for labels), "linear", "quadratic" or "cubic".
            fill: The value outside the image.
            like: An image of the fixed space whose grid the result gets instead.

        Returns:
            An `itk.Image`. Integers are rounded and clipped.

        Raises:
            InputError: The image has another dimension, or its type cannot hold `fill`.
        """
        source = with_channels(image, "image", self._moving_grid)
        grid = self._fixed_grid if like is None else with_channels(like, "image `like`").grid
        return warped(source, grid, self._map.move, interpolation, fill)

    def warp_labels(self, labels: LabelsSource) -> Any:
        """Structures of the moving image on the fixed grid, each interpolated on its own.

        Returns:
            An `itk.Image` for a label image. `Labels`, an RTSTRUCT, a DICOM SEG or a segmentation
            of several layers give `Labels`, with their names, colours and overlaps.

        Raises:
            InputError: The structures have another dimension, or none reaches the fixed image.
        """
        given, grid = as_labels(labels, self._moving_grid), self._fixed_grid
        if given.grid.dim != grid.dim:
            raise InputError(f"The labels are {given.grid.dim}D, but the map is {grid.dim}D.")
        with threads_of():
            moved = carried_layers((self.inverse()._map, self._map), given, grid)
        lost = [one.name for one in given.segments if not moved.mask(one).any()]
        if len(lost) == len(given.segments):
            raise InputError(
                f"None of the structures {lost} reaches the fixed image. Give those that were "
                "drawn on the moving image."
            )
        if lost:
            warn(f"The structures {lost} hold no voxel of the fixed image.")
        return to_itk(moved.flattened()[0]) if is_one_image(labels, given) else Labels(moved)

    def displacement_field(self) -> Any:
        """The vector from each fixed voxel to its place in the moving image, as an `itk.Image`.

        Returns:
            Float LPS vectors in mm, on the fixed grid.
        """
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

        Returns:
            A result whose fixed and moving images have changed places.

        Raises:
            InputError: A linear map collapses space.
        """
        inverse = copy.copy(self)
        vars(inverse).pop("transform", None)
        with threads_of():
            known = self._backward() if self._backward else None
            inverse._map, inverse.residual = inverse_of(self._map, self._fixed_grid, known)
        inverse._backward = partial(copy.copy, self._map)
        inverse._fixed_grid, inverse._moving_grid = self._moving_grid, self._fixed_grid
        inverse._links = links_of(inverse._map)
        if self.quality and (pair := inspected(self.quality)):
            swapped = Inspected(
                pair.images[::-1], pair.masks[::-1], inverse._map, inverse._backward
            )
            inverse.quality = inspectable(copy.copy(self.quality), {None: swapped})
        return inverse

    def save(self, path: FilePath) -> None:
        """Write the map as an ITK .tfm or .h5 file, or as a .txt file for transformix.

        The earlier stages of NAME.txt go beside it, as NAME.initial.N.txt.

        Raises:
            InputError: The suffix is none of these, or the file cannot be written.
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
