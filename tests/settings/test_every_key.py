"""Every documented key changes the result, gives a warning, or is refused."""

import warnings

import numpy as np
import pytest

import itk_regopt
from itk_regopt import InputError, RegistrationError, RegistrationWarning
from itk_regopt.settings.keys import KEYS, SECTIONS
from itk_regopt.settings.planning import routes
from itk_regopt.settings.presets import FOLDER, load
from itk_regopt.settings.reader import Settings
from itk_regopt.settings.routing import Setup
from itk_regopt.settings.translate import is_for_series

SCAN = itk_regopt.breathing_phantom((40, 40), 6, amplitude=30)
MASK = np.pad(np.ones((34, 40), bool), [(3, 3), (0, 0)])
BRIEF = {"MaximumNumberOfIterations": ("12",), "InitialStage": ("",)}
CUBIC = {"Interpolator": ("BSplineInterpolator",), "BSplineInterpolationOrder": ("3",)}
MAPS = {
    **{name: load(name) for name in itk_regopt.preset_names()},
    **{
        f"stock {name}": load(FOLDER / "stock" / f"{name}.txt")
        for name in ("ascg-4d", "mi-ml-rigid", "mi-bspline")
    },
}
SCHEDULE = [3] * 12
VALUES = {
    "Transform": ["AffineTransform", "EulerTransform"],
    "Metric": ["AdvancedNormalizedCorrelation", "AdvancedMeanSquares"],
    "Optimizer": ["cg"],
    "NumberOfResolutions": [1, 2],
    "InitialStage": ["nesterov-affine", "ascg-affine"],
    "HowToCombineTransforms": ["Add", "Compose"],
    "FixedImagePyramid": ["FixedShrinkingImagePyramid"],
    "MovingImagePyramid": ["MovingShrinkingImagePyramid"],
    **{name: [SCHEDULE] for name in KEYS if "ImagePyramid" in name and "Schedule" in name},
    "IsotropicPyramidSchedule": [3],
    "MaximumNumberOfVoxels": [100],
    "MaximumNumberOfPixels": [100],
    "Interpolator": ["LinearInterpolator"],
    "ImageSampler": ["Grid"],
    "NumberOfSpatialSamples": [99],
    "NumberOfFixedSamples": [99],
    "ImportanceSampling": [0.35],
    "SampleRegionSize": [90],
    "RequiredRatioOfValidSamples": [1],
    "NumberOfHistogramBins": [9],
    "NumberOfFixedHistogramBins": [9],
    "NumberOfMovingHistogramBins": [9],
    "MinimumJacobian": [1],
    "AutomaticTransformInitializationMethod": ["CenterOfGravity"],
    "RotationSearchRange": [90],
    "CenterOfRotationPoint": [[5, 5]],
    "FinalGridSpacingInPhysicalUnits": [70],
    "FinalGridSpacingInVoxels": [7],
    "FinalGridSpacingInMeanVoxels": [7],
    "NumberOfTrialShifts": [30],
    "MaximumNumberOfSeconds": [1e-9],
    "NesterovScheme": ["1983", "general"],
    "Preconditioner": ["None", "Automatic"],
    "ConjugateGradientType": ["FletcherReeves"],
    "IterateAveraging": [0.9],
    "ASCGScheme": ["paper", "decaying-pr"],
    "ASCGNoiseReach": [0.01],
    "SigmoidMin": [-0.3],
    "InnerTolerance": [0.9],
    "LineSearch": ["cubic"],
    "ConjugateGradientBeta": ["fletcher-reeves"],
    "UnivariateRule": ["greatest-gain"],
    "RelativeValueTolerance": [1e9],
    "StoppingRule": ["scale-free", "gill-murray-wright"],
    "ResultImageFormat": ["nii"],
    "ResultImagePixelType": ["unsigned char"],
    "ResampleInterpolator": ["FinalLinearInterpolator", "FinalBSplineInterpolator"],
    "OutputTransformParameterFileFormat": ["TOML"],
}
FLAGS = """ErodeMask ErodeFixedMask ErodeMovingMask NewSamplesEveryIteration SubtractMean
    ConfirmCoarseLevels UseCruzAcceleration UseAdaptiveStepSizes NesterovRestart"""
SAY_WHAT_IS_DONE = {"Registration", "Resampler", "UseDirectionCosines", "AutomaticScalesEstimation"}
"""The engine may do what they ask without being asked."""
CONDITIONAL = """CheckNumberOfSamples DetectPadding PreventFolding AutomaticTransformInitialization
    RotationSearchRange LeapLengthInVoxels ASCGNoiseReach MinimumStepInVoxels NoiseWindow SP_A
    RelativeValueTolerance RelativeStepTolerance RelativeGradientTolerance InitialStage
    RequireClearGain MaximumNumberOfRefinements AdaptTimeKnots SearchShifts NumberOfAlternations
    NumberOfAlternationIterations MaximumNumberOfSeriesSamples ASCGPatience ConfirmCoarseLevels
    StoppingRule AlwaysAlternate DetectContrast DetectRuinedFrames DetectStillRegions"""
