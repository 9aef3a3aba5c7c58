"""A template of several subjects: their mean image in their mean shape, and each one's map."""

import warnings
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from itk_regopt.api.registration import refuse_series, register
from itk_regopt.api.sequence import register_sequence
from itk_regopt.errors import InputError, RegistrationWarning, warn
from itk_regopt.images.geometry import Grid, Image, Series
from itk_regopt.images.masks import usable
from itk_regopt.inputs import FilePath, ImageSource, LabelsSource, MapSource, Overrides
from itk_regopt.io.files import prepare_output_folder
from itk_regopt.io.images import as_image, to_itk, write_image
from itk_regopt.io.labels import as_mask
from itk_regopt.motion.averaging import Subjects, mean_shape
from itk_regopt.plan.stages import LinearStage
from itk_regopt.run.names import H5, INVERSE, SUBJECT, TEMPLATE, TFM
from itk_regopt.run.result import RegistrationResult, save_in
from itk_regopt.run.running import threads_of
from itk_regopt.settings.planning import routes
from itk_regopt.settings.presets import FOR_PAIRS, FOR_SERIES
from itk_regopt.settings.routing import Setup
from itk_regopt.transforms.base import Chain
from itk_regopt.transforms.linear import Linear

_GROUPWISE = {
    "Metric": ["AdvancedMeanSquares", "TransformBendingEnergyPenalty", "TotalVariationPenalty"],
    "Metric1Weight": [1, 0.2, 0.04],
    "Metric2Weight": [0.3, 0.3, 0.15],
    "TotalVariationEpsilon": 0.05,
    "FinalGridSpacingInFrames": 0,
    "FinalGridSpacingInMeanVoxels": 3,
    "MaximumNumberOfGridCells": 20_000,
    "MaximumNumberOfPixels": [16_000, 64_000, 250_000],
    "MaximumNumberOfVoxels": [30_000, 200_000, 1_000_000],
    "LocalNormalizationSigma": [4, 4, 5],
    "NumberOfSpatialSamples": [4000, 8000, 15_000],
    "PyramidSmoothing": 0.5,
    "BSplineInterpolationOrder": 3,
    "MaximumNumberOfIterations": 200,
    "ASCGPatience": 0,
    "NumberOfAlternations": 0,
    "SearchShifts": False,
    "DetectRuinedFrames": False,
}
"""What makes the series' preset suit subjects: they have no order, and differ far more."""


class Template:
    """The mean of several subjects. `build_template` makes it."""

    results: list[RegistrationResult]
    """For each subject, its registration with the template as the fixed image."""

    def __init__(self, image: Image, results: list[RegistrationResult]) -> None:
        self._image, self.results = image, results
        self._inverse = cache(lambda subject: results[subject].inverse())

    def __repr__(self) -> str:
        return f"<Template of {len(self.results)} subjects on {self._image.grid}>"

    @property
    def image(self) -> Any:
        """The mean of the subjects under their maps, as a float `itk.Image`."""
        return to_itk(self._image)

    def map_points(self, points: ArrayLike, source: int | None, target: int | None) -> np.ndarray:
        """Where (N, dim) physical LPS points of one subject lie in another. None is the template.

        Returns:
            An (N, dim) float64 array, in mm.

        Raises:
            InputError: There is no such subject, or the array is not (N, dim).
        """
        for one in {source, target} - {None, *range(len(self.results))}:
            raise InputError(
                f"There is no subject {one!r}. Give 0 to {len(self.results) - 1}, or None for the "
                "template."
            )
        moved = points if source is None else self._inverse(source).map_points(points)
        return (
            np.asarray(moved, float) if target is None else self.results[target].map_points(moved)
        )

    def save(self, folder: FilePath) -> list[str]:
        """Write template.nrrd, and for each subject a folder with its map, and with its inverse.

        Returns:
            The files' names within the folder.
        """
        folder, written = prepare_output_folder(folder), [TEMPLATE]
        inverses = list(map(self._inverse, range(len(self.results))))
        (folder / TEMPLATE).unlink(missing_ok=True)  # it comes last, and so marks a whole set
        for name in (TFM, H5):  # an earlier template may have had more subjects
            for stale in folder.glob(f"{SUBJECT.partition('{')[0]}[0-9]*/**/{name}"):
                stale.unlink()
        for number, both in enumerate(zip(self.results, inverses, strict=True)):
            own = Path(SUBJECT.format(number))
            for place, result in zip((own, own / INVERSE), both, strict=True):
                name = save_in(prepare_output_folder(folder / place), result)
                written.append((place / name).as_posix())
        write_image(self._image, folder / TEMPLATE, compress=True)
        return written


