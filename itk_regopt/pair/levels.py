"""From two images and one level's settings to a cost."""

import numpy as np

from itk_regopt.images.continuous import ImageModel
from itk_regopt.images.geometry import Image
from itk_regopt.images.samplers import Sampler, Sampling
from itk_regopt.kernels.threads import side_by_side
from itk_regopt.metrics.penalties import Penalty, PointDistance
from itk_regopt.metrics.terms import LatticeTerm, PointsTerm
from itk_regopt.pair.cost import PairCost
from itk_regopt.pair.inputs import Pair
from itk_regopt.plan.levels import PairLevel
from itk_regopt.plan.preparing import TYPICAL_SAMPLES, level_mask, typical_values
from itk_regopt.plan.stages import PairStage
from itk_regopt.transforms.base import Parametric, Transform
from itk_regopt.transforms.fields import Lattice

_FRAME = 4  # voxels of the outside value around the moving image


def level_cost(
    pair: Pair,
    stage: PairStage,
    level: PairLevel,
    transform: Parametric,
    initial: Transform | None,
    rng: np.random.Generator,
) -> PairCost:
    """The cost that one level minimizes."""
    fixed, moving = side_by_side(
        lambda side: side[0].image(side[1]),
        [(level.view.scale, pair.fixed), (level.moving.scale, pair.moving)],
    )
    fixed_mask = level_mask(pair.fixed_mask, level.view.erosion)
    moving_mask = level_mask(pair.moving_mask, level.moving.erosion)
    stencil, sampling = level.stencil(fixed.grid), level.sampling
    sampler = Sampler(sampling, fixed, fixed_mask, rng, stencil)
    strays = stencil is not None or sampling.region is not None  # samples may leave the mask
    fixed_model = ImageModel(
        [fixed.array], fixed.grid, level.view.degree, mask=fixed_mask if strays else None
    )
    if stage.outside is not None:
        framed = np.pad(moving.array, _FRAME, constant_values=stage.outside)
        moving = Image(framed, moving.grid.padded(_FRAME))
    moving_model = ImageModel(
        [moving.array],
        moving.grid,
        level.moving.degree,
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
    pair: Pair, stage: PairStage, level: PairLevel, transform: Parametric, initial: Transform | None
) -> list[Penalty]:
    grid, unit = pair.fixed.grid, stage.unit(pair.fixed.grid)
    penalties: list[Penalty] = []
    for term in level.penalties:
        if isinstance(term, PointsTerm):
            assert pair.points is not None
            penalties.append(
                PointDistance(pair.points, grid, term.weight / unit, initial, stage.added)
            )
        else:
            assert isinstance(term, LatticeTerm) and isinstance(transform, Lattice)
            penalties.append(term.build(transform.grid, unit, None))
    return penalties
