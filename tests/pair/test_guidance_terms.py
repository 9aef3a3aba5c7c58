"""The penalties of labels, rigid masks and landmarks: closed forms, and finite differences."""

from functools import partial

import numpy as np
import pytest
from guided_scenes import Bone, Organs, grid_of
from scipy.linalg import expm
from support import assert_gradient, points_in, random_spline

from itk_regopt.images.geometry import Grid, Image, apply_affine
from itk_regopt.images.samplers import Sampler, Sampling
from itk_regopt.images.surfaces import Surface
from itk_regopt.metrics.anchored_penalties import Strain, SurfaceDistance
from itk_regopt.metrics.anchors import Sides
from itk_regopt.metrics.penalties import PointDistance
from itk_regopt.metrics.preconditioning import diagonal
from itk_regopt.metrics.rigidity import Rigidity
from itk_regopt.metrics.stiff_nodes import Stiffness, relaxed
from itk_regopt.pair.cost import Cost, Domain
from itk_regopt.transforms.linear import Linear

dims = pytest.mark.parametrize("dim", [2, 3])
rng = partial(np.random.default_rng, 0)


def cost_of(transform, grid, penalty):
    sampler = Sampler(Sampling(fresh=False), Image(np.zeros(grid.shape), grid), None, rng())
    return Cost(transform, [Domain(grid, sampler, None)], [penalty])


def sides_of(way, transform, grid):
    turned = Linear.start("rigid", grid.center, np.ones(grid.dim), np.full(2 * grid.dim - 3, 0.05))
    if way == "symmetric":
        after = turned.map_points, random_spline(grid, 14, 0.5, seed=3).map_points
        return Sides(transform, grid, (-0.5, 0.5), after=after)
    return Sides(transform, grid, (0, 1), (None, turned.map_points), added=way == "added")


def penalty_of(name, way, transform, grid):
    if name == "labels":
        organs = Organs(grid.dim)
        both = [
            [Surface.of(Image(s.array == k, grid), grid) for s in organs.labels] for k in (1, 2)
        ]
        return SurfaceDistance(both, sides_of(way, transform, grid), 1.0, rng())
    if name == "strain":
        return Strain(Bone(grid.dim).masks, sides_of(way, transform, grid), 1.0, rng())
    if name == "rigidity":
        shares = rng().random(transform.grid.count) - 0.3
        return Rigidity(transform, (30, 1, 2), lambda _: shares)
    points = points_in(grid, 9), points_in(grid, 9, 1)
    return PointDistance(points, grid, 1.0, None, False, squared=True)


CASES = [
    *((name, way) for name in ("labels", "strain") for way in ("composed", "added", "symmetric")),
    ("rigidity", ""),
    ("points", ""),
]


@dims
@pytest.mark.parametrize(("name", "way"), CASES)
def test_gradients(name, way, dim):
    spline = random_spline(grid := grid_of(dim))
    cost = cost_of(spline, grid, penalty_of(name, way, spline, grid))
    assert_gradient(cost, spline.parameters, voxels=0.03, tolerance=0.02)


@dims
@pytest.mark.parametrize("kind", ["translation", "rigid", "similarity", "affine"])
def test_gradients_of_labels_by_a_linear_map(kind, dim):
    start = Linear.start(kind, (grid := grid_of(dim)).center, np.full(dim, 1.3))
    cost = cost_of(start, grid, penalty_of("labels", "composed", start, grid))
    assert_gradient(cost, start.parameters, voxels=0.05, tolerance=0.02)


@dims
@pytest.mark.parametrize("name", ["labels", "strain", "rigidity", "points"])
def test_the_curvature_is_the_change_of_the_gradient_where_nothing_is_left(name, dim):
    spline = random_spline(grid := grid_of(dim), size=0)
    sides, points = Sides(spline, grid, (0, 1)), points_in(grid, 9)
    ball = Surface.of(Organs(dim).labels[0], grid)
    penalty = {
        "labels": lambda: SurfaceDistance([(ball, ball)], sides, 1.0, rng()),
        "strain": lambda: Strain(Bone(dim).masks, sides, 1.0, rng()),
        "rigidity": lambda: penalty_of(name, "", spline, grid),
        "points": lambda: PointDistance((points, points), grid, 1.0, None, False, squared=True),
    }[name]()
    cost, step = cost_of(spline, grid, penalty), random_spline(grid, size=0.01).parameters
    product = cost.value_gradient_curvature(spline.parameters)[2].product(step)
    change = (cost.value_and_gradient(step)[1] - cost.value_and_gradient(-step)[1]) / 2
    assert np.linalg.norm(product - change) < 0.1 * np.linalg.norm(change)


def affine_spline(grid, matrix):
    spline = random_spline(grid, size=0)
    offsets = spline.grid.points() - grid.center
    return spline.with_parameters(offsets @ (matrix - np.eye(grid.dim)).T)


