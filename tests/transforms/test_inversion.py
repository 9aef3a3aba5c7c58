"""Inverses and halves of maps, by their round trips."""

import numpy as np
import pytest
from support import oblique_grid, points_in, random_spline

from itk_regopt.errors import InputError
from itk_regopt.images.cloud import Cloud
from itk_regopt.images.geometry import Grid, apply_affine
from itk_regopt.transforms import inversion
from itk_regopt.transforms.base import Chain
from itk_regopt.transforms.fields import BSpline
from itk_regopt.transforms.formulas import Formula, pointwise_inverse
from itk_regopt.transforms.halfway import Halfway, halves_of
from itk_regopt.transforms.inversion import inverse_of, invert_points, inverted
from itk_regopt.transforms.linear import Linear

dims = pytest.mark.parametrize("dim", [2, 3])


def similarity(grid, angle=0.4, scale=1.2):
    angles = np.r_[np.zeros(2 * grid.dim - 4), angle]
    return Linear.start("similarity", grid.center, np.ones(grid.dim), angles, scale=scale)


def trials(function, start, unit=1.0, **options):
    """The points at which the inversion of a function of one variable at 0 evaluates it."""
    seen = []

    def forward(x):
        seen.extend(x.ravel())
        return function(x)

    found, left = invert_points(forward, np.zeros((1, 1)), np.full((1, 1), start), unit, **options)
    assert left[0] == pytest.approx(abs(function(found[0, 0])))
    return seen, found[0, 0]


@pytest.mark.parametrize(("unit", "options"), [(1, {}), (30, {}), (2, {"tolerance": 1e-2})])
@pytest.mark.parametrize("slope", [0.35, 1.5])
def test_fixed_point_steps_go_on_to_the_tolerance_while_they_converge_quickly(slope, unit, options):
    seen, found = trials(lambda x: slope * x, 1.0, unit, **options)
    expected = (1 - slope) ** np.arange(40)
    last = np.argmax(np.abs(slope * expected) <= unit * options.get("tolerance", 1e-4))
    assert seen == pytest.approx(expected[: last + 1]) and found == seen[-1]


@pytest.mark.parametrize(("slope", "kept"), [(0.25, 0.75), (3, 1), (-1, 1), (0.0015, 0.9985)])
def test_a_newton_step_follows_a_slow_or_failed_one(slope, kept):
    seen, _ = trials(lambda x: slope * x, 1.0, 4.0)
    assert seen == pytest.approx([1, 1 - slope, kept + 0.2, 0], abs=1e-9)


def test_newton_steps_are_quartered_until_they_succeed_and_then_doubled():
    def f(x):
        return 0.2 * np.arctan(x)

    x, damping, expected = 9 - f(9), 1, []
    while abs(f(x)) > 1e-4:
        expected.append(x - damping * f(x) * 0.05 / (f(x + 0.05) - f(x)))
        better = abs(f(expected[-1])) < abs(f(x))
        x, damping = (expected[-1], min(2 * damping, 1)) if better else (x, damping / 4)
    assert trials(f, 9.0)[0][3::2] == pytest.approx(expected, 1e-5)


@dims
def test_one_newton_step_inverts_a_turn_on_which_fixed_point_steps_diverge(dim):
    grid, calls = oblique_grid(dim), []
    turn, points = similarity(grid, 2.0), points_in(grid)
    targets = turn.map_points(points)
    found, _ = invert_points(lambda x: calls.append(x) or turn.map_points(x), targets, targets, 1.0)
    np.testing.assert_allclose(found, points, atol=1e-6)
    assert len(calls) == 3 + dim


def test_a_point_without_a_source_ends_at_the_nearest_one():
    seen, found = trials(lambda x: np.abs(x) + 1, 0.0)
    assert found == 0 and seen[3::2] == pytest.approx(-(0.25 ** np.arange(5)))
    seen, found = trials(lambda x: 1 + 0 * x, 0.0)  # the identity stands in for its Jacobian
    assert found == 0 and seen[3] == -1
    seen, found = trials(lambda x: x / 2, 1e30)
    assert found == seen[-1] == 1e30 / 2 ** (len(seen) - 1) and len(seen) < 100


@dims
def test_the_inverse_at_points_under_a_strong_deformation(dim):
    grid = oblique_grid(dim)
    forward, points = Chain(random_spline(grid, size=2), similarity(grid, 0.1, 1)), points_in(grid)
    targets = forward.map_points(points)
    found, left = invert_points(forward.map_points, targets, targets, 1.0)
    np.testing.assert_allclose(found, points, atol=2e-3)
    np.testing.assert_allclose(
        left, np.linalg.norm(forward.map_points(found) - targets, axis=1), 0, 1e-5
    )
    np.testing.assert_allclose(
        pointwise_inverse(forward, 1.0).map_points(targets), points, atol=2e-3
    )


def test_an_inverse_formula_refuses_a_map_that_misses_most_points():
    back = pointwise_inverse(Formula(1, lambda x: np.maximum(x, 0)), 5.0)
    assert back.map_points(np.empty((0, 1))).shape == (0, 1)
    assert back.map_points(np.array([[-0.47], [-0.47], [-9]])).shape == (3, 1)
    with pytest.raises(InputError, match="folds"):
        back.map_points(np.array([[-0.53], [-0.53], [9]]))
    calls = []
    pointwise_inverse(Formula(1, lambda x: calls.append(x) or x + 3), 1.0).map_points(
        np.array([[5.0]])
    )
    assert np.ravel(calls).tolist() == [5, 2]  # it starts from the opposite displacement


