"""The shape and size of the steps on a pair's cost: preconditioners, and the first length."""

import numpy as np

from itk_regopt.images.cloud import Cloud
from itk_regopt.images.samplers import Sampler
from itk_regopt.metrics import preconditioning
from itk_regopt.metrics.penalties import Elastic
from itk_regopt.metrics.preconditioning import Contrast, Preconditioner
from itk_regopt.metrics.stiff_nodes import Stiffness, relaxed
from itk_regopt.metrics.terms import GuidanceTerm
from itk_regopt.optimizers.algebra import norm
from itk_regopt.optimizers.gain import MEASUREMENTS
from itk_regopt.optimizers.objective import CurvatureOperator
from itk_regopt.pair.cost import Cost
from itk_regopt.plan.axes import confined_field, confined_linear
from itk_regopt.plan.levels import PairLevel, SplineLevel
from itk_regopt.plan.preparing import TYPICAL_SAMPLES
from itk_regopt.plan.stages import DenseStage, LinearStage, PairStage, Scaling
from itk_regopt.transforms.fields import BSpline, Lattice
from itk_regopt.transforms.linear import Linear

_POWER_STEPS, _PROBE = 5, 0.25  # the length of each is in voxels
_MOST_DAMPING = 100  # of a step, where nothing else has any curvature


def for_spline(cost: Cost, contrast: Contrast) -> Preconditioner:
    """The change of variables for the cost of a B-spline."""
    assert isinstance(cost.transform, BSpline)
    channels = [term.image_gradients(cost.transform) for term in cost.terms]
    return preconditioning.by_contrast(cost.transform, channels, cost.grid.mean_spacing, contrast)


def _for_linear(cost: Cost, scaling: Scaling) -> Preconditioner:
    assert isinstance(cost.transform, Linear)
    grid, terms = cost.grid, cost.terms
    if scaling == "automatic":
        clouds = [term.inputs_at(term.sampler.draw(TYPICAL_SAMPLES)) for term in terms]
    else:  # as in elastix, over the whole image, whatever the mask
        clouds = [terms[0].inputs_at(Cloud.of_grid(grid.resized(np.minimum(grid.size, 12))))]
    gram = np.mean([preconditioning.motion_gram(cost.transform, one) for one in clouds], axis=0)
    if isinstance(scaling, tuple):
        gains = np.resize(np.array(scaling, float), len(gram)) ** -0.5
        return preconditioning.diagonal(preconditioning.unless_frozen(gains, gram))
    if scaling == "diagonal":
        least = 1e-12 * grid.mean_spacing**2
        return preconditioning.diagonal(np.maximum(np.diagonal(gram), least) ** -0.5)
    return preconditioning.whitening(gram, grid.mean_spacing)


def _for_dense(cost: Cost) -> Preconditioner | None:
    transform = cost.transform
    assert isinstance(transform, Lattice)
    stiffness = sum(p.stiffness for p in cost.penalties if isinstance(p, Elastic))
    curvature = Cost(transform, cost.terms).value_gradient_curvature(transform.parameters)[2]
    assert isinstance(curvature, CurvatureOperator)
    data = float(curvature.product(np.ones_like(transform.parameters)).mean())
    return preconditioning.by_smoothing(transform, data, stiffness) if data > 0 else None


def _largest_curvature(cost: Cost, scaling: Preconditioner) -> float:
    """In the scaled variables, by a few steps of the power method on differences of gradients."""
    x = cost.transform.parameters
    slope, found = cost.value_and_gradient(x)[1], 0.0
    z = np.random.default_rng(0).standard_normal(len(x)).astype(x.dtype)
    for _ in range(_POWER_STEPS):
        if not (length := cost.step_length(step := scaling.forward(z))):
            break
        change = cost.value_and_gradient(x + _PROBE / length * step)[1] - slope
        product = scaling.transpose(change) * (length / _PROBE)
        found, z = norm(product) / norm(z), product / (norm(product) or 1)
    return found


