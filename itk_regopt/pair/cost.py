"""The cost of a transform between two images: a sum of image terms and penalties.

An image term compares one channel, with its own images, masks and sample. Every term and every
penalty has `add(transform, gradient)`, which returns its value and adds its gradient.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from itk_regopt.images.cloud import Cloud
from itk_regopt.images.continuous import Samples
from itk_regopt.images.geometry import Grid
from itk_regopt.kernels.arithmetic import clear
from itk_regopt.metrics.penalties import Penalty
from itk_regopt.metrics.threaded_algebra import THREADED
from itk_regopt.optimizers.objective import Curvature, CurvatureOperator, Objective, tabulated
from itk_regopt.transforms.base import Parametric, Transform
from itk_regopt.transforms.fields import Dense, Lattice
from itk_regopt.transforms.linear import Linear
from itk_regopt.transforms.staggered import Staggered

Product = Callable[[np.ndarray, np.ndarray], None]
"""Adds the product of a term's curvature with a direction to an array."""
_PROBES = 2000  # points of a sample at which a step's length is measured


class PointSource(Protocol):
    """A sampler, as a cost sees it."""

    stochastic: bool

    def draw(self, count: int | None = None) -> Cloud: ...

    def enlarge(self) -> bool: ...


class ImageTerm(ABC):
    """The weighted similarities of two images. It is infinite where they overlap too little."""

    sampler: PointSource
    grid: Grid
    """The level's voxels."""
    has_curvature: bool
    points: Cloud
    mapped: Cloud
    inputs: Cloud
    """The sample, its places after any initial transform, and what the transform acts on."""
    overlap = 0.0
    """The share of the sample that met both images in the last evaluation."""

    @abstractmethod
    def use(self, cloud: Cloud) -> None:
        """Evaluate on these points from now on."""

    def inputs_at(self, cloud: Cloud) -> Cloud:
        """The points that the transform acts on, for these points of the sampler."""
        return cloud

    @abstractmethod
    def value(self, transform: Parametric) -> float: ...

    @abstractmethod
    def add(self, transform: Parametric, gradient: np.ndarray) -> float:
        """Return the value, and add its gradient to `gradient`."""

    @abstractmethod
    def add_with_curvature(
        self, transform: Parametric, gradient: np.ndarray
    ) -> tuple[float, Product | None]:
        """As `add`, with the Gauss-Newton curvature if the value is finite."""

    @abstractmethod
    def image_gradients(self, field: Lattice) -> tuple[Cloud, Samples]:
        """The images' gradients on a sample that covers a field's grid, and its `inputs`."""


@dataclass(eq=False)
class Domain(ImageTerm):
    """In place of the images, where landmarks or labels act alone. It says where steps count."""

    grid: Grid
    sampler: PointSource
    before: Transform | None
    """What acts before the transform."""
    has_curvature, overlap = True, 1.0

    def use(self, cloud: Cloud) -> None:
        self.points, self.mapped, self.inputs = cloud, cloud, self.inputs_at(cloud)

    def inputs_at(self, cloud: Cloud) -> Cloud:
        return cloud if self.before is None else self.before.move(cloud)

    def value(self, transform: Parametric) -> float:
        return 0.0

    def add(self, transform: Parametric, gradient: np.ndarray) -> float:
        return 0.0

    def add_with_curvature(self, transform: Parametric, gradient: np.ndarray) -> tuple[float, None]:
        return 0.0, None

    def image_gradients(self, field: Lattice) -> tuple[Cloud, Samples]:
        cloud = self.inputs
        return cloud, Samples(0 * cloud.weights, cloud.weights, 0 * cloud.array)


