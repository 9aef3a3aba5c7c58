"""Groupwise maps on the engine, against stock elastix and transformix."""

import re

import itk
import numpy as np
import pytest
from support import oblique_grid, points_in, random_spline, random_stack, texture
from transformix import transformix_points

import itk_regopt
from itk_regopt.elastix.stacks import write_motion_maps
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.images.resampling import resample
from itk_regopt.io.images import to_itk
from itk_regopt.metrics.groupwise import GroupSimilarity
from itk_regopt.motion.maps import MotionMaps
from itk_regopt.settings import presets
from itk_regopt.settings.components import LINEAR_STACKS
from itk_regopt.settings.planning import routes_without_images
from itk_regopt.settings.terms import METRICS
from itk_regopt.transforms.spacetime import TimeAxis

GROUPWISE = "PCAMetric2", "SumOfPairwiseCorrelationCoefficientsMetric"
STAMPS = 2 + 0.5 * np.arange(5)


def stack_map(transform, metric="VarianceOverLastDimensionMetric", **keys):
    usual = presets.load(presets.FOLDER / "stock/ascg-4d.txt")
    del usual["ImagePyramidSchedule"], usual["SubtractMean"]
    brief = {"NumberOfResolutions": 1, "MaximumNumberOfIterations": 150, "Transform": transform}
    return usual | presets.load({**brief, "Metric": metric, **keys})


def scene(dim, kind, size=1.5, gains=(1,) * 5):
    """The series as one image, its grid, and the maps from the frames to the still scene."""
    grid = oblique_grid(dim, (44, 38, 24)[:dim])
    stack = random_stack(kind, grid, 5, size)
    backs = [stack.single(matrix) for matrix in stack.matrices()]
    frames = [
        g * resample(texture(grid), grid, b.move, 3, None).array
        for b, g in zip(backs, gains, strict=True)
    ]
    return to_itk(Image(np.stack(frames), grid.stacked(5, 2, 0.5))), grid, backs


def spread(found, grid, backs):
    """How far the frames' places of common points lie from each other, in the still scene."""
    common = grid.center + (points_in(grid, 8) - grid.center) / 2
    stamped = np.c_[np.tile(common, (5, 1)), np.repeat(STAMPS, 8)]
    places = transformix_points(found, stamped)[:, :-1].reshape(5, 8, -1)
    still = np.array([back.map_points(p) for back, p in zip(backs, places, strict=True)])
    return np.linalg.norm(still - still.mean(axis=0), axis=-1).mean()


def assert_transformix_repeats(image, series, found):
    core = (slice(None), *[slice(7, -7)] * (series.ndim - 1))
    again = np.asarray(itk.transformix_filter(series, found))
    assert np.abs(again - np.asarray(image))[core].max() < 0.5


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("transform", [*LINEAR_STACKS, "BSplineStackTransform"])
@pytest.mark.parametrize("metric", ["VarianceOverLastDimensionMetric", *GROUPWISE])
def test_each_stack_transform_and_metric(dim, transform, metric):
    gains = (1, -2, 3, 0.5, -1) if metric in GROUPWISE else (1,) * 5
    series, grid, backs = scene(dim, LINEAR_STACKS.get(transform, "translation"), gains=gains)
    keys = stack_map(transform, metric, FinalGridSpacingInVoxels=20)
    assert routes_without_images(keys, {}, dim + 1)[0].stage
    image, found = itk_regopt.elastix_registration_method(series, series, parameter_object=keys)
    assert found.GetParameter(0, "Transform") == (transform,)
    assert spread(found, grid, backs) < (0.03 if transform in LINEAR_STACKS else 0.15)
    assert_transformix_repeats(image, series, found)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    "chain",
    [
        ("TranslationStackTransform", "EulerStackTransform"),
        ("EulerStackTransform", "AffineLogStackTransform"),
        ("EulerStackTransform", "BSplineStackTransform"),
    ],
)
def test_a_stage_starts_from_linear_stacks(dim, chain):
    series, grid, backs = scene(dim, "rigid", 3)
    maps = [stack_map(one, FinalGridSpacingInVoxels=20, ComputeZYX=True) for one in chain]
    image, found = itk_regopt.elastix_registration_method(series, series, parameter_object=maps)
    assert found.GetNumberOfParameterMaps() == 2 and spread(found, grid, backs) < 0.1
    assert_transformix_repeats(image, series, found)


