"""Linear transforms, their stacks and their chains, against ITK, SciPy and differences."""

import numpy as np
import pytest
import SimpleITK as sitk
from scipy.linalg import expm, polar
from scipy.spatial.transform import Rotation
from support import itk_map, oblique_grid, points_in, random_spline

from itk_regopt.images.cloud import Cloud, padded
from itk_regopt.images.geometry import apply_affine
from itk_regopt.images.resampling import jacobian_determinant
from itk_regopt.transforms.base import Chain, chained
from itk_regopt.transforms.linear import Linear, euler_angles
from itk_regopt.transforms.linear_stack import LinearStack

IN_ITK = {
    ("translation", 2, False): lambda: sitk.TranslationTransform(2),
    ("translation", 3, False): lambda: sitk.TranslationTransform(3),
    ("rigid", 2, False): sitk.Euler2DTransform,
    ("rigid", 3, False): sitk.Euler3DTransform,
    ("rigid", 3, True): sitk.Euler3DTransform,
    ("similarity", 2, False): sitk.Similarity2DTransform,
    ("similarity", 3, False): sitk.Similarity3DTransform,
    ("affine", 2, False): lambda: sitk.AffineTransform(2),
    ("affine", 3, False): lambda: sitk.AffineTransform(3),
}
kinds = pytest.mark.parametrize(("kind", "dim", "zyx"), IN_ITK)
stacks = pytest.mark.parametrize(
    ("kind", "dim", "zyx"), [k for k in IN_ITK if k[0] != "similarity"]
)
dims = pytest.mark.parametrize("dim", [2, 3])


def close(found, expected, atol=1e-4):
    assert np.shape(found) == np.shape(expected)
    np.testing.assert_allclose(found, expected, atol=atol)


def order(zyx):
    return {"zyx": True} if zyx else {}


def some(kind, dim, zyx=False, seed=0):
    still = np.array(IN_ITK[kind, dim, zyx]().GetParameters())
    values = still + np.random.default_rng(seed).uniform(-0.4, 0.4, len(still))
    return Linear(kind, values, oblique_grid(dim).center + 3, **order(zyx))


def rotation(angles, zyx=False):
    if len(angles) == 1:
        return Rotation.from_euler("z", angles[0]).as_matrix()[:2, :2]
    x, y, z = angles
    return Rotation.from_euler(*("ZYX", [z, y, x]) if zyx else ("ZXY", [z, x, y])).as_matrix()


def rates(function, x):
    steps = 1e-6 * np.eye(x.size).reshape(-1, *x.shape)
    return np.array([function(x + step) - function(x - step) for step in steps]) / 2e-6


@kinds
def test_the_parameters_are_itks(kind, dim, zyx):
    ours, theirs, grid = some(kind, dim, zyx), IN_ITK[kind, dim, zyx](), oblique_grid(dim)
    if zyx:
        theirs.SetComputeZYX(True)
    if kind != "translation":
        theirs.SetCenter(ours.center)
    theirs.SetParameters(ours.parameters)
    cloud = Cloud.of(points := points_in(grid, 9), grid)
    close(ours.map_points(points), expected := itk_map(theirs, points), 1e-10)
    close(Linear.of_matrix(ours.matrix).map_points(points), expected, 1e-10)
    close(ours.move(cloud).physical()[0], expected)
    close(ours.displacements(cloud), padded(expected - points)[0])


@kinds
def test_velocities_are_derivatives_and_scatter_is_their_transpose(kind, dim, zyx):
    linear, grid, rng = some(kind, dim, zyx), oblique_grid(dim), np.random.default_rng(0)
    cloud = Cloud.of(points := points_in(grid, 9), grid)
    jacobian = rates(lambda x: linear.with_parameters(x).map_points(points), linear.values)
    found = [linear.velocities(cloud, axis) for axis in np.eye(len(jacobian))]
    close(np.array(found), padded(jacobian))
    forces, scales, out = rng.normal(size=(9, dim)), rng.random((1, 9), "f4"), np.ones(len(found))
    linear.scatter(cloud, padded(forces), scales, out)
    close(out, 1 + np.einsum("pnk,nk,n", jacobian, forces, scales[0]), 1e-3)


@kinds
@pytest.mark.parametrize(
    "angles", [(0.4, -0.3, 0.8), (3, 0.2, 0.1), (0.1, -3, 0.2), (-0.2, 0.1, -3)]
)
def test_a_start_rotates_scales_and_shifts(kind, dim, zyx, angles):
    center, shift, angles = (
        np.arange(dim) + 3.0,
        np.arange(dim) - 5.0,
        np.array(angles[: 2 * dim - 3]),
    )
    turn = np.eye(dim) if kind == "translation" else rotation(angles, zyx)
    linear = turn * (1.5 if kind in ("similarity", "affine") else 1)
    start = Linear.start(kind, center, shift, angles, scale=1.5, **order(zyx))
    close(start.matrix[:-1], np.c_[linear, center + shift - linear @ center], 1e-9)
    close(Linear.start(kind, center).matrix, np.eye(dim + 1), 1e-12)


@kinds
def test_the_nearest_of_a_kind_is_the_polar_factor_and_agrees_at_the_pivot(kind, dim, zyx):
    own, matrix, pivot = (
        some(kind, dim, zyx),
        some("affine", dim, seed=1).matrix,
        np.arange(dim) * 9.0,
    )
    turn, scale = polar(matrix[:-1, :-1])[0], np.linalg.det(matrix) ** (1 / dim)
    linear = {"translation": np.eye(dim), "rigid": turn, "similarity": scale * turn}
    found = own.nearest(matrix, pivot)
    close(found.matrix[:-1, :-1], linear.get(kind, matrix[:-1, :-1]), 1e-9)
    close(found.map_points(pivot), apply_affine(matrix, pivot), 1e-9)
    assert (found.kind, found.zyx) == (kind, zyx) and found.center is own.center


