"""Rigid masks, and elastix's rigidity penalty beside stock elastix."""

import re

import itk
import numpy as np
import pytest
from guided_scenes import Bone
from support import FOR_PAIRS, mean_distance

import itk_regopt
from itk_regopt import InputError, RegistrationWarning
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.io.images import to_itk, write_image
from itk_regopt.io.transforms import from_itk_transform
from itk_regopt.metrics.anchors import Sides
from itk_regopt.metrics.terms import RigidityTerm
from itk_regopt.optimizers import METHODS
from itk_regopt.pair.guidance import rigidity_penalty
from itk_regopt.settings.parameter_file import as_parameter_map
from itk_regopt.settings.planning import routes
from itk_regopt.settings.routing import Setup
from itk_regopt.transforms.linear import Linear

pytestmark = pytest.mark.filterwarnings("ignore::itk_regopt.RegistrationWarning")
FIELD_METHODS = [name for name, one in METHODS.items() if not one.by_axis]
BONE = Bone()
RETIRED = "MattesMutualInformationWithRigidityPenalty"
MAP = {
    "Registration": "MultiMetricMultiResolutionRegistration",
    "Transform": "BSplineTransform",
    "Metric": ["AdvancedNormalizedCorrelation", "TransformRigidityPenalty"],
    "Metric0Weight": 1,
    "Metric1Weight": 1,
    "Optimizer": "AdaptiveStochasticGradientDescent",
    "FinalGridSpacingInPhysicalUnits": 6,
    "DilationRadiusMultiplier": 0.4,
    "NumberOfResolutions": 2,
    "ImageSampler": "RandomCoordinate",
    "NewSamplesEveryIteration": True,
    "NumberOfSpatialSamples": 2000,
    "MaximumNumberOfIterations": 150,
}


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("side", [0, 1])
def test_a_bone_moves_and_stays_rigid(dim, side):
    bone = Bone(dim)
    free = itk_regopt.register(*bone.images)
    held = itk_regopt.register(
        *bone.images, **{("fixed_rigid_mask", "moving_rigid_mask")[side]: bone.masks[side]}
    )
    assert bone.strain(free.map_points) > 0.04 and bone.strain(held.map_points) < 0.005
    assert mean_distance(held.map_points(bone.points), bone.points + bone.shift) < 0.4
    assert held.quality.correlation > free.quality.correlation - 0.03
    back = held.inverse().map_points(held.map_points(bone.points))
    assert mean_distance(back, bone.points) < 0.1
    assert re.match(r"The strain in the rigid masks is [01]\.\d%", held.notes[-1])


@pytest.mark.parametrize("preset", FOR_PAIRS)
def test_every_preset_keeps_it_rigid(preset):
    result = itk_regopt.register(*BONE.images, preset, fixed_rigid_mask=BONE.masks[0])
    assert BONE.strain(result.map_points) < 0.01


@pytest.mark.parametrize("optimizer", FIELD_METHODS)
@pytest.mark.slow
def test_every_optimizer_keeps_a_mask_rigid(optimizer):
    keys = {"FinalGridSpacingInMeanVoxels": 4, "UseSymmetricModel": False}
    result = itk_regopt.register(
        *BONE.images, moving_rigid_mask=BONE.masks[1], optimizer=optimizer, overrides=keys
    )
    assert BONE.strain(result.map_points) < 0.01
    assert result.quality.correlation > 0.9


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("start", ["affine", "deformable"])
def test_the_whole_map_is_rigid_there_after_a_start_that_is_not(start, symmetric):
    initial = Linear.start("affine", BONE.grid.center, BONE.shift, scale=1.06)
    if start == "deformable":
        initial = itk_regopt.register(*BONE.images)
    keys = {"UseSymmetricModel": symmetric}
    result = itk_regopt.register(
        *BONE.images, fixed_rigid_mask=BONE.masks[0], initial_transform=initial, overrides=keys
    )
    assert BONE.strain(initial.map_points) > 0.04 and BONE.strain(result.map_points) < 0.01


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("preset", ["ascg-bspline", "lung-ct"])
def test_a_spine_that_leaves_the_view_stays_rigid_and_straight(preset, side):
    """This phantom's spine stretches with the breath, so the images pull hard against the mask."""
    scan = itk_regopt.breathing_phantom((160, 160), 2, amplitude=25).series
    mask = {("fixed_rigid_mask", "moving_rigid_mask")[side]: scan.frames[side] > 250}
    result = itk_regopt.register(scan[0], scan[1], preset, **mask)
    spine = scan.grid.physical([[80, y] for y in range(10, 151, 10)])
    moves = result.map_points(spine) - spine
    assert np.abs(moves[:, 0]).max() < 1.5 and "strained" not in "".join(result.quality.doubts)


