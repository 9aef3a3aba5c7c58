import numpy as np
import pytest
import SimpleITK as sitk
from hard_phantoms import jumping_phantom, sliding_phantom
from scipy import ndimage
from scipy.spatial.transform import Rotation

from itk_regopt.images.geometry import Grid, Image, Series
from itk_regopt.motion import matching
from itk_regopt.motion.matching import match_features
from itk_regopt.phantoms.scenes import breathing_phantom


def errors(phantom, paths):
    """Each feature's worst error over the frames, in voxels."""
    truth = [phantom.map_points(paths[0], 0, frame) for frame in range(len(paths))]
    return np.linalg.norm(paths - truth, axis=2).max(axis=0) / phantom.series.grid.mean_spacing


def texture(shape, seed=0):
    return ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1.5)


@pytest.mark.parametrize(
    ("make", "cyclic", "least"),
    [
        (lambda: breathing_phantom(frames=4, seed=1), True, 300),
        (lambda: breathing_phantom((192, 160), seed=1), True, 300),
        (lambda: sliding_phantom(seed=1), False, 300),
        (lambda: jumping_phantom(seed=1), True, 150),
        (lambda: jumping_phantom((64, 64), 3, seed=1), False, 50),
    ],
)
def test_features_follow_the_true_motion(make, cyclic, least):
    phantom = make()
    paths = match_features(phantom.series, cyclic=cyclic)
    assert least <= paths.shape[1] <= 500
    assert (errors(phantom, paths) < 1).mean() > 0.97
    assert np.median(errors(phantom, paths)) < 0.25
    reach = [np.linalg.norm(p - p[0], axis=2).max() for p in (paths, phantom.landmarks)]
    assert reach[0] > 0.9 * reach[1]


@pytest.mark.parametrize("max_voxels", [10**6, 40_000])
def test_a_shift_on_an_oblique_grid_is_found_also_when_reduced(monkeypatch, max_voxels):
    monkeypatch.setattr(matching, "_MAX_VOXELS", max_voxels)
    direction = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix() * [1, -1, 1]
    grid = Grid.of((71, 64, 24), (0.1, 0.1, 0.25), 40, direction)
    array, shift = texture(grid.shape), np.array([7.3, -4.6, 1.4])
    moved = 3 * ndimage.shift(array, shift[::-1], mode="grid-wrap") + 100
    paths = match_features(Series((array, moved), grid), max_features=40)
    assert paths.shape == (2, 40, 3)
    misses = np.linalg.norm(grid.index(paths[1]) - grid.index(paths[0]) - shift, axis=1)
    assert np.median(misses) < 0.2


def test_a_path_unlike_its_neighbours_is_rejected():
    points = Grid.of((6, 6), 10).points().reshape(-1, 2)
    paths = np.stack([points, 1.03 * points + 20])
    paths[1, 14] += 5
    assert np.flatnonzero(~matching._coherent(paths, 1)).tolist() == [14]


def test_a_mask_confines_the_features():
    series = breathing_phantom((128, 96), 3).series
    mask = Image(series.grid.points()[..., 0] < 0, series.grid)
    paths = match_features(series, mask=mask)
    assert paths.shape[1] > 50
    assert paths[0, :, 0].max() < 0


@pytest.mark.parametrize("shape", [(96, 96), (32, 32, 32), (1, 20, 20), (2, 2)])
def test_unrelated_and_flat_frames_give_no_features(shape):
    grid, flat = Grid.of(shape[::-1]), np.zeros(shape, np.uint8)
    for frames in [(texture(shape), texture(shape, 1)), (flat, flat), (texture(shape), flat)]:
        assert match_features(Series(frames, grid), cyclic=True).shape == (2, 0, len(shape))


def test_features_move_like_the_expert_landmarks_near_them(data):
    stems = [data / "popi" / f"phase{phase}0" for phase in (1, 3, 6, 8)]
    images = [sitk.ReadImage(f"{stem}.mha") for stem in stems]
    experts = np.array([np.loadtxt(f"{stem}_points.txt", skiprows=2) for stem in stems])
    grid = Grid.of(images[0].GetSize(), images[0].GetSpacing(), images[0].GetOrigin())
    paths = match_features(Series(tuple(map(sitk.GetArrayFromImage, images)), grid), cyclic=True)
    distances = np.linalg.norm(experts[0][:, None] - paths[0], axis=2)
    near = distances.min(axis=1) < 20
    assert near.sum() >= 15
    expected = (experts[2] - experts[0])[near]
    found = (paths[2] - paths[0])[distances.argmin(axis=1)[near]]
    assert np.linalg.norm(found - expected, axis=1).mean() < grid.mean_spacing / 2
    assert np.linalg.norm(expected, axis=1).mean() > grid.mean_spacing