def test_the_default_presets_own_shifts_are_in_its_one_transform():
    series, grid, backs = scene(2, "translation", 9)
    image, found = itk_regopt.elastix_registration_method(
        series, series, parameter_object="ascg-4d"
    )
    assert found.GetNumberOfParameterMaps() == 1 and spread(found, grid, backs) < 0.2
    assert_transformix_repeats(image, series, found)


@pytest.mark.parametrize(
    ("keys", "centered"),
    [
        ({}, True),
        ({"SubtractMean": False}, False),
        ({"UseZeroAverageDisplacementConstraint": False, "SubtractMean": True}, False),
    ],
)
def test_the_mean_is_held_at_zero_as_in_stock(keys, centered):
    series, _, _ = scene(2, "translation", gains=(1, 1, 1, 2, 3))
    parameters = itk.ParameterObject.New()
    parameters.AddParameterMap(stack_map("TranslationStackTransform", **keys))
    for run in (itk.elastix_registration_method, itk_regopt.elastix_registration_method):
        values = run(series, series, parameter_object=parameters)[1].GetParameter(
            0, "TransformParameters"
        )
        mean = np.array(values, float).reshape(5, 2).mean(axis=0)
        assert (np.abs(mean).max() < 1e-4) == centered


@pytest.mark.parametrize("metric", GROUPWISE)
def test_the_metrics_value_is_stocks(metric, tmp_path):
    grid = Grid.of((30, 26))
    frames = np.float32([texture(grid).array * g + texture(grid, g).array for g in (1, 2, 3, 4)])
    keys = stack_map(
        "TranslationStackTransform",
        metric,
        ImageSampler="Full",
        ImagePyramidSchedule=[0, 0, 0],
        MaximumNumberOfIterations=1,
        WriteIterationInfo=True,
    )
    series, parameters = itk.image_from_array(frames), itk.ParameterObject.New()
    parameters.AddParameterMap(keys)
    itk.elastix_registration_method(
        series, series, parameter_object=parameters, output_directory=str(tmp_path)
    )
    stock = float(
        re.split(r"\s+", (tmp_path / "IterationInfo.0.R0.txt").read_text().splitlines()[1])[1]
    )
    ours = GroupSimilarity(METRICS[metric].keys(None, 0)["law"])
    assert ours(frames.reshape(4, -1), np.ones(grid.count, "f4"))[0] == pytest.approx(
        stock, abs=1e-4
    )


@pytest.mark.parametrize(
    ("keys", "reason"),
    [({"Scales": 1e9}, "scales"), ({"AutomaticParameterEstimation": False}, "gain")],
)
def test_scales_and_gains_by_hand_go_to_stock(keys, reason):
    (one,) = routes_without_images(stack_map("EulerStackTransform", **keys), {})
    assert one.stage is None and reason in one.reason


@pytest.mark.parametrize(("dim", "stamps"), [(2, [0, 1, 3, 4]), (3, [2, 2.5, 3, 3.5])])
@pytest.mark.parametrize(
    ("bent", "kind"),
    [(True, None), (True, "rigid"), *((False, kind) for kind in LINEAR_STACKS.values())],
)
def test_transformix_reads_both_maps_of_a_motion_model(dim, stamps, bent, kind, tmp_path):
    grid, time = oblique_grid(dim), TimeAxis(np.array(stamps, float), None, 5)
    splines = tuple(random_spline(grid, seed=s, frames=5) for s in (0, 1)) if bent else None
    maps = MotionMaps(grid, time, splines, kind and random_stack(kind, grid, 4, 2))
    write_motion_maps(maps, tmp_path)
    points, frames = points_in(grid, 20), np.arange(20) % 4
    times = frames if dim == 2 else time.stamps[frames]
    common = transformix_points(tmp_path / "TransformParameters.inverse.txt", np.c_[points, times])
    assert np.array_equal(common[:, -1], times)
    common[:, -1] = times[1]
    theirs = transformix_points(tmp_path / "TransformParameters.forward.txt", common)[:, :-1]
    ours = [maps.between(t, 1).map_points(p[None])[0] for p, t in zip(points, frames, strict=True)]
    assert np.abs(theirs - ours).max() < 1e-3
