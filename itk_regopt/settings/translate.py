"""From a parameter map to the engine's plan."""

from typing import Any

from itk_regopt.errors import InputError
from itk_regopt.images.pyramids import Scale
from itk_regopt.images.samplers import Sampling
from itk_regopt.metrics.terms import PenaltyTerm, SimilarityTerm
from itk_regopt.plan.stages import GridSpacing, Level, Motion, Stage
from itk_regopt.settings import components
from itk_regopt.settings.optimizer_settings import (
    bounds_typical_move,
    confirms_levels,
    method_of,
    options_of,
    scaling_of,
    step_blur,
)
from itk_regopt.settings.reader import Settings, Unsupported
from itk_regopt.settings.sampling import doubt_one_sample, random_sampling

SPACING_UNITS: dict[str, Any] = {
    "FinalGridSpacingInMeanVoxels": "mean voxels",
    "FinalGridSpacingInVoxels": "voxels",
    "FinalGridSpacingInPhysicalUnits": "physical",
}


def is_for_series(settings: Settings) -> bool:
    """Whether a map registers the frames of one series, and not two images."""
    stacked = settings.word("Transform") in components.SERIES_TRANSFORMS
    return stacked or "VarianceOverLastDimensionMetric" in settings.words("Metric")


class _Translation:
    """One map, for images of `dim` spatial axes."""

    def __init__(self, settings: Settings, dim: int, frame_time: float) -> None:
        self.s, self.dim, self.frame_time = settings, dim, frame_time
        self.transform = settings.choice("Transform", components.TRANSFORMS)
        self.method = method_of(settings)
        self.levels = settings.integer("NumberOfResolutions")
        self.series = is_for_series(settings)
        self.normalized = settings.flag("UseNormalizedWeights")
        # elastix counts a series' time as one more axis of its schedules.
        self.stock_series = (
            self.series and settings.word("Transform") != "SymmetricBSplineTransform"
        )
        self.axes = dim + self.stock_series
        self.stacked = settings.word("Transform") == "BSplineStackTransform"
        if self.series and self.transform != "bspline":
            raise Unsupported(
                f'The engine has no (Transform "{settings.word("Transform")}") for a series.'
            )

    def _schedule(self, level: int, *names: str) -> tuple[float, ...]:
        name, halving = self.s.first_of(*names), (2.0 ** (self.levels - 1 - level),) * self.dim
        if name not in self.s:
            return halving
        axes = self.dim if self.stacked and name == "GridSpacingSchedule" else self.axes
        if "Pyramid" in name and len(self.s.numbers(name)) < self.levels * axes:
            self.s.doubts.add(
                f"{name} needs {self.levels * axes} values, one for each level and axis. With "
                "fewer, the default schedule is used, as in elastix."
            )
            return halving
        return self.s.by_axis(name, level, self.levels, axes)[: self.dim]

    def _degree(self, side: str, level: int) -> int:
        name = (
            "FixedImageBSplineInterpolationOrder"
            if side == "Fixed"
            else "BSplineInterpolationOrder"
        )
        given = None if side == "Fixed" else self.s.choice("Interpolator", components.INTERPOLATORS)
        degree = given or self.s.integer(name, level)
        if not 1 <= degree <= 3:
            raise Unsupported(f"The engine has no ({name} {degree}). It knows 1, 2 and 3.")
        return degree

    def _factors(self, side: str, level: int) -> tuple[float, ...]:
        if "IsotropicPyramidSchedule" in self.s:
            return (self.s.number("IsotropicPyramidSchedule", level),) * self.dim
        kinds = ("Rescale", "") if "Generic" in self.s.word(f"{side}ImagePyramid") else ("",)
        names = [f"{who}ImagePyramid{what}Schedule" for who in (side, "") for what in kinds]
        return self._schedule(level, *names)

    def _scale(self, side: str, level: int) -> Scale:
        s = self.s
        kind = s.choice(
            f"{side}ImagePyramid", {f"{side}{k}ImagePyramid": k for k in components.PYRAMIDS}
        )
        shared: dict[str, Any] = {
            "spline_degree": self._degree(side, level) if kind == "Spline" else None,
            "normalization": s.number("LocalNormalizationSigma", level),
        }
        factors = self._factors(side, level)
        if "IsotropicPyramidSchedule" in s:
            voxels = s.number("MaximumNumberOfVoxels", level)
            pixels = s.number(s.first_of("MaximumNumberOfPixels", "MaximumNumberOfVoxels"), level)
            sigma = s.number("PyramidSmoothing", level)
            return Scale(factors[0], sigma, max_voxels=voxels, max_pixels=pixels, **shared)
        smoothing = s.first_of(
            f"{side}ImagePyramidSmoothingSchedule", "ImagePyramidSmoothingSchedule"
        )
        if kind == "Generic" and smoothing in s:
            return Scale(factors, self._schedule(level, smoothing), physical_sigma=True, **shared)
        halves = tuple(factor / 2 for factor in factors)
        if kind == "Smoothing":  # elastix keeps all voxels; one for each sigma holds the same image
            return Scale(halves, halves, **shared)
        if kind == "Recursive":
            halves = tuple(half if half > 0.5 else 0.0 for half in halves)
        return Scale(
            factors, halves if kind in ("Recursive", "Generic") else (0.0,) * self.dim, **shared
        )

    def _erosion(self, side: str, level: int) -> tuple[float, ...] | None:
        name = self.s.first_of(f"Erode{side}Mask", "ErodeMask")
        usual = "IsotropicPyramidSchedule" not in self.s
        if not (self.s.flag(name, level) if name in self.s else usual):
            return None
        return tuple((2 if side == "Moving" else 1) * f + 1 for f in self._factors(side, level))

    def _sampling(self, level: int) -> Sampling:
        s = self.s
        kind = s.choice("ImageSampler", components.SAMPLERS)
        if kind == "grid":
            doubt_one_sample(s, f'(ImageSampler "{s.word("ImageSampler")}")')
        if s.word("ImageSampler") == "Full" or self.transform == "dense":
            return Sampling("grid")
        if kind == "grid":
            stride = s.by_axis("SampleGridSpacing", level, self.levels, self.axes)[: self.dim]
            return Sampling(kind, stride=tuple(int(step) for step in stride))
        boxed = "UseRandomSampleRegion" in s and s.flag("UseRandomSampleRegion", level)
        sized = boxed and "SampleRegionSize" in s
        return random_sampling(s, level, self._schedule(level, "SampleRegionSize") if sized else ())

    def _similarity(self, name: str, weight: float, level: int) -> SimilarityTerm:
        s, kind = self.s, components.SIMILARITIES[name]
        if kind == "squares":
            if self.normalized or name == "VarianceOverLastDimensionMetric":
                return SimilarityTerm(kind, weight, "variance")
            return SimilarityTerm(
                kind, weight, "range" if s.flag("UseNormalization", level) else "none"
            )
        if kind == "correlation":
            return SimilarityTerm(
                kind, weight, subtract_mean="SubtractMean" not in s or s.flag("SubtractMean")
            )
        if kind == "gradients":
            return SimilarityTerm(kind, weight, noise=s.number("NoiseLevel", level))
        if kind == "local-correlation":
            radius = s.number("LocalCorrelationRadius", level)
            return SimilarityTerm(kind, weight, radius=radius, noise=s.number("NoiseLevel", level))
        bins, degrees = zip(
            *(self._histogram(side, level) for side in ("Fixed", "Moving")), strict=True
        )
        return SimilarityTerm(kind, weight, bins=bins, degrees=degrees)

    def _histogram(self, side: str, level: int) -> tuple[int, int]:
        """The bins over the intensities and the window's degree. elastix counts its margins too."""
        name = self.s.first_of(f"NumberOf{side}HistogramBins", "NumberOfHistogramBins")
        degree = self.s.integer(f"{side}KernelBSplineOrder", level)
        return self.s.integer(name, level) - 2 * (degree // 2), degree

    def _penalty(self, name: str, weight: float, level: int) -> PenaltyTerm:
        s, kind = self.s, components.PENALTIES[name]
        if kind == "bending" and self.transform == "dense":
            raise InputError(
                f"A dense field has no {name}. Use ElasticPenalty or TotalVariationPenalty."
            )
        if kind == "elastic":
            return PenaltyTerm(
                kind, weight, mu=s.number("ElasticMu"), lam=s.number("ElasticLambda")
            )
        if kind == "variation":
            return PenaltyTerm(kind, weight, epsilon=s.number("TotalVariationEpsilon", level))
        if kind == "folding":
            return PenaltyTerm(kind, weight, floor=s.number("MinimumJacobian"))
        return PenaltyTerm(kind, weight)

    def _terms(self, level: int) -> tuple[tuple[SimilarityTerm, ...], tuple[PenaltyTerm, ...]]:
        s, names, similarities, penalties = self.s, self.s.words("Metric"), [], []
        for i, name in enumerate(names):
            s.choice("Metric", components.SIMILARITIES | components.PENALTIES, i)
            if name in (components.PAIRS_ONLY if self.series else components.SERIES_ONLY):
                what = "a series" if self.series else "two images"
                raise Unsupported(f'The engine has no (Metric "{name}") for {what}.')
            if not s.flag(f"Metric{i}Use", level):
                continue
            alone = len(names) == 1 and s.word("Registration") == "MultiResolutionRegistration"
            weighted = f"Metric{i}Weight" in s and not alone
            weight = s.number(f"Metric{i}Weight", level) if weighted else 1 / len(names)
            if name in components.SIMILARITIES:
                similarities.append(self._similarity(name, weight, level))
            else:
                penalties.append(self._penalty(name, weight, level))
        if not similarities:
            raise Unsupported("The engine needs a similarity of the images in Metric.")
        return tuple(similarities), tuple(penalties)

    def _level(self, level: int) -> Level:
        s = self.s
        step: Any = s.number("MaximumStepLengthRatio", level), "voxels"
        if "MaximumStepLength" in s:
            local = self.transform == "bspline" and not self.series
            unit = "typical" if local and bounds_typical_move(s) else "physical"
            step = s.number("MaximumStepLength", level), unit
        elif "FirstStepInVoxels" in s and "MaximumStepLengthRatio" not in s:
            step = s.number("FirstStepInVoxels", level), "level voxels"
        fixed_scale, moving_scale = self._scale("Fixed", level), self._scale("Moving", level)
        spline = self.transform == "bspline"
        for_pair = spline and not self.series
        return Level(
            *self._terms(level),
            options=options_of(s, self.method, level),
            sampling=self._sampling(level),
            fixed_scale=moving_scale if self.series else fixed_scale,
            moving_scale=moving_scale,
            degrees=(
                1 if self.series else self._degree("Fixed", level),
                self._degree("Moving", level),
            ),
            erosion=(self._erosion("Fixed", level), self._erosion("Moving", level)),
            grid_factor=self._schedule(level, "GridSpacingSchedule") if spline else (1.0,),
            least_overlap=s.number("RequiredRatioOfValidSamples", level)
            * s.flag("CheckNumberOfSamples", level),
            contrast_floor=s.number("ContrastFloor", level) if spline else 1.0,
            step_blur=step_blur(s, level) if spline else 0.0,
            shifts=s.integer("NumberOfTrialShifts", level) if for_pair else 0,
            propagation=s.integer("NumberOfPropagationRounds", level) if for_pair else 0,
            step=step,
        )

    def _spacing(self) -> GridSpacing:
        given = [name for name in SPACING_UNITS if name in self.s]
        if len(given) > 1:
            raise InputError(f"The map has both {' and '.join(given)}. Keep one of them.")
        name = self.s.first_of(*SPACING_UNITS)
        values = self.s.numbers(name)
        values = (values + values[:1] * self.dim)[: self.dim]
        caps = (self.s.number(f"MaximumNumberOfGridCells{what}") for what in ("", "PerAxis"))
        return GridSpacing(values, SPACING_UNITS[name], *caps)

    def _motion(self) -> Motion:
        s, cyclic = self.s, self.s.flag("UseCyclicTransform")
        if self.stock_series:
            centered = "SubtractMean" in s and s.flag("SubtractMean")
            if self.stacked:
                return Motion(cyclic, None, zero_mean=centered, alternations=0)
            name = s.first_of(*SPACING_UNITS)
            frames = s.number(name, self.dim) / (self.frame_time if "Physical" in name else 1)
            return Motion(cyclic, frames, fewest_knots=4, zero_mean=centered, alternations=0)
        return Motion(
            cyclic,
            s.number("FinalGridSpacingInFrames"),
            s.integer("MinimumNumberOfTimeKnots"),
            s.number("TimeStiffness"),
            alternations=s.integer("NumberOfAlternations"),
            alternation_iterations=s.integer("NumberOfAlternationIterations"),
            find_features=s.flag("FindFeatures"),
        )

    def _of_transform(self) -> dict[str, Any]:
        s = self.s
        if self.transform in ("bspline", "dense"):
            spacing = self._spacing() if self.transform == "bspline" else GridSpacing()
            return {"unfold": s.flag("PreventFolding"), "grid_spacing": spacing}
        found: dict[str, Any] = {"confirmed": confirms_levels(s)}
        if s.flag("AutomaticTransformInitialization"):
            found["start"] = s.choice("AutomaticTransformInitializationMethod", components.STARTS)
            if found["start"] == "origins" and self.transform != "affine":
                s.doubts.add(
                    'Only an AffineTransform starts from the "Origins". This one starts from the '
                    '"GeometricalCenter", as in elastix.'
                )
                found["start"] = "centers"
        if self.transform != "translation":
            found["rotation_range"] = s.number("RotationSearchRange")
            found["zyx"] = self.transform == "rigid" and s.flag("ComputeZYX")
            if "CenterOfRotationPoint" in s:
                found["center"] = s.numbers("CenterOfRotationPoint", self.dim)
        return found

    def _added(self) -> bool:
        added = self.s.choice("HowToCombineTransforms", {"Compose": False, "Add": True})
        if self.transform == "dense" and not added and "HowToCombineTransforms" in self.s:
            raise InputError(
                'A dense field lies on the fixed voxels. Write (HowToCombineTransforms "Add").'
            )
        return added or self.transform == "dense"

    def stage(self) -> Stage:
        s = self.s
        return Stage(
            self.transform,
            self.method,
            tuple(self._level(level) for level in range(self.levels)),
            scaling=scaling_of(s, self.transform, self.dim),
            added=self._added(),
            normalized=self.normalized,
            outside=s.number("OutsideValue") if "OutsideValue" in s and not self.series else None,
            padding=s.flag("DetectPadding"),
            seed=s.integer("RandomSeed"),
            motion=self._motion() if self.series else None,
            **self._of_transform(),
        )


def to_stage(settings: Settings, dim: int, frame_time: float = 1.0) -> Stage:
    """The plan of a map for images of `dim` spatial axes. `Unsupported` says what the engine lacks.

    `frame_time` is a series' spacing in time, in which elastix's maps give a grid's.
    """
    return _Translation(settings, dim, frame_time).stage()
