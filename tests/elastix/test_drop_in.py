"""The same calls in stock elastix and here give the same files, keys and maps."""

import os
from functools import partial

import itk
import numpy as np
import pytest
from support import itk_map, mean_distance
from transformix import transformix_points

import itk_regopt
from itk_regopt import InputError
from itk_regopt.settings import presets, stock_keys
from itk_regopt.settings.planning import routes_without_images

SIDES = {"stock": itk.elastix_registration_method, "ours": itk_regopt.elastix_registration_method}
SHIFT = np.array([2.5, -1.5, 1.0])
FOR_ITK = {"ITKTransformOutputFileNameExtension": "h5", "WriteITKCompositeTransform": True}


def image(dim, shift=0.0, turn=0.0):
    size = (56, 48) if dim == 2 else (30, 28, 26)
    points = (
        np.moveaxis(np.indices(size[::-1])[::-1], 0, -1) * 1.5 - np.multiply(size, 0.75) - shift
    )
    points[..., :2] = points[..., :2] @ [
        [np.cos(turn), -np.sin(turn)],
        [np.sin(turn), np.cos(turn)],
    ]
    centers = np.random.default_rng(0).uniform(-0.4, 0.4, (14, dim)) * size
    values = sum(100 * np.exp(-((points - c) ** 2).sum(-1) / 40) for c in centers)
    made = itk.image_from_array(np.float32(values))
    made.SetSpacing([1.5] * dim)
    made.SetOrigin([10.0, -20.0, 5.0][:dim])
    return made


IMAGES = {dim: (image(dim), image(dim, SHIFT[:dim])) for dim in (2, 3)}
POINTS = {
    dim: np.array(one.GetOrigin())
    + 1.5 * np.random.default_rng(1).uniform(0.4, 0.6, (8, dim)) * one.shape[::-1]
    for dim, (one, _) in IMAGES.items()
}


def stage(transform="EulerTransform", **keys):
    usual = {
        "Transform": transform,
        "Metric": "AdvancedNormalizedCorrelation",
        "Optimizer": "AdaptiveStochasticGradientDescent",
        "ImageSampler": "RandomCoordinate",
        "NewSamplesEveryIteration": True,
        "NumberOfSpatialSamples": 1000,
        "NumberOfSamplesForExactGradient": 1000,
        "NumberOfResolutions": 1,
        "MaximumNumberOfIterations": 150,
        "AutomaticScalesEstimation": True,
        "FinalGridSpacingInPhysicalUnits": 40,
        "WriteIterationInfo": False,
    }
    return presets.load(usual | keys)


def maps(*stages):
    made = itk.ParameterObject.New()
    for one in stages:
        made.AddParameterMap({key: list(words) for key, words in one.items()})
    return made


def listed(found):
    return [dict(found.GetParameterMap(i)) for i in range(found.GetNumberOfParameterMaps())]


def shift_of(dim, by):
    made = itk.TranslationTransform[itk.D, dim].New()
    made.SetOffset(list(by[:dim]))
    return made


def on_both_sides(folder, stages, dim=2, images=None, **options):
    """For each side: the names of its files, its transform maps, and the points that it maps."""
    found = []
    for side, method in SIDES.items():
        (out := folder / side).mkdir()
        given = images or IMAGES[dim]
        _, chain = method(*given, maps(*stages), output_directory=str(out), **options)
        last = sorted(out.glob("TransformParameters.?.txt"))[-1]
        if side == "stock" and "initial_transform" in options:  # it cannot read that file back
            last = chain
        found.append(
            (sorted(os.listdir(out)), listed(chain), transformix_points(last, POINTS[dim]))
        )
    return found


def drawn(rng, transform, last):
    """A map of documented keys, each with one of the values that users give it."""
    bent = "BSpline" in transform
    choices = {
        "Metric": [
            "AdvancedNormalizedCorrelation",
            "AdvancedMeanSquares",
            "AdvancedMattesMutualInformation",
        ],
        "NumberOfResolutions": [2],
        "FixedImagePyramid": ["FixedRecursiveImagePyramid", "FixedSmoothingImagePyramid"],
        "ImageSampler": ["Random", "RandomCoordinate"],
        "Interpolator": ["LinearInterpolator", "BSplineInterpolator"],
        "HowToCombineTransforms": ["Compose", "Add"],
        "AutomaticTransformInitialization": [True, False],
        "CenterOfRotationPoint": [[40, 10, 22]],
        "SubtractMean": [True, False],
        "WriteResultImage": [True, False],
        "WriteIterationInfo": [True],
        "ResultImageName": ["moved"],
        "ResultImageFormat": ["mha", "nii.gz", "mhd"],
        "ResampleInterpolator": ["FinalLinearInterpolator", "FinalNearestNeighborInterpolator"],
        "FinalBSplineInterpolationOrder": [0, 1],
        "DefaultPixelValue": [-5],
        "ITKTransformOutputFileNameExtension": ["h5", "tfm"],
        "WriteITKCompositeTransform": [True],
    }
    keys = {
        key: values[rng.integers(len(values))]
        for key, values in choices.items()
        if rng.random() < 0.5
    }
    return stage(transform, MaximumStepLength=0.3 if bent else 1, **keys)


