"""The terms that come with a pair's labels, rigid masks and landmarks, and the keys of rigidity."""

from itk_regopt.metrics.terms import LabelTerm, PointsTerm, StrainTerm, Term
from itk_regopt.plan.axes import Axes
from itk_regopt.settings.reader import Settings, Unsupported

RIGIDITY, WITH_RIGIDITY = "TransformRigidityPenalty", "MattesMutualInformationWithRigidityPenalty"
AXES, OF_IMAGE = "MovingImageDerivativeScales", "ScaleGradientWithRespectToMovingImageOrientation"
_LANDMARKS = 100.0  # against the presets' penalties: a spline then meets its landmarks


def rigidity_keys(s: Settings, level: int) -> dict[str, object]:
    """The arguments of a `RigidityTerm`. Only the retired metric has flags for its images."""
    conditions = tuple(
        s.number(f"{name}ConditionWeight", level) if s.flag(f"Use{name}Condition", level) else 0.0
        for name in ("Linearity", "Orthonormality", "Properness")
    )
    files, retired = ["", ""], WITH_RIGIDITY in s.peek().words("Metric")
    for k, side in enumerate(("Fixed", "Moving")):
        name = f"{side}RigidityImageName"
        if (not retired or s.flag(f"Use{side}RigidityImage")) and name in s:
            files[k] = "" if "rigid masks" in s.given else s.word(name)
            if "rigid masks" in s.given:
                s.notes.add("The rigid masks take the place of the map's rigidity images.")
    if not (any(files) or "rigid masks" in s.given):
        (s.doubts if retired else s.notes).add(
            "There is no rigidity image, so the rigidity penalty acts everywhere. For bones alone, "
            "give a rigid mask, or MovingRigidityImageName."
        )
        return {"conditions": conditions}
    dilates = s.flag("DilateRigidityImages", level)
    dilation = s.number("DilationRadiusMultiplier", level) if dilates else 0.0
    return {"conditions": conditions, "dilation": dilation, "files": tuple(files)}


def guidance_terms(
    s: Settings, level: int, linear: bool, others: list[Term], alone: bool
) -> list[Term]:
    """The terms for what the user gave, beside the `others` of Metric. `alone`: no similarity."""
    found: list[Term] = []
    if "labels" in s.given and (weight := s.number("LabelWeight", level)):
        found.append(LabelTerm(weight))
    by_elastix = not {RIGIDITY, WITH_RIGIDITY}.isdisjoint(s.words("Metric"))
    if "rigid masks" in s.given and not (linear or by_elastix):
        weight = s.number("RigidityPenaltyWeight", level)
        found += [StrainTerm(weight, "RigidityPenaltyWeight" not in s)] if weight else []
    if alone and "points" in s.given and not any(isinstance(one, PointsTerm) for one in others):
        found.append(PointsTerm(_LANDMARKS, squared=True))
    return found


def axes_of(s: Settings, dim: int) -> Axes | None:
    """As in elastix, surplus values are dropped, and too few have no effect."""
    if AXES not in s:
        return None
    scales = s.numbers(AXES)[:dim]
    if set(scales) == {1}:
        return None
    if len(scales) < dim:
        s.doubts.add(f"{AXES} needs {dim} values, and is not used.")
        return None
    if set(scales) != {0, 1}:
        raise Unsupported(f"The engine has {AXES} only with 1 for some axes, and 0 for the others.")
    return Axes(tuple(map(bool, scales)), s.flag(OF_IMAGE))
