"""The series solver on a kind of transform that the package lacks: affine maps, in NumPy."""

from dataclasses import dataclass

import numpy as np
import pytest
from itk_scenes import blobs
from support import assert_gradient, mean_distance

from itk_regopt.api.sequence import plan_series
from itk_regopt.images.cloud import Cloud
from itk_regopt.images.geometry import Grid, Series
from itk_regopt.motion.energy import SymmetricEnergy
from itk_regopt.motion.family import Family
from itk_regopt.motion.problem import SeriesProblem
from itk_regopt.motion.solver import solve_series
from itk_regopt.plan.progress import Monitor
from itk_regopt.transforms.base import Stack

CENTER, RADIUS = 32.0, 16.0


def features(points):
    return np.concatenate([(points - CENTER) / RADIUS, np.ones_like(points[..., :1])], axis=-1)


@dataclass(frozen=True, eq=False)
class Affines(Stack):
    """x + A · features(x), with (frames, 2, 3) coefficients."""

    field: np.ndarray
    dim = 2

    @property
    def parameters(self):
        return self.field.ravel()

    def with_field(self, field):
        return Affines(field)

    def with_parameters(self, parameters):
        return Affines(np.float32(parameters).reshape(self.field.shape))

    def map_points(self, points):
        return points + features(points) @ self.field[0].T

    def frame_displacements(self, cloud):
        moves = features(cloud.physical()) @ self.field.transpose(0, 2, 1)
        return np.pad(moves, [(0, 0), (0, 0), (0, 2)]).astype(np.float32)

    def displacements(self, cloud):
        return self.frame_displacements(cloud)[0]

    def velocities(self, cloud, direction):
        return self.with_parameters(direction).displacements(cloud)

    def move(self, cloud, drop_outside=False):
        moves = self.frame_displacements(cloud)
        moves[..., :2] = moves[..., :2] @ cloud.to_frame[:2, :2].T
        return Cloud(cloud.array + moves, cloud.frame)

    def scatter(self, cloud, vectors, scales, out):
        forces = vectors[..., :2] * scales[..., None]
        out += (forces.transpose(0, 2, 1) @ features(cloud.physical())).reshape(out.shape)

    def pull_back(self, cloud, forces):
        pulled = forces.copy()
        pulled[..., :2] += forces[..., :2] @ self.field[..., :2] / RADIUS
        return pulled


class AffineFamily(Family):
    def identity(self, number, count):
        return Affines(np.zeros((count, 2, 3), np.float32))

    def inverted(self, frames):
        linear = np.eye(2) + frames.field[..., :2] / RADIUS
        return Affines(np.float32(-np.linalg.solve(linear, frames.field)))

    def preconditioner(self, number, terms, knots):
        return None


TRUTH = Affines(np.float32(np.random.default_rng(0).uniform(-1.2, 1.2, (5, 2, 3))))
GRID = Grid.of((64, 64))
TO_REST = [Affines(field[None]) for field in TRUTH.field]
SERIES = Series(tuple(blobs(one.map_points(GRID.points())) for one in TO_REST), GRID)


def problem(optimizer):
    keys = {"Optimizer": optimizer, "LocalNormalizationSigma": 0, "Metric1Weight": 0}
    return SeriesProblem(SERIES, plan_series("ascg-4d", keys, 2, False, None)[1], kind=AffineFamily)


@pytest.mark.parametrize("optimizer", ["ascg", "lbfgs"])
def test_the_solver_finds_affine_motion_and_its_inverse(optimizer):
    maps = solve_series(problem(optimizer), Monitor())
    points = np.random.default_rng(1).uniform(20, 44, (30, 2))
    for source, target in ((0, 3), (4, 1)):
        found = maps.between(source, target).map_points(points)
        rest = TO_REST[source].map_points(points)
        assert mean_distance(TO_REST[target].map_points(points), rest) > 0.5
        assert mean_distance(TO_REST[target].map_points(found), rest) < 0.03


def test_the_energys_gradient():
    made = problem("lbfgs")
    knots = made.to_knots(Affines(TRUTH.field / 2))
    energy = SymmetricEnergy(made.terms(2), knots, made.inverse_of(knots), "both")
    assert_gradient(energy, energy.parameters)
