"""From a parameter map to the samples of one level, suited to its optimizer."""

from itk_regopt.images.samplers import Sampling
from itk_regopt.plan.adaptations import FIRST_SAMPLES, MOST_SAMPLES, growing
from itk_regopt.settings import components
from itk_regopt.settings.optimizer_settings import is_ours, method_of, works_in_rounds
from itk_regopt.settings.reader import Settings
from itk_regopt.settings.terms import PENALTIES
from itk_regopt.settings.views import Schedules

_IMPORTANCE = 0.7  # of the samples follow the gradient; the rest keep the weights bounded


def _importance(s: Settings, level: int, boxed: bool) -> float:
    if "ImportanceSampling" in s:
        return s.number("ImportanceSampling", level)
    if boxed or not (is_ours(s) and s.flag("ImportanceCorrection")):
        return 0.0
    s.notes.add(
        f"Adapted: {_IMPORTANCE:.0%} of the samples lie where the image changes, with weights that "
        "keep the cost the same (ImportanceSampling)."
    )
    return _IMPORTANCE


def _doubt_one_sample(s: Settings, cause: str) -> None:
    """Warn where nothing but ASGD's slowness kept a B-spline from fitting its one sample."""
    bare = not set(s.words("Metric")) & PENALTIES
    if bare and is_ours(s) and "BSpline" in s.word("Transform") and method_of(s).name != "asgd":
        s.doubts.add(
            f"With {cause} and no penalty, {s.word('Optimizer')} will fit the B-spline to one "
            "sample, noise and all. Use a random sampler with new samples, or add a "
            "TransformBendingEnergyPenalty."
        )


def _is_fresh(s: Settings, level: int) -> bool:
    if "NewSamplesEveryIteration" not in s:
        if is_ours(s):
            s.notes.add("Adapted: the sample is renewed (NewSamplesEveryIteration).")
        return is_ours(s)
    if not (fresh := s.flag("NewSamplesEveryIteration", level)):
        _doubt_one_sample(s, '(NewSamplesEveryIteration "false")')
    return fresh


def sampling_of(schedules: Schedules, level: int) -> Sampling:
    s = schedules.s
    kind = s.choice("ImageSampler", components.SAMPLERS)
    if kind == "grid":
        _doubt_one_sample(s, f'(ImageSampler "{s.word("ImageSampler")}")')
        if s.word("ImageSampler") == "Full":
            return Sampling(kind)
        levels = s.integer("NumberOfResolutions")
        stride = s.by_axis("SampleGridSpacing", level, levels, schedules.axes)[: schedules.dim]
        return Sampling(kind, stride=tuple(int(step) for step in stride))
    stochastic = method_of(s).stochastic
    boxed = kind == "coordinates" and s.flag("UseRandomSampleRegion", level)
    if boxed and not stochastic:
        s.doubts.add(
            f"UseRandomSampleRegion needs a new box for each step, which {s.word('Optimizer')} "
            "cannot use: it minimizes the metric of the whole image. For a localized metric, use "
            "AdaptiveStochasticConjugateGradient."
        )
    name = "NumberOfSpatialSamples"
    if not stochastic and "NumberOfFixedSamples" in s:
        if s.same("NumberOfFixedSamples", name):  # an override has set both
            s.read.add(name)
        name = "NumberOfFixedSamples"
    importance, region = _importance(s, level, boxed and stochastic), None
    if boxed and stochastic:
        region = schedules.at(level, "SampleRegionSize") if "SampleRegionSize" in s else ()
    sampling = Sampling(
        kind,
        s.integer(name, level),
        fresh=(stochastic or works_in_rounds(s, level)) and _is_fresh(s, level),
        importance=importance,
        corrected=not importance or s.flag("ImportanceCorrection"),
        region=region,
    )
    if stochastic or not sampling.fresh or "NumberOfFixedSamples" in s:
        return sampling
    s.notes.add(
        f"Adapted: {s.word('Optimizer')} takes a few steps on each sample, and the next one judges "
        f"them. Samples grow from at least {FIRST_SAMPLES:,} to at most {MOST_SAMPLES:,} points "
        "(NumberOfIterationsPerSample, NumberOfFixedSamples)."
    )
    return growing(sampling)
