"""A cost whose terms are weighed by the sizes of their gradients, as by UseRelativeWeights."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from itk_regopt.images.continuous import Samples
from itk_regopt.metrics.similarity import Match
from itk_regopt.pair.cost import PairCost


@dataclass(eq=False)
class RelativeCost(PairCost):
    """Term i is scaled so that its gradient is `shares[i]` times as long as the first term's.

    The factors are found at the first gradient of each iteration, and held through it.
    """

    shares: Sequence[float] = ()
    """For the similarities, and then the penalties. The terms themselves have a weight of 1."""
    _factors: np.ndarray | None = None

    def resample(self) -> None:
        super().resample()
        self._factors = None

    def value(self, x: np.ndarray) -> float:
        return self.value_and_gradient(x)[0]

    def _differentiate(
        self, x: np.ndarray, moving: Samples, matches: list[tuple[float, Match]]
    ) -> tuple[float, np.ndarray]:
        gradients = np.zeros((len(self.shares), len(x)), x.dtype)
        values = [match.value for _, match in matches]
        for (_, match), out in zip(matches, gradients, strict=False):
            self.transform.scatter(self.inputs, moving.gradients, match.forces()[None], out)
        for penalty, out in zip(self.penalties, gradients[len(matches) :], strict=True):
            values.append(penalty.add(self.transform, out))
        if self._factors is None:
            sizes = np.sqrt(np.einsum("ij,ij->i", gradients, gradients, dtype=float))
            scaled = np.multiply(self.shares, sizes[0]) / np.maximum(sizes, 1e-10)
            self._factors = np.where(sizes > 1e-10, scaled, 1)
        return float(self._factors @ values), self._factors.astype(x.dtype) @ gradients
