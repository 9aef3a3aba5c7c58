"""Labels as guidance, and landmarks alone."""

import itk
import numpy as np
import pytest
import SimpleITK as sitk
from guided_scenes import Organs, grid_of
from scipy import ndimage
from scipy.interpolate import RBFInterpolator
from support import FOR_PAIRS, mean_distance, points_in, texture

import itk_regopt
from itk_regopt import InputError, RegistrationWarning
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.images.resampling import resample
from itk_regopt.images.segmentation import Segment, Segmentation
from itk_regopt.io.images import to_itk, write_image
from itk_regopt.io.labels import write_labels
from itk_regopt.optimizers import METHODS
from itk_regopt.transforms.linear import Linear

pytestmark = pytest.mark.filterwarnings("ignore::itk_regopt.RegistrationWarning")
ALONE = {"UseIntensities": False}
FIELD_METHODS = [name for name, one in METHODS.items() if not one.by_axis]
ORGANS = Organs()


def guided(organs=ORGANS, preset="ascg-bspline", labels=None, **more):
    fixed, moving = labels or organs.labels
    return itk_regopt.register(
        *organs.images, preset, fixed_labels=fixed, moving_labels=moving, **more
    )


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("overrides", [{}, ALONE, {"UseSymmetricModel": False}], ids=str)
def test_structures_that_no_intensity_shows_pull_together(dim, overrides):
    organs = Organs(dim)
    assert organs.miss(lambda points: points) > 1.9
    result = guided(organs, overrides=overrides)
    assert organs.miss(result.map_points) < 0.45
    assert "['label 1', 'label 2'] guide" in "".join(result.notes)


@pytest.mark.parametrize(
    "preset",
    [n for n in FOR_PAIRS if "affine" not in n and "rigid" not in n and "translation" not in n],
)
def test_every_deformable_preset_takes_labels(preset):
    assert ORGANS.miss(guided(preset=preset).map_points) < 0.6


@pytest.mark.parametrize("optimizer", FIELD_METHODS)
@pytest.mark.slow
def test_every_optimizer_follows_labels(optimizer):
    keys = {"FinalGridSpacingInMeanVoxels": 5, "MaximumNumberOfRefinements": 0}
    assert ORGANS.miss(guided(optimizer=optimizer, overrides=keys).map_points) < 0.6


def test_labels_outweigh_plain_mean_squares_in_any_unit():
    keys = {
        "Transform": "BSplineTransform",
        "Metric": "AdvancedMeanSquares",
        "Optimizer": "AdaptiveStochasticGradientDescent",
        "NewSamplesEveryIteration": True,
        "MaximumNumberOfIterations": 100,
    }
    assert ORGANS.miss(guided(preset=keys).map_points) < 0.6


def test_far_structures_find_each_other_alone():
    organs = Organs(shift=17.0)  # neither touches its partner
    assert organs.miss(guided(organs, overrides=ALONE).map_points) < 0.5


@pytest.mark.parametrize(
    "preset", ["mi-ml-rigid", "ascg-translation", "ascg-affine", "ascg-bspline"]
)
def test_labels_choose_among_places_that_look_alike(preset):
    """As among vertebrae. The headers fit a wrong one perfectly."""
    grid = Grid.of((120, 48))
    x, y = grid.points().T.swapaxes(1, 2)
    image = Image(np.tile(texture(Grid.of((24, 48)), sigma=2).array, 5), grid)
    labels = [Image(np.hypot((x - at) / 8, (y - 24) / 12) < 1, grid) for at in (45, 69)]
    result = itk_regopt.register(
        image, image, preset, fixed_labels=labels[0], moving_labels=labels[1]
    )
    points = np.array([[45.0, 24], [35, 15], [60, 30]])
    assert mean_distance(result.map_points(points), np.add(points, (24, 0))) < 0.3


def _forms(side, folder):
    """The same two structures in each form that users bring."""
    grid, labels, name = ORGANS.grid, ORGANS.labels[side], folder / str(side)
    soft = 1 / (1 + np.exp(-ORGANS.depths(side))).astype("f4")
    softmax = Image(np.stack([1 - soft.sum(axis=0), *soft], -1), grid)
    order = [(1, "Liver"), (2, "spleen")] if side else [(7, "liver"), (3, "Spleen")]
    masks = (
        (Segment(*one), depth > 0) for one, depth in zip(order, ORGANS.depths(side), strict=True)
    )
    write_labels(Segmentation.of_masks(grid, masks), f"{name}.seg.nrrd")
    write_image(softmax, f"{name}.nrrd")
    finer = grid.window((6, 12), (58, 46)).resized((104, 68))
    return {
        "array": labels.array,
        "itk": to_itk(labels),
        "named": f"{name}.seg.nrrd",
        "read": itk_regopt.read_labels(f"{name}.seg.nrrd"),
        "own grid": resample(labels, finer, degree=0),
        "softmax": f"{name}.nrrd",
        "list": [*soft, 0 * soft[0]],
        "bytes": list(np.rint(255 * soft / soft.max()).astype("u1")),
        "channels first": soft,
        "dict": dict(zip(("liver", "spleen"), soft, strict=True)),
    }


