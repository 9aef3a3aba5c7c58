"""The fit of one B-spline to the symmetric model's two halves, where rigid masks must stay rigid.

A plain fit spreads the strain around a bone into it.
"""

from dataclasses import dataclass

import numpy as np

from itk_regopt.images.geometry import Grid
from itk_regopt.metrics.anchored_penalties import Strain
from itk_regopt.metrics.anchors import Sides
from itk_regopt.metrics.preconditioning import diagonal
from itk_regopt.metrics.stiff_nodes import relaxed
from itk_regopt.optimizers.objective import Objective
from itk_regopt.pair.guidance import Masks
from itk_regopt.plan.progress import Monitor
from itk_regopt.transforms.base import Chain, Transform, chained
from itk_regopt.transforms.fields import BSpline
from itk_regopt.transforms.unfolding import unfolded

_FIDELITY = 0.05  # the cost of moving all nodes by one voxel: a tenth of what a similarity charges
_OPTIONS = {"max_iterations": 15, "first_step": 0.1}


@dataclass(eq=False)
class _Fit(Objective):
    """The strain, plus `hold` times half the squared change of the spline."""

    spline: BSpline
    strain: Strain
    hold: float
    voxel: float

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        change = x - self.spline.parameters
        gradient = np.float32(self.hold) * change
        value = float(np.sum(gradient * change, dtype=float)) / 2
        return value + self.strain.add(self.spline.with_parameters(x), gradient), gradient

    def step_length(self, step: np.ndarray) -> float:
        return float(np.abs(step).max()) / self.voxel


def rigid_fit(
    whole: Transform, masks: Masks, weight: float, grid: Grid, least: float | None, monitor: Monitor
) -> Transform:
    """The map nearest to `whole` under the penalty of strain. `grid` is that of the last level.

    It is smoothed where its Jacobian determinant is under `least`.
    """
    initial, spline, added = None, whole, False
    if isinstance(whole, Chain):
        initial, spline, added = whole.initial, whole.current, whole.added
    assert isinstance(spline, BSpline)
    sides = Sides(
        spline, grid, (0, 1), (None, initial.map_points if initial else None), added=added
    )
    strain = Strain(masks, sides, weight, np.random.default_rng(0))
    hold = 2 * _FIDELITY * spline.grid.spacing.prod() / grid.extent.prod() / grid.mean_spacing**2
    plain, gains = diagonal(np.ones(1, np.float32)), np.full(spline.grid.count, 1 / hold)
    scaling = relaxed(plain, spline.grid, strain.node_stiffness(spline), gains)
    fit = _Fit(spline, strain, hold, grid.mean_spacing)
    found = spline.with_parameters(
        monitor.minimize(fit, spline.parameters, scaling, "lbfgs", _OPTIONS, None)
    )
    return chained(
        initial, found if least is None or added else unfolded(found, least=least), added
    )
