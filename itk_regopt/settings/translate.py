"""From a parameter map to the engine's plan."""

import math
from dataclasses import replace
from typing import Any

from itk_regopt.errors import InputError
from itk_regopt.images.samplers import Sampling
from itk_regopt.io.pyramids import Pyramid
from itk_regopt.metrics.terms import (
    BendingTerm,
    ConsistencyTerm,
    ElasticTerm,
    LabelTerm,
    MagnitudeTerm,
    PointsTerm,
    RigidityTerm,
    SimilarityTerm,
)
from itk_regopt.plan.levels import (
    DenseLevel,
    Level,
    LinearLevel,
    LinearSeriesLevel,
    SplineLevel,
    SplineSeriesLevel,
    SymmetricLevel,
)
from itk_regopt.plan.stages import (
    DenseStage,
    GridSpacing,
    LinearSeriesStage,
    LinearStage,
    SeriesStage,
    SplineSeriesStage,
    SplineStage,
    Stage,
    SymmetricStage,
)
from itk_regopt.search.cost_volume import MOST_RADIUS
from itk_regopt.settings import components
from itk_regopt.settings.guidance_keys import RIGIDITY, axes_of
from itk_regopt.settings.keys import CELL_CAPS, OLDER_SEARCH_KEYS
from itk_regopt.settings.optimizer_settings import (
    fixes_gain,
    guards_levels,
    method_of,
    options_of,
    prevents_folding,
)
from itk_regopt.settings.reader import Settings, Unsupported
from itk_regopt.settings.sampling import sampling_of
from itk_regopt.settings.steps import contrast_of, first_step, is_preconditioned, scaling_of
from itk_regopt.settings.terms import (
    METRICS,
    OF_SERIES,
    is_relative,
    only_inverts,
    sees_intensities,
    terms_of,
)
from itk_regopt.settings.views import Views

_RADIUS_OF_ROUNDS = 4  # the search that stands for NumberOfPropagationRounds
_ADDED = {"Compose": False, "Add": True}
SPACING_UNITS: dict[str, Any] = {
    "FinalGridSpacingInMeanVoxels": "mean voxels",
    "FinalGridSpacingInVoxels": "voxels",
    "FinalGridSpacingInPhysicalUnits": "physical",
}


def is_for_series(settings: Settings) -> bool:
    """Whether a map registers the frames of one series, and not two images."""
    stacked = settings.word("Transform") in components.SERIES_TRANSFORMS
    return stacked or not OF_SERIES.isdisjoint(settings.words("Metric"))


def _has(levels: tuple[Level, ...], *kinds: type) -> bool:
    return any(level.has(*kinds) for level in levels)