@dataclass(eq=False)
class Cost(Objective):
    """The sum, as a function of the parameters of `transform`."""

    transform: Parametric
    terms: Sequence[ImageTerm]
    penalties: Sequence[Penalty] = ()
    _algebra = THREADED

    def __post_init__(self) -> None:
        self.stochastic = any(term.sampler.stochastic for term in self.terms)
        self.has_curvature = all(term.has_curvature for term in self.terms)
        self.grid = self.terms[0].grid
        """The grid whose voxels steps count in."""
        self.draw()

    def draw(self, count: int | None = None) -> None:
        """Give each term a new sample, of its usual size or of `count`."""
        for term in self.terms:
            term.use(term.sampler.draw(count))
        first = self.terms[0]
        for penalty in self.penalties:
            penalty.use_sample(first.points, first.mapped, first.inputs)

    def resample(self) -> None:
        if self.stochastic:
            self.draw()

    def _enlarge(self) -> bool:
        if larger := sum(term.sampler.enlarge() for term in self.terms):
            self.resample()
        return bool(larger)

    def _overlap(self) -> float:
        return min(term.overlap for term in self.terms)

    def _at(self, x: np.ndarray) -> Parametric:
        self.transform = self.transform.with_parameters(x)
        return self.transform

    def _penalize(self, gradient: np.ndarray) -> float:
        return sum(penalty.add(self.transform, gradient) for penalty in self.penalties)

    def value(self, x: np.ndarray) -> float:
        value = sum(term.value(self._at(x)) for term in self.terms)
        return value + (self._penalize(np.zeros_like(x)) if self.penalties else 0)

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        transform, gradient = self._at(x), clear(np.empty_like(x))
        value = sum(term.add(transform, gradient) for term in self.terms)
        return value + self._penalize(gradient), gradient

    def value_gradient_curvature(self, x: np.ndarray) -> tuple[float, np.ndarray, Curvature]:
        transform, gradient = self._at(x), clear(np.empty_like(x))
        found = [term.add_with_curvature(transform, gradient) for term in self.terms]
        products = [product for _, product in found if product]
        products += [partial(penalty.add_curvature, transform) for penalty in self.penalties]
        product = partial(_summed, products)
        curvature = (
            tabulated(product, x) if isinstance(transform, Linear) else CurvatureOperator(product)
        )
        return sum(value for value, _ in found) + self._penalize(gradient), gradient, curvature

    def step_length(self, step: np.ndarray) -> float:
        if isinstance(self.transform, Dense | Staggered):
            return float(np.abs(step).max()) / self.grid.mean_spacing
        moves = (self.transform.velocities(t.inputs.thinned(_PROBES), step) for t in self.terms)
        longest = max(np.einsum("ij,ij->i", one, one, dtype=float).max() for one in moves)
        return float(np.sqrt(longest)) / self.grid.mean_spacing


def _summed(products: Sequence[Product], direction: np.ndarray) -> np.ndarray:
    out = np.zeros_like(direction)
    for product in products:
        product(direction, out)
    return out


@dataclass(eq=False)
class RelativeCost(Cost):
    """elastix's UseRelativeWeights: summand i's gradient is `shares[i]` times as long as the first.

    The factors are found at the first gradient of each iteration, and held through it.
    """

    shares: Sequence[float] = ()
    """For the image terms, and then the penalties. Those themselves have a weight of 1."""
    _factors: np.ndarray | None = None

    def resample(self) -> None:
        super().resample()
        self._factors = None

    def value(self, x: np.ndarray) -> float:
        return self.value_and_gradient(x)[0]

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        transform, gradients = self._at(x), np.zeros((len(self.shares), len(x)), x.dtype)
        summands: list[ImageTerm | Penalty] = [*self.terms, *self.penalties]
        values = [one.add(transform, out) for one, out in zip(summands, gradients, strict=True)]
        if not np.isfinite(values).all():
            return np.inf, np.zeros_like(x)
        if self._factors is None:
            sizes = np.sqrt(np.einsum("ij,ij->i", gradients, gradients, dtype=float))
            scaled = np.multiply(self.shares, sizes[0]) / np.maximum(sizes, 1e-10)
            self._factors = np.where(sizes > 1e-10, scaled, 1)
        return float(self._factors @ values), self._factors.astype(x.dtype) @ gradients
