"""The values of `Metric`: each similarity and penalty, and how its keys are read."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from itk_regopt.errors import InputError
from itk_regopt.metrics import groupwise, terms
from itk_regopt.metrics.terms import GroupTerm, SimilarityTerm, Term
from itk_regopt.settings.guidance_keys import RIGIDITY, WITH_RIGIDITY, guidance_terms, rigidity_keys
from itk_regopt.settings.reader import Settings, Unsupported

CUSTOM = "CustomMetric"


class Metric(NamedTuple):
    kind: type[Term]
    keys: Callable[[Settings, int], dict[str, object]] = lambda s, level: {}
    """The term's arguments at a level, but for its weight."""
    pairs: bool = True
    series: bool = True


def _squares(s: Settings, level: int) -> dict[str, object]:
    if s.flag("UseNormalizedWeights"):
        return {"divisor": "variance"}
    return {"divisor": "range" if s.flag("UseNormalization", level) else "none"}


def _histogram(s: Settings, level: int) -> dict[str, object]:
    """The bins over the intensities and the windows' degrees. elastix counts its margins too."""
    bins, degrees = [], []
    for side in ("Fixed", "Moving"):
        name = s.first_of(f"NumberOf{side}HistogramBins", "NumberOfHistogramBins")
        degrees.append(s.integer(f"{side}KernelBSplineOrder", level))
        bins.append(s.integer(name, level) - 2 * (degrees[-1] // 2))
    return {"bins": tuple(bins), "degrees": tuple(degrees), "robust": s.flag("UseRobustHistogram")}


def _noise(s: Settings, level: int) -> dict[str, object]:
    return {"noise": s.number("NoiseLevel", level)}


def _custom(s: Settings, level: int) -> dict[str, object]:
    if s.function is None:
        raise InputError(f"{CUSTOM} stands for a function of yours. Give it to register as metric.")
    return {"function": s.function, "normalized": s.flag("UseNormalizedWeights")}


def _of_group(law: groupwise.Law) -> Metric:
    return Metric(terms.GroupTerm, lambda s, level: {"law": law}, pairs=False)


METRICS = {
    "AdvancedMeanSquares": Metric(terms.SquaresTerm, _squares),
    "VarianceOverLastDimensionMetric": Metric(
        terms.SquaresTerm, lambda s, level: {"divisor": "variance"}, pairs=False
    ),
    "AdvancedNormalizedCorrelation": Metric(terms.CorrelationTerm),
    "AdvancedMattesMutualInformation": Metric(terms.InformationTerm, _histogram, series=False),
    WITH_RIGIDITY: Metric(terms.InformationTerm, _histogram, series=False),
    "NormalizedMutualInformation": Metric(
        terms.InformationTerm,
        lambda s, level: _histogram(s, level) | {"normalized": True},
        series=False,
    ),
    "LocalNormalizedCorrelation": Metric(
        terms.LocalCorrelationTerm,
        lambda s, level: _noise(s, level) | {"radius": s.number("LocalCorrelationRadius", level)},
    ),
    "NormalizedGradientFields": Metric(terms.GradientsTerm, _noise),
    "SelfSimilarityContext": Metric(terms.SelfSimilarityTerm, series=False),
    "PCAMetric2": _of_group(groupwise.weighted_eigenvalues),
    "SumOfPairwiseCorrelationCoefficientsMetric": _of_group(groupwise.pairwise_correlations),
    "TotalCorrelation": _of_group(groupwise.total_correlation),
    "RegressionResidual": _of_group(groupwise.regression_residual),
    CUSTOM: Metric(terms.CustomTerm, _custom, series=False),
    "TransformBendingEnergyPenalty": Metric(terms.BendingTerm),
    "CorrespondingPointsEuclideanDistanceMetric": Metric(terms.PointsTerm, series=False),
    RIGIDITY: Metric(terms.RigidityTerm, rigidity_keys, series=False),
    "DisplacementMagnitudePenalty": Metric(terms.MagnitudeTerm),
    "ElasticPenalty": Metric(
        terms.ElasticTerm,
        lambda s, level: {"mu": s.number("ElasticMu"), "lam": s.number("ElasticLambda")},
    ),
    "TotalVariationPenalty": Metric(
        terms.VariationTerm, lambda s, level: {"epsilon": s.number("TotalVariationEpsilon", level)}
    ),
    "FoldingPenalty": Metric(
        terms.FoldingTerm, lambda s, level: {"floor": s.number("MinimumJacobian")}
    ),
    "FeatureDistancePenalty": Metric(terms.PointsTerm, pairs=False),
    "InverseConsistencyPenalty": Metric(terms.ConsistencyTerm, pairs=False),
}
PENALTIES = {
    name for name, one in METRICS.items() if not issubclass(one.kind, SimilarityTerm | GroupTerm)
}
GROUPWISE = {name for name, one in METRICS.items() if one.kind is GroupTerm}
OF_SERIES = METRICS.keys() - PENALTIES - {name for name, one in METRICS.items() if one.pairs}
"""The similarities that make a map one for a series."""


def has_metric_for_each(s: Settings) -> bool:
    """Whether entry N of Metric compares the images N, as in elastix. Else one compares all."""
    names = s.peek().words("Metric")
    as_in_elastix = "Registration" in s and len(names) == s.channels
    return s.channels > 1 and (as_in_elastix or sum(n not in PENALTIES for n in names) > 1)


def only_inverts(s: Settings) -> bool:
    """Whether a map undoes its initial transform, without a look at the images."""
    names = s.peek().words("Metric")
    return "DisplacementMagnitudePenalty" in names and PENALTIES.issuperset(names)


def sees_intensities(s: Settings) -> bool:
    """Whether a pair's map compares the images, and not just their landmarks or labels."""
    return not PENALTIES.issuperset(s.peek().words("Metric")) and s.flag("UseIntensities")


def is_relative(s: Settings) -> bool:
    """Whether each term's weight follows the size of its gradient."""
    several = len(s.words("Metric")) > 1
    return several and s.flag("UseRelativeWeights")


def _weight(s: Settings, entry: int, level: int) -> float:
    count, name = len(s.words("Metric")), f"Metric{entry}{'Relative' * is_relative(s)}Weight"
    if name not in s or (count == 1 and s.word("Registration") == "MultiResolutionRegistration"):
        return 1 / count
    return s.number(name, level)


def _rigidity_of_retired(s: Settings, level: int, linear: bool) -> list[Term]:
    """The second half of the metric in which elastix once joined it to mutual information."""
    if linear:
        s.doubts.add(f"The penalty of {WITH_RIGIDITY} acts on a B-spline only.")
    weight = 0 if linear else s.number("RigidityPenaltyWeight", level)
    return [METRICS[RIGIDITY].kind(weight, **rigidity_keys(s, level))] if weight else []


def terms_of(s: Settings, level: int, series: bool, linear: bool) -> dict[str, tuple[Term, ...]]:
    """The `similarities` and the `penalties` of a level, and a series' `groupwise` ones."""
    similarities, penalties = list[Term](), list[Term]()
    compares = series or sees_intensities(s)
    for i, name in enumerate(s.words("Metric")):
        metric = s.choice("Metric", METRICS, i)
        if not (metric.series if series else metric.pairs):
            what = "a series" if series else "two images"
            raise Unsupported(f'The engine has no (Metric "{name}") for {what}.')
        if series and metric.kind is terms.MagnitudeTerm and (linear or not only_inverts(s)):
            raise Unsupported(f"For a series, the engine has {name} only alone, on a B-spline.")
        on_field = issubclass(metric.kind, terms.LatticeTerm | terms.RigidityTerm)
        if name == WITH_RIGIDITY:
            penalties += _rigidity_of_retired(s, level, linear)
        if not (compares or name in PENALTIES):
            continue
        if linear and metric.kind is terms.ConsistencyTerm:
            continue  # its inverse is exact
        if on_field and linear:
            if metric.kind is not terms.BendingTerm and s.flag(f"Metric{i}Use", level):
                s.doubts.add(
                    f"{name} acts on fields, and not on a {s.word('Transform')}. Remove it."
                )
            continue  # an affine map does not bend
        if s.flag(f"Metric{i}Use", level) and (
            (weight := _weight(s, i, level)) or not (on_field or metric.kind is GroupTerm)
        ):
            term = metric.kind(weight, **metric.keys(s, level))
            if isinstance(term, SimilarityTerm) and has_metric_for_each(s):
                if i >= s.channels:
                    raise InputError(
                        f"Entry {i} of Metric has no images: there are {s.channels} for each side. "
                        "Give one for each similarity, or name one similarity for all."
                    )
                term = replace(term, channel=i)
            (penalties if name in PENALTIES else similarities).append(term)
    if not similarities and any(isinstance(term, terms.MagnitudeTerm) for term in penalties):
        similarities.append(terms.SquaresTerm(0.0))  # an inversion needs no intensities
    if not series:
        penalties += guidance_terms(s, level, linear, penalties, not similarities)
    guided = any(isinstance(term, terms.PointsTerm | terms.LabelTerm) for term in penalties)
    if not (similarities or (guided and not series)):
        if "UseIntensities" in s and not compares:
            raise InputError(
                'With (UseIntensities "false"), nothing is left to compare. Give landmarks or '
                "labels for both images."
            )
        raise Unsupported("The engine needs a similarity of the images in Metric, or points.")
    group = tuple(term for term in similarities if isinstance(term, GroupTerm))
    found = {
        "similarities": tuple(term for term in similarities if term not in group),
        "penalties": tuple(penalties),
    }
    return found | {"groupwise": group} if series else found