@pytest.mark.parametrize("seed", range(20))
def test_drawn_maps_give_the_same_files_keys_and_points(seed, tmp_path):
    rng, dim = np.random.default_rng(seed), 2 + (seed % 5 == 0)
    kinds = ["TranslationTransform", "EulerTransform", "SimilarityTransform", "AffineTransform"]
    names = [
        rng.choice(kinds),
        *rng.choice([*kinds, "BSplineTransform", "RecursiveBSplineTransform"], seed % 2),
    ]
    stages = [drawn(rng, str(name), name is names[-1]) for name in names]
    options = {}
    if seed % 3 == 1:
        options["initial_transform"] = shift_of(dim, [1.0, -1.0, 0.5])
    assert all(routes_without_images(one, {}, dim)[0].stage for one in stages)
    (files, chain, points), (our_files, our_chain, ours) = on_both_sides(
        tmp_path, stages, dim, **options
    )
    assert our_files == files
    assert [sorted(one) for one in our_chain] == [sorted(one) for one in chain]
    for key in ("Transform", "HowToCombineTransforms", "ResampleInterpolator", "ResultImageFormat"):
        assert [one.get(key) for one in our_chain] == [one.get(key) for one in chain]
    assert (
        mean_distance(ours, points) < 0.3 and mean_distance(ours, POINTS[dim] + SHIFT[:dim]) < 0.5
    )


@pytest.mark.parametrize("transform", ["EulerTransform", "AffineTransform", "BSplineTransform"])
@pytest.mark.parametrize("metric", ["AdvancedMattesMutualInformation", "AdvancedMeanSquares"])
@pytest.mark.parametrize("value", ["true", "2"])
def test_the_keys_that_we_pass_over_change_nothing_in_stock(transform, metric, value, tmp_path):
    names = {*stock_keys.WITHOUT_EFFECT, *stock_keys.OBSOLETE, *stock_keys.OF_STOCK_COMPONENTS}
    of_the_run = (
        "ImageDimension",
        "UseMultiThreading",
        "ComputePyramid",
        "Maximum",
        "Show",
        "Print",
        "UseFast",
        "Exact",
    )
    idle = {name: value for name in names if not any(part in name for part in of_the_run)}
    idle["AutomaticScalesEstimationStackTransform"] = idle[
        "ScaleGradientWithRespectToMovingImageOrientation"
    ] = "true"
    found = []
    for name, keys in (("plain", {}), ("idle", idle)):
        (tmp_path / name).mkdir()
        one = stage(transform, Metric=metric, MaximumNumberOfIterations=4, **keys)
        _, chain = SIDES["stock"](*IMAGES[2], maps(one), output_directory=str(tmp_path / name))
        found.append((sorted(os.listdir(tmp_path / name)), listed(chain)))
    assert found[0] == found[1]


def one_step(transform, **keys):
    """A step that both sides must take alike: on every voxel, with a given gain."""
    plain = {"Optimizer": "StandardGradientDescent", "ImageSampler": "Full", "SP_a": 2000}
    plain |= {"AutomaticScalesEstimation": False, "MaximumNumberOfIterations": 1}
    return stage(transform, **plain | {"ImagePyramidSchedule": [0, 0, 0]} | keys)


def last_numbers(method, images, stages, key="TransformParameters", **options):
    return np.array(listed(method(*images, maps(*stages), **options)[1])[-1][key], float)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("keys", [{}, {"Scales": 3000}, {"SubtractMean": False}])
def test_a_similarity_transforms_first_step(dim, keys):
    images = IMAGES[dim][0], image(dim, SHIFT[:dim] / 3, 0.1)
    still, step = (
        [
            last_numbers(m, images, [one_step("SimilarityTransform", **keys | more)])
            for m in SIDES.values()
        ]
        for more in ({"MaximumNumberOfIterations": 0}, {})
    )
    theirs, ours = np.subtract(step, still)
    np.testing.assert_allclose(ours, theirs, rtol=0.2, atol=2e-6)


