"""The cost of a transform between two images.

An evaluation is a chain: draw points, move them, sample the moving image and its gradient, turn
the intensities into a force on each point, and scatter the forces to the parameters.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from itk_regopt.images.cloud import Cloud
from itk_regopt.images.continuous import ImageModel, Samples
from itk_regopt.images.geometry import Grid
from itk_regopt.kernels.arithmetic import clear, lower_to
from itk_regopt.metrics.mutual_information import MutualInformation
from itk_regopt.metrics.penalties import DisplacementMagnitude, Penalty
from itk_regopt.metrics.similarity import Match, Similarity, weighted_sum
from itk_regopt.metrics.threaded_algebra import THREADED
from itk_regopt.optimizers.objective import Curvature, CurvatureOperator, Objective, tabulated
from itk_regopt.transforms.base import Parametric, Transform
from itk_regopt.transforms.fields import Dense
from itk_regopt.transforms.linear import Linear


class PointSource(Protocol):
    """A sampler, as a cost sees it."""

    stochastic: bool

    def draw(self, count: int | None = None) -> Cloud: ...

    def enlarge(self) -> bool: ...


class SampledCost(Objective):
    """What the costs of two images share: a sample that may be renewed, and penalties."""

    sampler: PointSource
    transform: Parametric
    penalties: Sequence[Penalty]
    inputs: Cloud
    """The points that the transform acts on."""
    overlap = 0.0
    """The share of the sample that met both images in the last evaluation."""

    @property
    @abstractmethod
    def grid(self) -> Grid:
        """The grid whose voxels steps count in."""

    @abstractmethod
    def use(self, cloud: Cloud) -> None:
        """Evaluate on these points from now on."""

    @abstractmethod
    def squared_differences(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The squared difference of the intensities at each sample, and its weight."""

    def resample(self) -> None:
        if self.stochastic:
            self.use(self.sampler.draw())

    def _enlarge(self) -> bool:
        if larger := self.sampler.enlarge():
            self.resample()
        return larger

    def _overlap(self) -> float:
        return self.overlap

    def _penalize(self, gradient: np.ndarray) -> float:
        return sum(penalty.add(self.transform, gradient) for penalty in self.penalties)

    def _bend(self, direction: np.ndarray, out: np.ndarray) -> None:
        """Add the product of the penalties' curvature with a direction."""
        for penalty in self.penalties:
            penalty.bend(self.transform, direction, out)

    def step_length(self, step: np.ndarray) -> float:
        if isinstance(self.transform, Dense):
            return float(np.abs(step).max()) / self.grid.mean_spacing
        moves = self.transform.velocities(self.inputs.thinned(2000), step)
        longest = np.einsum("ij,ij->i", moves, moves, dtype=float).max()
        return float(np.sqrt(longest)) / self.grid.mean_spacing


