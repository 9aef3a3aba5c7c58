"""The motion model of a series."""

from collections.abc import Iterable, Sequence
from itertools import repeat
from operator import attrgetter
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from itk_regopt.errors import InputError, warn
from itk_regopt.images import resampling
from itk_regopt.images.geometry import Grid, Image, Series
from itk_regopt.images.segmentation import Segmentation
from itk_regopt.inputs import FilePath, ImageSource, LabelsSource, PointsSource, SeriesSource
from itk_regopt.io.files import protect_inputs
from itk_regopt.io.images import to_itk, with_channels
from itk_regopt.io.labels import Labels, as_labels, is_one_image
from itk_regopt.io.meshes import Mesh, read_mesh, write_mesh
from itk_regopt.io.motion_file import StoredModel, read_model, write_model
from itk_regopt.io.points import as_points, checked_points, matched_points
from itk_regopt.io.selection import as_strings
from itk_regopt.io.series import as_series, write_transform_sequence
from itk_regopt.io.text import write_csv
from itk_regopt.io.transform_files import write_itk_transform
from itk_regopt.io.transforms import to_itk_transform
from itk_regopt.motion import measures, tracking
from itk_regopt.motion.maps import Time
from itk_regopt.motion.measures import Overlap, Track
from itk_regopt.motion.parameters import MotionParameters, motion_parameters
from itk_regopt.plan.progress import Progress
from itk_regopt.plan.quality import Quality
from itk_regopt.run.running import threads_of, warped
from itk_regopt.settings.parameter_file import ParameterMap
from itk_regopt.transforms.base import Transform

Times = Iterable[Time] | None


