"""The shipped presets, without masks, on real images. Landmarks only judge the result."""

import numpy as np
import pytest
from common import lung_pair, popi_pair, popi_series, series_errors
from experiments import cavity_dice
from support import mean_distance

import itk_regopt
from itk_regopt.io.images import as_image

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def breathing(data):
    files, points = popi_series()
    return itk_regopt.register_sequence(files, cyclic=True), points


def test_popi_landmarks(breathing):
    model, points = breathing
    overall, farthest = series_errors(model.map_points, points)
    assert overall <= 1.25 and farthest <= 1.65


def test_popi_maps_are_inverse_and_do_not_fold(breathing, data):
    model, _ = breathing
    image = as_image(data / "popi/phase10.mha")
    body = image.grid.points()[image.array > -950][::7]
    for frame in range(10):
        assert mean_distance(model.map_points(body, frame, frame), body) <= 0.1
        here = model.map_points(body, 1, frame)
        steps = [model.map_points(body + step, 1, frame) - here for step in np.eye(3)]
        assert np.linalg.det(np.stack(steps, axis=2)).min() > 0


def test_features_do_no_harm_on_popi(breathing):
    model, points = breathing
    featured = itk_regopt.register_sequence(popi_series()[0], cyclic=True, features="sift")
    assert (
        series_errors(featured.map_points, points)[0]
        <= series_errors(model.map_points, points)[0] + 0.03
    )


@pytest.mark.parametrize(
    ("preset", "popi", "lung"),
    [
        ("ascg-bspline", 1.65, 1.45),
        ("lung-ct", 1.65, 1.45),
        ("nesterov-bspline", 1.75, 1.45),
        ("sliding", 1.75, 1.5),
        ("mi-bspline", 2.0, 1.6),
    ],
)
def test_pairs(data, preset, popi, lung):
    for case, bound in ((popi_pair(), popi), (lung_pair(), lung)):
        result = itk_regopt.register(case.fixed, case.moving, preset)
        assert case.error(result.map_points) <= bound
        assert np.asarray(result.jacobian_determinant()).min() > 0


@pytest.mark.parametrize("preset", ["ascg-4d", "cardiac-4d"])
def test_the_cavity_follows_the_heartbeat(data, preset):
    model = itk_regopt.register_sequence(data / "cine/cine_4d.nii.gz", preset, cyclic=True)
    assert cavity_dice(model.map_points) >= 0.90
