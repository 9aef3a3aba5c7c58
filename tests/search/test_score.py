"""The score of edges, against its formula, finite differences and direct sums."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation
from support import oblique_grid, texture

from itk_regopt.images.geometry import Grid, Image
from itk_regopt.kernels.threads import use_threads
from itk_regopt.search import turns
from itk_regopt.search.agreement import Agreement
from itk_regopt.search.edges import ENTRIES, GAINS
from itk_regopt.search.search import Search


def agreement_of(fixed, moving, masks=(None, None)):
    return Agreement.of((fixed, moving), masks)


def pose_near(grid, angles, shift):
    center, pose = np.r_[grid.center, 0][:3], np.eye(4)
    pose[:3, :3] = Rotation.from_rotvec(np.multiply(angles, [grid.dim - 2] * 2 + [1])).as_matrix()
    pose[:3, 3] = center - pose[:3, :3] @ center + np.multiply(shift, [1, 1, grid.dim - 2])
    return pose


def as_matrices(lanes):
    matrices = np.zeros((len(lanes), 3, 3))
    for (i, j), entry in zip(ENTRIES, (lanes[:, :6] / GAINS).T, strict=True):
        matrices[:, i, j] = matrices[:, j, i] = entry
    return matrices


@pytest.fixture(params=[2, 3], scope="module")
def image(request):
    return texture(oblique_grid(request.param, (50, 44, 36)[: request.param]))


def test_the_score_is_its_formula(image):
    score, pose = agreement_of(image, image).scores[1], pose_near(image.grid, [0.1, -0.2, 0.15], 1)
    template, scene = score.template, score.scene
    index = scene.wider.index(template.points @ (pose @ template.grid.to_physical)[:3].T)
    layers = np.moveaxis(scene.lattice, -1, 0)
    m = as_matrices(
        np.transpose([ndimage.map_coordinates(v, index.T[::-1], order=1) for v in layers])
    )
    f = pose[:3, :3] @ as_matrices(template.tensors) @ pose[:3, :3].T
    ff, fm, mm = (np.sum(a * b, axis=(1, 2)) for a, b in ((f, f), (f, m), (m, m)))
    expected = fm.sum() / np.sqrt(ff @ mm + 0.05 * ff.sum() * scene.mean_square)
    assert expected > 3 and score(pose[None])[0] == pytest.approx(expected, rel=1e-3)


def test_the_slopes_match_finite_differences(image):
    """A stretch along the pose's own axes turns no tensor."""
    score, pose = agreement_of(image, image).scores[1], pose_near(image.grid, [0.05, 0, 0.1], 1.3)
    (_,), (slopes,) = score.with_slopes(pose[None], 10**6)
    dim, center = image.grid.dim, np.r_[image.grid.center, 0][:3]
    for axis in np.eye(3)[:dim]:
        stretch = 1e-3 * pose[:3, :3] @ np.outer(axis, axis)
        for step in (np.c_[np.zeros((3, 3)), 0.02 * axis], np.c_[stretch, -stretch @ center]):
            ahead, behind = score(pose + np.multiply.outer([1, -1], np.r_[step, np.zeros((1, 4))]))
            assert (ahead - behind) / 2 == pytest.approx(np.sum(slopes * step), rel=0.04, abs=4e-4)


def test_fourier_transforms_find_the_shift_that_direct_sums_find(image):
    grid = image.grid
    part = Image(
        image.array[..., 5:35], grid.window([20] + [0] * (grid.dim - 1), (50, *grid.size[1:]))
    )
    score = agreement_of(part, image).scores[1]
    (pose,), (height,) = score.best_shifts(np.eye(4)[None])
    truth = grid.physical(np.eye(grid.dim)[0] * 5) - part.grid.origin
    assert np.linalg.norm(pose[: grid.dim, 3] - truth) < score.cell
    assert height == pytest.approx(score(pose[None])[0], rel=0.3)


@pytest.mark.parametrize(
    "change",
    [lambda v, x: 7 - 300 * v, lambda v, x: np.abs(v), lambda v, x: (v + 600) * np.exp(x / 40)],
    ids=["inverted", "folded", "shaded"],
)
def test_contrast_and_shading_hardly_matter(image, change):
    other = Image(change(image.array, np.indices(image.array.shape)[-1]), image.grid)
    same, changed = (agreement_of(image, one)(np.eye(4)[None])[0] for one in (image, other))
    assert 0.6 * same < changed < 1.01 * same


def test_unrelated_images_agree_by_chance_at_any_overlap():
    grid, poses = Grid.of((200, 200)), np.tile(np.eye(4), (2, 1, 1))
    poses[1, 0, 3] = 120
    pairs = ((texture(grid, 2 * k, 1), texture(grid, 2 * k + 1, 1)) for k in range(20))
    scores = np.array([agreement_of(*pair).scores[-1](poses) for pair in pairs])
    assert np.abs(scores.mean(axis=0)).max() < 1
    whole, part = scores.std(axis=0)
    assert 0.4 < whole < 1 and part == pytest.approx(whole, rel=0.5)


def test_what_a_mask_excludes_has_no_say(image):
    inside = np.indices(image.array.shape)[-1] % 25 < 18
    spoiled = Image(np.where(inside, image.array, 1e4 * texture(image.grid, 5).array), image.grid)
    masks, pose = (Image(inside, image.grid), None), pose_near(image.grid, [0, 0, 0.02], 0.5)[None]
    clean, dirty = (agreement_of(one, image, masks)(pose) for one in (image, spoiled))
    assert dirty == pytest.approx(clean, rel=1e-5)


def test_the_turns_leave_no_wide_gap():
    tried = Rotation.from_matrix(turns.rotations(None)).as_quat()
    np.testing.assert_allclose(
        Rotation.from_quat(tried).as_matrix(), turns.rotations(None), atol=1e-9
    )
    nearest = np.abs(Rotation.random(2000, random_state=0).as_quat() @ tried.T).max(axis=1)
    assert np.degrees(2 * np.arccos(nearest.min())) < 42


def test_any_number_of_threads_gives_the_same_bits(image):
    found = []
    for count in (1, 2):
        with use_threads(count):
            found.append(Search(agreement_of(image, image)).places(pose_near(image.grid, 1, 9)))
    np.testing.assert_array_equal(found[0].poses, found[1].poses)