FORMS = [
    "array",
    "itk",
    "named",
    "read",
    "own grid",
    "softmax",
    "list",
    "bytes",
    "channels first",
    "dict",
]


@pytest.mark.parametrize(
    "forms", [*zip(FORMS, FORMS, strict=True), ("array", "softmax"), ("dict", "named")], ids=str
)
def test_every_form_of_labels(forms, tmp_path):
    labels = [_forms(side, tmp_path)[form] for side, form in enumerate(forms)]
    result = guided(labels=labels, overrides=ALONE)
    assert ORGANS.miss(result.map_points) < 0.45
    assert ("no outline in either" in "".join(result.notes)) == (forms[0] == "list")


def test_probabilities_along_a_fourth_axis(tmp_path):
    organs, files = Organs(3), [tmp_path / f"{side}.nii.gz" for side in (0, 1)]
    for side, file in enumerate(files):
        soft = 1 / (1 + np.exp(-organs.depths(side)))
        write_image(Image(soft.astype("f4"), organs.grid.stacked(2, 0, 1)), file)
    assert organs.miss(guided(organs, labels=files, overrides=ALONE).map_points) < 0.3


def test_one_soft_map_counts_to_a_part_of_a_voxel():
    y, x = np.indices((48, 48))
    maps = [1 / (1 + np.exp(np.hypot(x - 22 - d, y - 24) - 10)) for d in (0, 0.3)]
    result = itk_regopt.register(
        *maps, "ascg-translation", fixed_labels=maps[0], moving_labels=maps[1], overrides=ALONE
    )
    assert result.map_points([[22, 24]])[0] == pytest.approx([22.3, 24], abs=0.03)


def test_a_structure_of_one_side_is_left_out_with_a_note():
    fixed, moving = ORGANS.labels
    more = fixed.array.copy()
    more[2:6, 2:6] = 9
    with pytest.warns(RegistrationWarning, match=r"\['label 9'\] are in one image only"):
        result = guided(labels=(more, moving))
    assert "['label 9'] are in one image only" in "".join(result.notes)
    points = points_in(ORGANS.grid)
    assert np.array_equal(result.map_points(points), guided().map_points(points))


def test_a_structure_that_cannot_match_raises_a_doubt():
    assert "guiding structure" not in "".join(guided().quality.doubts)
    held = guided(Organs(shift=9.0), overrides={"LabelWeight": 1e-5})
    assert "A guiding structure does not match" in held.quality.doubts[0]


def test_labels_without_a_weight_are_not_dropped_in_silence():
    with pytest.warns(RegistrationWarning, match="The labels are not used"):
        guided(preset="ascg-affine", overrides={"LabelWeight": 0})


def test_bad_labels_are_refused_by_their_cause():
    (fixed, moving), grid = ORGANS.labels, ORGANS.grid
    away = Grid.of(grid.size, grid.spacing, grid.origin + 500, grid.direction)
    other, image = grid.padded(2), ORGANS.images[0]
    for labels, words in [
        ((fixed, None), "one image only"),
        ((fixed, Image(moving.array, away)), "lies outside the image.*wrong scan"),
        ((fixed, 5 * moving.array), "no structure in common"),
        (
            ([fixed.array == 1, 0 * fixed.array], [0 * fixed.array, moving.array == 2]),
            "no structure in common",
        ),
        ((fixed, image), "no label image"),
        (([image, image], [image, image]), "probability from 0 to 1"),
        ((fixed, Organs(3).labels[0]), "it is 3D"),
        ((fixed, 0 * moving.array), "empty"),
    ]:
        with pytest.raises(InputError, match=words):
            guided(labels=labels)
    with pytest.raises(InputError, match=r"is that of the moving image.*wrong scan"):
        swapped = {"fixed_labels": resample(moving, other, degree=0), "moving_labels": fixed}
        itk_regopt.register(image, resample(image, other), **swapped)
    with pytest.raises(InputError, match=r"FullSearch.*has no labels"):
        guided(
            preset={
                "Transform": "TranslationTransform",
                "Metric": "AdvancedMeanSquares",
                "Optimizer": "FullSearch",
            }
        )


def test_swapped_labels_on_one_grid_are_told_by_the_edges():
    images = [ndimage.gaussian_filter(100.0 * one.array, 1) for one in ORGANS.labels]
    fixed, moving = (one.array for one in ORGANS.labels)
    assert itk_regopt.register(*images, fixed_labels=fixed, moving_labels=moving).finished
    with pytest.raises(InputError, match="wrong scans"):
        itk_regopt.register(*images, fixed_labels=moving, moving_labels=fixed)


