"""The model's answers, against closed forms and SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known_motion import SCALES, KnownMotion, dice, voxel_surface, voxels
from scipy.spatial.distance import directed_hausdorff, pdist

from itk_regopt import InputError, RegistrationWarning
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.io.meshes import Mesh, write_mesh
from itk_regopt.motion.measures import overlap


@pytest.fixture(scope="module", params=[2, 3], ids=["2D", "3D"])
def known(request):
    return KnownMotion(request.param)


def core(known):
    return known.ball(radius=12).array > 0


def test_paths_and_amplitudes(known):
    points = known.points()
    paths = np.array([known.place(points, t) for t in range(6)])
    np.testing.assert_allclose(known.model.trajectories(paths[2], 2), paths, atol=1e-3)
    chords = [pdist(paths[:, i]).max() for i in range(len(points))]
    expected = np.column_stack([np.ptp(paths, axis=0), chords])
    np.testing.assert_allclose(known.model.amplitudes(points, 0), expected, atol=1e-3)


def test_landmark_errors_run_from_row_to_column(known):
    landmarks = np.array([known.place(known.points(), t) for t in range(6)])
    landmarks[3, 5, 0] += 2
    expected = np.zeros((6, 6, 12))
    expected[:, 3, 5], expected[3, :, 5], expected[3, 3, 5] = 2, 2 * SCALES / SCALES[3], 0
    np.testing.assert_allclose(known.model.landmark_errors(landmarks), expected, atol=1e-3)
    some = known.model.landmark_errors(landmarks[[3, 1]], [3, 1])
    np.testing.assert_allclose(some, expected[[3, 1]][:, [3, 1]], atol=1e-3)


def test_fields_jacobians_and_consistency(known):
    model, nodes = known.model, known.grid.points()
    moved = known.place(known.rest(nodes, 1), 3)
    np.testing.assert_allclose(voxels(model.displacement_field(1, 3)), moved - nodes, atol=1e-3)
    growth = (SCALES[3] / SCALES[1]) ** known.grid.dim
    np.testing.assert_allclose(voxels(model.jacobian_determinant(1, 3)), growth, atol=2e-3)
    assert voxels(model.inverse_consistency(1, 3)).max() < 1e-3
    start = nodes.reshape(-1, known.grid.dim)  # between frames, T and H differ a little
    missed = model.map_points(model.map_points(start, 1.5, 3), 3, 1.5) - start
    assert np.abs(missed).max() > 0.01
    found = voxels(model.inverse_consistency(1.5, 3)).ravel()
    np.testing.assert_allclose(found, np.linalg.norm(missed, axis=1), atol=1e-4)


def test_labels_keep_their_numbers_and_leave_no_gap(known):
    def shells(frame):
        return 200 * known.ball(frame, 11).array - 193 * known.ball(frame, 7).array

    carried = voxels(known.model.warp_labels(Image(shells(0), known.grid), 0, 3))
    assert carried.dtype == np.uint8 and set(np.unique(carried)) == {0, 7, 200}
    nearest = voxels(known.model.warp(Image(shells(0), known.grid), 0, 3, interpolation="nearest"))
    assert (carried != shells(3)).sum() < (nearest != shells(3)).sum()
    assert min(dice(carried == n, shells(3) == n) for n in (7, 200)) > 0.9
    assert carried[known.ball(3, 9).array > 0].all()


def test_labels_on_a_finer_grid_stay_on_it(known):
    fine = known.grid.resized(np.multiply(known.grid.size, 2))

    def ball(frame):
        return np.linalg.norm(known.rest(fine.points(), frame) - fine.center, axis=-1) < 8

    carried = known.model.warp_labels(Image(ball(0).astype(np.int16) * -3, fine), 0, 3)
    assert dice(voxels(carried) == -3, ball(3)) > 0.97


def test_volumes_do_not_jump_by_voxels(known):
    ball, times = known.ball(radius=2.5, offset=3), np.arange(60) / 10
    ((label, track),) = known.model.track_labels(ball, 0, times).items()
    at_rest = ball.array.sum() * known.grid.spacing.prod()
    assert label == 1
    np.testing.assert_allclose(track.volumes[::10], at_rest * SCALES**known.grid.dim, rtol=1e-3)
    assert np.abs(np.diff(track.volumes, 2)).max() < 0.25 * known.grid.spacing.prod()
    centre = known.grid.points()[ball.array > 0].mean(axis=0)
    np.testing.assert_allclose(track.centres[30], known.place(centre, 3), atol=0.01)


def test_a_mesh_has_the_volume_and_centre_of_its_voxels(tmp_path):
    known, path = KnownMotion(), tmp_path / "ball.stl"
    ball = known.ball(offset=2)
    write_mesh(surface := voxel_surface(ball), path)
    track, expected = known.model.track_mesh(path, 0), known.model.track_labels(ball, 0)[1]
    np.testing.assert_allclose(track.volumes, expected.volumes, rtol=1e-3)
    np.testing.assert_allclose(track.centres, expected.centres, atol=0.01)
    write_mesh(Mesh(surface.points, surface.triangles[1:]), path)
    with pytest.warns(RegistrationWarning, match="holes"):
        assert np.isnan(known.model.track_mesh(path, 0).volumes).all()


def test_union(known):
    labels = Image(known.ball(0, 6).array + 2 * known.ball(0, 2, -8).array, known.grid)
    union = voxels(known.model.union(labels, 0, label=1))
    assert dice(union, sum(known.ball(t, 6).array for t in range(6))) > 0.95
    assert union[labels.array == 1].all() and not union[labels.array == 2].any()
    assert voxels(known.model.union(labels, 0))[labels.array > 0].all()
    assert dice(voxels(known.model.union(labels, 0, [3], label=1)), known.ball(3, 6).array) > 0.92


@pytest.mark.parametrize("cyclic", [True, False])
def test_the_mean_position_weighs_time_and_not_frames(cyclic):
    stamps, points = np.array([0, 0.7, 1.4, 3, 4.5, 5.3]), KnownMotion().points()
    model = KnownMotion(3, cyclic, stamps).model
    clock = np.linspace(0, 6 if cyclic else 5.3, 200, endpoint=False) + 0.014
    path = model.trajectories(points, 0, np.interp(clock, [*stamps, 6], range(7)))
    mean = model.map_points(points, 0, "mean")
    np.testing.assert_allclose(mean, path.mean(axis=0), atol=0.01)
    assert np.abs(mean - model.trajectories(points, 0).mean(axis=0)).max() > 0.1
    np.testing.assert_allclose(model.map_points(mean, "mean", 0), points, atol=0.02)


@pytest.mark.parametrize("time", [2.5, 5.25, -0.5, "mean"])
def test_the_image_at_any_time(known, time):
    nodes = known.grid.points()[core(known)]
    image = voxels(known.model.image_at(known.frames(), time, interpolation="cubic"))
    expected = known.pattern(known.model.map_points(nodes, time, 0))
    np.testing.assert_allclose(image[core(known)], expected, atol=0.5)
    assert np.isfinite(image).all()


def test_the_image_at_a_time_blends_the_two_nearest_frames(known):
    frames = [Image(np.full(known.grid.shape, 10.0 * t), known.grid) for t in range(6)]
    for time, value in ((1.25, 12.5), (5.5, 25), (4, 40), ("mean", 25)):
        assert voxels(known.model.image_at(frames, time))[core(known)] == pytest.approx(value)


def test_the_corrected_series_stands_still(known):
    frames = known.frames()
    corrected = [voxels(frame) for frame in known.model.corrected(frames, 2)]
    np.testing.assert_array_equal(corrected[2], frames[2].array)
    assert max(np.abs(one - corrected[2])[core(known)].max() for one in corrected) < 2


def test_overlap_with_a_reference(known):
    found = known.model.overlap(known.ball(0), 0, known.ball(3), 3)[1]
    unmoved = known.model.overlap(known.ball(0), 0, known.ball(3), 0)[1]
    assert found.dice > 0.95 and found.hausdorff <= known.grid.spacing.max() + 1e-9
    assert unmoved.dice == pytest.approx(dice(known.ball(0).array, known.ball(3).array))
    p, q = (known.grid.points()[known.ball(t).array > 0] for t in (0, 3))
    expected = max(directed_hausdorff(p, q)[0], directed_hausdorff(q, p)[0])
    assert unmoved.hausdorff == pytest.approx(expected)


@given(st.integers(0, 10**6))
def test_overlap_is_symmetric_and_ordered(seed):
    a, b = np.random.default_rng(seed).random((2, 7, 9)) < 0.4
    grid = Grid.of((9, 7), (1, 2.5))
    found = overlap(a, b, grid)
    assert found == pytest.approx(overlap(b, a, grid)) and overlap(a, a, grid) == (1, 0, 0, 0)
    assert max(found.mean_distance, found.hausdorff_95) <= found.hausdorff


def test_a_structure_that_leaves_the_image(known):
    corner = np.zeros(known.grid.shape, np.uint8)
    corner.flat[-1] = 1
    assert known.model.overlap(corner, 0, corner, 3)[1] == (0, np.inf, np.inf, np.inf)
    assert known.model.track_labels(corner, 0)[1].volumes.min() > 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda k: k.model.map_points(k.points(), 0, 5.5), "no frame 5.5"),
        (lambda k: k.model.map_points(k.points(), 0, [1, 2]), "is no time"),
        (lambda k: k.model.image_at(k.frames(), "middle"), "is no time"),
        (lambda k: k.model.trajectories(k.points(), 0, 3), "list of frame numbers"),
        (lambda k: k.model.trajectories(k.points(), 0, []), "list of frame numbers"),
        (lambda k: k.model.image_at(k.frames()[1:], 1), "the series has 5"),
        (lambda k: k.model.warp_labels(k.frames()[0], 0, 1), "no label image"),
        (lambda k: k.model.track_labels(k.ball(radius=0), 0), "empty"),
        (lambda k: k.model.union(k.ball(), 0, label=4), "no structure '4'"),
        (lambda k: k.model.union(Image(np.ones((4, 4)), Grid.of((4, 4), 1, 900)), 0), "outside"),
        (lambda k: k.model.overlap(k.ball(), 0, 2 * k.ball().array, 1), "same number"),
        (lambda k: k.model.landmark_errors([k.points()] * 5), "one set for each frame"),
        (lambda k: k.model.track_mesh("a.stl", 0), "3D model"),
        (lambda k: k.model.save_transform_sequence("a.seq.nrrd", 0, 1), "either"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(InputError, match=message):
        call(KnownMotion(2, cyclic=False))


def test_points_in_the_wrong_coordinates_give_a_warning(known):
    with pytest.warns(RegistrationWarning, match="12 of 12 points lie outside"):
        known.model.trajectories(-known.points(), 0)