def _read(sources: Sequence[ImageSource], masks: Sequence[LabelsSource | None] | None) -> Subjects:
    if not isinstance(sources, list | tuple) or len(sources) < 2:
        raise InputError("A template needs a list of at least two subjects' images.")
    if masks is not None and not (isinstance(masks, list | tuple) and len(masks) == len(sources)):
        raise InputError(f"Give a list of {len(sources)} masks, one for each subject, or none.")
    images, regions = list[Image](), []
    for number, (source, mask) in enumerate(
        zip(sources, masks or [None] * len(sources), strict=True)
    ):
        image = as_image(source, name := f"image of subject {number}")
        if images and image.grid.dim != images[0].grid.dim:
            raise InputError(f"The {name} is {image.grid.dim}D, unlike the first. Give one kind.")
        given = None if mask is None else as_mask(mask, image.grid, f"mask of subject {number}")
        frames, region = usable(Series((image.array,), image.grid), given, name, padding=True)
        images.append(frames[0])
        regions.append(region)
    return Subjects(images, regions)


def _finished(result: Any) -> Any:
    if not result.finished:
        raise KeyboardInterrupt
    return result


def _affine_maps(subjects: Subjects, how: dict[str, Any]) -> tuple[Grid, list[Any]]:
    """The template's grid, and the affine map from it to each subject. Headers that fit stay."""
    (first, *images), (mask, *masks) = subjects
    matrices = [np.eye(first.grid.dim + 1)]
    for image, own in zip(images, masks, strict=True):
        masked: dict[str, Any] = {"fixed_mask": mask, "moving_mask": own, **how}
        result = register(
            first, image, "ascg-affine", overrides={"RequireClearGain": True}, **masked
        )
        matrices.append(_finished(result)._map.matrix)
    grid, matrices = mean_shape([one.grid for one in subjects.images], matrices)
    return grid, list(map(Linear.of_matrix, matrices))


def build_template(
    subjects: Sequence[ImageSource],
    preset: MapSource = FOR_PAIRS,
    *,
    masks: Sequence[LabelsSource | None] | None = None,
    overrides: Overrides | None = None,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> Template:
    """Find the mean image of several subjects, and each one's map to it.

    The subjects are aligned by affine maps, and then all at once by the groupwise model. Each is
    then registered to the mean that this gives. The template has the pose of the first subject, and
    the mean size and shape of all.

    Args:
        subjects: 2D or 3D images of one contrast, each on any grid.
        preset: How a subject is registered to the mean, as for `register`. With a linear one, the
            template is an affine mean.
        masks: For each subject, the voxels that count, or None.
        overrides: Keys that replace the preset's.
        seed: Seeds the random samples.
        threads: By default, ITK's global number. The result does not depend on it.
        progress: Whether a long run reports on standard error.

    Returns:
        The image, with a result and its quality for each subject.

    Raises:
        InputError: An input or a setting cannot be used. The message names the remedy.
        RegistrationError: The run began and could not go on.
    """
    how: dict[str, Any] = {"seed": seed, "threads": threads, "progress": progress}
    with threads_of(threads):
        given = _read(subjects, masks)
        refuse_series(planned := routes(preset, overrides or {}, Setup(given.images[0].grid.dim)))
        with warnings.catch_warnings():  # the final runs judge each subject
            warnings.simplefilter("ignore", RegistrationWarning)
            grid, starts = _affine_maps(given, how)
            moves = [one.move for one in starts]
            if not isinstance(planned[-1].stage, LinearStage):
                frames, seen = given.seen_on(grid, moves)
                own = None if all(one.array.all() for one in seen) else seen
                model = register_sequence(frames, FOR_SERIES, mask=own, overrides=_GROUPWISE, **how)
                splines = map(_finished(model)._maps.to_time, range(len(starts)))
                moves = [Chain(*both).move for both in zip(splines, starts, strict=True)]
        mean, region = given.mean_on(grid, moves)
        results, how = [], how | {"fixed_mask": region, "overrides": overrides}
        for number, (image, mask, start) in enumerate(zip(*given, starts, strict=True)):
            with warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always", RegistrationWarning)
                found = register(
                    mean, image, preset, moving_mask=mask, initial_transform=start, **how
                )
            for one in said:
                if issubclass(one.category, RegistrationWarning):
                    warn(f"Subject {number}: {one.message}")
            results.append(_finished(found))
        return Template(given.mean_on(grid, [one._map.move for one in results])[0], results)
