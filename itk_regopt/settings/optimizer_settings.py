"""From a parameter map to an optimizer and its options."""

from typing import Any

from itk_regopt.images.samplers import Sampling
from itk_regopt.optimizers.common_options import Options
from itk_regopt.optimizers.method import Method
from itk_regopt.optimizers.options import Option, declared
from itk_regopt.plan.adaptations import INNER_ITERATIONS, SETTLING, round_length
from itk_regopt.settings.components import BETAS, LINEAR_STACKS, LINEAR_TRANSFORMS, NEW, OPTIMIZERS
from itk_regopt.settings.reader import Settings

_FIXED_GAIN = {"gain": 400.0, "gain_exponent": 0.602}
_FIXED_SIGMOID = {"sigmoid_max": 1.0, "sigmoid_min": -0.8, "sigmoid_scale": 1e-8}
_WITHOUT_CURVATURE = {"TotalVariationPenalty", "FoldingPenalty"}


def method_of(settings: Settings) -> Method:
    """The map's optimizer."""
    first, *others = family = settings.choice("Optimizer", OPTIMIZERS)
    if not others:
        return first
    return settings.choice(f"{first.title}Scheme", {method.scheme: method for method in family})


def is_ours(settings: Settings) -> bool:
    """Whether the optimizer is one that elastix lacks. Elastix's own run as the map says."""
    return settings.word("Optimizer") in NEW


def _round_length(settings: Settings, level: int) -> int:
    if "NumberOfIterationsPerSample" in settings:
        return settings.peek().integer("NumberOfIterationsPerSample", level)
    if "NumberOfFixedSamples" in settings or not is_ours(settings):
        return 0
    return round_length(
        method_of(settings), settings.word("Transform") in LINEAR_TRANSFORMS | LINEAR_STACKS
    )


def works_in_rounds(settings: Settings, level: int) -> bool:
    """Whether a deterministic optimizer asks for new samples."""
    if "NumberOfIterationsPerSample" in settings and not _round_length(settings, level):
        settings.read.add("NumberOfIterationsPerSample")
    return _round_length(settings, level) > 0


def guards_levels(settings: Settings, guided: bool) -> bool:
    """Whether a level may be undone. Elastix's own optimizers are too slow to stray."""
    if guided:  # the images' edges have no say over landmarks and labels
        return False
    if "ConfirmCoarseLevels" in settings:
        return settings.flag("ConfirmCoarseLevels")
    if guarded := is_ours(settings) and settings.word("Transform") in LINEAR_TRANSFORMS:
        settings.notes.add(
            "Adapted: a level is undone if the edges of the images agree less after it "
            "(ConfirmCoarseLevels)."
        )
    return guarded


def prevents_folding(settings: Settings) -> bool:
    """For a B-spline. A map that has no penalty relies on ASGD to stop before it folds."""
    if "PreventFolding" in settings or not is_ours(settings):
        return settings.flag("PreventFolding")
    settings.notes.add("Adapted: the result is smoothed where it would fold (PreventFolding).")
    return True


def fixes_gain(settings: Settings, level: int) -> bool:
    if settings.word("Optimizer") == "StandardGradientDescent":
        return True
    return method_of(settings).name == "asgd" and not settings.flag(
        "AutomaticParameterEstimation", level
    )


def is_stock_asgd(settings: Settings) -> bool:
    return settings.word("Optimizer") == "AdaptiveStochasticGradientDescent"


def _for_deterministic(settings: Settings, method: Method, level: int) -> dict[str, Any]:
    """Defaults that keep such a method from fitting its sample, and from ending in a dip."""
    options: dict[str, Any] = {"round_length": _round_length(settings, level)}
    linear = settings.word("Transform") in LINEAR_TRANSFORMS
    if method.by_axis and not linear:
        settings.doubts.add(
            f"{settings.word('Optimizer')} searches along one parameter at a time, which does not "
            f"suit a {settings.word('Transform')}: it will be slow, and stop short. Use "
            "AdaptiveStochasticConjugateGradient."
        )
    if "NumberOfFixedSamples" in settings or not is_ours(settings):
        return options
    if linear and method.by_axis:  # it stalls in ripples; the other methods only lose time by this
        options["leap_length"] = 1.0
    elif "inner_iterations" in method.options and "BSpline" in settings.word("Transform"):
        options["inner_iterations"] = INNER_ITERATIONS
    if chosen := [
        f"({option.key} {options[name]:g})"
        for name, option in declared(type(method.defaults)).items()
        if name in options and name != "round_length" and option.key not in settings
    ]:
        settings.notes.add(f"Adapted: {', '.join(chosen)}.")
    return options


def _value(settings: Settings, option: Option, level: int) -> Any:
    kind, word = option.values.kind, settings.word(option.key, level)
    if kind is str or (kind is object and word.isalpha()):
        return word
    read: Any = {bool: settings.flag, int: settings.integer}.get(kind, settings.number)
    return read(option.key, level)


def options_of(settings: Settings, level: int, sampling: Sampling) -> Options:
    """The options of one level."""
    method, transform = method_of(settings), settings.word("Transform")
    options: dict[str, Any] = {
        "max_iterations": settings.integer("MaximumNumberOfIterations", level)
    }
    overruled: set[str] = set()
    if fixes_gain(settings, level):
        options |= _FIXED_GAIN | _FIXED_SIGMOID
        if settings.word("Optimizer") == "StandardGradientDescent":
            options |= {"gain_offset": 50.0, "adaptive": False}
            overruled = {"adaptive", "initial_time"}
    elif method.name == "asgd":  # as in elastix, estimates overrule the map
        overruled = {*_FIXED_GAIN, *_FIXED_SIGMOID}
        if is_stock_asgd(settings) and sampling.region is not None:
            # As in elastix: gradients of different regions cannot tell whether a step was too long.
            options["adaptive"] = False
            overruled.add("adaptive")
    if is_stock_asgd(settings):
        options["mean_time"] = True
    cruz = "UseCruzAcceleration" in settings and "UseAdaptiveStepSizes" not in settings
    if cruz and is_stock_asgd(settings) and "adaptive" not in overruled:
        options["adaptive"] = settings.flag("UseCruzAcceleration", level)
    typed = "ConjugateGradientType" in settings and "ConjugateGradientBeta" not in settings
    if typed and "beta" in method.options:
        options["beta"] = settings.choice("ConjugateGradientType", BETAS, level)
    if not method.stochastic:
        options |= _for_deterministic(settings, method, level)
    elif "settling" in method.options and "BSpline" in transform:
        options["settling"] = SETTLING
    given = {
        name: option
        for name, option in declared(type(method.defaults)).items()
        if option.key in settings and name not in overruled
    }
    look = settings.peek()
    found = method.configured(options | {name: _value(look, given[name], level) for name in given})
    lacking = sorted(_WITHOUT_CURVATURE.intersection(look.words("Metric")))
    if lacking and getattr(found, "lipschitz", None) == "hessian":
        settings.doubts.add(
            f'The Hessian leaves out {lacking[0]}, so (NesterovLipschitz "hessian") gives steps '
            'that can be too long, and diverge. Use "backtracking".'
        )
    idle = found.idle()
    if transform in LINEAR_TRANSFORMS:  # its curvature is a matrix
        idle |= {"inner_iterations", "inner_tolerance"}
    if not (sampling.kind in ("coordinates", "voxels") and sampling.fresh):
        idle |= {"round_length", "averaging", "noise_reach", "settling"}
    settings.read |= {given[name].key for name in given.keys() - idle}
    return found