@pytest.mark.parametrize("transform", ["EulerTransform", "SimilarityTransform", "AffineTransform"])
@pytest.mark.parametrize(
    "keys",
    [
        {"CenterOfRotationPoint": [30, 4]},
        {"CenterOfRotationPoint": [30, 4, 0]},
        {"CenterOfRotationPoint": [30, 4], "HowToCombineTransforms": "Add"},
        {
            "AutomaticTransformInitialization": True,
            "AutomaticTransformInitializationMethod": " GeometricalCenter",
        },
    ],
)
def test_the_centre_and_the_start_after_an_initial_transform(transform, keys):
    stages = [stage(transform, MaximumNumberOfIterations=0, **keys)]
    for key in ("CenterOfRotationPoint", "TransformParameters"):
        found = [
            last_numbers(m, IMAGES[2], stages, key, initial_transform=shift_of(2, [5.0, -7.0]))
            for m in SIDES.values()
        ]
        np.testing.assert_allclose(*found, atol=1e-6)


@pytest.fixture
def starts(tmp_path):
    """Every form of the shift (1, −1) as an initial transform."""
    itk.transformwrite([shift_of(2, [1.0, -1.0])], str(tmp_path / "shift.h5"))
    shift = '(Transform "TranslationTransform")\n(NumberOfParameters 2)\n(TransformParameters {})\n'
    link = f'(InitialTransformParameterFileName "{tmp_path}/first.txt")\n'
    kind = '(ITKTransformType "TranslationTransform_double_2_2")\n'
    texts = {
        "bare": shift.format("1 -1"),
        "first": shift.format("3 0"),
        "linked": shift.format("-2 -1") + link,
        "file": f'(Transform "File")\n(TransformFileName "{tmp_path}/shift.h5")\n',
        "itk": '(Transform "TranslationTransform")\n(ITKTransformParameters 1 -1)\n' + kind,
    }
    found = {}
    for name, text in texts.items():
        (path := tmp_path / f"{name}.txt").write_text(text)
        found[name] = {"initial_transform_parameter_file_name": str(path)}
        found[f"{name} object"] = {"initial_transform_parameter_object": maps(presets.load(path))}
    return found


@pytest.mark.parametrize(
    "form", [f"{n}{o}" for n in ("bare", "linked", "file", "itk") for o in ("", " object")]
)
def test_each_form_of_an_initial_transform(form, starts):
    stages = maps(stage("TranslationTransform"))
    theirs, ours = (method(*IMAGES[2], stages, **starts[form])[1] for method in SIDES.values())
    assert [sorted(one) for one in listed(ours)] == [sorted(one) for one in listed(theirs)]
    found = [np.array(listed(one)[-1]["TransformParameters"], float) for one in (theirs, ours)]
    np.testing.assert_allclose(found, [SHIFT[:2] - [1, -1]] * 2, atol=0.1)


@pytest.mark.parametrize("form", ["linked", "linked object", "file"])
def test_the_files_hold_the_whole_chain(form, starts, tmp_path):
    (files, _, _), (our_files, _, ours) = on_both_sides(
        tmp_path, [stage(**FOR_ITK)], **starts[form]
    )
    whole = itk.transformread(str(tmp_path / "ours/TransformParameters.0-Composite.h5"))[0]
    for points in (ours, itk_map(whole, POINTS[2])):
        assert mean_distance(points, POINTS[2] + SHIFT[:2]) < 0.1
    more = {"InitialTransformParameters.1.txt"} if "object" in form else set()  # stock loses that
    assert set(our_files) == set(files) | more


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("transform", ["AffineTransform", "BSplineTransform"])
@pytest.mark.parametrize(
    "optimizer", ["AdaptiveStochasticGradientDescent", "MarquardtLevenberg", "lbfgs"]
)
def test_elastixs_recipe_for_an_inverse(dim, transform, optimizer, tmp_path):
    fixed, run = IMAGES[dim][0], partial(SIDES["ours"], output_directory=str(tmp_path))
    run(fixed, image(dim, SHIFT[:dim], 0.05), maps(stage("AffineTransform")))
    forward = (tmp_path / "TransformParameters.0.txt").rename(tmp_path / "forward.txt")
    keys = stage(transform, Metric="DisplacementMagnitudePenalty", Optimizer=optimizer)
    assert routes_without_images(keys, {}, dim)[0].stage
    _, back = run(fixed, fixed, maps(keys), initial_transform_parameter_file_name=str(forward))
    back.SetParameter(0, "InitialTransformParameterFileName", "NoInitialTransform")
    there = transformix_points(forward, POINTS[dim])
    most = 0.05 if transform == "AffineTransform" else 0.36  # what stock's ASGD leaves in 3D
    assert mean_distance(transformix_points(back, there), POINTS[dim]) < most
    assert mean_distance(there, POINTS[dim]) > 2


