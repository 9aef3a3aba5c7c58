"""Each change of variables as a dense matrix, against the matrix that it stands for."""

import numpy as np
import pytest
from support import oblique_grid, points_in, random_spline

from itk_regopt.images.cloud import Cloud, padded
from itk_regopt.images.continuous import Samples
from itk_regopt.metrics import preconditioning as by
from itk_regopt.metrics.threaded_algebra import THREADED
from itk_regopt.optimizers import CurvatureOperator
from itk_regopt.optimizers.functions import Functions
from itk_regopt.settings.reader import Settings
from itk_regopt.transforms.fields import Dense
from itk_regopt.transforms.linear import Linear

dims = pytest.mark.parametrize("dim", [2, 3])


def matrix_of(preconditioner, size):
    forward, transposed = (
        np.array([product(axis) for axis in np.eye(size, dtype=np.float32)]).T
        for product in preconditioner[:2]
    )
    np.testing.assert_allclose(forward.T, transposed, atol=1e-6 * np.abs(forward).max())
    return forward


@pytest.mark.parametrize("operator", [False, True])
def test_the_chain_rule(operator):
    rng = np.random.default_rng(0)
    (a, b), (origin, z) = rng.normal(size=(2, 3, 3)), rng.normal(size=(2, 3))
    h, s = a @ a.T, b * [1, 2, 3]
    given = {"hessp": lambda x, v: h @ v} if operator else {"hess": lambda x: h}
    inner = Functions(lambda x: x @ h @ x / 2, (), h.dot, **given)
    change = by.composed(by.Preconditioner(b.dot, b.T.dot), by.diagonal(np.array([1.0, 2, 3])))
    outer, x = by.Preconditioned(inner, origin, change), origin + s @ z
    value, gradient, curvature = outer.value_gradient_curvature(z)
    assert value == outer.value(z) == pytest.approx(x @ h @ x / 2)
    np.testing.assert_allclose([gradient, outer.value_and_gradient(z)[1]], [s.T @ h @ x] * 2)
    assert isinstance(curvature, CurvatureOperator) == operator
    np.testing.assert_allclose(curvature.product(z) if operator else curvature @ z, s.T @ h @ s @ z)
    assert outer.step_length(z) == pytest.approx(np.abs(s @ z).max())


@pytest.mark.parametrize("kind", [np.float32, np.float64])
@pytest.mark.parametrize("size", [12, 30_000])
def test_short_and_long_vectors_have_the_same_algebra(size, kind):
    x, y, scales = np.random.default_rng(0).uniform(1, 2, (3, size)).astype(kind)
    assert THREADED.dot(x, y) == pytest.approx(x @ y, 1e-5)
    np.testing.assert_allclose(THREADED.combine(2, x, 3, y), 2 * x + 3 * y, 10 * np.finfo(kind).eps)
    scales = scales[: size // 3]
    outer = by.Preconditioned(Functions(sum), y, scaling := by.diagonal(scales))
    np.testing.assert_allclose(scaling.transpose(x), x * np.tile(scales, 3), 1e-6)
    np.testing.assert_allclose(outer.parameters(x), y + x * np.tile(scales, 3), 1e-6)
    twice = by.Preconditioned(Functions(sum), y, by.composed(scaling, scaling))
    np.testing.assert_allclose(twice.parameters(x), y + x * np.tile(scales, 3) ** 2, 1e-6)


@dims
def test_whitened_parameters_move_the_points_equally_far(dim):
    grid = oblique_grid(dim)
    points, linear = points_in(grid), Linear.start("affine", grid.origin)
    gram = by.motion_gram(linear, Cloud.of(points, grid))
    steps = matrix_of(by.whitening(gram, 3.0), len(gram)).T
    moves = [linear.with_parameters(linear.values + s).map_points(points) - points for s in steps]
    products = np.einsum("ink,jnk->ij", moves, moves) / len(points)
    np.testing.assert_allclose(products, 9 * np.eye(len(gram)), atol=1e-3)


def test_whitening_leaves_an_idle_parameter_and_bounds_a_redundant_one():
    gram = np.array([[0.25, 0.25, 0], [0.25, 0.25, 0], [0, 0, 0]])
    gains = np.linalg.svd(matrix_of(by.whitening(gram, 1.0), 3))[1]
    np.testing.assert_allclose(gains, [200, 2**0.5, 0], atol=1e-9)


def test_a_parameter_that_would_hardly_move_is_frozen():
    gains, gram = np.array([3, 0.5, 2e-3, 1.0]), np.diag([4, 1.21e-4, 16, 1])
    assert by.unless_frozen(gains, gram).tolist() == [3, 0, 2e-3, 1]


@dims
@pytest.mark.parametrize("blur", [0, 1.2])
def test_scaling_by_contrast(dim, blur):
    grid, rng = oblique_grid(dim), np.random.default_rng(0)
    spline, points = random_spline(grid, spacing=30 if dim == 3 else 9), points_in(grid, 50)
    size, cloud = spline.parameters.size, Cloud.of(points, grid)
    nodes = np.eye(size)[::dim]
    basis = np.array([spline.with_parameters(one).displacements(cloud)[:, 0] for one in nodes])
    channels, shares = [], []
    for contrast in (1e-3, 50, 0):
        gradients, weights = contrast * rng.normal(size=(2, 50, dim)), rng.random((2, 50), "f4")
        channels.append((cloud, Samples(weights, weights, padded(gradients))))
        energy = basis @ ((gradients**2).sum(axis=2).mean(axis=0) * weights.min(axis=0))
        shares.append(energy / np.average(energy, weights=energy) if contrast else energy)
    expected = np.diag(1.5 / np.sqrt(np.mean(shares, axis=0) + 0.2))
    if blur:
        gaussian = np.ones((1, 1))
        for count in spline.grid.shape:
            distances = np.subtract.outer(*[np.arange(count) / blur] * 2)
            rows = np.where(abs(distances) < 3, np.exp(-(distances**2) / 2), 0)
            gaussian = np.kron(gaussian, rows / np.linalg.norm(rows, np.inf))
        expected = (0.4 * np.eye(len(gaussian)) + 0.6 * gaussian) @ expected
    settings = by.Contrast(0.2, blur) if blur else by.Contrast(0.2)
    found = matrix_of(by.by_contrast(spline, channels, 1.5, settings), size)
    np.testing.assert_allclose(found, np.kron(expected, np.eye(dim)), atol=1e-4)


def test_the_floor_of_contrast_is_that_of_the_key():
    assert by.Contrast().floor == Settings({}).number("ContrastFloor", 0)


@dims
def test_smoothing_inverts_the_laplacian_with_free_borders(dim):
    field = Dense.of(grid := oblique_grid(dim, (4, 3, 5)[:dim]))
    nodes = np.eye(grid.count).reshape(-1, *grid.shape)
    slopes = [
        np.diff(nodes, axis=dim - k).reshape(grid.count, -1) / grid.spacing[k] for k in range(dim)
    ]
    operator = 0.3 * np.eye(grid.count) + 5 * sum(one @ one.T for one in slopes)
    s = matrix_of(by.by_smoothing(field, 0.3, 5.0), field.parameters.size)
    np.testing.assert_allclose(s @ s.T, np.kron(np.linalg.inv(operator), np.eye(dim)), atol=1e-5)
