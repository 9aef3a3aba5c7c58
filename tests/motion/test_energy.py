import numpy as np
import pytest
from support import (
    assert_gradient,
    core_mask,
    oblique_grid,
    points_in,
    random_spline,
    similarity,
    texture,
)

from itk_regopt.images.geometry import Series
from itk_regopt.images.samplers import Sampling
from itk_regopt.metrics.terms import BendingTerm, ConsistencyTerm, PointsTerm, SquaresTerm
from itk_regopt.motion.energy import SymmetricEnergy
from itk_regopt.motion.problem import SeriesProblem
from itk_regopt.optimizers import METHODS
from itk_regopt.plan.levels import SeriesLevel, View
from itk_regopt.plan.stages import GridSpacing, SeriesStage
from itk_regopt.settings.terms import METRICS, PENALTIES
from itk_regopt.transforms.spacetime import Mixing

TERMS = {
    "images": (1.0, ()),
    "features": (0.0, (PointsTerm(),)),
    "smoothness": (0.0, (BendingTerm(),)),
    "consistency": (0.0, (ConsistencyTerm(),)),
}


def problem_of(dim, term, cyclic=True, name=None):
    grid, (weight, penalties) = oblique_grid(dim), TERMS[term]
    frames = tuple(texture(grid).array + 0.4 * texture(grid, seed).array for seed in range(1, 6))
    level = SeriesLevel(
        similarities=(similarity(name) if name else SquaresTerm(weight),),
        penalties=penalties,
        options=METHODS["ascg"].defaults,
        sampling=Sampling(count=1500),
        view=View(degree=3),
    )
    stage = SeriesStage(
        optimizer="ascg",
        levels=(level,),
        grid_spacing=GridSpacing((9.0,), "physical"),
        cyclic=cyclic,
        frames_per_knot=1.3,
        fewest_knots=2,
    )
    features = points_in(grid, 12) + np.random.default_rng(0).normal(size=(5, 12, dim))
    return SeriesProblem(
        Series(frames, grid), stage, core_mask(grid), features if term == "features" else None
    )


def random_knots(problem, seed):
    knots = problem.identity(0)
    return knots.with_parameters(np.random.default_rng(seed).normal(size=knots.parameters.size))


@pytest.mark.parametrize(("dim", "cyclic"), [(2, False), (3, True)])
@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize("free", ["forward", "inverse", "both"])
def test_each_terms_gradient(dim, cyclic, term, free):
    problem = problem_of(dim, term, cyclic)
    energy = SymmetricEnergy(
        problem.terms(0), random_knots(problem, 0), random_knots(problem, 1), free
    )
    assert_gradient(energy, energy.parameters, voxels=0.05)


@pytest.mark.parametrize(
    "name", [name for name, one in METRICS.items() if one.series and name not in PENALTIES]
)
@pytest.mark.parametrize("symmetric", [False, True])
def test_each_similaritys_gradient(name, symmetric):
    problem = problem_of(3, "images", name=name)
    inverse = random_knots(problem, 1) if symmetric else None
    energy = SymmetricEnergy(
        problem.terms(0), random_knots(problem, 0), inverse, "both" if symmetric else "forward"
    )
    assert_gradient(energy, energy.parameters)


def test_the_groupwise_term_is_the_variance_over_time():
    problem = problem_of(2, "images")
    terms = problem.terms(0)
    energy, cloud = SymmetricEnergy(terms, problem.identity(0)), terms.sampler.draw()
    energy.use(cloud)
    assert energy.value(energy.parameters) == pytest.approx(
        terms.frames.sample(cloud).values.var(axis=0).mean(), rel=1e-5
    )


def test_a_common_drift_changes_nothing():
    problem = problem_of(2, "images")
    energy = SymmetricEnergy(problem.terms(0), random_knots(problem, 0))
    x = energy.parameters
    assert energy.value(x + 2) == pytest.approx(energy.value(x), rel=1e-4)
    centered = problem.at_frames(energy.centered(energy.maps(x + 2)[0]))
    np.testing.assert_allclose(centered.field.mean(axis=0), 0, atol=1e-5)


@pytest.mark.parametrize("count", [5, 20])
def test_mixing_over_time_takes_off_the_mean_for_few_and_many_knots(count):
    rng = np.random.default_rng(0)
    basis, knots = rng.random((30, count)), random_spline(oblique_grid(2), frames=count)
    mixing, centered = Mixing(basis, True), basis - basis.mean(axis=0)
    frames, out = mixing.at_frames(knots).field, np.empty_like(knots.field)
    np.testing.assert_allclose(frames, np.tensordot(centered, knots.field, 1), atol=1e-4)
    forces = rng.standard_normal(frames.shape, np.float32)
    mixing.to_knots(forces.copy(), out)
    np.testing.assert_allclose(out, np.tensordot(centered.T, forces, 1), atol=1e-4)
