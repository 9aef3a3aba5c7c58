"""A map that was written for elastix, with only its optimizer changed."""

import itk
import numpy as np
import pytest
from support import mean_distance, oblique_grid, texture

import itk_regopt
from itk_regopt import RegistrationWarning, register
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.metrics.terms import InformationTerm
from itk_regopt.pair.forward_cost import level_cost
from itk_regopt.pair.inputs import Pair
from itk_regopt.pair.preconditioners import preconditioner
from itk_regopt.settings.planning import routes
from itk_regopt.settings.routing import Setup
from itk_regopt.transforms.fields import BSpline
from itk_regopt.transforms.knots import control_grids

NEW = ["AdaptiveStochasticConjugateGradient", "Nesterov", "MarquardtLevenberg"]
MAP = {
    "Transform": "BSplineTransform",
    "FinalGridSpacingInVoxels": 6,
    "Metric": "AdvancedNormalizedCorrelation",
    "Optimizer": "AdaptiveStochasticGradientDescent",
    "MaximumNumberOfIterations": 250,
    "ImageSampler": "RandomCoordinate",
    "NumberOfSpatialSamples": 300,
    "NewSamplesEveryIteration": True,
}
PHANTOM = itk_regopt.breathing_phantom((96, 96), 2)

pytestmark = pytest.mark.filterwarnings("error::itk_regopt.RegistrationWarning")


def routed(**keys):
    (one,) = routes(MAP | keys, {}, Setup(2))
    return one


def error(**keys):
    result = register(PHANTOM.series[0], PHANTOM.series[1], MAP | keys, progress=False)
    return mean_distance(result.map_points(PHANTOM.landmarks[0]), PHANTOM.landmarks[1])


@pytest.mark.parametrize(
    "metric",
    ["AdvancedMeanSquares", "AdvancedNormalizedCorrelation", "AdvancedMattesMutualInformation"],
)
@pytest.mark.parametrize("optimizer", NEW)
def test_the_swap_holds_with_fewer_samples_than_parameters(optimizer, metric):
    # Both end near a tenth of a voxel. Fitting the 300 samples leaves four times as much.
    assert error(Metric=metric, Optimizer=optimizer) < 1.15 * error(Metric=metric)


@pytest.mark.parametrize("optimizer", ["AdaptiveStochasticGradientDescent", "QuasiNewtonLBFGS"])
def test_elastixs_own_optimizers_run_as_the_map_says(optimizer):
    one = routed(Optimizer=optimizer)
    for level in one.stage.levels:
        sampling = level.sampling
        assert (sampling.count, sampling.most, sampling.importance) == (300, 0, 0)
        assert not level.contrast.blur and not vars(level.options).get("round_length")
    assert not [note for note in one.notes if "Adapted" in note]


def test_what_is_adapted_is_logged_and_each_key_takes_it_back(tmp_path):
    images = PHANTOM.series[0], PHANTOM.series[1]
    swapped = MAP | {"Optimizer": "Nesterov", "MaximumNumberOfIterations": 2}
    itk_regopt.elastix_registration_method(
        *images, parameter_object=swapped, output_directory=tmp_path, log_to_file=True
    )
    log, notes = (tmp_path / "elastix.log").read_text(), register(*images, swapped).notes
    back = {"ImportanceSampling": 0, "StepSmoothing": 0, "NumberOfFixedSamples": 300}
    back["PreventFolding"] = False
    assert len(notes) == len(back) and all(note in log for note in notes)
    for key, value in back.items():
        assert any(key in note for note in notes)
        assert not any(key in note for note in routed(Optimizer="Nesterov", **{key: value}).notes)
    level = routed(Optimizer="Nesterov", **back).stage.levels[0]
    assert level.sampling == routed(Optimizer="QuasiNewtonLBFGS").stage.levels[0].sampling


@pytest.mark.parametrize(
    "metric", ["AdvancedNormalizedCorrelation", "AdvancedMattesMutualInformation"]
)
def test_the_adapted_samples_measure_the_maps_own_cost(metric):
    pair, values = Pair(PHANTOM.series[0], PHANTOM.series[1]), []
    (grid,) = control_grids(pair.fixed.grid, [np.full(2, 40.0)])
    for optimizer in (MAP["Optimizer"], NEW[0]):
        stage = routed(Metric=metric, Optimizer=optimizer, NumberOfSpatialSamples=400_000).stage
        rng = np.random.default_rng(0)
        cost = level_cost(pair, stage, stage.levels[-1], BSpline.of(grid), None, rng)
        values.append(cost.value(cost.transform.parameters))
    assert values[0] == pytest.approx(values[1], rel=0.01)


