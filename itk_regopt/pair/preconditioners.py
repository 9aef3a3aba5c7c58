"""The shape and size of the steps on a pair's cost: preconditioners, and the first length."""

from dataclasses import replace

import numpy as np

from itk_regopt.images.cloud import Cloud
from itk_regopt.images.samplers import Sampler
from itk_regopt.metrics import preconditioning
from itk_regopt.metrics.penalties import Elastic
from itk_regopt.metrics.preconditioning import Contrast, Preconditioner
from itk_regopt.optimizers.algebra import norm
from itk_regopt.optimizers.gain import MEASUREMENTS
from itk_regopt.optimizers.objective import CurvatureOperator
from itk_regopt.pair.cost import PairCost
from itk_regopt.plan.levels import PairLevel, SplineLevel
from itk_regopt.plan.preparing import TYPICAL_SAMPLES
from itk_regopt.plan.stages import DenseStage, LinearStage, PairStage, Scaling
from itk_regopt.transforms.fields import BSpline, Lattice
from itk_regopt.transforms.linear import Linear


def for_spline(cost: PairCost, contrast: Contrast) -> Preconditioner:
    """The change of variables for the cost of a B-spline."""
    assert isinstance(cost.transform, BSpline)
    cloud = cost.sampler.draw(5 * TYPICAL_SAMPLES)
    image, voxel = cost.fixed.sample(cloud, gradients=True), cost.fixed.grid.mean_spacing
    return preconditioning.by_contrast(
        cost.transform, cost.inputs_at(cloud), image, voxel, contrast
    )


def _for_linear(cost: PairCost, scaling: Scaling) -> Preconditioner:
    assert isinstance(cost.transform, Linear)
    grid = cost.fixed.grid
    if scaling == "automatic":
        cloud = cost.sampler.draw(TYPICAL_SAMPLES)
    else:  # as in elastix, over the whole image, whatever the mask
        cloud = Cloud.of_grid(grid.resized(np.minimum(grid.size, 12)))
    gram = preconditioning.motion_gram(cost.transform, cost.inputs_at(cloud))
    if isinstance(scaling, tuple):
        gains = np.resize(np.array(scaling, float), len(gram)) ** -0.5
        return preconditioning.diagonal(preconditioning.unless_frozen(gains, gram))
    if scaling == "diagonal":
        least = 1e-12 * grid.mean_spacing**2
        return preconditioning.diagonal(np.maximum(np.diagonal(gram), least) ** -0.5)
    return preconditioning.whitening(gram, grid.mean_spacing)


def _for_dense(cost: PairCost) -> Preconditioner | None:
    transform = cost.transform
    assert isinstance(transform, Lattice)
    cost.sampler.draw(1)  # every kind takes one draw here; without it, a seed gives another result
    stiffness = sum(p.stiffness for p in cost.penalties if isinstance(p, Elastic))
    curvature = replace(cost, penalties=()).value_gradient_curvature(transform.parameters)[2]
    assert isinstance(curvature, CurvatureOperator)
    data = float(curvature.product(np.ones_like(transform.parameters)).mean())
    return preconditioning.by_smoothing(transform, data, stiffness) if data > 0 else None


def preconditioner(cost: PairCost, stage: PairStage, level: PairLevel) -> Preconditioner | None:
    """The change of variables that a level asks for."""
    if isinstance(stage, LinearStage) and stage.scaling != "none":
        return _for_linear(cost, stage.scaling)
    if isinstance(level, SplineLevel) and level.contrast:
        return for_spline(cost, level.contrast)
    return _for_dense(cost) if isinstance(stage, DenseStage) and stage.preconditioned else None


def measure_gain_on_whole_image(cost: PairCost) -> None:
    """As elastix does. Random regions disagree so much that their gain would hardly move."""
    if isinstance(cost.sampler, Sampler):
        cost.sampler.unboxed = MEASUREMENTS


def longest_over_typical(cost: PairCost, x: np.ndarray) -> float:
    """Along a B-spline's gradient, the longest move over the one that elastix's ASGD bounds.

    It takes the gradient g as normal, with a covariance in proportion to the mean of JᵀJ, and
    bounds the mean plus two deviations of a point's squared move. With samples spread over N cells
    in d dimensions, that comes to ‖g‖² · 0.722^d · (1 + 2√(2/d)) / N.
    """
    gradient = np.zeros_like(x)
    for _ in range(5):
        cost.resample()
        gradient += cost.value_and_gradient(x)[1]
    inputs = cost.inputs_at(cost.sampler.draw(max(TYPICAL_SAMPLES, len(x) // 4)))
    masses, ones, dim = np.zeros_like(x), np.ones_like(inputs.array), inputs.dim
    cost.transform.scatter(inputs, ones, ones[..., 0].copy(), masses)
    if not (gradient.any() and masses.any()):
        return 1.0
    cells = float(masses.sum() / np.average(masses, weights=masses**4)) / dim  # by the inner ones
    typical = norm(gradient) * np.sqrt(0.722**dim * (1 + 2 * np.sqrt(2 / dim)) / cells)
    return float(cost.step_length(gradient) * cost.fixed.grid.mean_spacing / typical)
