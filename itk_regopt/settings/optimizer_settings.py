"""From a parameter map to an optimizer, its options and its scales."""

from typing import Any

from itk_regopt.errors import InputError
from itk_regopt.optimizers import METHODS
from itk_regopt.plan.adapting import (
    BY_AXIS,
    INNER_ITERATIONS,
    SETTLING,
    STEP_BLUR,
    round_length,
)
from itk_regopt.settings.components import BETAS, LINEAR_TRANSFORMS, NEW, OPTIMIZERS
from itk_regopt.settings.keys import OPTIMIZER_OPTIONS
from itk_regopt.settings.reader import Settings

_FIXED_GAIN = {"gain": 400.0, "gain_exponent": 0.602}
_FIXED_SIGMOID = {"sigmoid_max": 1.0, "sigmoid_min": -0.8, "sigmoid_scale": 1e-8}
_SPARE_SCALE = 100_000.0  # elastix's scale for the parameters of a rotation or a matrix


def method_of(settings: Settings) -> str:
    """The name under which `solve` knows the map's optimizer."""
    method = settings.choice("Optimizer", OPTIMIZERS)
    if settings.word("Optimizer") != "Nesterov":
        return method
    schemes = {
        name.removeprefix("nesterov-"): name for name in METHODS if name.startswith("nesterov")
    }
    return settings.choice("NesterovScheme", schemes)


def is_ours(settings: Settings) -> bool:
    """Whether the optimizer is one that elastix lacks. Elastix's own run as the map says."""
    return settings.word("Optimizer") in NEW


def _round_length(settings: Settings, level: int) -> int:
    if "NumberOfIterationsPerSample" in settings:
        return settings.integer("NumberOfIterationsPerSample", level)
    if "NumberOfFixedSamples" in settings or not is_ours(settings):
        return 0
    return round_length(method_of(settings), settings.word("Transform") in LINEAR_TRANSFORMS)


def works_in_rounds(settings: Settings, level: int) -> bool:
    """Whether a deterministic optimizer asks for new samples."""
    return _round_length(settings, level) > 0


def confirms_levels(settings: Settings) -> bool:
    """Whether a linear map's coarse levels are checked. Elastix's ASGD is too slow to stray."""
    if "ConfirmCoarseLevels" in settings:
        return settings.flag("ConfirmCoarseLevels")
    if "IsotropicPyramidSchedule" in settings or not is_ours(settings):
        return False
    if settings.integer("NumberOfResolutions") > 1:
        settings.notes.add(
            "Adapted: the middle levels also run from the start, and the finest level's cost "
            "chooses (ConfirmCoarseLevels)."
        )
    return True


def step_blur(settings: Settings, level: int) -> float:
    """The smoothing of a B-spline's steps. A map that sets ContrastFloor has tuned its steps."""
    if scaling_of(settings, "bspline", 0) == "none":
        return 0.0
    if "StepSmoothing" in settings:
        return settings.number("StepSmoothing", level)
    if "ContrastFloor" in settings or not is_ours(settings):
        return 0.0
    settings.notes.add(
        f"Adapted: steps are smoothed over {STEP_BLUR} grid cells, which changes the path and not "
        "the cost (StepSmoothing)."
    )
    return STEP_BLUR


def _fixes_gain(settings: Settings, level: int) -> bool:
    if settings.word("Optimizer") == "StandardGradientDescent":
        return True
    return method_of(settings) == "asgd" and not settings.flag(
        "AutomaticParameterEstimation", level
    )


def _is_stock_asgd(settings: Settings) -> bool:
    return settings.word("Optimizer") == "AdaptiveStochasticGradientDescent"


def _is_safeguarded(settings: Settings, level: int) -> bool:
    return "ASCGScheme" not in settings or settings.word("ASCGScheme", level) == "safeguarded"


def bounds_typical_move(settings: Settings) -> bool:
    """Whether the map gives elastix's ASGD a step length, which is that of a typical point."""
    return _is_stock_asgd(settings) and "MaximumStepLength" in settings


def _value(settings: Settings, name: str, option: str, level: int) -> Any:
    word = settings.word(name, level)
    if option in ("adaptive", "restart"):
        return settings.flag(name, level)
    if option in ("memory", "inner_iterations", "noise_window", "round_length", "settling"):
        return settings.integer(name, level)
    if option in ("scheme", "line_search", "beta", "rule") or (
        option == "lipschitz" and word.isalpha()
    ):
        return word
    return settings.number(name, level)


