"""A series with its settings: the time axis, and the energy of each level."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from itk_regopt.errors import InputError, RegistrationWarning
from itk_regopt.images.continuous import ImageModel
from itk_regopt.images.filters import AxisFilter
from itk_regopt.images.geometry import Image, Series
from itk_regopt.images.masks import mask_on, usable
from itk_regopt.images.samplers import Sampler
from itk_regopt.kernels.arithmetic import combine
from itk_regopt.kernels.threads import side_by_side
from itk_regopt.metrics.terms import ConsistencyTerm, PointsTerm
from itk_regopt.motion.energy import Terms
from itk_regopt.motion.family import Family
from itk_regopt.motion.maps import MotionMaps
from itk_regopt.motion.splines import Splines
from itk_regopt.optimizers import check_method
from itk_regopt.plan.memory import require_memory
from itk_regopt.plan.preparing import fine_enough, level_mask, typical_values
from itk_regopt.plan.stages import SeriesStage
from itk_regopt.transforms import knots
from itk_regopt.transforms.base import Stack
from itk_regopt.transforms.spacetime import SpaceTimeSpline, TimeAxis, mixed

_MOST = 1_000_000  # points of all frames, for a sample that grows


def time_axis(series: Series, stage: SeriesStage, period: float | None) -> TimeAxis:
    """The frames' times, and as many knots as the settings ask for and the frames can fix."""
    frames = len(series)
    if frames < 2:
        raise InputError("A series needs at least two frames, and this has one. Give all frames.")
    stamps = (
        np.arange(frames, dtype=float) if series.times is None else np.asarray(series.times, float)
    )
    if stamps.shape != (frames,) or not (np.isfinite(stamps).all() and (np.diff(stamps) > 0).all()):
        raise InputError(
            f"The times {stamps.tolist()} must rise, one for each of the {frames} frames."
        )
    if period is not None and not (stage.cyclic and np.ptp(stamps) < period < np.inf):
        raise InputError(
            f"A period needs a cyclic series, and must exceed the {np.ptp(stamps):g} from the "
            "first frame to the last. Do not repeat the first frame at the end."
        )
    if stage.cyclic and period is None:
        period = float(np.ptp(stamps) + np.median(np.diff(stamps)))
    wanted = max(stage.fewest_knots, round(frames / (stage.frames_per_knot or 1)))
    count = min(wanted, frames)
    return TimeAxis(stamps, period, count if stage.cyclic else count + 2)


def _within_memory(stage: SeriesStage, frames: int) -> SeriesStage:
    """The stage, with samples that grow no further than a long series can afford."""
    levels = [
        replace(one, sampling=replace(one.sampling, most=min(one.sampling.most, _MOST // frames)))
        for one in stage.levels
    ]
    return replace(stage, levels=tuple(levels))


@dataclass(eq=False)
class SeriesProblem:
    """A checked series with its settings: it makes each level's energy."""

    series: Series
    stage: SeriesStage
    mask: Image | None = None
    features: np.ndarray | None = None
    period: float | None = None
    kind: type[Family] = Splines
    """The kind of transform that each frame has."""

    def __post_init__(self) -> None:
        self.stage = _within_memory(self.stage, len(self.series))
        stage, grid = self.stage, self.series.grid
        self.time = time_axis(self.series, stage, self.period)
        self.independent = self.stage.frames_per_knot is None
        self.basis = (
            np.eye(len(self.series)) if self.independent else self.time.basis(self.time.frames)
        )
        self.family = self.kind(stage, grid)
        self.rng = np.random.default_rng(stage.seed)
        size = self.family.identity(-1, 1).field.size * self.basis.shape[1]
        require_memory(stage, [grid] * len(self.series), 2 * size)
        check_method(stage.optimizer, size=size)
        self.series, self.mask = usable(self.series, self.mask, "series", stage.padding)
        self.stage = fine_enough(stage, self.mask)
        weighted = any(level.weight_of(PointsTerm) for level in stage.levels)
        if not weighted and (self.features is not None or self.stage.find_features):
            raise InputError("Features need a weight. Add FeatureDistancePenalty to Metric.")
        if self.stage.find_features:
            self._find_features()

    def _find_features(self) -> None:
        from itk_regopt.motion.matching import match_features

        found = match_features(self.series, mask=self.mask, cyclic=self.stage.cyclic)
        if not found.size:
            message = "No feature could be matched through all frames; intensities alone are used."
            warnings.warn(message, RegistrationWarning, stacklevel=2)
        elif self.features is None:
            self.features = found
        else:
            self.features = np.concatenate([self.features, found], axis=1)

    def identity(self, number: int) -> Stack:
        """The knots of no motion at a level."""
        return self.family.identity(number, self.basis.shape[1])

    def _time_grams(self) -> np.ndarray:
        count = self.basis.shape[1]
        if self.independent:
            return np.array([np.eye(count) / count, *np.zeros((2, count, count))])
        return knots.grams(count, self.time.cyclic)

    def terms(self, number: int) -> Terms:
        """The images, sampler and weights of a level."""
        series, level = self.series, self.stage.levels[number]
        scale, unit = level.view.scale, self.stage.unit(series.grid)
        grid = scale.grid(series.grid)
        mean = np.zeros(grid.shape, np.float32)

        def counted(array: np.ndarray) -> np.ndarray:
            combine(1, mean.ravel(), 1 / len(series), array.ravel(), mean.ravel())
            return array

        inside = mask_on(self.mask, grid) if self.mask and scale.masked else None
        normalized = scale.normalizer(grid, inside)
        reduced = side_by_side(
            lambda t: normalized(scale.image(series[t], self.mask).array), range(len(series))
        )
        frames = ImageModel(map(counted, reduced), grid, level.view.degree, count=len(series))
        mask = level_mask(self.mask, level.view.erosion)
        sampler = Sampler(level.sampling, Image(mean, grid), mask, self.rng, level.stencil(grid))
        typical = typical_values(frames, sampler)
        return Terms(
            frames,
            sampler,
            self.rng,
            self.basis,
            [(term.weight, term.build(typical, typical)) for term in level.similarities],
            self.family.penalties(number, self._time_grams()),
            level.weight_of(ConsistencyTerm) / unit**2,
            self.features,
            level.weight_of(PointsTerm) / unit**2,
            self.stage.zero_mean,
            level.least_overlap,
        )

    def at_frames(self, spline: Stack) -> Stack:
        return mixed(spline, AxisFilter.of(self.basis))

    def to_knots(self, frames: Stack) -> Stack:
        return frames if self.independent else mixed(frames, AxisFilter.of(self.time.fitting()))

    def inverse_of(self, forward: Stack) -> Stack:
        """The knots of H that undo those of T at the frames."""
        return self.to_knots(self.family.inverted(self.at_frames(forward)))

    def maps(self, forward: Stack, inverse: Stack) -> MotionMaps:
        """The model of these knots."""
        splines = self.family.finished(forward, inverse)
        if self.independent:
            splines = [mixed(spline, AxisFilter.of(self.time.fitting())) for spline in splines]
        t, h = (SpaceTimeSpline(spline, self.time) for spline in splines)
        return MotionMaps(t, h, self.series.grid)

    def unfolded(self, spline: Stack) -> Stack:
        """The knots, changed only if a frame folds."""
        for _ in range(8 if self.stage.unfold else 0):  # the fit over time may undo a little
            frames = self.at_frames(spline)
            change = self.family.unfolded(frames).field - frames.field
            if not change.any():
                break
            spline = spline.with_field(
                spline.field + self.to_knots(frames.with_field(change)).field
            )
        return spline