@dims
def test_a_turn_costs_nothing_and_a_stretch_its_closed_form(dim):
    grid, skew = grid_of(dim), np.triu(np.full((dim, dim), 0.3), 1)
    turn, grown = (affine_spline(grid, one) for one in (expm(skew - skew.T), 1.1 * np.eye(dim)))
    inner, mask = np.pad(np.ones(np.array(turn.grid.shape) - 2), 1), Bone(dim).masks[0]
    rigidity = Rigidity(turn, (50, 3, 2), lambda _: inner)
    strain = Strain(
        (mask, None), Sides(turn, grid, (0, 1)), (grid.mean_spacing / 3) ** 2 / 1500, rng()
    )
    values = [[p.add(s, 0 * s.parameters) for s in (turn, grown)] for p in (rigidity, strain)]
    wanted = 3 * dim * 0.21**2 + 2 * (1.1**dim - 1) ** 2, 0.1**2 * mask.array.mean()
    assert np.transpose(values) == pytest.approx(np.array([(0, 0), wanted]), rel=0.01, abs=1e-8)


@dims
def test_in_the_symmetric_model_a_skew_motion_is_rigid(dim):
    """Cayley's transform of a skew matrix is a rotation."""
    grid, skew = grid_of(dim), np.triu(np.full((dim, dim), 0.4), 1)
    motion = affine_spline(grid, np.eye(dim) + skew - skew.T)
    halves, whole = (
        Strain(Bone(dim).masks, Sides(motion, grid, shares), 1.0, rng()).add(
            motion, 0 * motion.parameters
        )
        for shares in ((-0.5, 0.5), (0, 1))
    )
    assert halves < 1e-6 * whole


@dims
@pytest.mark.parametrize("soft", [False, True])
def test_the_signed_distance_of_a_ball(dim, soft):
    organs = Organs(dim)
    grid, depth = organs.grid, organs.depths(0)[0]
    ball = Surface.of(Image(1 / (1 + np.exp(-depth)) if soft else depth > 0, grid), grid)
    points = organs.centers[0] + rng().normal(0, 5, (500, dim))
    errors = ball.at(points)[0] + organs.depths(0, points)[0]
    assert np.median(np.abs(errors)) < (0.2 if soft else 0.3)
    assert ball.center == pytest.approx(organs.centers[0], abs=0.3)
    far = organs.centers[0] + 200 * grid.direction[:, :1].T
    assert ball.at(far)[0] == pytest.approx(194, rel=0.01)
    assert ball.at(far)[1] == pytest.approx(grid.direction[:, :1].T, abs=0.15)


def test_the_edge_of_the_image_is_no_surface_but_that_of_a_cropped_file_is():
    view, half = Grid.of((20, 30)), np.ones((10, 20), bool)
    cut = Surface.of(Image(half, view.window((0, 0), (20, 10))), view)
    assert np.all(cut.points[:, 1] == 9.5) and len(cut.points) == 20
    assert cut.knows(np.array([[5.0, 5], [5, -3]])).tolist() == [True, False]
    assert Surface.of(Image(np.ones(view.shape), view), view) is None


@dims
def test_anchors_lie_where_the_maps_put_them(dim):
    spline = random_spline(grid := grid_of(dim))
    matrix = Linear.start("affine", grid.center, np.ones(dim), scale=1.1).matrix
    after = partial(apply_affine, matrix)
    sides = Sides(spline, grid, (-0.5, 0.5), after=(None, after))
    goals = after(points_in(grid.padded(-4), 30))
    points = sides.pulled_back(goals, 1)
    fixed, moving = sides.anchors(points).places(spline)
    assert np.abs(moving - goals).max() < 0.03
    assert fixed == pytest.approx(points - (spline.map_points(points) - points) / 2, abs=1e-4)


def test_steps_undo_a_stiffness_and_leave_a_shift_of_the_stiff_region_alone():
    grid = Grid.of((12, 9), (2.0, 3.0))
    amounts = np.pad(np.full((5, 6), 300.0), [(2, 2), (3, 3)]).ravel()
    scaling = relaxed(diagonal(np.ones(1, "f4")), grid, Stiffness(0, amounts), np.ones(grid.count))
    eye = np.eye(2 * grid.count, dtype="f4")
    matrix = np.array([scaling.forward(z) for z in eye]).T
    assert pytest.approx(np.array([scaling.transpose(z) for z in eye]).T, abs=1e-5) == matrix.T
    steps = np.linalg.svd(matrix, compute_uv=False)
    assert steps.min() == pytest.approx((4 * 300 * (1 / 4 + 1 / 9)) ** -0.5, rel=0.35)
    assert scaling.forward(np.ones(len(eye), "f4")).min() > 0.7
