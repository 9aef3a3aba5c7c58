"""How an image is stored, and what lies under a mask, must not change the result.

Each test compares two runs at a phantom's landmarks, in mean voxels of the original grid.
"""

from functools import cache

import numpy as np
import pytest
from support import FOR_PAIRS, FOR_SERIES, mean_distance

from itk_regopt import breathing_phantom, parameter_map, register, register_sequence
from itk_regopt.images.geometry import Grid, Image, Series
from itk_regopt.images.resampling import resample
from itk_regopt.transforms.linear import Linear

PHANTOM = breathing_phantom((112, 112), frames=4)
GRID, POINTS = PHANTOM.series.grid, PHANTOM.landmarks[0]
LINEAR = "TranslationTransform", "EulerTransform", "AffineTransform", "EulerStackTransform"
TOLERANCE = 0.25
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*NaN or infinite voxels")]


def framed(image, low, high):
    """With voxels of the background added at each side, or with negative counts cut away."""
    grid, wide = image.grid, np.pad(image.array, 40, "edge")
    size = np.array(grid.size) + low + high
    array = wide[
        tuple(slice(40 - a, 40 - a + n) for a, n in zip(low[::-1], size[::-1], strict=True))
    ]
    return Image(array.copy(), Grid.of(size, grid.spacing, grid.physical(-low), grid.direction))


def cropped(image, rng):
    return framed(image, *-rng.integers(2, 9, (2, 2)))


def padded(image, rng):
    return framed(image, *rng.integers(5, 40, (2, 2)))


def resampled(image, rng):
    factors = rng.permutation([rng.uniform(1, 1.5), rng.uniform(2.5, 4)])
    return resample(image, image.grid.resized((factors * image.grid.size).astype(int)), degree=3)


def reoriented(image, rng):
    """The axes change places, and one is reversed."""
    grid, axis = image.grid, rng.integers(2)
    last, signs = np.zeros(2), np.ones(2)
    last[axis], signs[axis] = grid.size[axis] - 1, -1
    direction = (grid.direction * signs)[:, ::-1]
    stored = Grid.of(grid.size[::-1], grid.spacing[::-1], grid.physical(last), direction)
    return Image(np.flip(image.array, 1 - axis).T.copy(), stored)


def hole(rng):
    """A disc beside a landmark, and the landmarks outside it."""
    center, radius = rng.choice(POINTS), 9 * GRID.mean_spacing
    inside = np.linalg.norm(GRID.points() - center, axis=-1) > radius
    return Image(inside, GRID), POINTS[np.linalg.norm(POINTS - center, axis=-1) > radius]


def moved(preset, images, points=POINTS, **masks):
    if preset in FOR_PAIRS:
        return register(*images, preset, **masks).map_points(points)
    series = Series(tuple(image.array for image in images), images[0].grid)
    return register_sequence(series, preset, cyclic=True, **masks).map_points(points, 0, 2)


def images_for(preset):
    if parameter_map(preset)["Transform"][0] in LINEAR:  # breathing has no best linear map
        shifted = Linear.start("translation", GRID.center, np.array([9.0, -6.0]))
        first, other = PHANTOM.series[0], resample(PHANTOM.series[0], GRID, shifted.move, 3, None)
        return [first, other] if preset in FOR_PAIRS else [first, first, other]
    return [PHANTOM.series[t] for t in ((0, 2) if preset in FOR_PAIRS else range(4))]


@cache
def plain(preset):
    return moved(preset, images_for(preset))


def assert_same(a, b, tolerance=TOLERANCE):
    assert mean_distance(a, b) / GRID.mean_spacing < tolerance


CHANGES = pytest.mark.parametrize("change", [cropped, padded, resampled, reoriented])


@CHANGES
@pytest.mark.parametrize("side", [0, 1], ids=["fixed", "moving"])
@pytest.mark.parametrize("preset", FOR_PAIRS)
def test_storing_either_image_otherwise(preset, side, change):
    images = images_for(preset)
    images[side] = change(images[side], np.random.default_rng([side, *preset.encode()]))
    assert_same(moved(preset, images), plain(preset))


@CHANGES
@pytest.mark.parametrize("preset", FOR_SERIES)
def test_storing_a_series_otherwise(preset, change):
    images = [change(one, np.random.default_rng([*preset.encode()])) for one in images_for(preset)]
    assert_same(moved(preset, images), plain(preset))


@pytest.mark.parametrize("value", [-900.0, 3000.0, np.nan])
@pytest.mark.parametrize(
    ("preset", "key"),
    [(p, k) for p in FOR_PAIRS for k in ("fixed_mask", "moving_mask")]
    + [(p, "mask") for p in FOR_SERIES],
)
def test_changing_what_lies_under_a_mask(preset, key, value):
    (mask, points), images = hole(np.random.default_rng([*preset.encode()])), images_for(preset)
    before, side = moved(preset, images, points, **{key: mask}), int(key != "fixed_mask")
    images[side] = Image(np.where(mask.array, images[side].array, np.float32(value)), GRID)
    assert_same(moved(preset, images, points, **{key: mask}), before, 0.01)
