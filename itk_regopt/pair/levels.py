"""From two images and one level's settings to a cost."""

from dataclasses import replace

import numpy as np

from itk_regopt.images.cloud import Cloud
from itk_regopt.images.continuous import ImageModel
from itk_regopt.images.geometry import Image
from itk_regopt.images.samplers import Sampler, Sampling
from itk_regopt.kernels.threads import side_by_side
from itk_regopt.metrics import preconditioning
from itk_regopt.metrics.penalties import Elastic, Penalty, PointDistance
from itk_regopt.metrics.preconditioning import Preconditioner
from itk_regopt.optimizers.algebra import norm
from itk_regopt.optimizers.objective import CurvatureOperator
from itk_regopt.pair.cost import PairCost
from itk_regopt.pair.inputs import Pair
from itk_regopt.plan.preparing import TYPICAL_SAMPLES, level_mask, typical_values
from itk_regopt.plan.stages import Level, Stage
from itk_regopt.transforms.base import Parametric, Transform
from itk_regopt.transforms.fields import BSpline, Lattice
from itk_regopt.transforms.linear import Linear

_FRAME = 4  # voxels of the outside value around the moving image


def level_cost(
    pair: Pair,
    stage: Stage,
    level: Level,
    transform: Parametric,
    initial: Transform | None,
    rng: np.random.Generator,
) -> PairCost:
    """The cost that one level minimizes."""
    fixed, moving = side_by_side(
        lambda side: side[0].image(side[1]),
        [(level.fixed_scale, pair.fixed), (level.moving_scale, pair.moving)],
    )
    fixed_mask, moving_mask = map(level_mask, (pair.fixed_mask, pair.moving_mask), level.erosion)
    stencil = level.stencil(fixed.grid)
    sampling = Sampling("nodes") if stage.transform == "dense" else level.sampling
    sampler = Sampler(sampling, fixed, fixed_mask, rng, stencil)
    strays = stencil is not None or sampling.region is not None  # samples may leave the mask
    fixed_model = ImageModel(
        [fixed.array], fixed.grid, level.degrees[0], mask=fixed_mask if strays else None
    )
    if stage.outside is not None:
        framed = np.pad(moving.array, _FRAME, constant_values=stage.outside)
        moving = Image(framed, moving.grid.padded(_FRAME))
    moving_model = ImageModel(
        [moving.array],
        moving.grid,
        level.degrees[1],
        mask=moving_mask,
        extend=stage.outside is not None,
    )
    anywhere = Sampler(
        Sampling(fresh=False, count=TYPICAL_SAMPLES), moving, moving_mask, rng, stencil
    )
    typical = typical_values(fixed_model, sampler), typical_values(moving_model, anywhere)
    return PairCost(
        fixed_model,
        moving_model,
        sampler,
        transform,
        [(term.weight, term.build(*typical)) for term in level.similarities],
        _penalties(pair, stage, level, transform, initial),
        initial,
        stage.added,
        level.least_overlap,
    )


def _penalties(
    pair: Pair, stage: Stage, level: Level, transform: Parametric, initial: Transform | None
) -> list[Penalty]:
    grid, unit = pair.fixed.grid, stage.unit(pair.fixed.grid)
    penalties: list[Penalty] = []
    for term in level.penalties:
        if term.kind == "points" and pair.points is not None:
            penalties.append(
                PointDistance(pair.points, grid, term.weight / unit, initial, stage.added)
            )
        elif isinstance(transform, Lattice) and term.weight:  # an affine map does not bend
            penalties.append(term.build(transform.grid, unit))
    return penalties


def preconditioner(cost: PairCost, stage: Stage, level: Level) -> Preconditioner | None:
    """The change of variables that a stage asks for."""
    transform, voxel = cost.transform, cost.fixed.grid.mean_spacing
    if stage.scaling == "none":
        return None
    given = isinstance(stage.scaling, tuple)
    if given and not isinstance(transform, Linear):
        return preconditioning.diagonal(np.array(stage.scaling, transform.parameters.dtype) ** -0.5)
    if given or stage.scaling == "diagonal":
        # As in elastix, over the whole image, whatever the mask.
        cloud = Cloud.of_grid(cost.fixed.grid.resized(np.minimum(cost.fixed.grid.size, 12)))
    else:
        cloud = cost.sampler.draw(TYPICAL_SAMPLES * (5 if isinstance(transform, BSpline) else 1))
    inputs = cost.inputs_at(cloud)
    if isinstance(transform, Linear):
        gram = preconditioning.motion_gram(transform, inputs)
        if given:
            gains = np.resize(np.array(stage.scaling, float), len(gram)) ** -0.5
            return preconditioning.diagonal(preconditioning.unless_frozen(gains, gram))
        if stage.scaling == "diagonal":
            return preconditioning.diagonal(np.maximum(np.diagonal(gram), 1e-12 * voxel**2) ** -0.5)
        return preconditioning.whitening(gram, voxel)
    if isinstance(transform, BSpline):
        image = cost.fixed.sample(cloud, gradients=True)
        return preconditioning.by_contrast(
            transform, inputs, image, level.contrast_floor, voxel, level.step_blur
        )
    assert isinstance(transform, Lattice)
    stiffness = sum(p.stiffness for p in cost.penalties if isinstance(p, Elastic))
    curvature = replace(cost, penalties=()).value_gradient_curvature(transform.parameters)[2]
    assert isinstance(curvature, CurvatureOperator)
    data = float(curvature.product(np.ones_like(transform.parameters)).mean())
    return preconditioning.by_smoothing(transform, data, stiffness) if data > 0 else None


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