@dataclass(eq=False)
class PairCost(SampledCost):
    """Weighted similarities plus penalties, as a function of the parameters of `transform`.

    The value is infinite where less than `least_overlap` of the sample meets the moving image.
    """

    fixed: ImageModel
    moving: ImageModel
    sampler: PointSource
    transform: Parametric
    similarities: Sequence[tuple[float, Similarity]]
    penalties: Sequence[Penalty] = ()
    initial: Transform | None = None
    added: bool = False
    least_overlap: float = 0.05

    def __post_init__(self) -> None:
        self.stochastic, self._algebra = self.sampler.stochastic, THREADED
        self.has_curvature = all(term.has_curvature for _, term in self.similarities)
        self.use(self.sampler.draw())

    @property
    def grid(self) -> Grid:
        return self.fixed.grid

    def use(self, cloud: Cloud) -> None:
        values, weights, _ = self.fixed.sample(cloud)
        self._values, self._weights, self.mass = values[0], weights[0], float(weights.sum())
        self.inputs = self._base = cloud
        if self.initial is not None:
            self._base = self.initial.move(cloud)
            self.inputs = cloud if self.added else self._base
        for penalty in self.penalties:
            penalty.follow(cloud, self._base, self.inputs)

    def inputs_at(self, cloud: Cloud) -> Cloud:
        """The points that the transform acts on, for these points of the fixed image."""
        return cloud if self.initial is None or self.added else self.initial.move(cloud)

    def _sample(self, x: np.ndarray, gradients: bool) -> Samples | None:
        self.transform = self.transform.with_parameters(x)
        if self.inputs is self._base:
            moved = self.transform.move(self.inputs)
        else:
            moved = self._base.shifted(self.transform.displacements(self.inputs))
        values, weights, slopes = self.moving.sample(moved, gradients)
        counted = weights[0]
        self.overlap = lower_to(counted, self._weights) / (self.mass or 1)
        enough = self.overlap > 0 and self.overlap >= self.least_overlap
        return Samples(values[0], counted, slopes) if enough else None

    def squared_differences(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moving = self._sample(x, gradients=False)
        if moving is None:
            return np.zeros_like(self._values), np.zeros_like(self._weights)
        return np.square(moving.values - self._values), moving.weights

    def _matches(self, moving: Samples) -> list[tuple[float, Match]]:
        return [
            (w, term(self._values, moving.values, moving.weights)) for w, term in self.similarities
        ]

    def value(self, x: np.ndarray) -> float:
        moving = self._sample(x, gradients=False)
        if moving is None:
            return np.inf
        value = sum(weight * match.value for weight, match in self._matches(moving))
        return value + (self._penalize(np.zeros_like(x)) if self.penalties else 0)

    def _differentiate(
        self, x: np.ndarray, moving: Samples, matches: list[tuple[float, Match]]
    ) -> tuple[float, np.ndarray]:
        gradient = clear(np.empty_like(x))
        forces = weighted_sum([(weight, match.forces()) for weight, match in matches])
        self.transform.scatter(self.inputs, moving.gradients, forces[None], gradient)
        value = sum(weight * match.value for weight, match in matches)
        return value + self._penalize(gradient), gradient

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        moving = self._sample(x, gradients=True)
        if moving is None:
            return np.inf, np.zeros_like(x)
        return self._differentiate(x, moving, self._matches(moving))

    def value_gradient_curvature(self, x: np.ndarray) -> tuple[float, np.ndarray, Curvature]:
        moving = self._sample(x, gradients=True)
        transform = self.transform
        if moving is None:
            return np.inf, np.zeros_like(x), CurvatureOperator(np.zeros_like)
        (weight, term), *others = self.similarities
        if (
            isinstance(transform, Linear)
            and isinstance(term, MutualInformation)
            and not others
            and not any(isinstance(one, DisplacementMagnitude) for one in self.penalties)
        ):
            pivot, slopes = transform.entry_slopes(self.inputs)
            value, gradient, hessian = term.of_linear(
                (self._values, moving.values, moving.weights),
                (self.inputs.array, pivot, moving.gradients),
                slopes,
            )
            gradient *= weight
            return weight * value + self._penalize(gradient), gradient, weight * hessian
        matches = self._matches(moving)
        value, gradient = self._differentiate(x, moving, matches)
        product = self._curvature_product(moving, matches)
        if isinstance(transform, Linear):
            return value, gradient, tabulated(product, x)
        return value, gradient, CurvatureOperator(product)

    def _curvature_product(
        self, moving: Samples, matches: list[tuple[float, Match]]
    ) -> Callable[[np.ndarray], np.ndarray]:
        transform, inputs = self.transform, self.inputs
        local = not isinstance(transform, Linear)
        bends = [(w, (local and m.local_curvature) or m.curvature) for w, m in matches]

        def product(direction: np.ndarray) -> np.ndarray:
            velocities = transform.velocities(inputs, direction)[:, : inputs.dim]
            change = np.einsum("ij,ij->i", velocities, moving.gradients[0, :, : inputs.dim])
            forces = weighted_sum([(weight, bend(change)) for weight, bend in bends if bend])
            out = np.zeros_like(direction)
            transform.scatter(inputs, moving.gradients, forces[None], out)
            self._bend(direction, out)
            return out

        return product
