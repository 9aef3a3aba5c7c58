"""B-splines of degree 1 and 2, and the inversion of a series, against stock elastix."""

import itk
import numpy as np
import pytest
from support import (
    assert_gradient,
    core_mask,
    itk_map,
    mean_distance,
    oblique_grid,
    points_in,
    random_spline,
    texture,
)
from transformix import transformix_points

import itk_regopt
from itk_regopt import MotionModel, breathing_phantom
from itk_regopt.elastix.links import Link
from itk_regopt.elastix.starts import read_transform
from itk_regopt.elastix.transform_maps import write_chain
from itk_regopt.images.cloud import Cloud
from itk_regopt.images.geometry import Image
from itk_regopt.io.images import to_itk
from itk_regopt.motion.problem import SeriesProblem
from itk_regopt.pair.forward_cost import level_cost
from itk_regopt.pair.inputs import Pair
from itk_regopt.settings import presets
from itk_regopt.settings.planning import plan, routes_without_images
from itk_regopt.transforms.fields import SPLINES
from itk_regopt.transforms.knots import control_grids

SCAN = breathing_phantom((64, 64), 5, amplitude=25)
SERIES = to_itk(Image(np.float32(SCAN.series.frames), SCAN.series.grid.stacked(5, 0, 1)))
DEGREES = pytest.mark.parametrize("degree", [1, 2])


def spline_of(grid, degree):
    cubic = random_spline(grid)
    return SPLINES[degree].of(cubic.grid, cubic.vectors)


@DEGREES
@pytest.mark.parametrize("dim", [2, 3])
def test_transformix_maps_points_alike(dim, degree, tmp_path):
    grid = oblique_grid(dim)
    spline, points = spline_of(grid, degree), points_in(grid.padded(12))
    write_chain([Link(spline)], grid, [path := tmp_path / "t.txt"])
    for found in (transformix_points(path, points), read_transform(path).map_points(points)):
        assert np.abs(found - spline.map_points(points)).max() < 1e-4
    voxels = spline.move(Cloud.of_grid(grid)).physical()[0]
    assert np.abs(voxels - spline.map_points(grid.points().reshape(-1, dim))).max() < 1e-4


@DEGREES
def test_halving_the_grid_is_exact(degree):
    grid = oblique_grid(3)
    coarse, fine = control_grids(grid, [np.full(3, 14.0), np.full(3, 7.0)])
    spline = SPLINES[degree].of(coarse, np.random.default_rng(0).normal(size=(*coarse.shape, 3)))
    assert (
        np.abs(
            spline.on(fine).map_points(points := points_in(grid)) - spline.map_points(points)
        ).max()
        < 1e-4
    )


@DEGREES
@pytest.mark.parametrize("dim", [2, 3])
def test_the_gradient_with_bending_and_a_displacement_penalty(dim, degree):
    grid, names = (
        oblique_grid(dim),
        ["TransformBendingEnergyPenalty", "DisplacementMagnitudePenalty"],
    )
    keys = {
        "Transform": "BSplineTransform",
        "Metric": ["AdvancedMeanSquares", *names],
        "Optimizer": "ascg",
    }
    keys |= {"Metric1Weight": 1e6, "Metric2Weight": 1e3, "BSplineInterpolationOrder": 3}
    ((_, stage),) = plan(keys, {"BSplineTransformSplineOrder": degree}, dim)
    pair, spline = Pair(texture(grid), texture(grid, 1), core_mask(grid)), spline_of(grid, degree)
    cost = level_cost(
        pair, stage, stage.levels[-1], spline, random_spline(grid, seed=3), np.random.default_rng(0)
    )
    assert_gradient(cost, spline.parameters)


@DEGREES
def test_a_pair_and_a_series_are_registered_and_stored(degree, tmp_path):
    keys, (start, goal) = {"BSplineTransformSplineOrder": degree}, SCAN.landmarks[[0, 2]]
    result = itk_regopt.register(SCAN.series[0], SCAN.series[2], overrides=keys)
    itk_regopt.register_sequence(SCAN.series, overrides=keys).save(tmp_path / "motion.npz")
    model = MotionModel.load(tmp_path / "motion.npz")
    result.save(tmp_path / "t.txt")
    assert f"SplineOrder {degree}" in (tmp_path / "t.txt").read_text()
    for found in (
        transformix_points(tmp_path / "t.txt", start),
        itk_map(result.transform, start),
        model.map_points(start, 0, 2),
        itk_map(model.transform(0, 2), start),
    ):
        assert mean_distance(found, goal) < mean_distance(start, goal) / 8


def groupwise(**keys):
    usual = presets.load(presets.FOLDER / "stock/ascg-4d.txt")
    del usual["ImagePyramidSchedule"]
    brief = {"NumberOfResolutions": 2, "MaximumNumberOfIterations": 150, "MaximumStepLength": 2}
    return usual | presets.load(brief | {"FinalGridSpacingInVoxels": 8} | keys)


def round_trip(forward, back):
    points = np.c_[
        np.tile(SCAN.landmarks[0], (5, 1)), np.repeat(np.arange(5), len(SCAN.landmarks[0]))
    ]
    there = transformix_points(forward, points)
    return mean_distance(transformix_points(back, there), points) / mean_distance(there, points)


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("by", [itk, itk_regopt])
def test_a_series_is_inverted_by_elastixs_recipe(degree, by, tmp_path):
    maps = itk.ParameterObject.New()
    maps.AddParameterMap(groupwise(BSplineTransformSplineOrder=degree, NumberOfSpatialSamples=300))
    by.elastix_registration_method(
        SERIES, SERIES, parameter_object=maps, output_directory=str(tmp_path)
    )
    forward = tmp_path / "TransformParameters.0.txt"
    keys = groupwise(Metric="DisplacementMagnitudePenalty", BSplineTransformSplineOrder=degree)
    image, back = itk_regopt.elastix_registration_method(
        SERIES,
        SERIES,
        keys,
        initial_transform_parameter_file_name=str(forward),
        output_directory=tmp_path / "back",
        log_to_file=True,
    )
    assert "runs on the engine" in (tmp_path / "back/elastix.log").read_text()
    assert np.abs(np.asarray(image) - np.asarray(SERIES))[:, 8:-8, 8:-8].mean() < 5
    back.SetParameter(0, "InitialTransformParameterFileName", "NoInitialTransform")
    assert round_trip(forward, back) < 0.05


def test_the_inversions_gradient():
    keys = groupwise(Metric="DisplacementMagnitudePenalty", Transform="BSplineStackTransform")
    stage, grid = routes_without_images(keys, {}, 3)[0].stage, SCAN.series.grid
    to_invert = [random_spline(grid, 90, 4, seed) for seed in range(5)]
    problem = SeriesProblem(SCAN.series, stage, to_invert=to_invert)
    energy = problem.family.energy(problem.terms(0), problem.first(0))
    points = energy._points.physical()[0]
    squares = np.mean([np.sum((one.map_points(points) - points) ** 2, axis=1) for one in to_invert])
    assert energy.value(energy.parameters) == pytest.approx(squares, rel=0.01)
    assert_gradient(energy, energy.parameters)