def _for_deterministic(settings: Settings, method: str, level: int) -> dict[str, Any]:
    """Defaults that keep such a method from fitting its sample, and from ending in a dip."""
    options: dict[str, Any] = {"round_length": _round_length(settings, level)}
    linear = settings.word("Transform") in LINEAR_TRANSFORMS
    if method in BY_AXIS and not linear:
        settings.doubts.add(
            f"{settings.word('Optimizer')} searches along one parameter at a time, which does not "
            f"suit a {settings.word('Transform')}: it will be slow, and stop short. Use "
            "AdaptiveStochasticConjugateGradient."
        )
    if "NumberOfFixedSamples" in settings or not is_ours(settings):
        return options
    if linear:
        options["leap_length"] = 1.0
        if method == "marquardt":  # undamped steps from a far start may leave its basin
            options["damping"] = 0.3
    elif METHODS[method].needs_curvature and "BSpline" in settings.word("Transform"):
        options["inner_iterations"] = INNER_ITERATIONS
    given = {option for name, (option, _) in OPTIMIZER_OPTIONS.items() if name in settings}
    if chosen := [
        f"({name} {options[option]:g})"
        for name, (option, _) in OPTIMIZER_OPTIONS.items()
        if option in options.keys() - given - {"round_length"}
    ]:
        settings.notes.add(f"Adapted: {', '.join(chosen)}.")
    return options


def options_of(settings: Settings, method: str, level: int) -> dict[str, Any]:
    """The options of one level."""
    options: dict[str, Any] = {
        "max_iterations": settings.integer("MaximumNumberOfIterations", level)
    }
    unused: set[str] = set()
    if _fixes_gain(settings, level):
        options |= _FIXED_GAIN | _FIXED_SIGMOID
        if settings.word("Optimizer") == "StandardGradientDescent":
            options |= {"gain_offset": 50.0, "adaptive": False}
            unused = {"adaptive", "initial_time", *_FIXED_SIGMOID}
    elif method == "asgd":  # as in elastix, estimates overrule the map
        unused = {*_FIXED_GAIN, *_FIXED_SIGMOID}
    elif method == "ascg" and _is_safeguarded(settings, level):
        unused = {*_FIXED_GAIN, *_FIXED_SIGMOID, "gain_offset", "adaptive", "initial_time"}
        idle = [key for key, (option, _) in OPTIMIZER_OPTIONS.items() if option in unused]
        if named := ", ".join(key for key in idle if key in settings):
            settings.notes.add(f"{named}: not used, as ASCG finds its own steps.")
    if _is_stock_asgd(settings):
        if "UseCruzAcceleration" in settings:
            options["adaptive"] = settings.flag("UseCruzAcceleration", level)
    elif method == "cg" and "ConjugateGradientType" in settings:
        options["beta"] = settings.choice("ConjugateGradientType", BETAS, level)
    if not METHODS[method].stochastic:
        options |= _for_deterministic(settings, method, level)
    elif method == "ascg" and "BSpline" in settings.word("Transform"):
        options["settling"] = SETTLING
    for name, (option, _) in OPTIMIZER_OPTIONS.items():
        if name in settings and option in METHODS[method].options and option not in unused:
            options[option] = _value(settings, name, option, level)
    if _is_stock_asgd(settings) and unused and "Coordinate" in settings.word("ImageSampler"):
        # As in elastix: gradients of different regions cannot tell whether a step was too long.
        local = settings.flag("UseRandomSampleRegion", level)
        options["adaptive"] = options.get("adaptive", True) and not local
    return options


def scaling_of(settings: Settings, transform: str, dim: int) -> Any:
    """How the parameters are scaled. A gain from the map only makes sense with elastix's scales."""
    if "Preconditioner" in settings:
        return settings.choice("Preconditioner", {"Automatic": "automatic", "None": "none"})
    fixed_gain = _fixes_gain(settings, 0)
    if transform in ("bspline", "dense", "translation"):
        return "none" if fixed_gain or bounds_typical_move(settings) else "automatic"
    if settings.flag("AutomaticScalesEstimation"):
        return "diagonal" if fixed_gain or _is_stock_asgd(settings) else "automatic"
    if not fixed_gain and "Scales" not in settings:
        return "automatic"
    scales = settings.numbers("Scales") if "Scales" in settings else (_SPARE_SCALE,)
    if len(scales) > 1:
        return scales
    if transform == "similarity":
        raise InputError(
            "A SimilarityTransform needs a value of Scales for each parameter, or "
            '(AutomaticScalesEstimation "true").'
        )
    return scales * (dim * dim if transform == "affine" else 2 * dim - 3) + (1.0,) * dim
