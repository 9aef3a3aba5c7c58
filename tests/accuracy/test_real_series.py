"""Series of real images with jumps, changing contrast and sliding."""

import numpy as np
import pytest
import series_cases as cases

from itk_regopt import register_sequence

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("data"),
    pytest.mark.filterwarnings("error::itk_regopt.RegistrationWarning"),
]


@pytest.mark.parametrize("image", [cases.head_slice, cases.head_volume])
def test_the_worst_of_30_rigid_frames(image):
    case = cases.jumping(image(), seed=3)
    assert case.errors(register_sequence(case.series, "rigid-series").map_points).max() < 0.1


@pytest.mark.parametrize("scenes", [cases.inversion_recovery, cases.uptake])
@pytest.mark.parametrize("motion", ["shifts", "smooth"])
def test_changing_contrast(scenes, motion):
    case = cases.changing(scenes(), motion, seed=3)
    assert case.errors(register_sequence(case.series, "contrast-series").map_points).mean() < 0.5


def test_a_still_lesion():
    series = cases.changing(cases.uptake(), "still", seed=3).series
    model = register_sequence(series, "contrast-series")
    assert cases.size_change(model.map_points, len(series)) < 0.05


@pytest.mark.parametrize("number", [0, 1])
def test_a_t1_fit_of_the_kidneys_improves(number):
    model = register_sequence(cases.molli(number), "contrast-series")
    before = cases.molli_residual(number, lambda points, *_: points)
    assert cases.molli_residual(number, model.map_points) < 0.7 * before
    for frame in range(7):
        assert np.asarray(model.jacobian_determinant(7, frame)).min() > 0


def test_the_sliding_liver():
    errors = []
    for series, error in map(cases.liver, ("s18", "s19")):
        errors.append(error(register_sequence(series, "sliding-4d").map_points))
    assert np.mean(errors) < 1.8
