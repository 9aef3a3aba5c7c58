import numpy as np
import pytest
from scipy import ndimage
from support import (
    assert_gradient,
    core_mask,
    itk_map,
    oblique_grid,
    points_in,
    random_spline,
    random_stack,
    similarity,
    texture,
)

from itk_regopt.images.geometry import Series
from itk_regopt.images.samplers import Sampling
from itk_regopt.io.transforms import to_itk_transform
from itk_regopt.metrics.terms import (
    BendingTerm,
    ConsistencyTerm,
    GroupTerm,
    PointsTerm,
    SquaresTerm,
)
from itk_regopt.motion.energy import SymmetricEnergy
from itk_regopt.motion.problem import SeriesProblem
from itk_regopt.optimizers import METHODS
from itk_regopt.plan.levels import LinearSeriesLevel, SplineSeriesLevel, View
from itk_regopt.plan.stages import GridSpacing, LinearSeriesStage, SplineSeriesStage
from itk_regopt.settings.terms import METRICS, PENALTIES
from itk_regopt.transforms.spacetime import Mixing

TERMS = {
    "images": (1.0, ()),
    "features": (0.0, (PointsTerm(),)),
    "smoothness": (0.0, (BendingTerm(),)),
    "consistency": (0.0, (ConsistencyTerm(),)),
}


SIMILARITIES = [name for name, one in METRICS.items() if one.series and name not in PENALTIES]


def problem_of(dim, term, cyclic=True, name=None, kind=None, start=None):
    grid, (weight, penalties) = oblique_grid(dim), TERMS[term]
    frames = tuple(texture(grid).array + 0.4 * texture(grid, seed).array for seed in range(1, 6))
    chosen = similarity(name) if name else SquaresTerm(weight)
    level = (LinearSeriesLevel if kind else SplineSeriesLevel)(
        **{
            "similarities": (),
            "groupwise" if isinstance(chosen, GroupTerm) else "similarities": (chosen,),
        },
        penalties=penalties,
        options=METHODS["ascg"].defaults,
        sampling=Sampling(count=1500),
        view=View(degree=3),
    )
    shared = {"optimizer": "ascg", "levels": (level,), "cyclic": cyclic}
    if kind:
        stage = LinearSeriesStage(**shared, kind=kind)
    else:
        spacing = GridSpacing((9.0,), "physical")
        stage = SplineSeriesStage(
            **shared, grid_spacing=spacing, frames_per_knot=1.3, fewest_knots=2
        )
    features = points_in(grid, 12) + np.random.default_rng(0).normal(size=(5, 12, dim))
    features = features if term == "features" else None
    return SeriesProblem(Series(frames, grid), stage, core_mask(grid, 7), features, start=start)


def random_knots(problem, seed):
    knots = problem.first(0)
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


@pytest.mark.parametrize("name", SIMILARITIES)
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
    energy, cloud = SymmetricEnergy(terms, problem.first(0)), terms.sampler.draw()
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
    mixing, centered = Mixing(basis, 30, True), basis - basis.mean(axis=0)
    frames, out = mixing.at_frames(knots).field, np.empty_like(knots.field)
    np.testing.assert_allclose(frames, np.tensordot(centered, knots.field, 1), atol=1e-4)
    forces = rng.standard_normal(frames.shape, np.float32)
    mixing.to_knots(forces.copy(), out)
    np.testing.assert_allclose(out, np.tensordot(centered.T, forces, 1), atol=1e-4)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("kind", ["translation", "rigid", "affine"])
@pytest.mark.parametrize(
    ("term", "name"), [("images", None), ("images", "PCAMetric2"), ("features", None)]
)
def test_the_gradient_of_linear_transforms(dim, kind, term, name):
    problem = problem_of(dim, term, name=name, kind=kind)
    energy = SymmetricEnergy(problem.terms(0), random_stack(kind, problem.series.grid, 5))
    assert_gradient(energy, energy.parameters)


@pytest.mark.parametrize("term", ["images", "features"])
def test_the_gradient_after_a_linear_start(term):
    problem = problem_of(3, term, start=random_stack("affine", oblique_grid(3), 5))
    knots = random_knots(problem, 0), random_knots(problem, 1)
    energy = SymmetricEnergy(problem.terms(0), *knots, "both")
    assert_gradient(energy, energy.parameters)


@pytest.mark.parametrize(("dim", "kind"), [(2, "affine"), (3, "rigid")])
def test_the_curvature_of_aligned_frames_is_the_gradients_change(dim, kind):
    problem = problem_of(dim, "images", kind=kind)
    problem.series = Series(problem.series.frames[:1] * 5, problem.series.grid)
    energy = problem.family.energy(problem.terms(0), problem.first(0))
    x, step = energy.parameters, random_stack(kind, problem.series.grid, 5, 0.02).parameters
    change = energy.value_and_gradient(x + step)[1] - energy.value_and_gradient(x - step)[1]
    product = energy.value_gradient_curvature(x)[2].product(step)
    assert np.linalg.norm(product - change / 2) < 0.06 * np.linalg.norm(product)


class Separately:
    """The maps by ITK, and the images by SciPy."""

    def __init__(self, dim, term):
        self.problem = problem = problem_of(dim, term)
        self.grid, self.terms = problem.series.grid, problem.terms(0)
        knots = [random_knots(problem, seed) for seed in (0, 1)]
        self.energy = SymmetricEnergy(self.terms, *knots, "both")
        self.energy.use(cloud := self.terms.sampler.draw(60))
        self.points = cloud.physical()[0]
        t, h = (np.tensordot(problem.basis, one.field, 1) for one in knots)
        self.t, self.h = (
            [to_itk_transform(knots[0].with_field(np.float32(u[None])), self.grid) for u in fields]
            for fields in (t - t.mean(axis=0), h)
        )

    def image(self, frame, points):
        index = self.grid.index(points).T[::-1]
        return ndimage.map_coordinates(self.problem.series.frames[frame], index, mode="mirror")

    def value(self):
        return self.energy.value(self.energy.parameters)


def squares(a, b):
    return ((a - b) ** 2).sum(axis=-1).mean()


@pytest.mark.parametrize("dim", [2, 3])
def test_the_value_of_the_consistency_term(dim):
    s = Separately(dim, "consistency")
    trips = [
        squares(itk_map(t, itk_map(h, s.points)), s.points)
        + squares(itk_map(h, itk_map(t, s.points)), s.points)
        for t, h in zip(s.t, s.h, strict=True)
    ]
    assert s.value() == pytest.approx(np.mean(trips), rel=1e-4)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_value_of_the_feature_term(dim):
    s = Separately(dim, "features")
    seen = s.problem.features
    ahead = np.array([itk_map(t, seen.mean(axis=0)) for t in s.t])
    back = np.array([itk_map(h, p) for h, p in zip(s.h, seen, strict=True)])
    assert s.value() == pytest.approx(squares(ahead, seen) + squares(back, back.mean(0)), rel=1e-4)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_value_of_both_intensity_terms_over_all_pairs_of_frames(dim):
    s = Separately(dim, "images")
    variance = np.var([s.image(j, itk_map(t, s.points)) for j, t in enumerate(s.t)], axis=0).mean()
    pairs = [
        np.mean((s.image(j, itk_map(t, itk_map(h, s.points))) - s.image(i, s.points)) ** 2)
        for i, h in enumerate(s.h)
        for j, t in enumerate(s.t)
        if i != j
    ]
    drawn = [s.energy.use(s.energy._points) or s.value() - variance for _ in range(400)]
    assert np.mean(drawn) == pytest.approx(np.mean(pairs), rel=0.015)
