"""The trials of other motions, for a pair."""

import numpy as np

from itk_regopt.images.cloud import Cloud
from itk_regopt.pair.cost import SampledCost
from itk_regopt.plan import block_matching
from itk_regopt.transforms.fields import BSpline


class _Judge(block_matching.Judge):
    def __init__(self, cost: SampledCost) -> None:
        self._cost, self.grid, self.drawn = cost, cost.grid, False

    def draw(self, count: int) -> Cloud:
        self._cost.use(self._cost.sampler.draw(count))
        self.drawn = True
        return self._cost.inputs

    def squares(self, spline: BSpline, together: bool) -> tuple[np.ndarray, np.ndarray]:
        squares, weights = self._cost.squared_differences(spline.parameters)
        return squares[None], weights[None]


def after_trials(cost: SampledCost, spline: BSpline, shifts: int, rounds: int) -> BSpline:
    """The spline after the trials. The cost then has a new sample of its usual size."""
    spline = block_matching.after_trials(judge := _Judge(cost), spline, shifts, rounds)
    if judge.drawn:
        cost.use(cost.sampler.draw())
    return spline
