"""The cost of a motion u between two images on one grid, each of which moves half of the way.

It compares fixed(x − u(x) / 2) with moving(x + u(x) / 2). Swapping the images changes the sign of
u, and nothing else.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from itk_regopt.images.cloud import Cloud
from itk_regopt.images.continuous import ImageModel, Samples
from itk_regopt.images.geometry import Grid
from itk_regopt.images.samplers import Sampler
from itk_regopt.kernels.arithmetic import clear, lower_to
from itk_regopt.kernels.dense import gather_forces
from itk_regopt.metrics.penalties import Penalty
from itk_regopt.metrics.similarity import Match, MeanSquares, Similarity
from itk_regopt.metrics.threaded_algebra import THREADED
from itk_regopt.optimizers.objective import Curvature, CurvatureOperator
from itk_regopt.pair.cost import SampledCost
from itk_regopt.transforms.fields import BSpline

_AGREEMENT = {2: (0.2, 3.0), 3: (0.2, 10.0)}
"""The range of the descriptors' weight. A control point in a plane rests on far fewer pixels, and
follows the differences between two contrasts if it gets as much freedom."""


class Comparison(NamedTuple):
    """A similarity of the channels of two images, taken as one long list of values."""

    weight: float
    similarity: Similarity
    fixed: ImageModel
    moving: ImageModel
    described: bool = False
    """Whether the channels are descriptors, and the similarity their mean squares over variance."""


class _Seen(NamedTuple):
    one: Comparison
    fixed: Samples
    moving: Samples
    weights: np.ndarray
    match: Match


@dataclass(eq=False)
class SymmetricCost(SampledCost):
    comparisons: Sequence[Comparison]
    sampler: Sampler
    transform: BSpline
    penalties: Sequence[Penalty]
    least_overlap: float

    def __post_init__(self) -> None:
        self.stochastic, self._algebra = self.sampler.stochastic, THREADED
        self.has_curvature = all(one.similarity.has_curvature for one in self.comparisons)
        self._halves = np.empty(0, np.float32)
        self.use(self.sampler.draw())

    @property
    def grid(self) -> Grid:
        return self.comparisons[0].fixed.grid

    def use(self, cloud: Cloud) -> None:
        self.inputs, self._mass = cloud, float(cloud.weights.sum())
        if self._halves.size != cloud.count:
            self._halves = np.full((1, cloud.count), 0.5, np.float32)

    def _sample(self, x: np.ndarray, gradients: bool) -> list[_Seen]:
        """Nothing, where too little of the sample meets both images."""
        self.transform = self.transform.with_parameters(x)
        motion, seen = self.transform.displacements(self.inputs), []
        behind, ahead = self.inputs.parted(motion)
        for one in self.comparisons:
            fixed, moving = one.fixed.sample(behind, gradients), one.moving.sample(ahead, gradients)
            weights = fixed.weights
            self.overlap = lower_to(weights, moving.weights) / len(weights) / (self._mass or 1)
            if not (self.overlap > 0 and self.overlap >= self.least_overlap):
                return []
            match = one.similarity(fixed.values.ravel(), moving.values.ravel(), weights.ravel())
            seen.append(_Seen(one, fixed, moving, weights, match))
        return seen

    def squared_differences(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        total, weights = np.zeros((2, self.inputs.count), np.float32)
        for one, fixed, moving, counted, _ in self._sample(x, gradients=False):
            total += one.weight * np.square(moving.values - fixed.values).mean(axis=0)
            weights = counted[0]
        return total, weights

    def weigh_by_mismatch(self, total: float, global_share: float) -> None:
        """Scale mean squares to a value of `total` without motion, in the channels' shares.

        What is left of each channel then counts as its noise.
        """
        self.use(self.sampler.draw(30_000))
        seen = self._sample(np.zeros_like(self.transform.parameters), gradients=False)
        for one, fixed, moving, weights, _ in seen:
            if isinstance(one.similarity, MeanSquares):
                squares = np.average(np.square(moving.values - fixed.values), 1, weights)
                shares = [1 - global_share, global_share] if len(squares) == 2 else 1 / len(squares)
                gains = total * len(squares) * np.array(shares) / one.similarity.scale
                for model in (one.fixed, one.moving):
                    model.amplify(np.sqrt(gains / np.maximum(squares, 1e-6 / one.similarity.scale)))
        self.use(self.sampler.draw())

    def weigh_by_agreement(self) -> None:
        """Weigh descriptors by what they share over what they do not, under the present motion.

        Two scans of one heart can then follow far larger motion than two stained sections.
        """
        if not any(one.described for one in self.comparisons):
            return

        def weighed(part: _Seen) -> Comparison:
            unshared = max(part.match.value, 1e-6)  # 2 for unrelated images
            gain = float(np.clip((2 - unshared) / unshared, *_AGREEMENT[self.grid.dim]))
            return part.one._replace(weight=part.one.weight * (gain if part.one.described else 1))

        seen = self._sample(self.transform.parameters, gradients=False)
        self.comparisons = list(map(weighed, seen)) or self.comparisons

    def _push(
        self, seen: list[_Seen], forces: list[tuple[np.ndarray, np.ndarray]], out: np.ndarray
    ) -> None:
        """Add forces on the moving and, with the other sign, the fixed values to the parameters."""
        vectors = np.empty_like(self.inputs.array)
        for part, (ahead, behind) in zip(seen, forces, strict=True):
            slopes, shape = (part.moving.gradients, part.fixed.gradients), part.weights.shape
            how = float(part.one.weight), part is seen[0]
            gather_forces(*slopes, ahead.reshape(shape), behind.reshape(shape), *how, vectors)
        if seen:
            self.transform.scatter(self.inputs, vectors, self._halves, out)

    def _forces(self, part: _Seen) -> tuple[np.ndarray, np.ndarray]:
        forces, similarity = part.match.forces(), part.one.similarity
        if isinstance(similarity, MeanSquares):
            return forces, forces
        swapped = (one.ravel() for one in (part.moving.values, part.fixed.values, part.weights))
        return forces, -similarity(*swapped).forces()

    def _total(self, seen: list[_Seen], gradient: np.ndarray) -> float:
        value = sum(part.one.weight * part.match.value for part in seen)
        return value + self._penalize(gradient) if seen else np.inf

    def value(self, x: np.ndarray) -> float:
        return self._total(self._sample(x, gradients=False), np.zeros_like(x))

    def _differentiate(self, x: np.ndarray) -> tuple[float, np.ndarray, list[_Seen]]:
        seen, gradient = self._sample(x, gradients=True), clear(np.empty_like(x))
        self._push(seen, list(map(self._forces, seen)), gradient)
        return self._total(seen, gradient), gradient, seen

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        return self._differentiate(x)[:2]

    def value_gradient_curvature(self, x: np.ndarray) -> tuple[float, np.ndarray, Curvature]:
        value, gradient, seen = self._differentiate(x)
        slopes = [(part.fixed.gradients + part.moving.gradients) / 2 for part in seen]

        def product(direction: np.ndarray) -> np.ndarray:
            velocities, forces = self.transform.velocities(self.inputs, direction), []
            for part, slope in zip(seen, slopes, strict=True):
                assert part.match.curvature is not None
                bent = part.match.curvature(np.einsum("cnk,nk->cn", slope, velocities).ravel())
                forces.append((bent, bent))
            out = np.zeros_like(direction)
            self._push(seen, forces, out)
            self._bend(direction, out)
            return out

        return value, gradient, CurvatureOperator(product)