def test_a_mask_gets_stiffer_where_the_images_pull_hard_unless_its_weight_is_given():
    scan = itk_regopt.breathing_phantom((64, 64, 48), 2, amplitude=30).series
    strains = []
    for keys in ({}, {"RigidityPenaltyWeight": 1}):
        result = itk_regopt.register(
            scan[0], scan[1], "mi-bspline", fixed_rigid_mask=scan.frames[0] > 250, overrides=keys
        )
        strains.append(float(re.search(r"([\d.]+)%", result.notes[-1])[1]))
    assert strains[0] < 2 < strains[1]


def test_strain_that_is_left_raises_a_doubt():
    keys = {"RigidityPenaltyWeight": 1e-6}
    result = itk_regopt.register(*BONE.images, fixed_rigid_mask=BONE.masks[0], overrides=keys)
    assert result.quality.doubts[0].startswith("The rigid masks are strained")


def test_bad_rigid_masks_are_refused():
    grid = BONE.grid
    away = Grid.of(grid.size, grid.spacing, grid.origin + 500, grid.direction)
    for mask, words in (
        (np.zeros(grid.shape), "is empty"),
        (Image(BONE.masks[0].array, away), "wrong scan"),
    ):
        with pytest.raises(InputError, match=words):
            itk_regopt.register(*BONE.images, fixed_rigid_mask=mask)
    with pytest.warns(RegistrationWarning, match="rigid masks are not used"):
        keys = {"RigidityPenaltyWeight": 0}
        itk_regopt.register(*BONE.images, fixed_rigid_mask=BONE.masks[0], overrides=keys)


def rigidity_image(bone, side, folder):
    name = ("Fixed", "Moving")[side]
    write_image(Image(bone.masks[side].array.astype("f4"), bone.grid), folder / f"{name}.mha")
    return {f"{name}RigidityImageName": str(folder / f"{name}.mha")}


def in_stock(bone, keys, folder):
    maps = itk.ParameterObject.New()
    maps.AddParameterMap(
        as_parameter_map(keys | {"WriteResultImage": False, "WriteIterationInfo": True})
    )
    method = itk.ElastixRegistrationMethod.New(*map(to_itk, bone.images), parameter_object=maps)
    method.SetOutputDirectory(str(folder))
    method.Update()
    return from_itk_transform(method.ConvertToItkTransform(method.GetCombinationTransform()))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("side", [0, 1, None])
def test_the_conditions_have_the_values_that_stock_elastix_reports(dim, side, tmp_path):
    """Its first level deforms freely. The second stands still there, and measures the penalty."""
    bone = Bone(dim, oblique=False)
    keys = MAP | {
        "Metric1Weight": [0, 1],
        "GridSpacingSchedule": [1, 1],
        "MaximumNumberOfIterations": [30, 1],
        "Optimizer": "StandardGradientDescent",
        "SP_a": [2000, 1e-9],
    }
    found = in_stock(
        bone, keys | ({} if side is None else rigidity_image(bone, side, tmp_path)), tmp_path
    )
    head, values = (
        line.split() for line in (tmp_path / "IterationInfo.0.R1.txt").read_text().splitlines()
    )
    stock = [
        float(values[next(k for k, n in enumerate(head) if re.search(f"Metric-{c}C", n))])
        for c in "LOP"
    ]
    spline = getattr(found, "current", found)
    images = [
        Image(one.array.astype("f4"), one.grid) if k == side else None
        for k, one in enumerate(bone.masks)
    ]
    ours = [
        rigidity_penalty(
            RigidityTerm(1, tuple(one), 0.4), images, Sides(spline, bone.grid, (0, 1))
        ).add(spline, 0 * spline.parameters)
        for one in np.eye(3)
    ]
    assert stock[1] > 1e-4 and ours[1:] == pytest.approx(stock[1:], rel=0.01)
    # elastix divides its mixed derivatives by the spacings twice, and so all but drops them.
    assert stock[0] < ours[0] < 3 * stock[0]


