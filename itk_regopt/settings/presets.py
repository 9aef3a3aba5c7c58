"""The presets, and overrides of single keys."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from itk_regopt.errors import InputError, suggestion
from itk_regopt.inputs import FilePath
from itk_regopt.settings.guidance_keys import AXES, OF_IMAGE
from itk_regopt.settings.keys import CELL_CAPS, KEYS, OLDER_SEARCH_KEYS
from itk_regopt.settings.parameter_file import ParameterMap, as_parameter_map, read_parameter_file
from itk_regopt.settings.reader import Settings, key_of
from itk_regopt.settings.terms import CUSTOM, PENALTIES, only_inverts

Preset = FilePath | Mapping[str, Any]
"""A preset's name, a parameter file's path, or a parameter map."""

FOR_PAIRS, FOR_SERIES = "ascg-bspline", "ascg-4d"
"""The default presets."""

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel has the presets inside the package, and a checkout beside it.
FOLDER = (
    _PACKAGE if (_PACKAGE / "parameter_maps").is_dir() else _PACKAGE.parent
) / "parameter_maps"

_SPACINGS = {f"FinalGridSpacingIn{unit}" for unit in ("PhysicalUnits", "Voxels", "MeanVoxels")}
_SCHEDULES = {name for name in KEYS if "ImagePyramid" in name and name.endswith("Schedule")}
_CAPS = {"MaximumNumberOfVoxels", "MaximumNumberOfPixels"}
_FOR_SQUARES = {"LocalNormalizationSigma", "SearchRadius"}
_VARIATION = "TotalVariationPenalty"
_AS_INITIAL: ParameterMap = {"WriteResultImage": ("false",), "RequireClearGain": ("true",)}
_SHARED = "RandomSeed", "DetectPadding", "UseIntensities", AXES, OF_IMAGE
"""A map hands these keys to its InitialStage."""
_REPLACES = [
    (_SPACINGS, {*_SPACINGS, *CELL_CAPS}),
    ({*_SPACINGS, "MaximumNumberOfGridCells"}, {"MaximumNumberOfRefinements"}),
    ({"MaximumNumberOfGridCells"}, set(CELL_CAPS)),
    (_SCHEDULES, {"IsotropicPyramidSchedule", *_CAPS, "PyramidSmoothing"}),
    ({"MaximumNumberOfVoxels"}, _CAPS),
    ({"IsotropicPyramidSchedule"}, _SCHEDULES),
    ({"FinalGridSpacingInFrames", "MinimumNumberOfTimeKnots"}, {"AdaptTimeKnots"}),
    ({"NumberOfSpatialSamples", "NumberOfFixedSamples"}, {"MaximumNumberOfSeriesSamples"}),
    ({"ASCGScheme"}, {"ASCGAlpha", "IterateAveraging"}),
    (set(OLDER_SEARCH_KEYS), {"SearchRadius"}),
    ({"Metric"}, {"DetectContrast"}),
    ({"FirstStepInVoxels"}, {"MaximumStepLength"}),
    ({"Scales", "AutomaticScalesEstimation"}, {"Preconditioner"}),
]
"""An override of a key on the left also replaces the keys on the right, which would overrule it."""


def preset_names() -> list[str]:
    """The names of the presets."""
    return sorted(path.stem for path in FOLDER.glob("*.txt"))


def is_preset(preset: Preset) -> bool:
    return isinstance(preset, str) and preset in preset_names()


def listed(maps: Any) -> list[Preset]:
    """The entries of a list or of an `itk.ParameterObject`, or a single one as a list."""
    if hasattr(maps, "GetNumberOfParameterMaps"):
        return [maps.GetParameterMap(i) for i in range(maps.GetNumberOfParameterMaps())]
    return list(maps) if isinstance(maps, list | tuple) else [maps]


def load(preset: Preset) -> ParameterMap:
    """The parameter map of a preset's name, a file or a mapping."""
    if not isinstance(preset, str | os.PathLike):
        return as_parameter_map(preset)
    if is_preset(preset):
        return read_parameter_file(FOLDER / f"{preset}.txt")
    if not Path(preset).exists():
        names = preset_names()
        hint = suggestion(str(preset), names) or f" The presets are {', '.join(names)}."
        raise InputError(f"There is no preset or parameter file '{preset}'.{hint}")
    return read_parameter_file(preset)


