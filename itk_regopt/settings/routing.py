"""Where one map runs: on the engine, in stock elastix, or nowhere."""

import re
from importlib.metadata import version
from typing import Literal, NamedTuple

from itk_regopt.errors import InputError, suggestion
from itk_regopt.inputs import MetricFunction
from itk_regopt.io.pyramids import Pyramid
from itk_regopt.io.text import NUMBER
from itk_regopt.plan.stages import LinearSeriesStage, SeriesStage, Stage
from itk_regopt.settings import components, stock_keys
from itk_regopt.settings.keys import KEYS
from itk_regopt.settings.output import Output
from itk_regopt.settings.parameter_file import ParameterMap
from itk_regopt.settings.reader import Settings, Unsupported, key_of, table_name
from itk_regopt.settings.terms import has_metric_for_each, only_inverts
from itk_regopt.settings.translate import Translation, is_for_series

_ONE_FOR_ALL = (
    "Optimizer",
    "ImageSampler",
    "Interpolator",
    "FixedImagePyramid",
    "MovingImagePyramid",
)


class Setup(NamedTuple):
    """What routing needs to know besides the map."""

    dim: int
    """The images' axes."""
    with_time: bool = False
    """Whether a series' time is one of them, as in elastix."""
    frame_time: float = 1.0
    chained: bool = False
    """Whether the stage starts from an initial transform."""
    pyramid: Pyramid | None = None
    """A user's filter. Its schedule must be among the overrides."""
    function: MetricFunction | None = None
    """A user's similarity."""
    stacked: bool = False
    """Whether the initial transform is one for each frame of a series."""
    channels: int = 1
    """The number of images for each side."""
    given: frozenset[str] = frozenset()
    """Which of "labels", "rigid masks" and "points" a pair has."""
    after: Stage | None = None
    """The stage before it, if the engine has run all so far."""
    saved: Literal["folder", "transform", "nothing"] = "folder"
    """Which of elastix's files the interface can write."""


class Route(NamedTuple):
    parameters: ParameterMap
    stage: Stage | None
    """None for stock elastix."""
    reason: str
    """Why the engine cannot run it."""
    output: Output
    notes: list[str]
    """For the log: where the engine goes its own way."""
    doubts: list[str]
    """For warnings: what was asked for and is not done."""
    read: set[str]
    """The keys that have an effect."""

    def __str__(self) -> str:
        kinds = (" + ".join(self.parameters[key]) for key in ("Transform", "Metric", "Optimizer"))
        where = "runs on the engine." if self.stage else f"runs in stock elastix. {self.reason}"
        return f"{', '.join(kinds)}: {where}"


def is_key(name: str) -> bool:
    """Whether elastix or the engine knows a key."""
    listed = key_of(name) is not None or table_name(name) in stock_keys.NAMES
    return listed or _is_for_one_component(name)


def _is_for_one_component(name: str) -> bool:
    found = stock_keys.OF_ONE_COMPONENT.fullmatch(name)
    rest = found and found["key"]
    return bool(found) and (rest in (None, "Schedule") or rest in KEYS or rest in stock_keys.NAMES)


def key_hint(name: str) -> str:
    """A suggestion for a misspelt key."""
    number = "".join(filter(str.isdigit, name)) or "0"
    names = (
        key.replace("MetricN", f"Metric{number}") for key in sorted({*KEYS, *stock_keys.NAMES})
    )
    return suggestion(name, names)


def _is_known_wheel() -> bool:
    return [int(n) for n in re.findall(r"\d+", version("itk-elastix"))[:2]] <= [0, 25]


def _check_components(parameters: ParameterMap) -> None:
    for name, ours in components.OURS.items():
        known = [*ours, *stock_keys.COMPONENTS.get(name, ())]
        for word in parameters.get(name, ()):
            if successor := stock_keys.RETIRED.get(word):
                raise InputError(f'elastix no longer has ({name} "{word}"). Write {successor}.')
            if word in stock_keys.NOT_BUILT and _is_known_wheel():
                raise InputError(
                    f'itk-elastix is built without ({name} "{word}"). Choose another {name}, or '
                    "run this stage in an elastix that has it, and give its result as -t0."
                )
            if word not in known:
                hint = suggestion(word, known) or f" The engine has {', '.join(ours)}."
                raise InputError(f'There is no ({name} "{word}").{hint}')


def _is_neutral(word: str, neutral: str | None) -> bool:
    if neutral is not None and NUMBER.fullmatch(word) and NUMBER.fullmatch(neutral):
        return float(word) == float(neutral)
    return word == neutral