def test_euler_angles_are_in_itks_order_by_default():
    close(euler_angles(rotation([0.3, -2, 2.5])[None]), [[0.3, -2, 2.5]], 1e-12)


def test_the_determinant_of_an_affine_map():
    linear = some("affine", 3)
    result = jacobian_determinant(linear.move, oblique_grid(3)).array
    np.testing.assert_allclose(result, np.linalg.det(linear.matrix), rtol=1e-3)


@dims
@pytest.mark.parametrize("added", [False, True])
def test_chains(dim, added):
    grid = oblique_grid(dim)
    a, b, spline = some("affine", dim), some("rigid", dim), random_spline(grid)
    cloud, how = Cloud.of(p := points_in(grid), grid), [True] * added
    for first, second in ((a, b), (a, spline), (spline, b)):
        f, g = first.map_points, second.map_points
        expected = f(p) + g(p) - p if added else g(f(p))
        for chain in (chained(first, second, *how), Chain(first, second, *how)):
            close(chain.map_points(p), expected)
            close(chain.move(cloud).physical()[0], expected)
        assert chain.dim == dim and (chain.matrix is None) == (spline in (first, second))
    close(apply_affine((chain := Chain(a, b, added)).matrix, p), chain.map_points(p), 1e-9)
    assert chain.matrix[-1].tolist() == [0] * dim + [1] and chained(None, b) is b


def stack_map(stack, field, points):
    """Each frame's image of the points, by SciPy's exponential and rotations."""
    moved, dim = [], stack.dim
    for row in field.astype(float):
        linear, head = np.eye(dim), row[:-dim]
        if stack.kind != "translation":
            rigid = stack.kind == "rigid"
            linear = rotation(head, stack.zyx) if rigid else expm(head.reshape(dim, dim))
        moved.append((points - stack.center) @ linear.T + stack.center + row[-dim:])
    return np.array(moved)


def some_stack(kind, dim, zyx):
    shape = 5, len(some(kind, dim, zyx).values)
    field = np.random.default_rng(0).uniform(-0.8, 0.8, shape).astype(np.float32)
    field[2] = 0
    return LinearStack(kind, field, oblique_grid(dim).center + 3, **order(zyx))


@stacks
def test_a_stacks_maps(kind, dim, zyx):
    stack, grid = some_stack(kind, dim, zyx), oblique_grid(dim)
    cloud = Cloud.of(points := points_in(grid, 9), grid)
    moved, matrices = stack_map(stack, stack.field, points), stack.matrices()
    close(stack.move(cloud).physical(), moved)
    assert stack.zyx == zyx and stack.parameters.ndim == 1
    close(LinearStack.of(kind, matrices, stack.center, **order(zyx)).field, stack.field)
    close(stack.inverted().matrices(), np.linalg.inv(matrices), 1e-3)
    for matrix, expected in zip(matrices, moved, strict=True):
        close(apply_affine(matrix, points), expected, 1e-10)
        close((single := stack.single(matrix)).map_points(points), expected, 1e-10)
        assert single.kind == kind


def test_a_stacks_angles_do_not_jump_at_a_half_turn():
    angles = np.array([[2.9], [3.1], [3.3]])
    matrices = np.array([Linear.start("rigid", np.zeros(2), None, one).matrix for one in angles])
    close(LinearStack.of("rigid", matrices, np.zeros(2)).field[:, :1], angles)


@stacks
def test_a_stacks_derivatives(kind, dim, zyx):
    stack, grid, rng = some_stack(kind, dim, zyx), oblique_grid(dim), np.random.default_rng(1)
    cloud, field = Cloud.of(points := points_in(grid, 9), grid), stack.field.astype(float)
    forces, scales = rng.normal(size=(5, 9, dim)), rng.random((5, 9), "f4")
    (first_order,) = rates(lambda t: stack_map(stack, t * field, points), np.zeros(1))
    close(stack.frame_displacements(cloud), padded(first_order))

    by_points = rates(lambda shift: stack_map(stack, field, points + shift), np.zeros(dim))
    pulled = stack.pull_back(cloud, padded(forces))
    close(pulled, padded(np.einsum("jfnk,fnk->fnj", by_points, forces)))

    jacobian = rates(lambda step: stack_map(stack, field + step, points), np.zeros(field.shape[1]))
    rows, out = np.einsum("pfnk,fnk->fnp", jacobian, forces), np.ones_like(stack.parameters)
    stack.scatter(cloud, padded(forces), scales, out)
    close(out, 1 + np.einsum("fnp,fn->fp", rows, scales).ravel(), 1e-3)
    expected = np.einsum("fnp,fn,fnq->fpq", rows, scales, rows)
    close(stack.gauss_newton(cloud, padded(forces), scales), expected, 1e-5 * expected.max())


def test_the_gauss_newton_matrix_of_a_large_sample_is_estimated_from_a_part():
    grid, stack = oblique_grid(2), some_stack("translation", 2, False)
    cloud = Cloud.of(points_in(grid, 6000), grid)
    found = stack.gauss_newton(cloud, padded(np.ones((5, 6000, 2))), np.ones((5, 6000), "f4"))
    close(found, np.full((5, 2, 2), 6000), 1e-2)