def _for_stiff_nodes(cost: Cost, scaling: Preconditioner | None) -> Preconditioner | None:
    """Shorter steps for the nodes that labels or rigid regions hold. Else they would slow all."""
    field = cost.transform
    assert isinstance(field, Lattice)
    each = [penalty.node_stiffness(field) for penalty in cost.penalties]
    if not (stiff := [one for one in each if one is not None]):
        return scaling
    scaling = scaling or preconditioning.diagonal(np.ones(1, np.float32))
    others = [penalty for penalty, one in zip(cost.penalties, each, strict=True) if one is None]
    total, ones = Stiffness(*map(sum, zip(*stiff, strict=True))), np.ones_like(field.parameters)
    squares = np.abs(scaling.forward(scaling.transpose(ones))[:: field.dim])
    usual = _largest_curvature(Cost(field, cost.terms, others), scaling)
    usual = max(usual, float(np.max(squares * total.of_vectors)) / _MOST_DAMPING**2) or 1.0
    return relaxed(scaling, field.grid, total, squares / usual)


def _unconfined(cost: Cost, stage: PairStage, level: PairLevel) -> Preconditioner | None:
    if isinstance(stage, LinearStage):
        return None if stage.scaling == "none" else _for_linear(cost, stage.scaling)
    scaling = None
    if isinstance(level, SplineLevel) and level.contrast:
        scaling = for_spline(cost, level.contrast)
    elif isinstance(stage, DenseStage) and stage.preconditioned:
        scaling = _for_dense(cost)
    return _for_stiff_nodes(cost, scaling) if scaling or level.has(GuidanceTerm) else None


def preconditioner(
    cost: Cost, stage: PairStage, level: PairLevel, along: np.ndarray | None
) -> Preconditioner | None:
    """The change of variables that a level asks for. `along` projects on the axes that are free."""
    scaling = _unconfined(cost, stage, level)
    if along is None:
        return scaling
    if not isinstance(cost.transform, Linear):
        return confined_field(scaling, along)
    eye = np.eye(len(cost.transform.parameters))
    matrix = np.transpose([scaling.forward(z) for z in eye]) if scaling else eye
    matrix = confined_linear(matrix, cost.transform, cost.grid, along)
    return Preconditioner(matrix.__matmul__, matrix.T.__matmul__)


def measure_gain_on_whole_image(cost: Cost) -> None:
    """As elastix does. Random regions disagree so much that their gain would hardly move."""
    for term in cost.terms:
        if isinstance(term.sampler, Sampler):
            term.sampler.unboxed = MEASUREMENTS


def longest_over_typical(cost: Cost, x: np.ndarray) -> float:
    """Along a B-spline's gradient, the longest move over the one that elastix's ASGD bounds.

    It takes the gradient g as normal, with a covariance in proportion to the mean of JᵀJ, and
    bounds the mean plus two deviations of a point's squared move. With samples spread over N cells
    in d dimensions, that comes to ‖g‖² · 0.722^d · (1 + 2√(2/d)) / N.
    """
    gradient = np.zeros_like(x)
    for _ in range(5):
        cost.resample()
        gradient += cost.value_and_gradient(x)[1]
    first = cost.terms[0]
    inputs = first.inputs_at(first.sampler.draw(max(TYPICAL_SAMPLES, len(x) // 4)))
    masses, ones, dim = np.zeros_like(x), np.ones_like(inputs.array), inputs.dim
    cost.transform.scatter(inputs, ones, ones[..., 0].copy(), masses)
    if not (gradient.any() and masses.any()):
        return 1.0
    cells = float(masses.sum() / np.average(masses, weights=masses**4)) / dim  # by the inner ones
    typical = norm(gradient) * np.sqrt(0.722**dim * (1 + 2 * np.sqrt(2 / dim)) / cells)
    return float(cost.step_length(gradient) * cost.grid.mean_spacing / typical)