class Translation:
    """One map, for images of `dim` spatial axes. `Unsupported` says what the engine lacks.

    `chained` says whether the stage starts from an initial transform.
    """

    def __init__(
        self, s: Settings, dim: int, chained: bool, pyramid: Pyramid | None, series: bool
    ) -> None:
        self.s, self.dim, self.chained = s, dim, chained
        self.transform = s.choice("Transform", components.TRANSFORMS)
        if "rigid masks" in s.given and self.transform in ("similarity", "affine"):
            s.notes.add(
                f"The {self.transform} stage is rigid: any other would strain the rigid masks."
            )
            self.transform = "rigid"
        self.numbers, self.series = range(s.integer("NumberOfResolutions")), series
        self.stock_series = self.series and s.word("Transform") != "SymmetricBSplineTransform"
        self.stacked = s.word("Transform") == "BSplineStackTransform"
        self.views = Views(s, dim, dim + (self.stock_series and not pyramid), pyramid)

    def _of_level(self, level: int, symmetric: bool = False) -> dict[str, Any]:
        """What every kind of level has."""
        s, dense = self.s, self.transform == "dense"
        found: dict[str, Any] = terms_of(
            s, level, self.series, linear=not dense and self.transform != "bspline"
        )
        sampling = Sampling("nodes") if dense else sampling_of(self.views, level)
        found["options"] = options = options_of(s, level, sampling)
        found["step"] = first_step(
            s, level, options, self.transform == "bspline" and not self.series
        )
        checked = s.flag("CheckNumberOfSamples", level)
        found["least_overlap"] = s.number("RequiredRatioOfValidSamples", level) if checked else 0.0
        if self.series or symmetric:
            found["view"] = self.views.of(level, "Moving", mask="Fixed")
        else:
            found["view"] = self.views.of(level, "Fixed", mask="Fixed")
            found["moving"] = self.views.of(level, "Moving", mask="Moving")
        if self.transform == "bspline":
            schedules = replace(self.views, axes=self.dim) if self.stacked else self.views
            found["grid_factor"] = schedules.at(level, "GridSpacingSchedule")
            found["contrast"] = None if only_inverts(s) else contrast_of(s, level)
            searches = self.series or found["similarities"]
            found["search_radius"] = self._search_radius(level) if searches else 0
        return found if dense else found | {"sampling": sampling}

    def _search_radius(self, level: int) -> int:
        s = self.s
        if "SearchRadius" in s or not any(name in s for name in OLDER_SEARCH_KEYS):
            return s.integer("SearchRadius", level)
        shifts, rounds = (s.integer(name, level) for name in OLDER_SEARCH_KEYS)
        ball = (shifts / (math.pi * (self.dim + 1) / 3)) ** (1 / self.dim)
        return min(max(math.ceil(ball), _RADIUS_OF_ROUNDS * (rounds > 0)), MOST_RADIUS)

    def _of_stage(self, levels: tuple[Level, ...]) -> dict[str, Any]:
        """What every kind of stage has."""
        s = self.s
        has_lengths = _has(levels, BendingTerm, PointsTerm, ConsistencyTerm)
        found = {
            "optimizer": method_of(s).name,
            "levels": levels,
            "normalized": has_lengths and s.flag("UseNormalizedWeights"),
            "padding": s.flag("DetectPadding"),
            "seed": s.integer("RandomSeed"),
            "axes": None if only_inverts(s) else axes_of(s, self.dim),
        }
        if is_relative(s):
            first = METRICS[s.word("Metric")].kind
            usable = issubclass(first, SimilarityTerm) and s.peek().flag("Metric0Use")
            if self.series or s.channels > 1 or not (usable and method_of(s).stochastic):
                raise Unsupported(
                    "The engine has UseRelativeWeights only for one pair, a stochastic "
                    "optimizer, and a similarity as the first Metric."
                )
            found["relative"] = True
        if not self.series:
            # An affine start that fits a few organs can lose all others, so the edges judge that.
            only_starts = s.peek().flag("RequireClearGain") and levels[0].similarities
            guided = _has(levels, PointsTerm) or (_has(levels, LabelTerm) and not only_starts)
            found["guarded"] = guards_levels(s, guided)
        if "OutsideValue" in s and not self.series:
            found["outside"] = s.number("OutsideValue")
        return found

    def _added(self) -> bool:
        s = self.s if self.chained else self.s.peek()
        return s.choice("HowToCombineTransforms", _ADDED) and self.chained

    def _spacing(self) -> GridSpacing:
        given = [name for name in SPACING_UNITS if name in self.s]
        if len(given) > 1:
            raise InputError(f"The map has both {' and '.join(given)}. Keep one of them.")
        name = self.s.first_of(*SPACING_UNITS)
        values = self.s.numbers(name)
        values = (values + values[:1] * self.dim)[: self.dim]
        caps = map(self.s.number, CELL_CAPS)
        return GridSpacing(values, SPACING_UNITS[name], *caps)

    def _start(self) -> Any:
        s, method = self.s, "AutomaticTransformInitializationMethod"
        automatic = s.peek().choice(method, components.STARTS) == "automatic"
        if (self.chained and not automatic) or not s.flag("AutomaticTransformInitialization"):
            return "identity"  # as in elastix, no other method acts after an initial transform
        start = s.choice(method, components.STARTS)
        if start == "origins" and self.transform != "affine":
            s.doubts.add(
                'Only an AffineTransform starts from the "Origins". This one starts from the '
                '"GeometricalCenter", as in elastix.'
            )
            return "centers"
        return start

    def _rotation_range(self, start: str) -> float:
        if "RotationSearchRange" in self.s:
            return self.s.number("RotationSearchRange")
        return 180.0 if start == "automatic" else 0.0

    def _center(self) -> tuple[float, ...] | None:
        """As in elastix, surplus values are dropped, and too few give no centre."""
        if self.transform == "translation" or "CenterOfRotationPoint" not in self.s:
            return None
        values = self.s.numbers("CenterOfRotationPoint")
        if len(values) >= self.dim:
            return values[: self.dim]
        self.s.doubts.add(f"CenterOfRotationPoint needs {self.dim} values, and is not used.")
        return None

    def _linear(self) -> LinearStage:
        s, kind = self.s, self.transform
        turns, start = kind != "translation", self._start()
        return LinearStage(
            **self._of_stage(tuple(LinearLevel(**self._of_level(n)) for n in self.numbers)),
            kind=kind,
            added=self._added(),
            start=start,
            rotation_range=self._rotation_range(start) if turns else 0.0,
            tentative=start == "automatic" and s.flag("RequireClearGain"),
            center=self._center(),
            zyx=kind == "rigid" and self.dim == 3 and s.flag("ComputeZYX"),
            scaling=scaling_of(s, kind, self.dim),
        )

    def _dense(self) -> DenseStage:
        s = self.s
        if "HowToCombineTransforms" in s and not s.choice("HowToCombineTransforms", _ADDED):
            raise InputError(
                'A dense field lies on the fixed voxels. Write (HowToCombineTransforms "Add").'
            )
        if RIGIDITY in s.words("Metric"):
            raise InputError(
                f"{RIGIDITY} needs a BSplineTransform. Remove it, and give a rigid mask instead."
            )
        levels = tuple(DenseLevel(**self._of_level(n)) for n in self.numbers)
        if staggered := s.flag("UseStaggeredGrid"):
            self._check_staggered(levels)
        return DenseStage(
            **self._of_stage(levels),
            unfold=s.flag("PreventFolding"),
            preconditioned=not staggered and is_preconditioned(s),
            staggered=staggered,
        )

    def _check_staggered(self, levels: tuple[Level, ...]) -> None:
        if not all(isinstance(term, ElasticTerm) for one in levels for term in one.penalties):
            raise InputError(
                "A staggered grid has no penalty but ElasticPenalty, and takes no labels or rigid "
                'masks. Remove those, or set (UseStaggeredGrid "false").'
            )
        if axes_of(self.s, self.dim):
            raise InputError(
                'A staggered grid moves along all axes. Set (UseStaggeredGrid "false").'
            )
        if "Preconditioner" in self.s and is_preconditioned(self.s):
            raise InputError(
                'A staggered grid has no preconditioner. Set (Preconditioner "None"), or '
                '(UseStaggeredGrid "false").'
            )

    def _is_symmetric(self) -> bool:
        """Whether the map asks for the symmetric model, and holds nothing that it cannot run."""
        look = self.s.peek()
        if not look.flag("UseSymmetricModel"):
            return self.s.flag("UseSymmetricModel")
        kinds = {name: METRICS[name].kind for name in look.words("Metric")}
        obstacles = [
            *(
                n
                for n, kind in kinds.items()
                if kind in (PointsTerm, MagnitudeTerm, RigidityTerm)
                or not getattr(kind, "symmetric", 1)
            ),
            *(["no similarity"] if not sees_intensities(look) else []),
            *(["OutsideValue"] if "OutsideValue" in look else []),
            *(["UseRelativeWeights"] if is_relative(look) else []),
            *(["a lower degree"] if look.integer("BSplineTransformSplineOrder") < 3 else []),
            *(["a pyramid of its own"] if "IsotropicPyramidSchedule" not in look else []),
        ]
        if obstacles:
            self.s.notes.add(
                f"With {obstacles[0]}, only the moving image moves (UseSymmetricModel)."
            )
        return not obstacles and self.s.flag("UseSymmetricModel")

    def _spline_level(self, number: int, symmetric: bool) -> SplineLevel:
        s, found = self.s, self._of_level(number, symmetric)
        if not symmetric:
            return SplineLevel(**found)
        mixed = found["view"].scale.normalization
        return SymmetricLevel(
            **found, global_share=mixed and s.number("GlobalIntensityShare", number)
        )

    def _degree(self) -> dict[str, Any]:
        return {"degree": self.s.integer("BSplineTransformSplineOrder")}

    def _of_symmetric(self) -> dict[str, Any]:
        return {
            "refinements": self.s.integer("MaximumNumberOfRefinements"),
            "detects_contrast": self.s.flag("DetectContrast"),
        }

    def _spline(self) -> SplineStage:
        s, symmetric = self.s, self._is_symmetric()
        levels = tuple(self._spline_level(number, symmetric) for number in self.numbers)
        more = self._of_symmetric() if symmetric else self._degree()
        if _has(levels, RigidityTerm) and more["degree"] < 3:
            raise Unsupported(f"The engine has {RIGIDITY} only for a cubic B-spline.")
        return (SymmetricStage if symmetric else SplineStage)(
            **self._of_stage(levels),
            **more,
            added=self._added(),
            grid_spacing=self._spacing(),
            unfold=prevents_folding(s),
        )

    def _of_time(self, levels: tuple[Level, ...], frame_time: float) -> dict[str, Any]:
        s = self.s
        if self.stock_series:
            if self.stacked:
                return {"frames_per_knot": None, "alternations": 0}
            name = s.first_of(*SPACING_UNITS)
            frames = s.number(name, self.dim) / (frame_time if "Physical" in name else 1)
            return {"frames_per_knot": frames, "fewest_knots": 4, "alternations": 0}
        found: dict[str, Any] = {
            "frames_per_knot": s.number("FinalGridSpacingInFrames") or None,
            "alternations": s.integer("NumberOfAlternations"),
        }
        if found["frames_per_knot"]:
            found["fewest_knots"] = s.integer("MinimumNumberOfTimeKnots")
            found["adapt_knots"] = s.flag("AdaptTimeKnots")
            if _has(levels, BendingTerm):
                found["time_stiffness"] = s.number("TimeStiffness")
        if found["alternations"]:
            found["alternation_iterations"] = s.integer("NumberOfAlternationIterations")
            found["always_alternate"] = s.flag("AlwaysAlternate")
        return found

    def _of_series(self, levels: tuple[Level, ...]) -> dict[str, Any]:
        """What every stage of a series has."""
        s, constraint = self.s, "UseZeroAverageDisplacementConstraint"
        if constraint not in s and "SubtractMean" in s:
            constraint = "SubtractMean"  # its old name
        return self._of_stage(levels) | {
            "cyclic": s.flag("UseCyclicTransform"),
            "zero_mean": not only_inverts(s) and (not self.stock_series or s.flag(constraint)),
            "search_shifts": not self.chained and s.flag("SearchShifts"),
            "find_features": s.flag("FindFeatures"),
            "detects_ruined": s.flag("DetectRuinedFrames"),
            "most_samples": s.number("MaximumNumberOfSeriesSamples"),
        }

    def _linear_series(self) -> LinearSeriesStage:
        s, kind = self.s, self.transform
        if s.word("Transform") not in components.LINEAR_STACKS:
            raise Unsupported(
                f'The engine has no (Transform "{s.word("Transform")}") for a series, but '
                f"{', '.join(components.SERIES_TRANSFORMS)}."
            )
        turns = kind != "translation"
        by_hand = "Scales" in s and not s.flag("AutomaticScalesEstimation")
        if turns and (by_hand or fixes_gain(s, 0)):
            raise Unsupported(
                "The engine finds the scales and the gain of a stack transform itself."
            )
        levels = tuple(LinearSeriesLevel(**self._of_level(number)) for number in self.numbers)
        return LinearSeriesStage(
            **self._of_series(levels),
            kind=kind,
            center=self._center(),
            zyx=kind == "rigid" and self.dim == 3 and s.flag("ComputeZYX"),
            preconditioned=is_preconditioned(s) if "Preconditioner" in s or not turns else True,
            detects_still=not self.chained and s.flag("DetectStillRegions"),
        )

    def _series(self, frame_time: float) -> SeriesStage:
        if self.transform != "bspline":
            return self._linear_series()
        levels = tuple(SplineSeriesLevel(**self._of_level(number)) for number in self.numbers)
        return SplineSeriesStage(
            **self._of_series(levels),
            grid_spacing=self._spacing(),
            unfold=prevents_folding(self.s),
            **self._of_time(levels, frame_time),
            **self._degree(),
        )

    def stage(self, frame_time: float) -> Stage:
        """`frame_time` is a series' spacing in time, in which elastix's maps give a grid's."""
        if self.series:
            return self._series(frame_time)
        return {"bspline": self._spline, "dense": self._dense}.get(self.transform, self._linear)()
