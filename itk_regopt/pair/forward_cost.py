"""From two images and one level's settings to a cost in which only the moving image moves."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from itk_regopt.images.continuous import ImageModel
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.images.masks import mask_on, region_of
from itk_regopt.images.overlap import axes_in
from itk_regopt.images.resampling import covered
from itk_regopt.images.samplers import Sampler, Sampling
from itk_regopt.kernels.threads import side_by_side
from itk_regopt.metrics.anchors import Sides
from itk_regopt.metrics.penalties import DisplacementMagnitude, Penalty, PointDistance
from itk_regopt.metrics.staggered_elastic import StaggeredElastic
from itk_regopt.metrics.terms import (
    ElasticTerm,
    GuidanceTerm,
    LatticeTerm,
    MagnitudeTerm,
    PointsTerm,
    RigidityTerm,
)
from itk_regopt.pair.cost import Cost, Domain, ImageTerm, RelativeCost
from itk_regopt.pair.forward_term import ForwardTerm
from itk_regopt.pair.guidance import guiding_penalty, rigidity_penalty
from itk_regopt.pair.inputs import Pair
from itk_regopt.plan.levels import PairLevel, View
from itk_regopt.plan.preparing import TYPICAL_SAMPLES, level_mask, typical_values
from itk_regopt.plan.stages import PairStage
from itk_regopt.transforms.base import Parametric, Transform, chained
from itk_regopt.transforms.fields import BSpline, Dense, Lattice
from itk_regopt.transforms.fitting import nearest_matrix
from itk_regopt.transforms.linear import Linear
from itk_regopt.transforms.staggered import Staggered

_Stage = TypeVar("_Stage", bound=PairStage)
_BORDER = 4  # voxels of the outside value around the moving image


def shared_extent(pair: Pair, initial: Transform | None) -> tuple[Grid, list[np.ndarray]]:
    """A grid of what both images can show, wherever they lie, and their axes in the fixed space."""
    grids = pair.fixed.grid, pair.moving.grid
    maps = [np.eye(grids[0].dim + 1), nearest_matrix(initial, grids[0])]
    axes = [axes_in(*one) for one in zip(maps, grids, strict=True)]
    shares = (axes[0].T @ axes[1]) ** 2
    spacing = np.maximum(grids[0].spacing, np.sqrt(shares @ grids[1].spacing ** 2))
    extent = np.minimum(grids[0].extent, np.sqrt(shares @ grids[1].extent ** 2))
    return Grid.of(np.maximum(np.rint(extent / spacing), 1), spacing, 0, axes[0]), axes


def at_one_scale(stage: _Stage, pair: Pair, initial: Transform | None) -> _Stage:
    """The stage with isotropic levels that show both images at one physical scale."""
    grids = pair.fixed.grid, pair.moving.grid
    if not stage.levels[0].view.scale.isotropic or grids[0].matches(grids[1]):
        return stage
    shared, axes = shared_extent(pair, initial)

    def seen(view: View, side: int) -> View:
        return view._replace(scale=view.scale.like(shared, grids[side], axes[side]))

    levels = (
        replace(one, view=seen(one.view, 0), moving=seen(one.moving, 1)) for one in stage.levels
    )
    return replace(stage, levels=tuple(levels))


def _images(pair: Pair, level: PairLevel, whole: Transform) -> list[Image]:
    """The two images of a level. Each is normalized over what the other shows too."""
    images, masks = (pair.fixed, pair.moving), (pair.fixed_mask, pair.moving_mask)

    def prepared(side: int) -> Image:
        scale = (level.view, level.moving)[side].scale
        image, inside = scale.image(images[side], masks[side]), None
        if scale.masked and scale.normalization:
            matrix = nearest_matrix(whole, pair.fixed.grid)
            across = Linear.of_matrix(np.linalg.inv(matrix) if side else matrix)
            inside = covered(region_of(images[1 - side], masks[1 - side]), image.grid, across.move)
            if (mask := masks[side]) is not None:
                inside &= mask_on(mask, image.grid)
        return Image(scale.normalizer(image.grid, inside)(image.array), image.grid)

    return list(side_by_side(prepared, (0, 1)))


def level_cost(
    pair: Pair,
    stage: PairStage,
    level: PairLevel,
    transform: Parametric,
    initial: Transform | None,
    rng: np.random.Generator,
) -> Cost:
    """The cost that one level minimizes: a term for each channel, and the penalties."""
    terms = [
        _term(pair.compared[channel], stage, own, transform, initial, rng)
        for channel, own in level.by_channel(len(pair.compared)).items()
    ]
    if not (terms and stage.relative):
        penalties = _penalties(pair, stage, level, transform, initial, rng)
        return Cost(transform, terms or [_domain(pair, stage, level, initial, rng)], penalties)
    shares = [term.weight for term in level.similarities + level.penalties]
    terms = [replace(terms[0], similarities=[(1, one)]) for _, one in terms[0].similarities]
    level = replace(level, penalties=tuple(replace(term, weight=1) for term in level.penalties))
    penalties = _penalties(pair, stage, level, transform, initial, rng)
    return RelativeCost(transform, terms, penalties, shares)


def _domain(
    pair: Pair,
    stage: PairStage,
    level: PairLevel,
    initial: Transform | None,
    rng: np.random.Generator,
) -> ImageTerm:
    sampler = Sampler(Sampling(fresh=False, count=2000), pair.fixed, None, rng)
    return Domain(level.view.scale.grid(pair.fixed.grid), sampler, None if stage.added else initial)


def _all_values(image: Image, mask: Image | None) -> np.ndarray:
    """The voxels in a mask, or all if it is too small to hold one at this level."""
    inside = None if mask is None else mask_on(mask, image.grid)
    return image.array[inside] if inside is not None and inside.any() else image.array


def _term(
    pair: Pair,
    stage: PairStage,
    level: PairLevel,
    transform: Parametric,
    initial: Transform | None,
    rng: np.random.Generator,
) -> ForwardTerm:
    fixed, moving = _images(pair, level, chained(initial, transform, stage.added))
    fixed_mask = level_mask(pair.fixed_mask, level.view.erosion)
    moving_mask = level_mask(pair.moving_mask, level.moving.erosion)
    stencil, sampling = level.stencil(fixed.grid), level.sampling
    domain = fixed
    nodes = transform.centered if isinstance(transform, Staggered) else transform
    if isinstance(nodes, Dense):  # it is sampled at its nodes, whatever the channel's grid
        domain = Image(nodes.vectors[0, ..., 0], nodes.grid)
    sampler = Sampler(sampling, domain, fixed_mask, rng, stencil)
    strays = stencil is not None or sampling.region is not None  # samples may leave the mask
    fixed_model = ImageModel(
        [fixed.array], fixed.grid, level.view.degree, mask=fixed_mask if strays else None
    )
    if stage.outside is not None:
        framed = np.pad(moving.array, _BORDER, constant_values=stage.outside)
        moving = Image(framed, moving.grid.padded(_BORDER))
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
    similarities = []
    for term in level.similarities:
        seen = typical
        if term.spans_all:
            seen = _all_values(fixed, fixed_mask), _all_values(moving, moving_mask)
        similarities.append((term.weight, term.build(*seen)))
    return ForwardTerm(
        fixed_model, moving_model, sampler, similarities, initial, stage.added, level.least_overlap
    )


def _penalties(
    pair: Pair,
    stage: PairStage,
    level: PairLevel,
    transform: Parametric,
    initial: Transform | None,
    rng: np.random.Generator,
) -> list[Penalty]:
    grid, unit = pair.fixed.grid, stage.unit(pair.fixed.grid)
    penalties: list[Penalty] = []
    degree = transform.degree if isinstance(transform, BSpline) else 1
    before = None, initial.map_points if initial else None
    sides = Sides(transform, level.view.scale.grid(grid), (0, 1), before, added=stage.added)
    for term in level.penalties:
        if isinstance(term, PointsTerm):
            assert pair.points is not None
            weight = term.weight / unit ** (1 + term.squared)
            penalties.append(
                PointDistance(pair.points, grid, weight, initial, stage.added, term.squared)
            )
        elif isinstance(term, GuidanceTerm):
            penalties.append(guiding_penalty(term, pair.guidance, level, pair.fixed, sides, rng))
        elif isinstance(term, RigidityTerm):
            penalties.append(rigidity_penalty(term, pair.guidance.rigid, sides))
        elif isinstance(term, MagnitudeTerm):
            penalties.append(DisplacementMagnitude(term.weight))
        elif isinstance(transform, Staggered):
            assert isinstance(term, ElasticTerm)
            penalties.append(StaggeredElastic(term.weight, term.mu, term.lam))
        else:
            assert isinstance(term, LatticeTerm) and isinstance(transform, Lattice)
            penalties.append(term.build(transform.grid, unit, None, degree))
    return penalties