@pytest.mark.parametrize(
    "metrics",
    [["AdvancedMeanSquares"], ["AdvancedNormalizedCorrelation", "DisplacementMagnitudePenalty"]],
)
@pytest.mark.parametrize("relative", [False, True])
def test_several_terms_give_stocks_first_step(metrics, relative):
    keys = {
        "Registration": "MultiMetricMultiResolutionRegistration",
        "UseRelativeWeights": relative,
    }
    keys |= {"Metric": ["AdvancedNormalizedCorrelation", *metrics], "SP_a": 20}
    keys |= {
        "Metric1Weight": 1e-4,
        "Metric2Weight": 0.003,
        "Metric1RelativeWeight": 0.3,
        "Metric2RelativeWeight": 0.7,
    }
    stages = [one_step("TranslationTransform", **keys)]
    assert routes_without_images(stages[0], {}, 2)[0].stage
    theirs, ours = (
        last_numbers(m, IMAGES[2], stages, initial_transform=shift_of(2, [0.7, 0.6]))
        for m in SIDES.values()
    )
    assert np.linalg.norm(ours - theirs) < 0.03 * np.linalg.norm(theirs)


def test_a_stage_in_stock_writes_the_files_for_itk_too(tmp_path):
    keys = stage(
        Optimizer="RegularStepGradientDescent",
        MaximumStepLength=1,
        NewSamplesEveryIteration=False,
        **FOR_ITK,
    )
    (files, _, points), (our_files, _, ours) = on_both_sides(tmp_path, [keys])
    assert our_files == files and mean_distance(ours, points) < 1e-3


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"ITKTransformOutputFileNameExtension": "png"}, "h5 or tfm"),
        ({"Optimizer": "AdaGrad"}, "is built without"),
        ({"ResultImageName": "../moved"}, "without a folder"),
        ({"Scales": [1, 2], "AutomaticScalesEstimation": False}, "Scales holds 2"),
    ],
)
def test_the_check_refuses_what_would_fail_later(keys, message):
    with pytest.raises(InputError, match=message):
        routes_without_images(stage(**keys), {}, 2)


def test_the_call_forms():
    stages, (fixed, moving), run = maps(stage()), IMAGES[2], SIDES["ours"]
    found = [
        run(fixed, moving, stages),
        run(fixed, moving, ParameterObject=stages, LogToConsole=False),
        run(FixedImage=fixed, moving_image=moving, parameter_object=stages),
    ]
    assert listed(found[0][1]) == listed(found[1][1]) == listed(found[2][1])
    with pytest.raises(TypeError, match="log_to_console"):
        run(fixed, moving, LogToConsol=True)
    with pytest.raises(TypeError, match="twice"):
        run(fixed, moving, stages, ParameterObject=stages)


def test_the_object_interface(tmp_path):
    (fixed, moving), found = IMAGES[2], []
    stock = itk.ElastixRegistrationMethod[type(fixed), type(moving)]
    own = set(dir(stock)) - set(dir(itk.ImageSource[type(fixed)])) - {"GetInput", "SetInput"}
    assert not [name for name in own if not hasattr(itk_regopt.ElastixRegistrationMethod(), name)]
    for kind in (itk.ElastixRegistrationMethod, itk_regopt.ElastixRegistrationMethod):
        method = kind[type(fixed), type(moving)].New()
        method.SetFixedImage(fixed)
        method.SetMovingImage(moving)
        method.SetParameterObject(maps(stage(), stage("BSplineTransform", MaximumStepLength=0.3)))
        method.SetOutputDirectory(str(tmp_path))
        method.LogToFileOn()
        method.UpdateLargestPossibleRegion()
        whole = itk.down_cast(method.ConvertToItkTransform(method.GetCombinationTransform()))
        last = method.ConvertToItkTransform(method.GetNthTransform(0))
        names = [whole.GetNthTransform(i).GetNameOfClass() for i in range(2)]
        asked = (
            method.GetNumberOfTransforms(),
            method.GetNumberOfFixedImages(),
            method.GetLogToFile(),
        )
        found.append((names, last.GetNameOfClass(), asked, type(method.GetOutput())))
        assert mean_distance(itk_map(whole, POINTS[2]), POINTS[2] + SHIFT[:2]) < 0.2
        assert method.GetTransformParameterObject().GetNumberOfParameterMaps() == 2
    assert found[0] == found[1]
