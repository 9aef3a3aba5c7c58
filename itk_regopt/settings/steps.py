"""From a parameter map to the length of the first step, and the scaling of all steps."""

from itk_regopt.metrics.preconditioning import Contrast
from itk_regopt.optimizers.common_options import Options
from itk_regopt.plan.adaptations import STEP_BLUR
from itk_regopt.plan.levels import StepUnit
from itk_regopt.plan.stages import Scaling
from itk_regopt.settings.optimizer_settings import fixes_gain, is_ours, is_stock_asgd
from itk_regopt.settings.reader import Settings

_SPARE_SCALE = 100_000.0  # elastix's scale for the parameters of a rotation or a matrix


def _bounds_typical_move(s: Settings) -> bool:
    """Whether the map gives elastix's ASGD a step length, which is that of a typical point."""
    return is_stock_asgd(s) and "MaximumStepLength" in s


def first_step(s: Settings, level: int, options: Options, local: bool) -> tuple[float, StepUnit]:
    """`Level.step`. `local` says that the transform is the B-spline of a pair."""
    s = s.peek() if "first_step" in options.idle() else s
    if "MaximumStepLength" in s:
        typical = local and _bounds_typical_move(s)
        return s.number("MaximumStepLength", level), "typical" if typical else "physical"
    if "FirstStepInVoxels" in s and "MaximumStepLengthRatio" not in s:
        return s.number("FirstStepInVoxels", level), "level voxels"
    return s.number("MaximumStepLengthRatio", level), "voxels"


def is_preconditioned(s: Settings) -> bool:
    """For a field or a translation. A gain from the map only makes sense without that."""
    if "Preconditioner" in s:
        return s.choice("Preconditioner", {"Automatic": True, "None": False})
    return not (fixes_gain(s, 0) or _bounds_typical_move(s))


def contrast_of(s: Settings, level: int) -> Contrast | None:
    """A B-spline's preconditioner. A map that sets ContrastFloor has tuned its steps."""
    if not is_preconditioned(s):
        return None
    floor = s.number("ContrastFloor", level)
    if "StepSmoothing" in s:
        return Contrast(floor, s.number("StepSmoothing", level))
    if "ContrastFloor" in s or not is_ours(s):
        return Contrast(floor)
    s.notes.add(
        f"Adapted: steps are smoothed over {STEP_BLUR} grid cells, which changes the path and not "
        "the cost (StepSmoothing)."
    )
    return Contrast(floor, STEP_BLUR)


def scaling_of(s: Settings, kind: str, dim: int) -> Scaling:
    """How a linear transform's parameters are scaled. A map's gain needs elastix's scales."""
    if "Preconditioner" in s or kind == "translation":
        return "automatic" if is_preconditioned(s) else "none"
    fixed_gain = fixes_gain(s, 0)
    by_hand = fixed_gain or "Scales" in s
    if not by_hand and not s.peek().flag("AutomaticScalesEstimation"):
        return "automatic"
    if s.flag("AutomaticScalesEstimation"):
        return "diagonal" if fixed_gain or is_stock_asgd(s) else "automatic"
    scales = s.numbers("Scales") if "Scales" in s else ()
    if kind == "similarity":  # elastix fills a short list up with its defaults
        turns, shifts = (_SPARE_SCALE,) * (2 * dim - 3), (1.0,) * dim
        usual = (
            (_SPARE_SCALE / 10, *turns, *shifts)
            if dim == 2
            else (*turns, *shifts, _SPARE_SCALE / 10)
        )
        return (*scales, *usual[len(scales) :])[: len(usual)]
    scales = scales or (_SPARE_SCALE,)
    if len(scales) > 1:
        count = dim * dim + dim if kind == "affine" else 3 * dim - 3
        return s.numbers("Scales", 1, count)
    return scales * (dim * dim if kind == "affine" else 2 * dim - 3) + (1.0,) * dim
