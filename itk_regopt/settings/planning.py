"""From what a user names, presets and overrides, to maps and stages."""

import contextlib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from itk_regopt.errors import InputError, RegistrationWarning
from itk_regopt.io.pyramids import Filtered, Pyramid
from itk_regopt.plan.stages import Stage
from itk_regopt.settings import presets, stock_keys
from itk_regopt.settings.parameter_file import ParameterMap, as_parameter_map
from itk_regopt.settings.presets import Preset
from itk_regopt.settings.reader import Settings, Unsupported
from itk_regopt.settings.routing import Route, Setup, is_key, key_hint, route
from itk_regopt.settings.translate import is_for_series


class Planned(NamedTuple):
    parameters: ParameterMap
    stage: Stage


def _through(pyramid: Pyramid, one: Route) -> Route:
    """The route with the levels that a pyramid filter makes."""
    if one.stage is None:
        one.doubts.append("Stock elastix takes the pyramid's schedule, and runs its own filter.")
        return one
    levels = []
    for number, level in enumerate(one.stage.levels):
        normalization = level.fixed_scale.normalization
        scale = Filtered(normalization=normalization, pyramid=pyramid, level=number)
        levels.append(replace(level, fixed_scale=scale, moving_scale=scale))
    return one._replace(stage=replace(one.stage, levels=tuple(levels)))


def routes(
    preset: Preset | Sequence[Preset],
    overrides: Mapping[str, Any],
    setup: Setup,
    seed: int | None = None,
    pyramid: Pyramid | None = None,
) -> list[Route]:
    """The stages to run. Overrides change each map that is named, but not its InitialStage.

    So does a `pyramid`, whose schedule must be among the overrides.
    """
    changes = as_parameter_map(overrides)
    for name in changes:
        if not is_key(name):
            raise InputError(f"There is no key {name}.{key_hint(name)}")
    if seed is not None:
        changes["RandomSeed"] = (str(seed),)
    named = presets.listed(preset)
    if not named:
        raise InputError("The list of presets is empty. Name at least one.")
    found, read = [], {"InitialStage", "Registration", "Resampler", *stock_keys.NEUTRAL}
    for one in named:
        changed = presets.overridden(presets.load(one), changes)
        for parameters in presets.with_initial_stages(changed):
            found.append(route(parameters, setup))
            setup = setup._replace(chained=True)
        if pyramid is not None:
            found[-1] = _through(pyramid, found[-1])
        read |= found[-1].read
    if idle := ", ".join(sorted(set(changes) - read)):
        found[-1].doubts.append(f"{idle}: no effect with this transform, metric and optimizer.")
    return found


def warn_of(found: Sequence[Route]) -> None:
    """Warn of what these stages are asked for, and will not do."""
    for doubt in dict.fromkeys(doubt for one in found for doubt in one.doubts):
        warnings.warn(doubt, RegistrationWarning, stacklevel=4)


def plan(
    preset: Preset | Sequence[Preset],
    overrides: Mapping[str, Any],
    dim: int,
    seed: int | None = None,
    pyramid: Pyramid | None = None,
) -> list[Planned]:
    """The stages for callers that have only the engine, for images of `dim` spatial axes."""
    found, planned = routes(preset, overrides, Setup(dim), seed, pyramid), []
    for one in found:
        if one.stage is None:
            raise Unsupported(f"{one.reason} `itk-regopt register` can hand it to stock elastix.")
        planned.append(Planned(one.parameters, one.stage))
    warn_of(found)
    return planned


def routes_without_images(
    preset: Preset, overrides: Mapping[str, Any], dim: int | None = None
) -> list[Route]:
    """The stages for images of `dim` axes, or else of the dimension that suits the map."""
    parameters = presets.load(preset)
    stated = "".join(parameters.get("FixedImageDimension", ()))
    usual = (4, 3) if "Transform" in parameters and is_for_series(Settings(parameters)) else (3, 2)
    first, *others = (dim,) if dim else (int(stated),) if stated in ("2", "3", "4") else usual
    try:
        return routes(parameters, overrides, Setup(first, with_time=True))
    except InputError as error:
        for other in others:
            with contextlib.suppress(InputError):
                return routes(parameters, overrides, Setup(other, with_time=True))
        raise error
