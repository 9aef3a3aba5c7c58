"""From what a user names, presets and overrides, to maps and stages."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

from itk_regopt.errors import InputError, warn
from itk_regopt.inputs import MapSource, Overrides
from itk_regopt.io.pyramids import Pyramid
from itk_regopt.plan.stages import Stage
from itk_regopt.settings import presets, stock_keys
from itk_regopt.settings.keys import OPTION_KEYS, SECTIONS
from itk_regopt.settings.parameter_file import ParameterMap, as_parameter_map
from itk_regopt.settings.presets import Preset
from itk_regopt.settings.reader import Settings, Unsupported, key_of
from itk_regopt.settings.routing import Route, Setup, is_key, key_hint, route
from itk_regopt.settings.translate import is_for_series

_NO_EFFECT = "{}: no effect with this transform, metric and optimizer, given the other settings."
_OBEYED = {"Registration", "Resampler", *stock_keys.NEUTRAL}
"""Any value of theirs that the engine accepts says what it does anyway."""
_OF_OPTIMIZERS = {*SECTIONS["Optimizers"], *OPTION_KEYS, "NumberOfFixedSamples"}
_OF_A_FOLDER = [
    name
    for name in SECTIONS["Output"]
    if name.startswith(("Write", "Output", "ITK", "ResultImageName"))
]


class Planned(NamedTuple):
    parameters: ParameterMap
    stage: Stage


def _idle(one: Route, setup: Setup) -> set[str]:
    """The keys of a map that have no effect on its stage."""
    unsaved = {"folder": (), "transform": _OF_A_FOLDER, "nothing": SECTIONS["Output"]}[setup.saved]
    return (set(one.parameters) - one.read - _OBEYED) | (set(one.parameters) & set(unsaved))


def _remark_on_own_map(one: Route, idle: set[str]) -> None:
    """Name the idle keys of a user's map.

    elastix passes over its own without a word, and a map may hold those of other optimizers. Any
    other was written for this engine, and deserves a warning.
    """
    listed = {
        name: key
        for name in idle - SECTIONS["Output"].keys()
        if (key := key_of(name)) and one.parameters[name] != (key.default,)
    }
    meant = {name for name, key in listed.items() if key.new and name not in _OF_OPTIMIZERS}
    for names, remarks in ((listed.keys() - meant, one.notes), (meant, one.doubts)):
        if names:
            remarks.append(_NO_EFFECT.format(", ".join(sorted(names))))


def routes(
    preset: MapSource, overrides: Overrides, setup: Setup, seed: int | None = None
) -> list[Route]:
    """The stages to run. Overrides and a pyramid change each map that is named, but not its
    InitialStage. A user's similarity serves all stages."""
    changes = as_parameter_map(overrides)
    for name in changes:
        if not is_key(name):
            raise InputError(f"There is no key {name}.{key_hint(name)}")
    if seed is not None:
        changes["RandomSeed"] = (str(seed),)
    named = presets.listed(preset)
    if not named:
        raise InputError("The list of presets is empty. Name at least one.")
    found: list[Route] = []
    unused = set(changes) - {"InitialStage"}
    for one in named:
        *earlier, last = presets.with_initial_stages(presets.overridden(presets.load(one), changes))
        for parameters in (*earlier, last):
            after = found[-1].stage if found else None
            here = setup._replace(
                chained=setup.chained or bool(found),
                after=after,
                stacked=setup.stacked and not found,
            )
            if parameters is not last:
                here = here._replace(pyramid=None)
            if setup.function is not None:
                parameters = presets.with_custom_metric(
                    parameters, changes if parameters is last else {}
                )
            found.append(route(parameters, here))
        idle = _idle(found[-1], setup)
        unused &= idle
        if not presets.is_preset(one):
            _remark_on_own_map(found[-1], idle - set(changes))
    if unused:
        found[-1].doubts.append(_NO_EFFECT.format(", ".join(sorted(unused))))
    return found


def warn_of(found: Sequence[Route]) -> None:
    """Warn of what these stages are asked for, and will not do."""
    for doubt in dict.fromkeys(doubt for one in found for doubt in one.doubts):
        warn(doubt, stacklevel=4)


def plan(
    preset: MapSource,
    overrides: Overrides,
    dim: int,
    seed: int | None = None,
    pyramid: Pyramid | None = None,
) -> list[Planned]:
    """The stages for callers that have only the engine, for images of `dim` spatial axes."""
    found = routes(preset, overrides, Setup(dim, pyramid=pyramid, saved="nothing"), seed)
    planned = []
    for one in found:
        if one.stage is None:
            raise Unsupported(f"{one.reason} `itk-regopt register` can hand it to stock elastix.")
        planned.append(Planned(one.parameters, one.stage))
    warn_of(found)
    return planned


def routes_without_images(
    preset: Preset, overrides: Overrides, dim: int | None = None
) -> list[Route]:
    """The stages for images of `dim` axes, or else of the dimension that suits the map."""
    parameters = presets.load(preset)
    stated = "".join(parameters.get("FixedImageDimension", ()))
    usual = (4, 3) if "Transform" in parameters and is_for_series(Settings(parameters)) else (3, 2)
    first, *others = (dim,) if dim else (int(stated),) if stated in ("2", "3", "4") else usual
    try:
        return routes(preset, overrides, Setup(first, with_time=True))
    except InputError as error:
        for other in others:
            with contextlib.suppress(InputError):
                return routes(preset, overrides, Setup(other, with_time=True))
        raise error
