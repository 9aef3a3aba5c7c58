"""Motion along chosen axes only."""

import itk
import numpy as np
import pytest
from guided_scenes import grid_of
from support import FOR_PAIRS, FOR_SERIES, mean_distance, points_in, texture

import itk_regopt
from itk_regopt import InputError
from itk_regopt.images.geometry import Image, Series
from itk_regopt.images.resampling import values_at
from itk_regopt.io.images import to_itk
from itk_regopt.optimizers import METHODS
from itk_regopt.settings.parameter_file import as_parameter_map
from itk_regopt.transforms.linear import Linear

pytestmark = pytest.mark.filterwarnings("ignore::itk_regopt.RegistrationWarning")


class Distorted:
    """A wave along the image's second axis, and a `stray` shift along its first."""

    def __init__(self, dim=2, stray=0.0, size=1.0):
        self.grid = grid = grid_of(dim)
        self.axis, self.stray, self.size = grid.direction[:, 1], stray * grid.direction[:, 0], size
        scene = texture(grid.padded(8), sigma=2)
        places = self.true(grid.points()), grid.points()
        self.images = [Image(values_at(scene, one).astype("f4"), grid) for one in places]
        self.points = points_in(grid.padded(-6))

    def true(self, points):
        wave = 1.5 + np.sin((points - self.grid.center).sum(axis=-1, keepdims=True) / 15)
        return points + self.size * (wave * self.axis + self.stray)

    def sideways(self, moved, axis=None):
        moves, axis = moved - self.points, self.axis if axis is None else axis
        return np.abs(moves - np.outer(moves @ axis, axis)).max()


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("preset", FOR_PAIRS)
def test_no_preset_moves_a_point_sideways(preset, dim):
    case = Distorted(dim, stray=0.7)
    moved = itk_regopt.register(*case.images, preset, axes="j").map_points(case.points)
    assert case.sideways(moved) < 2e-3
    assert np.abs((moved - case.true(case.points)) @ case.axis).mean() < 0.75


@pytest.mark.parametrize("optimizer", METHODS)
def test_nor_does_any_optimizer(optimizer):
    case, preset = (
        Distorted(stray=0.7),
        "ascg-affine" if METHODS[optimizer].by_axis else "mi-bspline",
    )
    moved = itk_regopt.register(*case.images, preset, axes="y", optimizer=optimizer).map_points(
        case.points
    )
    assert (
        case.sideways(moved, np.array([0, 1.0])) < 2e-3 and np.abs(moved - case.points).mean() > 0.3
    )


def test_a_distortion_along_its_axis_is_found():
    case = Distorted(3)
    moved = itk_regopt.register(*case.images, axes="j").map_points(case.points)
    assert mean_distance(moved, case.true(case.points)) < 0.1


@pytest.mark.parametrize("symmetric", [False, True])
def test_the_axis_is_the_moving_images_after_a_turn(symmetric):
    case = Distorted(stray=0.3)
    turn = Linear.start("rigid", case.grid.center, None, np.array([0.6]))
    fixed = Image(case.images[0].array, case.grid.pulled_back(turn.matrix))
    keys = {"UseSymmetricModel": symmetric}
    result = itk_regopt.register(
        fixed, case.images[1], initial_transform=turn, axes="j", overrides=keys
    )
    moved = result.map_points(fixed.grid.physical(case.grid.index(case.points)))
    assert case.sideways(moved) < 2e-3
    assert np.abs((moved - case.true(case.points)) @ case.axis).mean() < 0.4


def test_a_rigid_map_in_an_oblique_plane_turns_in_it():
    grid = grid_of(3)
    in_plane = Linear.start("rigid", np.zeros(3), np.array([2.0, -1, 0]), np.array([0, 0, 0.15]))
    scene = texture(grid.padded(8), sigma=2)

    def true(points):
        return (
            grid.center
            + in_plane.map_points((points - grid.center) @ grid.direction) @ grid.direction.T
        )

    images = [
        Image(np.nan_to_num(values_at(scene, p)), grid)
        for p in (true(grid.points()), grid.points())
    ]
    points = points_in(grid)
    moved = itk_regopt.register(*images, "mi-ml-rigid", axes="ij").map_points(points)
    assert np.abs((moved - points) @ grid.direction[:, 2]).max() < 5e-3
    assert mean_distance(moved, true(points)) < 0.1


@pytest.mark.parametrize("preset", FOR_SERIES)
def test_no_series_moves_sideways(preset):
    cases = [Distorted(stray=0.7, size=size) for size in (0, 0.5, 1, 1.5)]
    series = Series(tuple(one.images[0].array for one in cases), cases[0].grid)
    moved = itk_regopt.register_sequence(series, preset, axes="j").map_points(cases[2].points, 2, 0)
    assert cases[2].sideways(moved) < 2e-3
    assert np.abs((moved - cases[2].true(cases[2].points)) @ cases[2].axis).mean() < 0.9


@pytest.mark.parametrize("own", [False, True])
def test_elastixs_key_does_what_it_does_in_stock(own):
    case = Distorted()
    keys = {
        "Transform": "BSplineTransform",
        "Metric": "AdvancedNormalizedCorrelation",
        "Optimizer": "AdaptiveStochasticGradientDescent",
        "ImageSampler": "RandomCoordinate",
        "NewSamplesEveryIteration": True,
        "NumberOfSpatialSamples": 1000,
        "MaximumNumberOfIterations": 150,
        "NumberOfResolutions": 2,
        "FinalGridSpacingInPhysicalUnits": 20,
        "MovingImageDerivativeScales": [0, 1],
        "ScaleGradientWithRespectToMovingImageOrientation": own,
        "WriteResultImage": False,
    }
    maps = itk.ParameterObject.New()
    maps.AddParameterMap(as_parameter_map(keys))
    method = itk.ElastixRegistrationMethod.New(*map(to_itk, case.images), parameter_object=maps)
    method.Update()
    stock = np.array(
        [method.GetCombinationTransform().TransformPoint(p.tolist()) for p in case.points]
    )
    result = itk_regopt.register(*case.images, keys)
    ours, axis = result.map_points(case.points), case.axis if own else np.array([0, 1.0])
    assert result.history[0].name == "bspline"  # on the engine
    assert max(case.sideways(one, axis) for one in (stock, ours)) < 2e-3
    assert mean_distance(ours, stock) < 0.2


@pytest.mark.parametrize("axes", ["z", "xj", "", 1, "phase"])
def test_letters_that_name_no_axis_are_refused(axes):
    with pytest.raises(InputError, match="Give letters of 'xy'"):
        itk_regopt.register(*Distorted().images, axes=axes)
