"""`register` with a user's own similarity."""

import numpy as np
import pytest
from support import FOR_PAIRS, log_cosh, mean_distance

import itk_regopt
from itk_regopt import InputError, register
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.metrics.custom import CustomSimilarity
from itk_regopt.optimizers import METHODS

SCAN = itk_regopt.breathing_phantom((96, 96), 2)
FIXED, MOVING = SCAN.series[0], SCAN.series[1]
POINTS = SCAN.landmarks[0]
SHIFT = np.array([9.0, -6.0])
GRID = FIXED.grid
NEGATIVE = Image(
    300 - FIXED.array, Grid.of(GRID.size, GRID.spacing, GRID.origin + SHIFT, GRID.direction)
)
UNSTARTED = {"AutomaticTransformInitialization": False}

pytestmark = pytest.mark.filterwarnings("error::itk_regopt.RegistrationWarning")


def of_negatives(fixed, moving):
    """It needs the plain intensities: no built-in mean squares could stand in."""
    miss = fixed.astype(float) + moving - 300
    return np.mean(miss**2), 2 * miss / len(miss)


@pytest.mark.parametrize("optimizer", METHODS)
def test_every_optimizer_minimizes_it(optimizer):
    result = register(
        FIXED,
        NEGATIVE,
        "ascg-translation",
        metric=of_negatives,
        optimizer=optimizer,
        overrides=UNSTARTED,
    )
    assert mean_distance(result.map_points(POINTS), POINTS + SHIFT) < 0.1 * GRID.mean_spacing


@pytest.mark.parametrize("preset", FOR_PAIRS)
def test_it_serves_every_stage_of_every_preset(preset):
    result = register(FIXED, Image(300 - MOVING.array, MOVING.grid), preset, metric=of_negatives)
    assert all(one["Metric"][0] == "CustomMetric" for one in result.parameter_maps)
    plain = {"LocalNormalizationSigma": 0} if preset == "sliding" else {}
    usual = register(FIXED, MOVING, preset, overrides=plain)
    errors = [mean_distance(one.map_points(POINTS), SCAN.landmarks[1]) for one in (result, usual)]
    assert errors[0] < max(1.3 * errors[1], 0.3 * GRID.mean_spacing)


def test_its_scale_does_not_change_the_balance_with_the_penalty():
    def larger(fixed, moving):
        value, slopes = log_cosh(fixed, moving)
        return 4096 * value, 4096 * slopes

    found = [register(FIXED, MOVING, metric=one).map_points(POINTS) for one in (log_cosh, larger)]
    np.testing.assert_allclose(*found, atol=1e-3)


def test_its_curvature_is_that_of_its_value():
    fixed, moving, change = np.random.default_rng(0).normal(0, 30, (3, 500)).astype(np.float32)
    term, weights = CustomSimilarity(log_cosh), np.ones_like(fixed)
    exact = change / np.cosh((moving - fixed) / 50) ** 2 / (50**2 * len(fixed))
    found = term(fixed, moving, weights).curvature(change)
    assert np.linalg.norm(found - exact) < 0.1 * np.linalg.norm(exact)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"metric": "AdvancedMeanSquares"}, "Give a function"),
        ({"metric": lambda f, m: 1.0}, "must return its value"),
        ({"metric": lambda f, m: (1.0, m[1:])}, "must return its value"),
        ({"overrides": {"Metric": "CustomMetric"}}, "Give it to register as metric"),
        ({"metric": log_cosh, "optimizer": "Simplex"}, "Stock elastix, in turn, has no"),
    ],
)
def test_mistakes_are_named(arguments, words):
    with pytest.raises(InputError, match=words):
        register(FIXED, MOVING, **arguments)
