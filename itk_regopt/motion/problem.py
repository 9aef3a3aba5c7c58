"""A series with its settings: the time axis, and the energy of each level."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from itk_regopt.errors import InputError, warn
from itk_regopt.images.continuous import ImageModel
from itk_regopt.images.filters import AxisFilter
from itk_regopt.images.geometry import Image, Series, apply_affine
from itk_regopt.images.masks import mask_on, usable
from itk_regopt.images.normalizing import Normalizer
from itk_regopt.images.samplers import Sampler, Sampling
from itk_regopt.kernels.arithmetic import combine
from itk_regopt.kernels.threads import side_by_side
from itk_regopt.metrics.groupwise import GroupSimilarity
from itk_regopt.metrics.penalties import Penalty
from itk_regopt.metrics.terms import ConsistencyTerm, MagnitudeTerm, PointsTerm
from itk_regopt.motion.domain import held_by, interior, sampler_over, swept_grid, trimmed
from itk_regopt.motion.family import Family
from itk_regopt.motion.level import EnergyTerms, LinearlyMoved
from itk_regopt.motion.linear_family import LinearFamily
from itk_regopt.motion.maps import MotionMaps
from itk_regopt.motion.spline_family import SplineFamily
from itk_regopt.optimizers import check_method
from itk_regopt.plan.levels import Level
from itk_regopt.plan.preparing import level_mask, typical_values
from itk_regopt.plan.resources import check_resources
from itk_regopt.plan.stages import LinearSeriesStage, SeriesStage, SplineSeriesStage
from itk_regopt.transforms import knots
from itk_regopt.transforms.base import AnyStack, Stack, Transform
from itk_regopt.transforms.fields import BSpline
from itk_regopt.transforms.inversion import inverted
from itk_regopt.transforms.linear_stack import LinearStack
from itk_regopt.transforms.spacetime import TimeAxis, mixed
from itk_regopt.transforms.unfolding import unfolded

_WIDE = 1.6  # frames along an axis: a common domain so long is sampled beyond the mean position
_FEWEST = 5000  # points of each frame, however many there are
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
    if not isinstance(stage, SplineSeriesStage) or stage.frames_per_knot is None:
        return TimeAxis.of_every_frame(stamps, period)
    wanted = max(stage.fewest_knots, round(frames / stage.frames_per_knot))
    count = min(wanted, frames)
    return TimeAxis(stamps, period, count if stage.cyclic else count + 2)


def _within_memory(stage: SeriesStage, frames: int) -> SeriesStage:
    """The stage, with samples that a long series can afford."""

    def bounded(sampling: Sampling) -> Sampling:
        count = min(sampling.count, max(stage.most_samples / frames, _FEWEST))
        return replace(sampling, count=int(count), most=min(sampling.most, _MOST // frames))

    levels = [replace(one, sampling=bounded(one.sampling)) for one in stage.levels]
    return replace(stage, levels=tuple(levels))


def takes_features(stage: SeriesStage) -> bool:
    return any(level.weight_of(PointsTerm) for level in stage.levels)


@dataclass(eq=False)
class SeriesProblem:
    """A checked series with its settings: it makes each level's energy."""

    series: Series
    stage: SeriesStage
    mask: Image | None = None
    features: np.ndarray | None = None
    period: float | None = None
    start: LinearStack | None = None
    """Linear transforms start from it. B-splines see the frames through it."""
    to_invert: Sequence[Transform] = ()
    """For a stage that inverts, each frame's transform."""
    frame_masks: Sequence[Image] = ()
    """Where each frame counts: boolean, on the frames' grid, and within the `mask`."""

    def __post_init__(self) -> None:
        self.stage = _within_memory(self.stage, len(self.series))
        stage, grid = self.stage, self.series.grid
        self.time = time_axis(self.series, stage, self.period)
        self.basis: np.ndarray | None = None
        if isinstance(stage, SplineSeriesStage) and stage.frames_per_knot is not None:
            self.basis = self.time.basis(self.time.frames)
        self.start_from(self.start)
        self.along = stage.axes.projector(grid) if stage.axes else None
        self.rng = np.random.default_rng(stage.seed)
        each = self.family.identity(-1, 1).field.size
        most = len(self.series) if self.adaptable else self.knots
        check_resources(stage, [grid] * len(self.series), 2 * each * most)
        check_method(stage.optimizer, size=each * self.knots)
        self.series, self.mask = usable(self.series, self.mask, "series", stage.padding)
        if not takes_features(stage) and (self.features is not None or stage.find_features):
            raise InputError("Features need a weight. Add FeatureDistancePenalty to Metric.")
        if self.stage.find_features:
            self._find_features()

    def mask_of(self, frame: int) -> Image | None:
        return self.frame_masks[frame] if self.frame_masks else self.mask

    def confined(self, vectors: np.ndarray) -> np.ndarray:
        """What a search has found, without its motion along axes that are not free."""
        return vectors if self.along is None else vectors @ self.along.T.astype(vectors.dtype)

    def start_from(self, start: LinearStack | None) -> None:
        """Take a start. The common domain then holds all that the frames show."""
        self.start, grid = start, self.series.grid
        self.domain = swept_grid(grid, start) if start else grid
        self.family: Family
        if isinstance(self.stage, SplineSeriesStage):
            self.family = SplineFamily(self.stage, self.domain)
        else:
            assert isinstance(self.stage, LinearSeriesStage)
            self.family = LinearFamily(self.stage, grid)

    def _find_features(self) -> None:
        from itk_regopt.motion.matching import match_features

        mask = self.mask
        if self.frame_masks:
            mask = Image(np.any([one.array for one in self.frame_masks], axis=0), self.series.grid)
        found = match_features(self.series, mask=mask, cyclic=self.stage.cyclic)
        if not found.size:
            message = "No feature could be matched through all frames; intensities alone are used."
            warn(message)
        elif self.features is None:
            self.features = found
        else:
            self.features = np.concatenate([self.features, found], axis=1)

    @property
    def linear(self) -> bool:
        return isinstance(self.stage, LinearSeriesStage)

    @property
    def adaptable(self) -> bool:
        """Whether the frames may still get knots of their own."""
        stage = self.stage
        return self.basis is not None and isinstance(stage, SplineSeriesStage) and stage.adapt_knots

    @property
    def knots(self) -> int:
        return len(self.series) if self.basis is None else self.basis.shape[1]

    def first(self, number: int) -> Stack:
        """The knots that the search starts from, in the form of a level."""
        still = self.family.identity(number, self.knots)
        if self.start is None or not isinstance(still, LinearStack):
            return still
        return still.with_matrices(self.start.matrices())

    def free_every_frame(self) -> None:
        """From now on, each frame is a knot."""
        self.time, self.basis = TimeAxis.of_every_frame(self.time.stamps, self.time.period), None

    def penalties(self, number: int, smooth: bool) -> list[Penalty]:
        """A level's penalties on the knots, or on frames that need not be `smooth` in time."""
        grams = knots.grams(self.knots, self.time.cyclic) if smooth else None
        return self.family.penalties(number, grams)

    def _level_frames(self, level: Level, within: Image | None) -> tuple[ImageModel, Image]:
        """The frames at a level's scale, and their mean."""
        series, scale = self.series, level.view.scale
        grid = scale.grid(series.grid)
        mean = np.zeros(grid.shape, np.float32)

        def counted(array: np.ndarray) -> np.ndarray:
            combine(1, mean.ravel(), 1 / len(series), array.ravel(), mean.ravel())
            return array

        @lru_cache(maxsize=1)  # most series have one mask
        def normalizer(mask: Image | None) -> Normalizer:
            return scale.normalizer(grid, mask_on(mask, grid) if mask and scale.masked else None)

        def prepared(t: int) -> np.ndarray:
            return normalizer(own := self.mask_of(t))(scale.image(series[t], own).array)

        reduced = map(counted, side_by_side(prepared, range(len(series))))
        own = [trimmed(level_mask(m, level.view.erosion) or m, grid) for m in self.frame_masks]
        model = ImageModel(
            reduced, grid, level.view.degree, count=len(series), mask=within, frame_masks=own
        )
        return model, Image(mean, grid)

    def terms(self, number: int) -> EnergyTerms:
        """The images, sampler and weights of a level."""
        series, level = self.series, self.stage.levels[number]
        scale, unit = level.view.scale, self.stage.unit(self.domain)
        grid = scale.grid(series.grid)
        mask, start = level_mask(self.mask, level.view.erosion), None if self.linear else self.start
        # Whole frames may move far beyond the mask, to where the pyramid has made their values up.
        within = None
        if scale.masked and (self.linear or start):
            within = interior(grid, mask, scale, number == len(self.stage.levels) - 1)
        model, mean = self._level_frames(level, within)
        frames = LinearlyMoved(model, start) if start else model
        growth, held = self.domain.count / series.grid.count, None
        # A groupwise similarity needs points that all frames see.
        apart = (self.domain.extent / series.grid.extent).max() > _WIDE and not level.groupwise
        if self.frame_masks:
            held, growth = held_by(self.frame_masks, self.start, self.domain)
            mask, apart = (mask, True) if self.start else (held, False)
        sampler = Sampler(level.sampling, mean, mask, self.rng, level.stencil(grid))
        typical = typical_values(model, sampler)
        if apart:  # the frames' mean then says nothing of the common domain
            sampler = sampler_over(self.domain, growth, level, grid, self.rng, held)
        if within and mask and not self.linear:  # what `interior` took off is no loss of overlap
            growth /= min(within.array.mean() / mask.array.mean(), 1) ** (1 + bool(level.groupwise))
        features = self.features
        if start and features is not None:
            back = np.linalg.inv(start.matrices())
            features = np.array([apply_affine(*each) for each in zip(back, features, strict=True)])
        return EnergyTerms(
            frames,
            sampler,
            self.rng,
            self.basis,
            [(term.weight, term.build(typical, typical)) for term in level.similarities],
            [(term.weight, GroupSimilarity(term.law)) for term in level.groupwise],
            self.penalties(number, self.basis is not None),
            level.weight_of(ConsistencyTerm) / unit**2,
            features,
            level.weight_of(PointsTerm) / unit**2,
            self.stage.zero_mean,
            level.least_overlap / growth,
            (level.weight_of(MagnitudeTerm), self.to_invert) if self.to_invert else None,
        )

    def at_frames(self, spline: AnyStack) -> AnyStack:
        return spline if self.basis is None else mixed(spline, AxisFilter.of(self.basis))

    def to_knots(self, frames: AnyStack) -> AnyStack:
        return frames if self.basis is None else mixed(frames, AxisFilter.of(self.time.fitting()))

    def inverse_of(self, forward: Stack) -> BSpline:
        """The knots of H that undo those of T at the frames."""
        assert isinstance(forward, BSpline)
        return self.to_knots(inverted(self.at_frames(forward)))

    def maps(self, forward: Stack, inverse: Stack | None = None) -> MotionMaps:
        """The model of these knots. A B-spline's grid reaches as far as the images move."""
        if isinstance(forward, LinearStack):
            return MotionMaps(self.series.grid, self.time, linear=forward)
        assert isinstance(forward, BSpline) and isinstance(inverse, BSpline | None)
        reach = np.abs(forward.field).max() / forward.grid.spacing.min()
        cells = int(np.clip(np.ceil(reach), 1, 4))
        t, h = (one.extended(cells) for one in (forward, inverse or self.inverse_of(forward)))
        if self.basis is None:
            t, h = (mixed(one, AxisFilter.of(self.time.fitting())) for one in (t, h))
        return MotionMaps(self.series.grid, self.time, (t, h), self.start)

    def unfolded(self, spline: Stack) -> BSpline:
        """The knots, changed only if a frame folds."""
        assert isinstance(spline, BSpline)
        for _ in range(8):  # the fit over time may undo a little
            frames = self.at_frames(spline)
            change = unfolded(frames).field - frames.field
            if not change.any():
                break
            spline = spline.with_field(
                spline.field + self.to_knots(frames.with_field(change)).field
            )
        return spline