class MotionModel:
    """The motion between any two times of a series. `register_sequence` and `load` make it.

    A time is a frame number from 0, and may be fractional. In a cyclic model it wraps around.
    The time "mean" stands for each point's mean position. `times` defaults to all frames.

    Points are physical LPS coordinates, and lengths are in the images' unit, usually mm. Images may
    be files, ITK or SimpleITK images, or arrays on the frames' grid. Every method raises
    `InputError` for a time outside the series, and for an input that lies outside the frames.
    """

    history: list[Progress]
    """Every iteration of every level."""
    stop_reason: str
    """Why the last level ended."""
    finished: bool
    """False if a callback or Ctrl-C ended the run; the model is then the best one so far."""
    parameter_map: ParameterMap
    """The settings of its last stage."""
    parameter_maps: list[ParameterMap]
    """The settings of each stage."""
    notes: Sequence[str]
    """What the run decided on its way, such as a knot for each frame."""
    quality: Quality | None
    """The check that ended the run; None if it did not finish, or the model's file holds none."""

    def __init__(self, stored: StoredModel) -> None:
        (
            self._maps,
            self.history,
            self.stop_reason,
            self.finished,
            self.parameter_maps,
            self.quality,
            self.notes,
            self._marks,
        ) = stored
        self.parameter_map = self.parameter_maps[-1]

    def __repr__(self) -> str:
        kind = "cyclic" if self.cyclic else "open"
        return f"<MotionModel of {self.frame_count} frames, {kind}, on {self._maps.grid}>"

    @property
    def frame_count(self) -> int:
        """The number of frames."""
        return len(self._maps.time.stamps)

    @property
    def cyclic(self) -> bool:
        """Whether the last frame is followed by the first."""
        return self._maps.time.cyclic

    @property
    def left_out_frames(self) -> tuple[int, ...]:
        """The frames that were blank, ruined or named. They have the motion of their neighbours."""
        return self._maps.left_out

    # Points

    def map_points(self, points: ArrayLike, source: Time, target: Time) -> np.ndarray:
        """Where (N, dim) physical LPS points of time `source` are at time `target`.

        Returns:
            An (N, dim) float64 array, in mm.

        Raises:
            InputError: The array is not (N, dim), or not finite.
        """
        with threads_of():
            between = self._between(source, target)
            return between.map_points(checked_points(points, self._maps.grid.dim))

    def trajectories(self, points: PointsSource, source: Time, times: Times = None) -> np.ndarray:
        """The (times, N, dim) paths of points, which are an array or a file.

        Returns:
            Positions in mm.
        """
        start = self._points(points)
        return np.array([self.map_points(start, source, time) for time in self._times(times)])

    def amplitudes(self, points: PointsSource, source: Time, times: Times = None) -> np.ndarray:
        """(N, dim + 1): each path's range along each axis, and then its longest chord.

        Returns:
            Lengths in mm.
        """
        return measures.amplitudes(self.trajectories(points, source, times))

    def landmark_errors(self, landmarks: Iterable[PointsSource], times: Times = None) -> np.ndarray:
        """Errors [r, t, i]: how far landmark i, carried from time r, ends from its place at t.

        `landmarks` holds an array or a file for each time, matched by row.

        Returns:
            A (times, times, N) array of distances in mm.

        Raises:
            InputError: The sets differ in size, or there is not one for each time.
        """
        sets = [self._points(one) for one in matched_points(landmarks, repeat(self._maps.grid))]
        when = self._times(times)
        counts = [len(points) for points in sets]
        if len(sets) != len(when):
            raise InputError(
                f"The {len(when)} frames have landmark sets of the sizes {counts}. Give one set "
                "for each frame, matched by row, or name the frames that have one."
            )
        pairs = zip(sets, when, strict=True)
        paths = [[self.map_points(start, r, t) for t in when] for start, r in pairs]
        return np.linalg.norm(np.array(paths) - sets, axis=-1)

    # Structures

    def warp_labels(self, labels: LabelsSource, source: Time, target: Time) -> Any:
        """Structures of time `source` at time `target`, each interpolated on its own.

        A label image gives an `itk.Image` on its grid. `Labels`, an RTSTRUCT, a DICOM SEG or a
        segmentation of several layers give `Labels`.
        """
        given = self._labels(labels, source)
        moved = self._warped_labels(given, source, target)
        return to_itk(moved.flattened()[0]) if is_one_image(labels, given) else Labels(moved)

    def track_labels(
        self, labels: LabelsSource, source: Time, times: Times = None
    ) -> dict[Any, Track]:
        """Each structure's `volumes` and `centres` over time. Neither jumps by voxels.

        The keys are a label image's values, or else the structures' names.

        Returns:
            For each structure, (times,) volumes in mm³ (in 2D, areas) and (times, dim) centres in
            mm.
        """
        given = self._labels(labels)
        parts = {
            part.label: part.inside for one in given.images() for part in tracking.structures(one)
        }
        key = attrgetter("number" if is_one_image(labels, given) else "name")
        with threads_of():
            moves = [self._between(source, time) for time in self._times(times)]
            return {
                key(one): Track.of(
                    tracking.volume_and_centre(move, parts[one.number]) for move in moves
                )
                for one in given.segments
                if one.number in parts
            }

    def track_mesh(self, mesh: FilePath, source: Time, times: Times = None) -> Track:
        """The `volumes` and `centres` of a surface file. An open one has its points' mean only.

        Returns:
            (times,) volumes in mm³, NaN for an open surface, and (times, 3) centres in mm.
        """
        surface = self._mesh(mesh)
        paths = self.trajectories(surface.points, source, times)
        if measures.is_closed(surface.points, surface.triangles):
            return Track.of(measures.enclosed(points, surface.triangles) for points in paths)
        warn(f"'{mesh}' has holes or flipped faces, and so no volume. Repair it to get one.")
        return Track(np.full(len(paths), np.nan), paths.mean(axis=1))

    def union(
        self,
        labels: LabelsSource,
        source: Time,
        times: Times = None,
        *,
        label: int | str | None = None,
    ) -> Any:
        """A 0/1 image of all that a structure covers: one `label`, by number or name, or all.

        By default it takes four steps from each frame to the next.

        Returns:
            An `itk.Image` of unsigned bytes, on the labels' grid.

        Raises:
            InputError: There is no such label.
        """
        given = self._labels(labels, source).only(as_strings(label))
        return to_itk(self._union(given.union(), source, times))

    def overlap(
        self, labels: LabelsSource, source: Time, reference: LabelsSource, target: Time
    ) -> dict[Any, Overlap]:
        """Dice and Hausdorff distances of carried labels with reference contours at `target`.

        They are measured on the reference's grid, for each structure that both have: by its
        number if both are label images or one has no names, and else by its name.

        Returns:
            For each structure, `dice`, and `hausdorff`, `hausdorff_95` and `mean_distance` in mm.

        Raises:
            InputError: The two have no structure in common.
        """
        given, truth = self._labels(labels), self._labels(reference, target, "reference")
        numbered = is_one_image(labels, given) and is_one_image(reference, truth)
        key = attrgetter("name" if given.named and truth.named and not numbered else "number")
        ours, theirs = ({key(one): one for one in side.segments} for side in (given, truth))
        if not ours.keys() & theirs.keys():
            raise InputError(
                f"The labels are {sorted(ours)}, and the reference's are {sorted(theirs)}. "
                "Give each structure the same number or name in both."
            )
        if lone := sorted(ours.keys() ^ theirs.keys()):
            warn(f"The labels {lone} are in one image only, and not compared.")
        moved = self._warped_labels(given, source, target, truth.grid)
        return {
            one: measures.overlap(moved.mask(ours[one]), truth.mask(theirs[one]), truth.grid)
            for one in ours
            if one in theirs
        }

    # Images

    def warp(
        self,
        image: ImageSource,
        source: Time,
        target: Time,
        *,
        interpolation: str = "linear",
        fill: float = 0.0,
    ) -> Any:
        """An image of time `source` as it looks at time `target`: an `itk.Image` on its own grid.

        `interpolation` is "nearest", "linear", "quadratic" or "cubic"; `fill` is the value outside
        the image. For labels, there is `warp_labels`.
        """
        given = with_channels(image, "image", self._maps.grid)
        self._check_place(given.grid, "image")
        return warped(given, given.grid, self._between(target, source).move, interpolation, fill)

    def image_at(self, frames: SeriesSource, time: Time, *, interpolation: str = "linear") -> Any:
        """The series' image at any time: its two nearest frames, moved there and blended.

        At "mean" it is the mean-position image, of all frames. Frames that were left out do not
        enter. Its pixels are float.

        Returns:
            An `itk.Image`.

        Raises:
            InputError: These are not the model's frames, in its order.
        """
        weights = tracking.frame_weights(self._maps, time)
        return self._blended(self._series(frames), weights, time, interpolation)

    def corrected(
        self, frames: SeriesSource, target: Time, *, interpolation: str = "linear"
    ) -> list[Any]:
        """The motion-corrected series: each frame, moved to time `target`, with float pixels.

        Returns:
            An `itk.Image` for each frame.
        """
        series = self._series(frames)
        return [self._blended(series, row, target, interpolation) for row in np.eye(len(series))]

    # Maps

    def transform(self, source: Time, target: Time) -> Any:
        """The ITK transform that takes points of time `source` to time `target`.

        Returns:
            An `itk.CompositeTransform`, or one linear transform for a linear model.
        """
        return to_itk_transform(self._between(source, target), self._maps.grid)

    def displacement_field(self, source: Time, target: Time) -> Any:
        """The vector from each voxel at time `source` to its place at `target`.

        Returns:
            An `itk.Image` of float LPS vectors, in mm.
        """
        return to_itk(self._field(source, target))

    def jacobian_determinant(self, source: Time, target: Time) -> Any:
        """Each voxel's change of volume from `source` to `target`. At or below 0, the map folds.

        Returns:
            A float `itk.Image`; 1 is no change.
        """
        with threads_of():
            move = self._between(source, target).move
            return to_itk(resampling.jacobian_determinant(move, self._maps.grid))

    def inverse_consistency(self, source: Time, target: Time) -> Any:
        """How far each voxel at `source` ends from its start, when it goes to `target` and back.

        Returns:
            A float `itk.Image` of distances in mm.
        """
        with threads_of():
            return to_itk(tracking.inverse_consistency(self._maps, source, target))

    def motion_parameters(self, source: Time = 0, *, radius: float = 50.0) -> MotionParameters:
        """The shifts and turns from time `source` to each frame, and the framewise displacement.

        That counts a turn as an arc of `radius`, by default a head's 50 mm. For a deformable
        model, they are those of the affine map that is nearest over the image.
        """
        with threads_of():
            return motion_parameters(self._maps, source, radius)

    # Files

    def save_motion_parameters(
        self, path: FilePath, source: Time = 0, *, radius: float = 50.0
    ) -> None:
        """Write `motion_parameters` as a CSV table, with the matrices of an affine model."""
        found, linear = self.motion_parameters(source, radius=radius), self._maps.linear
        columns = {"time": self._maps.time.stamps} | found.columns()
        if linear and linear.kind == "affine":
            for i, j in np.ndindex(linear.dim, linear.dim):
                columns[f"matrix_{'xyz'[i]}{'xyz'[j]}"] = found.matrices[:, i, j]
        rows = np.column_stack([*columns.values()]).round(9) + 0.0
        write_csv(path, ["frame", *columns], ([t, *row] for t, row in enumerate(rows.tolist())))

    def save_transform(self, path: FilePath, source: Time, target: Time) -> None:
        """Write `transform(source, target)` as an ITK .tfm or .h5 file."""
        write_itk_transform(self._between(source, target), self._maps.grid, path)

    def save_transform_sequence(
        self, path: FilePath, source: Time | None = None, target: Time | None = None
    ) -> None:
        """Write Slicer's .seq.nrrd of the fields from `source` to each frame, or to `target`."""
        if (source is None) == (target is None):
            raise InputError("Give either a source or a target: the frames are the other end.")
        fields = [
            self._field(frame if source is None else source, frame if target is None else target)
            for frame in range(self.frame_count)
        ]
        write_transform_sequence(fields, path, self._maps.time.stamps)

    def save_mesh(self, path: FilePath, mesh: FilePath, source: Time, target: Time) -> None:
        """Write the surface file `mesh` of time `source` as it lies at time `target`."""
        protect_inputs([mesh], [path])
        surface = self._mesh(mesh)
        write_mesh(Mesh(self.map_points(surface.points, source, target), surface.triangles), path)

    def save(self, path: FilePath) -> None:
        """Write the model as a versioned .npz file."""
        stored = self._maps, self.history, self.stop_reason, self.finished, self.parameter_maps
        write_model(StoredModel(*stored, self.quality, self.notes, self._marks), path)

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read a model that `save` wrote. An unfinished one gives a warning.

        Raises:
            InputError: The file is damaged, or of a later format version.
        """
        model = cls(read_model(path))
        if not model.finished:
            warn(f"The run that made '{path}' was stopped early. Repeat it for full accuracy.")
        return model

    def _between(self, source: Time, target: Time) -> Transform:
        return tracking.between(self._maps, source, target)

    def _field(self, source: Time, target: Time) -> Image:
        with threads_of():
            move = self._between(source, target).move
            return resampling.displacement_field(move, self._maps.grid)

    def _blended(self, series: Series, weights: np.ndarray, time: Time, interpolation: str) -> Any:
        degree = resampling.degree_of(interpolation)
        with threads_of():
            return to_itk(tracking.blended(self._maps, series, weights, time, degree))

    def _times(self, times: Times, steps: int = 1) -> list[Time]:
        if times is None:
            return tracking.subdivided(self._maps.time, steps).tolist()
        if isinstance(times, str) or not np.iterable(times) or not (listed := list(times)):
            raise InputError(f"times is {times!r}. Give a list of frame numbers.")
        return listed

    def _points(self, source: Any) -> np.ndarray:
        grid = self._maps.grid
        points = checked_points(as_points(source, grid), grid.dim)
        if outside := int((~grid.contains(points)).sum()):
            warn(
                f"{outside} of {len(points)} points lie outside the frames, where the motion is "
                "unknown. Check that they are in LPS, not in RAS or voxel indices.",
                stacklevel=3,
            )
        return points

    def _check_place(self, place: Grid, name: str) -> None:
        if place.dim != (grid := self._maps.grid).dim or not place.meets(grid):
            raise InputError(
                f"The {name} ({place}) lies outside the model's frames ({grid}). "
                "Give one frame of the same patient space."
            )

    def _labels(
        self, source: Any, time: Time | None = None, name: str = "label image"
    ) -> Segmentation:
        """Read labels. Given their `time`, the grid of named ones is padded for their motion."""
        found = as_labels(source, self._maps.grid, name)
        self._check_place(found.grid, name)
        if time is None or not found.named:
            return found
        with threads_of():
            return tracking.with_room(self._maps, found, time)

    def _warped_labels(
        self, labels: Segmentation, source: Time, target: Time, grid: Grid | None = None
    ) -> Segmentation:
        with threads_of():
            return tracking.carried_layers(
                tracking.both_ways(self._maps, source, target), labels, grid or labels.grid
            )

    def _union(self, mask: Image, source: Time, times: Times) -> Image:
        with threads_of():
            return tracking.union(self._maps, mask, source, self._times(times, steps=4))

    def _mesh(self, path: FilePath) -> Mesh:
        if self._maps.grid.dim != 3:
            raise InputError("A surface needs a 3D model. In 2D, carry a contour as points.")
        return read_mesh(path)

    def _series(self, frames: SeriesSource) -> Series:
        series, grid = as_series(frames), self._maps.grid
        if len(series) != self.frame_count or not series.grid.matches(grid):
            raise InputError(
                f"The model has {self.frame_count} frames ({grid}), and the series has "
                f"{len(series)} ({series.grid}). Give the frames that the model was made of."
            )
        marks = series.marks()
        if sorted(marks) == sorted(self._marks) and marks != list(self._marks):
            order = " ".join(str(marks.index(mark)) for mark in self._marks)
            raise InputError(
                "These are the model's frames in another order. Give them as the model had them: "
                f"--order {order}."
            )
        return series