@dims
def test_the_inverse_of_a_spline(dim):
    grid = oblique_grid(dim)
    both, points = random_spline(grid, size=0.7, frames=2), points_in(grid)
    for field, back in zip(both.field, inverted(both).field, strict=True):
        spline = both.with_field(field[None])
        moved = spline.map_points(points)
        vectors = inversion.inverse_displacements(spline, Cloud.of(moved, grid))
        np.testing.assert_allclose(moved + vectors, points, atol=0.004 * 9)
        np.testing.assert_allclose(both.with_field(back[None]).map_points(moved), points, atol=0.1)


@dims
@pytest.mark.parametrize("most_nodes", [None, 1500])
def test_an_inverse_field_covers_all_that_the_image_maps_to(dim, most_nodes, monkeypatch):
    grid = oblique_grid(dim, (50, 40) if dim == 2 else (14, 12, 9))
    forward = Chain(random_spline(grid, 12, 2), similarity(grid, 2.0))
    monkeypatch.setattr(inversion, "_PROBES", 2000)
    if most_nodes:
        monkeypatch.setattr(inversion, "_MOST_NODES", most_nodes)
    back, residual = inverse_of(forward, grid)
    points = np.r_[points_in(grid, 2000, seed=1), grid.corners()]
    errors = np.linalg.norm(back.map_points(forward.map_points(points)) - points, axis=1)
    assert residual.mean == pytest.approx(errors.mean(), 0.1) and residual.mean < 0.03
    assert residual.max == pytest.approx(errors[:2000].max(), 0.5) and errors.max() < 0.3
    nodes = back.current.grid
    index = nodes.index(back.initial.map_points(forward.map_points(points[:2000])))
    margins = np.r_[index.min(axis=0), nodes.size - index.max(axis=0) - 1]
    assert margins.min() > 1 and margins.max() < 5
    if most_nodes:
        assert 0.95 * most_nodes < np.prod(np.array(nodes.size) - 1.5) < 1.05 * most_nodes
    else:
        np.testing.assert_allclose(nodes.spacing, grid.spacing)


def test_past_the_image_the_inverse_field_goes_on_as_at_the_nearest_voxel():
    grid = Grid.of((9, 9))
    forward = Formula(
        2, lambda x: np.where((np.abs(x - 4) < 4.5).all(axis=1)[:, None], x + 0.01 * x**2, np.nan)
    )
    back, points = inverse_of(forward, grid)[0], np.array([[-1.5, 4], [9.5, 9.5]])
    edge = np.clip(points, -0.5, 8.5)
    expected = back.initial.map_points(edge + 0.01 * edge**2) + points - edge
    np.testing.assert_allclose(back.current.map_points(expected), points, atol=4e-3)


@dims
def test_a_known_inverse_serves_unless_it_misses_by_half_a_voxel(dim):
    grid = oblique_grid(dim)
    forward = similarity(grid)
    exact, residual = inverse_of(forward, grid)
    np.testing.assert_allclose(exact.matrix @ forward.matrix, np.eye(dim + 1), atol=1e-9)
    assert residual.max < 1e-9
    for miss in (0.45, 0.55):
        matrix = exact.matrix.copy()
        matrix[0, -1] += miss * grid.mean_spacing
        found, residual = inverse_of(forward, grid, known := Linear.of_matrix(matrix))
        assert (found is known) == (miss < 0.5)
        assert residual == pytest.approx([miss * grid.mean_spacing * (miss < 0.5)] * 2, abs=1e-9)
    with pytest.raises(InputError, match="collapses"):
        inverse_of(similarity(grid, scale=0.0), grid)


@dims
def test_the_halves_of_an_affine_map(dim):
    grid = oblique_grid(dim)
    whole = similarity(grid, 2.7).matrix
    back, ahead = halves_of(whole)
    np.testing.assert_allclose([ahead @ ahead, back @ ahead], [whole, np.eye(dim + 1)], atol=1e-9)
    for whole in (similarity(grid, 2.9).matrix, np.diag([-1.0] + [1] * dim)):
        np.testing.assert_allclose(halves_of(whole), [np.eye(dim + 1), whole], atol=1e-9)


@dims
def test_halfway_maps(dim):
    grid = oblique_grid(dim)
    linear, motion = halves_of(similarity(grid).matrix), random_spline(grid, size=2)
    maps, cloud = Halfway.of(linear, motion), Cloud.of(points := points_in(grid), grid)
    half = (motion.map_points(points) - points) / 2
    ends = [apply_affine(linear[0], points - half), apply_affine(linear[1], points + half)]
    np.testing.assert_array_equal(maps.motion.field, motion.field)
    finer = maps.on(
        Grid.of(
            2 * np.array(motion.grid.size) - 3,
            motion.grid.spacing / 2,
            motion.grid.physical([0.5] * dim),
            grid.direction,
        )
    )
    for side, end in enumerate(ends):
        for one in (maps, finer):
            np.testing.assert_allclose(one.move(side, cloud).physical()[0], end, atol=1e-3)
        plain = apply_affine(linear[side] @ np.linalg.inv(linear[1 - side]), ends[1 - side])
        np.testing.assert_allclose(plain + maps.across(side, Cloud.of(plain, grid)), end, atol=0.05)

    step = BSpline.of(motion.grid, np.ones_like(motion.vectors) + 0.2 * motion.vectors[:, ::-1])
    for side, sign in enumerate((-1, 1)):
        first = Cloud.of(points + sign * (step.map_points(points) - points) / 2, grid)
        found, expected = maps.after(step).move(side, cloud), maps.move(side, first)
        np.testing.assert_allclose(found.physical(), expected.physical(), atol=0.04)
