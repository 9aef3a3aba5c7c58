import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import oblique_grid, points_in, random_spline

from itk_regopt.errors import InputError
from itk_regopt.images.cloud import Cloud, padded
from itk_regopt.images.geometry import Grid
from itk_regopt.images.resampling import jacobian_determinant
from itk_regopt.kernels.threads import use_threads
from itk_regopt.transforms.fields import BSpline, Dense
from itk_regopt.transforms.inversion import invert_points
from itk_regopt.transforms.knots import control_grids
from itk_regopt.transforms.linear import Linear
from itk_regopt.transforms.spacetime import TimeAxis
from itk_regopt.transforms.unfolding import unfolded

dims = pytest.mark.parametrize("dim", [2, 3])


@given(st.sampled_from([2, 3]), st.floats(2.5, 15), st.integers(0, 99))
def test_halving_the_spacing_refines_exactly(dim, spacing, seed):
    grid = oblique_grid(dim)
    coarse, *finer = control_grids(grid, [np.full(dim, spacing * f) for f in (4, 2, 1)])
    spline = BSpline.of(coarse, np.random.default_rng(seed).normal(size=(*coarse.shape, dim)))
    points = np.r_[points_in(grid), grid.corners()]
    refined = spline.on(finer[0]).on(finer[1])
    np.testing.assert_allclose(refined.map_points(points), spline.map_points(points), atol=1e-4)
    assert (refined.map_points(points) != points).any(axis=1).all()


@given(st.sampled_from([2, 3]), st.integers(1, 300), st.integers(1, 3))
def test_scatter_is_the_transpose_of_displace_on_any_number_of_threads(dim, count, frames):
    grid, rng = oblique_grid(dim), np.random.default_rng(count)
    spline = random_spline(grid, frames=frames)
    cloud = Cloud.of(points_in(grid, count) + rng.normal(0, 9, (frames, count, dim)), grid)
    forces, scales = (
        padded(rng.normal(size=(frames, count, dim))),
        rng.random((frames, count), np.float32),
    )
    gradients = np.zeros((2, spline.parameters.size), np.float32)
    for threads, out in zip((1, 2), gradients, strict=True):
        with use_threads(threads):
            spline.scatter(cloud, forces, scales, out)
    np.testing.assert_array_equal(*gradients)
    work = (spline.frame_displacements(cloud) * forces * scales[..., None]).sum()
    assert gradients[0] @ spline.parameters == pytest.approx(work, abs=1e-3)


@dims
def test_pull_back_is_the_transposed_jacobian(dim):
    grid = oblique_grid(dim)
    spline, points = random_spline(grid, size=3), points_in(grid)
    forces = np.random.default_rng(0).normal(size=points.shape)
    pulled = spline.pull_back(Cloud.of(points, grid), padded(forces))[0]
    for axis, step in enumerate(0.02 * np.eye(dim)):
        column = (spline.map_points(points + step) - spline.map_points(points - step)) / 0.04
        np.testing.assert_allclose(pulled[:, axis], (column * forces).sum(axis=1), atol=2e-3)


@dims
@pytest.mark.parametrize("kind", ["rigid", "similarity", "affine"])
def test_all_kinds_start_from_the_same_rotation(dim, kind):
    args = np.arange(dim) + 3.0, np.ones(dim), np.array([0.4, -0.3, 0.8])[: 2 * dim - 3]
    np.testing.assert_allclose(
        Linear.start(kind, *args).matrix, Linear.start("rigid", *args).matrix, atol=1e-12
    )


@dims
def test_inversion(dim):
    grid = oblique_grid(dim)
    spline, points = random_spline(grid, size=2), points_in(grid)
    targets = spline.map_points(points)
    found, left = invert_points(spline.map_points, targets, targets, 1.0)
    np.testing.assert_allclose(found, points, atol=2e-3)
    assert left.max() < 1e-3


def test_the_determinant_of_an_affine_map():
    matrix = np.eye(4)
    matrix[:3, :3] += np.random.default_rng(0).normal(0, 0.2, (3, 3))
    result = jacobian_determinant(Linear.of_matrix(matrix).move, oblique_grid(3)).array
    np.testing.assert_allclose(result, np.linalg.det(matrix), rtol=1e-3)


@dims
@pytest.mark.parametrize("kind", [BSpline, Dense])
def test_unfolding_mends_a_fold_and_leaves_the_rest(dim, kind):
    grid = oblique_grid(dim, (60, 50, 40)[:dim])
    field = random_spline(grid, spacing=3, size=0.1)
    field = kind(field.grid, field.field)
    field.vectors[(0, *[6] * dim)] = 12
    mended = unfolded(field)
    assert jacobian_determinant(field.move, grid).array.min() < 0
    assert jacobian_determinant(mended.move, grid).array.min() > 0
    np.testing.assert_array_equal(mended.vectors[0, 20:], field.vectors[0, 20:])


def test_an_absurd_grid_is_refused():
    with pytest.raises(InputError, match="larger spacing"):
        control_grids(Grid.of((100, 100, 100)), [np.full(3, 0.01)])
    with pytest.raises(InputError, match="4 control points"):
        BSpline.of(Grid.of((5, 3)))


def test_a_cyclic_time_axis_wraps_and_an_open_one_ends():
    cyclic = TimeAxis(np.array([0.0, 1, 4, 5]), 8.0, 4)
    np.testing.assert_allclose(cyclic.stamp([1.5, 3.5, 4, -1]), [2.5, 6.5, 0, 5])
    np.testing.assert_allclose(cyclic.basis(4 - 1e-9), cyclic.basis(0), atol=1e-8)
    with pytest.raises(InputError, match=r"no frame 3\.5"):
        TimeAxis(np.arange(4.0), None, 6).basis(3.5)


@dims
@pytest.mark.parametrize("flip", [1, -1])
def test_a_lattice_of_points_moves_as_scattered_points_do(dim, flip):
    grid = oblique_grid(dim)
    spline, wider = random_spline(grid, size=3), grid.padded(14)
    lattice = Cloud.of_grid(Grid.of(wider.size, wider.spacing, wider.origin, flip * grid.direction))
    assert spline._on_lattice(lattice) is not None
    moved, scattered = spline.move(lattice), spline.move(Cloud(lattice.array, lattice.frame))
    np.testing.assert_allclose(moved.array, scattered.array, atol=1e-4)
    assert flip < 0 or 0.1 < (moved.array == lattice.array).all(axis=2).mean() < 0.9
