"""From what a user names, presets and overrides, to maps and stages."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from itk_regopt.elastix import presets
from itk_regopt.elastix.keys import KEYS
from itk_regopt.elastix.parameter_file import ParameterMap, as_parameter_map
from itk_regopt.elastix.presets import Preset
from itk_regopt.elastix.settings import Settings, key_of
from itk_regopt.elastix.translate import to_stage
from itk_regopt.errors import InputError, RegistrationWarning, suggestion
from itk_regopt.pairwise.plan import Stage


class Planned(NamedTuple):
    parameters: ParameterMap
    stage: Stage


def plan(
    preset: Preset | Sequence[Preset],
    overrides: Mapping[str, Any],
    dim: int,
    seed: int | None = None,
) -> list[Planned]:
    """The stages to run. Overrides change each map that is named, but not its InitialStage."""
    changes = as_parameter_map(overrides)
    for name in changes:
        if key_of(name) is None:
            raise InputError(f"There is no key {name}.{suggestion(name, KEYS)}")
    if seed is not None:
        changes["RandomSeed"] = (str(seed),)
    named = preset if isinstance(preset, list | tuple) else [preset]
    if not named:
        raise InputError("The list of presets is empty. Name at least one.")
    planned, read = [], {"InitialStage"}
    for one in named:
        for parameters in presets.with_initial_stages(
            presets.overridden(presets.load(one), changes)
        ):
            settings = Settings(parameters)
            planned.append(Planned(parameters, to_stage(settings, dim)))
            for name in parameters:
                if key_of(name) is None:
                    message = (
                        f"The key {name} is unknown, and has no effect.{suggestion(name, KEYS)}"
                    )
                    warnings.warn(message, RegistrationWarning, stacklevel=3)
        read |= settings.read
    if idle := sorted(set(changes) - read):
        message = f"{', '.join(idle)}: no effect with this transform, metric and optimizer."
        warnings.warn(message, RegistrationWarning, stacklevel=3)
    return planned
