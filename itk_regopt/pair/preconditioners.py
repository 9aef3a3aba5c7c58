"""The shape and size of the steps on a pair's cost: preconditioners, and the first length."""

import numpy as np

from itk_regopt.images.cloud import Cloud
from itk_regopt.images.samplers import Sampler
from itk_regopt.metrics import preconditioning
from itk_regopt.metrics.penalties import Elastic
from itk_regopt.metrics.preconditioning import Contrast, Preconditioner
from itk_regopt.optimizers.algebra import norm
from itk_regopt.optimizers.gain import MEASUREMENTS
from itk_regopt.optimizers.objective import CurvatureOperator
from itk_regopt.pair.cost import Cost
from itk_regopt.plan.levels import PairLevel, SplineLevel
from itk_regopt.plan.preparing import TYPICAL_SAMPLES
from itk_regopt.plan.stages import DenseStage, LinearStage, PairStage, Scaling
from itk_regopt.transforms.fields import BSpline, Lattice
from itk_regopt.transforms.linear import Linear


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


def preconditioner(cost: Cost, stage: PairStage, level: PairLevel) -> Preconditioner | None:
    """The change of variables that a level asks for."""
    if isinstance(stage, LinearStage) and stage.scaling != "none":
        return _for_linear(cost, stage.scaling)
    if isinstance(level, SplineLevel) and level.contrast:
        return for_spline(cost, level.contrast)
    return _for_dense(cost) if isinstance(stage, DenseStage) and stage.preconditioned else None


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