def test_a_gain_that_ascg_does_not_use_is_named():
    assert "SP_a: no effect" in " ".join(routed(Optimizer=NEW[0], SP_a=500).notes)
    decaying = routed(Optimizer=NEW[0], SP_a=500, ASCGScheme="decaying-pr")
    assert decaying.stage.levels[0].options.gain == 500


@pytest.mark.parametrize("optimizer", NEW)
def test_a_groupwise_map_takes_the_swap(optimizer):
    scan = itk_regopt.breathing_phantom((64, 64), 4)
    groupwise = MAP | {
        "Transform": "BSplineStackTransform",
        "Metric": "VarianceOverLastDimensionMetric",
        "SubtractMean": True,
        "MaximumNumberOfIterations": 100,
    }

    model = itk_regopt.register_sequence(scan.series, groupwise, optimizer=optimizer)
    miss = mean_distance(model.map_points(scan.landmarks[0], 0, 2), scan.landmarks[2])
    assert miss < 0.1 * scan.series.grid.mean_spacing


@pytest.mark.parametrize("dim", [2, 3])
def test_smoothed_steps_have_their_transpose_and_reach_every_field(dim):
    image = texture(oblique_grid(dim))
    (grid,) = control_grids(image.grid, [np.full(dim, 14.0)])
    spline = BSpline.of(grid)
    (stage,) = (one.stage for one in routes(MAP | {"Optimizer": NEW[0]}, {}, Setup(dim)))
    level, rng = stage.levels[-1], np.random.default_rng(0)
    by = preconditioner(
        level_cost(Pair(image, image), stage, level, spline, None, rng), stage, level, None
    )
    axes = np.eye(spline.parameters.size, dtype=np.float32)
    matrix = np.array([by.forward(axis) for axis in axes])
    np.testing.assert_allclose(matrix.T, [by.transpose(axis) for axis in axes], atol=1e-5)
    assert np.linalg.cond(matrix) < 20 and np.count_nonzero(matrix) > 10 * len(axes)


def test_the_local_curvature_of_mutual_information_has_the_hessians_size():
    rng = np.random.default_rng(0)
    fixed = rng.uniform(0, 100, 200_000).astype(np.float32)
    moving = (np.abs(fixed - 40) + rng.normal(0, 8, len(fixed))).astype(np.float32)
    weights, change = np.ones_like(fixed), rng.choice(np.float32([-1, 1]), len(fixed))
    for normalized in (False, True):
        term = InformationTerm(bins=(30, 60), normalized=normalized).build(fixed, moving)
        ahead, here, behind = (term(fixed, moving + h * change, weights) for h in (1.5, 0, -1.5))
        bend = (ahead.value - 2 * here.value + behind.value) / 1.5**2
        assert change @ here.local_curvature(change) == pytest.approx(bend, rel=0.25)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"Optimizer": "Univariate"}, "does not suit a BSplineTransform"),
        ({"Optimizer": "Nesterov", "UseRandomSampleRegion": True}, "metric of the whole image"),
        ({"Optimizer": NEW[0], "NewSamplesEveryIteration": False}, "fit the B-spline"),
        ({"Optimizer": NEW[2], "ImageSampler": "Grid"}, "fit the B-spline"),
    ],
)
def test_what_cannot_suit_is_said_before_the_run(keys, words):
    seen = []
    with pytest.raises(RegistrationWarning, match=words):
        register(PHANTOM.series[0], PHANTOM.series[1], MAP | keys, callback=seen.append)
    assert not seen


@pytest.mark.parametrize("optimizer", [*NEW, "Univariate"])
def test_a_huge_scale_freezes_its_parameter(optimizer):
    image = PHANTOM.series[0]
    moved = Image(image.array, Grid.of(image.grid.size, image.grid.spacing, image.grid.origin + 6))
    keys = {"Transform": "EulerTransform", "Scales": [1e4, 1e14, 1], "Optimizer": optimizer}
    _, x, y = itk.array_from_vnl_vector(
        register(image, moved, MAP | keys).transform.GetParameters()
    )
    assert x == 0 and y > 3
