"""Least-squares fits, against SciPy's and against maps that they must recover."""

import numpy as np
import pytest
from scipy.linalg import orthogonal_procrustes
from scipy.spatial.transform import Rotation
from support import oblique_grid, points_in, random_spline

from itk_regopt.images.cloud import Cloud
from itk_regopt.images.geometry import Grid, Image, apply_affine
from itk_regopt.transforms import fitting
from itk_regopt.transforms.fields import SPLINES, Dense
from itk_regopt.transforms.formulas import Formula, in_turn, thin_plate
from itk_regopt.transforms.linear import Linear

dims = pytest.mark.parametrize("dim", [2, 3])


def affine_of(grid):
    still = Linear.start("affine", grid.center)
    return still.with_parameters(
        still.values + np.random.default_rng(0).normal(0, 0.2, len(still.values))
    )


@dims
def test_the_nearest_affine_map_leaves_errors_that_no_affine_map_explains(dim):
    grid = oblique_grid(dim)
    spline, affine = random_spline(grid), affine_of(grid)
    points = grid.resized([5] * dim).points().reshape(-1, dim)
    errors = apply_affine(fitting.nearest_matrix(spline, grid), points) - spline.map_points(points)
    np.testing.assert_allclose(errors.T @ np.c_[points, np.ones(len(points))], 0, atol=1e-8)
    assert fitting.nearest_matrix(affine, grid) is affine.matrix
    np.testing.assert_array_equal(fitting.nearest_matrix(None, grid), np.eye(dim + 1))


@dims
@pytest.mark.parametrize("kind", ["translation", "rigid", "similarity"])
def test_a_fit_to_points_solves_procrustes_problem(dim, kind):
    grid = oblique_grid(dim)
    moved = affine_of(grid).map_points(points := points_in(grid, 9))
    a, b = points - points.mean(axis=0), moved - moved.mean(axis=0)
    turn = np.eye(dim) if kind == "translation" else orthogonal_procrustes(a, b)[0]
    scale = np.linalg.norm(b) / np.linalg.norm(a) if kind == "similarity" else 1
    found = apply_affine(fitting.fitted_to_points(points, moved, kind), points)
    np.testing.assert_allclose(found, scale * a @ turn + moved.mean(axis=0), atol=1e-4)


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_that_fit_neither_mirrors_nor_makes_a_turn_that_the_points_leave_open(unit):
    points = unit * np.random.default_rng(0).normal(size=(9, 3))
    points -= points.mean(axis=0)
    expected = Rotation.align_vectors(points * [1, 1, -1], points)[0].as_matrix()
    found = fitting.fitted_to_points(points, points * [1, 1, -1], "rigid")
    np.testing.assert_allclose(found[:3, :3], expected, atol=1e-4)
    for few in (points[:1], points[:2], points[:2] * [1, 0, 0]):
        found = fitting.fitted_to_points(few, few + unit, "similarity")
        np.testing.assert_allclose(found[:3, :3], np.eye(3), atol=1e-6)
    for a, b in [([2, 0, 0], [0, 2, 0]), ([1, 2, 0], [0, 2, 1]), ([0, 3, 4], [4, 3, 0])]:
        found = fitting.fitted_to_points(
            *unit * np.array([[[0, 0, 0], a], [[0, 0, 0], b]]), "rigid"
        )
        shortest = Rotation.align_vectors([b], [a])[0].as_matrix()
        np.testing.assert_allclose(found[:3, :3], shortest, atol=1e-5)


@pytest.mark.parametrize(
    ("size", "bump", "kind"),
    [
        ((9, 2), 0, Linear),
        ((9, 8, 7), 0.8e-4, Linear),
        ((9, 8, 7), 1.2e-4, Dense),
        ((9, 8, 1), 0, Dense),
    ],
)
def test_a_field_is_taken_for_affine_only_if_every_voxel_fits(size, bump, kind):
    grid = Grid.of(size, (5, 7, 9)[: len(size)])
    affine, points = affine_of(grid), grid.points()
    vectors = affine.map_points(points) - points
    vectors.flat[0] += bump * 5
    found, points = fitting.of_field(Image(vectors, grid)), points.reshape(-1, grid.dim)
    assert type(found) is kind
    np.testing.assert_allclose(found.map_points(points), affine.map_points(points), atol=1e-3)


@dims
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_fitted_spline_recovers_a_spline(dim, degree):
    cubic = random_spline(grid := oblique_grid(dim))
    spline, points = SPLINES[degree](cubic.grid, cubic.field), points_in(grid)
    found = fitting.fitted_spline(
        spline.grid, lambda cloud: spline.extended(1).displacements(cloud), *[degree] * (degree < 3)
    )
    np.testing.assert_allclose(found.map_points(points), spline.map_points(points), atol=1e-3)


def test_a_fitted_spline_averages_what_it_cannot_follow():
    grid = Grid.of((12, 9))

    def sixth_powers(cloud):
        return ((cloud.physical()[0] / 9) ** 6).astype(np.float32)

    found, cloud = (
        fitting.fitted_spline(grid, sixth_powers),
        Cloud.of(points_in(Grid.of((10, 7))) + 1, grid),
    )
    np.testing.assert_allclose(found.displacements(cloud)[:, :2], sixth_powers(cloud), atol=3e-4)


@dims
def test_the_thin_plate_spline_has_the_distance_as_its_kernel(dim):
    grid = oblique_grid(dim)
    sources, points = points_in(grid, 9), points_in(grid, 20, seed=1)
    targets = sources + np.random.default_rng(0).normal(size=sources.shape)

    def terms(x):
        return np.c_[np.linalg.norm(x[:, None] - sources, axis=2), x, np.ones(len(x))]

    system = np.r_[terms(sources), np.c_[terms(sources)[:, 9:].T, np.zeros((dim + 1, dim + 1))]]
    expected = terms(points) @ np.linalg.solve(system, np.r_[targets, np.zeros((dim + 1, dim))])
    spline = thin_plate(sources, targets)
    np.testing.assert_allclose(spline.map_points(points), expected, atol=1e-8)
    np.testing.assert_allclose(spline.move(Cloud.of(points, grid)).physical()[0], expected, 0, 1e-4)
    assert spline.dim == dim


def test_transforms_in_turn():
    grid = oblique_grid(2)
    a, b, points = (
        affine_of(grid),
        Linear.start("rigid", grid.origin, None, np.ones(1)),
        points_in(grid),
    )
    formula = Formula(2, np.sin)
    for transforms in ([a, b, a], [b, a], [a, formula, b], [formula, a], [formula], [a]):
        expected = points
        for one in transforms:
            expected = one.map_points(expected)
        np.testing.assert_allclose(in_turn(transforms).map_points(points), expected)
        assert (in_turn(transforms).matrix is None) == (formula in transforms)
    assert in_turn([formula]) is formula