def test_a_result_carries_structures_with_their_names_and_overlaps():
    grid, result = ORGANS.grid, guided()
    balls = ORGANS.depths(1) > 0
    masks = zip(
        map(Segment, (1, 2, 3), ("liver", "spleen", "both")),
        (*balls, balls.any(axis=0)),
        strict=True,
    )
    carried = result.warp_labels(itk_regopt.Labels(Segmentation.of_masks(grid, masks)))
    liver, spleen, both = (np.asarray(carried[name]) > 0 for name in ("liver", "spleen", "both"))
    assert np.array_equal(both, liver | spleen)
    image = np.asarray(result.warp_labels(ORGANS.labels[1]))
    assert np.array_equal(image, liver + 2 * spleen)
    assert np.sum(image != ORGANS.labels[0].array) < 0.1 * both.sum()
    away = Grid.of(grid.size, grid.spacing, grid.origin + 500, grid.direction)
    with pytest.raises(InputError, match="None of the structures"):
        result.warp_labels(Image(ORGANS.labels[1].array, away))


# Landmarks alone


def marked(dim, count=8, noise=0.0, kind="affine"):
    """Unrelated images, and landmarks under a known map."""
    grid, rng = grid_of(dim), np.random.default_rng(1)
    true = Linear.start(kind, grid.center, np.full(dim, 5.0), np.full(2 * dim - 3, 0.5), scale=1.1)
    fixed = points_in(grid.padded(-4), count)
    moving = true.map_points(fixed) + rng.normal(0, noise, fixed.shape)
    return (texture(grid), texture(grid, 1)), {"fixed_points": fixed, "moving_points": moving}


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("optimizer", METHODS)
@pytest.mark.parametrize("preset", ["mi-ml-rigid", "ascg-affine"])
def test_landmarks_alone_give_the_least_squares_map_of_itk(preset, optimizer, dim):
    images, marks = marked(dim, noise=0.7)
    kinds = sitk.Euler2DTransform(), sitk.VersorRigid3DTransform()
    start = sitk.AffineTransform(dim) if "affine" in preset else kinds[dim - 2]
    wanted = sitk.LandmarkBasedTransformInitializer(
        start, *(p.ravel().tolist() for p in marks.values())
    )
    result = itk_regopt.register(*images, preset, **marks, optimizer=optimizer, overrides=ALONE)
    points = points_in(images[0].grid, 20)
    assert (
        mean_distance(result.map_points(points), [wanted.TransformPoint(p) for p in points]) < 0.1
    )


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("preset", ["ascg-bspline", "mi-bspline", "multimodal", "nesterov-elastic"])
@pytest.mark.slow
def test_landmarks_alone_give_a_smooth_map_through_them(preset, dim):
    images, marks = marked(dim, 10, noise=1.0)
    fixed, moving = marks.values()
    result = itk_regopt.register(*images, preset, **marks, overrides=ALONE)
    assert mean_distance(result.map_points(fixed), moving) < 0.1
    plate = RBFInterpolator(
        fixed, moving, kernel=["thin_plate_spline", "linear"][dim - 2], degree=1
    )
    between = (fixed + np.roll(fixed, 1, 0)) / 2
    assert mean_distance(result.map_points(between), plate(between)) < 0.6
    assert np.min(itk.array_from_image(result.jacobian_determinant())) > 0


@pytest.mark.parametrize("optimizer", FIELD_METHODS)
def test_every_optimizer_keeps_a_spline_on_its_landmarks(optimizer):
    images, marks = marked(2, 10, noise=1.0)
    keys = ALONE | {"FinalGridSpacingInMeanVoxels": 5}
    result = itk_regopt.register(*images, **marks, optimizer=optimizer, overrides=keys)
    assert mean_distance(result.map_points(marks["fixed_points"]), marks["moving_points"]) < 0.15


@pytest.mark.parametrize("preset", ["ascg-affine", "ascg-bspline"])
def test_elastixs_metric_of_points_runs_alone_and_no_stage_sees_the_images(preset):
    (fixed, moving), marks = marked(2)
    keys = {"Metric": "CorrespondingPointsEuclideanDistanceMetric"}
    found = [
        itk_regopt.register(fixed, one, preset, **marks, overrides=keys).map_points(
            marks["fixed_points"]
        )
        for one in (moving, fixed)
    ]
    assert np.array_equal(*found) and mean_distance(found[0], marks["moving_points"]) < 0.1


@pytest.mark.parametrize(
    ("preset", "index", "words"),
    [
        ("ascg-affine", [[5, 5, 5], [9, 5, 6], [5, 20, 7]], "3 pair.* too few for an affine map"),
        ("mi-ml-rigid", [[5, 5, 5], [9, 5, 6]], "too few for a rigid map"),
        ("mi-ml-rigid", [[5, 5, 5], [7, 6, 6], [11, 8, 8], [21, 13, 13]], "collinear"),
        ("ascg-bspline", [[5, 5, 5], [9, 5, 5], [5, 20, 5], [30, 20, 5]], "coplanar"),
        ("mi-ml-rigid", [[5, 5, 5]] * 4, "all at one place"),
    ],
)
def test_landmarks_that_leave_the_map_open_are_refused(preset, index, words):
    images, _ = marked(3)
    points = images[0].grid.physical(index)
    with pytest.raises(InputError, match=words):
        itk_regopt.register(
            *images, preset, fixed_points=points, moving_points=points + 1, overrides=ALONE
        )


def test_nothing_to_compare_is_refused():
    with pytest.raises(InputError, match="Give landmarks or labels"):
        itk_regopt.register(*ORGANS.images, overrides=ALONE)