def _with_levels(parameters: ParameterMap, levels: int) -> ParameterMap:
    """The map with levels dropped or added at the coarse end."""
    before, changed = int(parameters.get("NumberOfResolutions", ("3",))[0]), dict(parameters)
    for name, words in parameters.items():
        key = key_of(name)
        if key is not None and key.per_level and len(words) == before > 1:
            growth = 2 if name.endswith("Schedule") else 1
            coarser = [
                repr(float(words[0]) * growth**n) if growth > 1 else words[0]
                for n in range(levels - before, 0, -1)
            ]
            changed[name] = (*coarser, *words)[-levels:]
    return changed


def overridden(parameters: ParameterMap, overrides: ParameterMap) -> ParameterMap:
    """The map with these keys replaced."""
    levels = "".join(overrides.get("NumberOfResolutions", ()))
    if levels.isdecimal() and 0 < int(levels) < 100:
        parameters = _with_levels(parameters, int(levels))
    if "NumberOfSpatialSamples" in overrides and "NumberOfFixedSamples" in parameters:
        parameters = parameters | {"NumberOfFixedSamples": overrides["NumberOfSpatialSamples"]}
    gone = {name for causes, replaced in _REPLACES if causes & set(overrides) for name in replaced}
    before, after = parameters.get("Metric", ()), overrides.get("Metric")
    if after is not None and before[2:] == (_VARIATION,) != after[2:3]:  # its keys go with it
        gone |= {"Metric2Weight"} | (set() if _VARIATION in after else {"TotalVariationEpsilon"})
    return {name: words for name, words in parameters.items() if name not in gone} | overrides


def with_custom_metric(parameters: ParameterMap, overrides: ParameterMap) -> ParameterMap:
    """The map with a user's function as its first similarity, unless it names a place for that.

    Unless the overrides say otherwise, it sees plain intensities, evenly sampled, and no search
    by another similarity goes before it.
    """
    names = list(parameters.get("Metric", ()))
    if CUSTOM not in names:
        place = next((i for i, name in enumerate(names) if name not in PENALTIES), len(names))
        names[place : place + 1] = [CUSTOM]
    off = _FOR_SQUARES & parameters.keys()
    if parameters.get("Transform") != ("DisplacementFieldTransform",):  # that has no sampler
        off.add("ImportanceSampling")
    plain = {name: overrides.get(name, ("0",)) for name in sorted(off)}
    return parameters | plain | {"Metric": tuple(names)}


def with_initial_stages(parameters: ParameterMap, depth: int = 0) -> list[ParameterMap]:
    """The maps that InitialStage names, and then the map itself without that key."""
    if depth > 10:
        raise InputError("InitialStage leads back to a map that names it. Break the circle.")
    shared: ParameterMap = {name: parameters[name] for name in _SHARED if name in parameters}
    if (
        "Metric" in parameters
        and PENALTIES.issuperset(parameters["Metric"])
        and not only_inverts(Settings(parameters))
    ):
        shared["UseIntensities"] = ("false",)
    iterations = parameters.get("MaximumNumberOfIterations", ())
    if iterations and not any(word.strip("0.") for word in iterations):  # nothing may move
        shared["MaximumNumberOfIterations"] = ("0",)
    earlier = [
        stage
        for name in parameters.get("InitialStage", ())
        if name
        for stage in with_initial_stages(_AS_INITIAL | load(name) | shared, depth + 1)
    ]
    return [*earlier, {name: words for name, words in parameters.items() if name != "InitialStage"}]