def _stage(parameters: ParameterMap, settings: Settings, output: Output, setup: Setup) -> Stage:
    inverts = only_inverts(settings)
    series = is_for_series(settings) or (inverts and setup.dim == 4)
    dim = setup.dim - (series and setup.with_time)
    for name, ours in components.OURS.items():
        for word in parameters.get(name, ()):
            if word not in ours:
                raise Unsupported(f'The engine has no ({name} "{word}").')
    for name, words in parameters.items():
        if name in stock_keys.NEUTRAL:
            lacking = not all(_is_neutral(word, stock_keys.NEUTRAL[name]) for word in words)
        else:
            lacking = _is_for_one_component(name) or (name in _ONE_FOR_ALL and len(set(words)) > 1)
        if lacking:
            raise Unsupported(f"The engine has no ({name} {' '.join(words)}).")
    if not series and "UseCyclicTransform" in settings and settings.flag("UseCyclicTransform"):
        raise Unsupported('The engine has no (UseCyclicTransform "true") for two images.')
    if output.image and output.degree > 3:
        raise Unsupported(f"The engine has no (FinalBSplineInterpolationOrder {output.degree}).")
    if series and inverts:
        known = setup.stacked or isinstance(setup.after, SeriesStage) or not setup.chained
        if not (known and setup.with_time and settings.word("HowToCombineTransforms") == "Compose"):
            raise Unsupported(
                "Of a series, the engine inverts only stack transforms, by composing."
            )
    elif series and setup.chained and not isinstance(setup.after, LinearSeriesStage):
        raise Unsupported(
            "On the engine, a series can only start from a translation, a rigid or an affine "
            "transform for each frame, found in the same run."
        )
    if series and setup.channels > 1:
        raise Unsupported("The engine takes one image for a series.")
    if series and dim == 1:
        raise InputError("This map is for a series. Give a 2D+t or 3D+t image.")
    if dim > 3:
        raise Unsupported("The engine registers no pairs of 4D images.")
    stage = Translation(settings, dim, setup.chained, setup.pyramid, series).stage(setup.frame_time)
    if isinstance(stage, LinearSeriesStage) and isinstance(setup.after, LinearSeriesStage):
        kinds = [*components.LINEAR_STACKS.values()]
        if kinds.index(stage.kind) < kinds.index(setup.after.kind):
            raise Unsupported(
                f"On the engine, a {stage.kind} stage of a series cannot follow a "
                f"{setup.after.kind} one."
            )
    return stage


def _additions(parameters: ParameterMap) -> list[str]:
    """What a map holds that stock elastix lacks."""
    values = [
        f'({name} "{word}")'
        for name in components.OURS
        for word in parameters.get(name, ())
        if word in components.NEW
    ]
    return [*values, *(name for name in parameters if (key := key_of(name)) and key.new)]


def _remarks(parameters: ParameterMap, stage: Stage | None) -> tuple[list[str], list[str]]:
    def among(names: list[str]) -> str:
        return ", ".join(
            name for name in parameters if name in names and parameters[name] != ("float",)
        )

    notes = []
    if obsolete := among(stock_keys.OBSOLETE):
        notes.append(f"{obsolete}: obsolete, and without effect in elastix too.")
    if stage and (replaced := among(stock_keys.REPLACED)):
        notes.append(f"{replaced}: the engine has its own way, and does not use these values.")
    if stage and (idle := among(stock_keys.OF_STOCK_COMPONENTS)):
        notes.append(f"{idle}: for components that this map does not choose.")
    ours = "SymmetricBSplineTransform" in parameters["Transform"]
    if isinstance(stage, SeriesStage) and not ours and "IsotropicPyramidSchedule" not in parameters:
        notes.append("Schedules act on space alone: the engine does not smooth frames over time.")
    doubts = [
        f"The key {name} is unknown, and has no effect.{key_hint(name)}"
        for name in parameters
        if not is_key(name)
    ]
    if asked := among([key for key in stock_keys.DIAGNOSTICS if "true" in parameters.get(key, ())]):
        doubts.append(f"{asked}: this intermediate output is not written.")
    return notes, doubts


def route(parameters: ParameterMap, setup: Setup) -> Route:
    """Decide where a map runs. One that can run nowhere raises an `InputError`."""
    parameters = {name: tuple(w.strip() for w in words) for name, words in parameters.items()}
    settings = Settings(parameters, setup.function, setup.channels, setup.given)
    stage, reason = None, ""
    for name in ("Transform", "Metric", "Optimizer"):
        settings.words(name)
    _check_components(parameters)
    settings.flag("UseDirectionCosines")
    output = Output.of(settings)
    try:
        stage = _stage(parameters, settings, output, setup)
    except Unsupported as error:
        reason = str(error)
        if additions := _additions(parameters) + sorted(setup.given - {"points"}):
            raise InputError(
                f"{reason} Stock elastix, in turn, has no {additions[0]}. Change one of the two."
            ) from None
    notes, doubts = _remarks(parameters, stage)
    used = len(parameters["Metric"]) if has_metric_for_each(settings) else 0
    if 0 < used < setup.channels:
        doubts.append(
            f"Metric has {used} entries, so only {used} of the {setup.channels} images count."
        )
    if stage is None:
        if setup.channels > 1 and not used:
            doubts.append(
                "Stock elastix needs a Metric for each image, so it gets only one for a side."
            )
        if setup.pyramid is not None:
            doubts.append("Stock elastix takes the pyramid's schedule, and runs its own filter.")
        return Route(parameters, None, reason, output, notes, doubts, set(parameters))
    notes += sorted(settings.notes)
    doubts += sorted(settings.doubts)
    return Route(parameters, stage, reason, output, notes, doubts, settings.read)