@pytest.mark.parametrize("side", [0, 1])
def test_the_strain_is_as_in_stock_elastix(side, tmp_path):
    bone = Bone(2, oblique=False)
    keys = (
        MAP | rigidity_image(bone, side, tmp_path) | {"Metric1Weight": 0.1}
    )  # with more it diverges
    stock, ours = in_stock(bone, keys, tmp_path), itk_regopt.register(*bone.images, keys)
    assert bone.strain(ours.map_points) == pytest.approx(bone.strain(stock.map_points), rel=0.2)


@pytest.mark.parametrize("optimizer", FIELD_METHODS)
@pytest.mark.slow
def test_every_optimizer_runs_elastixs_penalty(optimizer, tmp_path):
    keys = MAP | rigidity_image(BONE, 1, tmp_path) | {"MaximumNumberOfIterations": 40}
    result = itk_regopt.register(*BONE.images, keys, optimizer=optimizer)
    assert BONE.strain(result.map_points) < 0.02 and result.quality.correlation > 0.85


@pytest.mark.parametrize("how", ["Compose", "Add"])
def test_the_fixed_rigidity_image_follows_an_initial_transform(how, tmp_path):
    """Stock elastix leaves it where it was."""
    grid, far = BONE.grid, np.array([25.0, -20])
    moving = Image(
        BONE.images[1].array, Grid.of(grid.size, grid.spacing, grid.origin + far, grid.direction)
    )
    keys = MAP | rigidity_image(BONE, 0, tmp_path) | {"HowToCombineTransforms": how}
    initial = Linear.start("translation", grid.center, far)
    result = itk_regopt.register(BONE.images[0], moving, keys, initial_transform=initial)
    assert BONE.strain(result.map_points) < 0.02


def test_the_retired_metric_is_the_sum_of_its_successors(tmp_path):
    common = MAP | rigidity_image(BONE, 1, tmp_path) | {"MaximumNumberOfIterations": 20}
    joined = {k: v for k, v in common.items() if "Weight" not in k} | {
        "Registration": "MultiResolutionRegistration",
        "Metric": RETIRED,
        "RigidityPenaltyWeight": [0.5, 2],
        "UseFixedRigidityImage": False,
        "FixedRigidityImageName": "dummy",
    }
    apart = common | {
        "Metric": ["AdvancedMattesMutualInformation", "TransformRigidityPenalty"],
        "Metric1Weight": [0.5, 2],
    }
    nameless = {name: words for name, words in joined.items() if name != "MovingRigidityImageName"}
    first, *others = (
        itk_regopt.register(*BONE.images, keys, moving_rigid_mask=mask).map_points(BONE.points)
        for keys, mask in ((joined, None), (apart, None), (nameless, BONE.masks[1]))
    )
    assert all(np.array_equal(first, one) for one in others)


def test_every_published_map_with_a_rigidity_penalty_runs_on_the_engine(data):
    files = [
        f for f in (data / "elastix-maps").rglob("*.txt") if b"RigidityPenalty" in f.read_bytes()
    ]
    assert len(files) == 20
    assert all(routes(file, {}, Setup(3))[-1].stage for file in files)


def test_a_missing_rigidity_image_is_named_before_any_work():
    calls = []
    with pytest.raises(InputError, match=r"nowhere\.mha"):
        keys = ["ascg-affine", MAP | {"MovingRigidityImageName": "nowhere.mha"}]
        itk_regopt.register(*BONE.images, keys, callback=calls.append)
    assert not calls
