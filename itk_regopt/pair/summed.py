"""The cost of one transform between several pairs of images."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from itk_regopt.optimizers.objective import Curvature, CurvatureOperator
from itk_regopt.pair.cost import PairCost


@dataclass(eq=False)
class SummedCost(PairCost):
    """The first pair's cost, plus those of the others. Each draws a sample of its own."""

    others: Sequence[PairCost] = ()

    @classmethod
    def of(cls, first: PairCost, others: Sequence[PairCost]) -> "SummedCost":
        made = cls(**{one.name: getattr(first, one.name) for one in fields(first)}, others=others)
        made.has_curvature &= all(one.has_curvature for one in others)
        return made

    def resample(self) -> None:
        super().resample()
        for one in self.others:
            one.resample()

    def _enlarge(self) -> bool:
        for one in self.others:
            one.sampler.enlarge()
        return super()._enlarge()

    def value(self, x: np.ndarray) -> float:
        return super().value(x) + sum(one.value(x) for one in self.others)

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = super().value_and_gradient(x)
        for more, slope in (one.value_and_gradient(x) for one in self.others):
            value, gradient = value + more, gradient + slope
        return value, gradient

    def value_gradient_curvature(self, x: np.ndarray) -> tuple[float, np.ndarray, Curvature]:
        found = [super().value_gradient_curvature(x)]
        found += [one.value_gradient_curvature(x) for one in self.others]
        values, gradients, curvatures = zip(*found, strict=True)
        value, gradient = sum(values), np.sum(gradients, axis=0)
        if all(isinstance(one, np.ndarray) for one in curvatures):
            return value, gradient, np.sum(curvatures, axis=0)
        products = [one.product for one in curvatures if isinstance(one, CurvatureOperator)]
        operator = CurvatureOperator(lambda v: np.sum([product(v) for product in products], axis=0))
        return value, gradient, operator