"""Guards, searches and stopping rules, which these images and short runs need not set off."""


def other_values(name, parameters):
    """Values of a key that differ from what the map has, or means by leaving it out."""
    key = KEYS[name]
    name = name.replace("MetricN", "Metric1" if parameters["Metric"][1:] else "Metric0")
    is_flag = key.default in ("true", "false") or name in FLAGS.split()
    now = set(parameters.get(name, (key.default,)))
    values = VALUES.get(name, ["true", "false"] if is_flag else [2, 3])
    return name, [value for value in values if {str(value)} != now]


def planned(parameters, overrides):
    try:
        found = routes(parameters, overrides, Setup(2))
    except InputError:
        return None
    return [(one.stage, one.output, one.doubts) for one in found]


def outcome(parameters, overrides):
    """The mapped points; None for a warning or an error."""
    how = {"overrides": overrides, "progress": False}
    with warnings.catch_warnings():
        warnings.simplefilter("error", RegistrationWarning)
        try:
            if is_for_series(Settings(parameters)):
                model = itk_regopt.register_sequence(SCAN.series, parameters, mask=MASK, **how)
                return model.map_points(SCAN.landmarks[0], "mean", 2.5).tobytes()
            masks = {"fixed_mask": MASK, "moving_mask": MASK}
            result = itk_regopt.register(SCAN.series[0], SCAN.series[3], parameters, **masks, **how)
            return result.map_points(SCAN.landmarks[0]).tobytes()
        except (InputError, RegistrationError, RegistrationWarning):
            return None


@pytest.mark.parametrize("name", MAPS)
def test_every_key_changes_the_plan_or_warns(name):
    parameters = MAPS[name] | CUBIC
    usual, silent = planned(parameters, {}), []
    for key, values in (other_values(key, parameters) for key in KEYS.keys() - SAY_WHAT_IS_DONE):
        if all(planned(parameters, {key: value}) == usual for value in values):
            silent.append(key)
    assert not sorted(silent)


@pytest.mark.parametrize(
    "name",
    ["mi-ml-rigid", "ascg-bspline", "nesterov-elastic", "ascg-4d", "stock ascg-4d", "rigid-series"],
)
@pytest.mark.slow
def test_what_changes_the_plan_reaches_the_result(name):
    parameters = MAPS[name] | CUBIC | BRIEF
    usual, silent = outcome(parameters, {}), []
    assert usual is not None
    for key in (
        KEYS.keys() - SAY_WHAT_IS_DONE - SECTIONS["Output"].keys() - set(CONDITIONAL.split())
    ):
        key, values = other_values(key, parameters)
        if all(outcome(parameters, {key: value}) == usual for value in values):
            silent.append(key)
    assert not sorted(silent)


def test_a_series_obeys_the_required_ratio_of_valid_samples():
    strict = BRIEF | {"RequiredRatioOfValidSamples": 1, "FirstStepInVoxels": 2}
    found = [outcome(MAPS["ascg-4d"], keys) for keys in (BRIEF | {"FirstStepInVoxels": 2}, strict)]
    assert found[0] is not None and found[0] != found[1]
    lifted = outcome(MAPS["ascg-4d"] | strict, {"CheckNumberOfSamples": False})
    assert lifted == found[0]


@pytest.mark.parametrize(
    ("name", "keys", "words"),
    [
        ("ascg-4d", {"DefaultPixelValue": 7}, "DefaultPixelValue: no effect"),
        ("ascg-affine", {"WriteIterationInfo": False}, "WriteIterationInfo: no effect"),
        ("ascg-affine", {"Metric": ["AdvancedMeanSquares", "ElasticPenalty"]}, "acts on fields"),
        ("ascg-4d", {"FinalGridSpacingInFrames": 3}, "Lower MinimumNumberOfTimeKnots"),
    ],
)
def test_what_a_function_cannot_obey_gives_a_warning(name, keys, words):
    with pytest.warns(RegistrationWarning, match=words):
        if "4d" in name:
            itk_regopt.register_sequence(SCAN.series, name, overrides=BRIEF | keys)
        else:
            itk_regopt.register(SCAN.series[0], SCAN.series[1], name, overrides=BRIEF | keys)


@pytest.mark.parametrize("name", itk_regopt.preset_names())
def test_idle_keys_in_a_users_own_map_are_named(name):
    assert not routes(MAPS[name], {}, Setup(2))[-1].doubts
    one = routes(MAPS[name] | {"LocalCorrelationRadius": 5, "SP_alpha": 2}, {}, Setup(2))[-1]
    assert one.doubts[0].startswith("LocalCorrelationRadius: no effect")
    assert "SP_alpha" in one.notes[-1]
