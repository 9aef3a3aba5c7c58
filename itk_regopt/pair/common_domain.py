"""Two images, brought to one grid midway between them, and the cost of a motion there."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.images.continuous import ImageModel
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.images.masks import region_of
from itk_regopt.images.normalizing import on_one_scale, self_similarities, subsample
from itk_regopt.images.overlap import axes_in, shared_grid
from itk_regopt.images.pyramids import Scale
from itk_regopt.images.resampling import covered, resample, values_at
from itk_regopt.images.samplers import Sampler
from itk_regopt.kernels.threads import side_by_side
from itk_regopt.metrics.penalties import Penalty
from itk_regopt.metrics.terms import LatticeTerm, SelfSimilarityTerm
from itk_regopt.pair.cost import Cost, PointSource
from itk_regopt.pair.inputs import Pair
from itk_regopt.pair.symmetric_term import Comparison, SymmetricTerm
from itk_regopt.plan.levels import SymmetricLevel
from itk_regopt.plan.preparing import TYPICAL_SAMPLES, level_mask
from itk_regopt.search.cost_volume import Described
from itk_regopt.transforms.fields import BSpline
from itk_regopt.transforms.halfway import Halfway, halves_of
from itk_regopt.transforms.linear import Linear

_Features = list[list[np.ndarray]]
"""For the fixed and the moving image, an array for each feature."""


class MidwayPair:
    """One channel's two images on a grid of the common domain, and where each of them counts."""

    def __init__(self, grid: Grid, arrays: list[np.ndarray], insides: list[np.ndarray]) -> None:
        self.grid, self.arrays, self.insides = grid, arrays, insides
        self.inside = insides[0] & insides[1]

    def intensities(self, level: SymmetricLevel) -> _Features:
        """The locally normalized intensities and the plain ones, each scaled by its share."""
        scale, share = level.view.scale, level.global_share
        if not scale.normalization:
            return [[array] for array in self.arrays]
        kinds = []
        if share < 1:
            local = list(side_by_side(scale.normalizer(self.grid, self.inside), self.arrays))
            variance = (
                np.mean([subsample(array, self.inside).var(dtype=float) for array in local]) or 1
            )
            kinds.append(
                [np.multiply(a, np.sqrt((1 - share) / variance).astype("f4"), out=a) for a in local]
            )
        if share:
            plain = on_one_scale(self.arrays, self.inside)
            kinds.append([np.multiply(a, np.float32(share**0.5), out=a) for a in plain])
        return [list(side) for side in zip(*kinds, strict=True)]

    def mismatch(self, motion: BSpline, sampler: PointSource) -> float:
        """1 − ρ² of the intensities under a motion: the share of their variance that differs."""
        cloud = sampler.draw(TYPICAL_SAMPLES)
        moves, images = motion.displacements(cloud), (Image(a, self.grid) for a in self.arrays)
        points = [one.physical()[0] for one in cloud.parted(moves)]
        values = np.array(list(map(values_at, images, points)))
        counted = np.isfinite(values).all(axis=0)
        spread = np.cov(values[:, counted], aweights=cloud.weights[0, counted], bias=True)
        return float(1 - spread[0, 1] ** 2 / (spread[0, 0] * spread[1, 1] or np.inf))

    def descriptors(self) -> _Features:
        describe = partial(self_similarities, grid=self.grid, inside=self.inside)
        return [list(one) for one in side_by_side(describe, self.arrays)]

    def for_search(self) -> tuple[Described, Described]:
        fixed, moving = side_by_side(
            lambda side: Described.of(self.arrays[side], self.grid, self.insides[side]), (0, 1)
        )
        return fixed, moving

    def models(
        self, features: _Features, degree: int, erosion: tuple[float, ...] | None
    ) -> list[ImageModel]:
        def model(side: int) -> ImageModel:
            inside = self.insides[side]
            mask = None if inside.all() else level_mask(Image(inside, self.grid), erosion)
            return ImageModel(
                features[side], self.grid, degree, count=len(features[side]), mask=mask
            )

        return list(side_by_side(model, (0, 1)))

    def term(self, level: SymmetricLevel, rng: np.random.Generator) -> SymmetricTerm:
        """The level's similarities of these images, on a sample of their own."""
        if not self.inside.any():
            raise InputError(
                "The images hardly overlap: no voxel lies in both, and in their masks. Check their "
                "origins, or start from a linear stage with "
                '(AutomaticTransformInitialization "true").'
            )
        made: dict[bool, list[ImageModel]] = {}
        sampler, comparisons = None, []
        for term in level.similarities:
            described = isinstance(term, SelfSimilarityTerm)
            if described not in made:
                features = self.descriptors() if described else self.intensities(level)
                made[described] = self.models(features, level.view.degree, level.view.erosion)
            if sampler is None:
                guide = Image(features[0][0] + features[1][0], self.grid)
                mask = None if self.inside.all() else Image(self.inside, self.grid)
                sampler = Sampler(level.sampling, guide, mask, rng, level.stencil(self.grid))
            # One sample serves both images, so that neither is preferred.
            cloud = sampler.draw(TYPICAL_SAMPLES // len(made[described][0]))
            values = np.array([model.sample(cloud).values for model in made[described]])
            typical = values.reshape(-1, sampler.window)
            similarity, (fixed, moving) = term.build(typical, typical), made[described]
            comparisons.append(Comparison(term.weight, similarity, fixed, moving, described))
        assert sampler is not None
        return SymmetricTerm(comparisons, sampler, level.least_overlap)


def symmetric_cost(
    channels: list[MidwayPair],
    level: SymmetricLevel,
    motion: BSpline,
    unit: float,
    rng: np.random.Generator,
    guiding: Sequence[Penalty] = (),
) -> Cost:
    """The cost of a motion at a level, whose penalties count lengths in `unit`."""
    terms = [channels[k].term(own, rng) for k, own in level.by_channel(len(channels)).items()]
    penalties = [
        term.build(motion.grid, unit, None)
        for term in level.penalties
        if isinstance(term, LatticeTerm)
    ]
    return Cost(motion, terms, [*penalties, *guiding])


class CommonDomain:
    """The space midway between a pair's images, under the affine map from one to the other.

    Unless that map is `halved`, the moving image takes all of it.
    """

    def __init__(self, pair: Pair, matrix: np.ndarray, halved: bool = True) -> None:
        self._pairs = pair.compared
        self.linear = halves_of(matrix) if halved else [np.eye(len(matrix)), matrix]
        first, *_ = grids = [
            shared_grid((one.fixed, one.moving), (one.fixed_mask, one.moving_mask), self.linear)
            for one in self._pairs
        ]
        index = np.rint(first.index(np.concatenate([one.corners() for one in grids])) + 0.5)
        self.grid = first.window(index.min(axis=0), index.max(axis=0))
        """It holds what counts of every channel."""

    def channels(self, scale: Scale, maps: Halfway | None = None) -> list[MidwayPair]:
        """The images at a scale, under the linear maps or under the whole ones."""
        return [self._resampled(one, scale, maps) for one in self._pairs]

    def _resampled(self, pair: Pair, scale: Scale, maps: Halfway | None) -> MidwayPair:
        grid = scale.grid(self.grid)
        images, masks = (pair.fixed, pair.moving), (pair.fixed_mask, pair.moving_mask)

        def seen(side: int) -> tuple[np.ndarray, np.ndarray]:
            image, mask, matrix = images[side], masks[side], self.linear[side]
            reduced = scale.like(self.grid, image.grid, axes_in(matrix, image.grid)).image(
                image, mask
            )
            move = Linear.of_matrix(matrix).move if maps is None else partial(maps.move, side)
            if (
                maps is None
                and np.allclose(matrix, np.eye(len(matrix)))
                and reduced.grid.matches(grid)
            ):
                array = reduced.array
                if mask is None:
                    return array, np.ones(grid.shape, bool)
            else:
                array = resample(reduced, grid, move, degree=3, fill=None).array
            return array, covered(region_of(image, mask), grid, move)

        arrays, insides = zip(*side_by_side(seen, (0, 1)), strict=True)
        return MidwayPair(grid, list(arrays), list(insides))
