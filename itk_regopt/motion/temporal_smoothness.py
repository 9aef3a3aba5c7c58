"""Whether motion that is smooth in time can explain a series."""

from dataclasses import replace

import numpy as np

from itk_regopt.images.filters import AxisFilter
from itk_regopt.metrics.preconditioning import Preconditioned, Preconditioner
from itk_regopt.motion.energy import SymmetricEnergy
from itk_regopt.motion.level import EnergyTerms
from itk_regopt.optimizers import Stop, solve
from itk_regopt.transforms.base import Stack
from itk_regopt.transforms.spacetime import mixed

# A few short steps tell whether frames want to move apart, and cost little.
_PROBE = {"max_iterations": 4, "first_step": 0.25, "round_length": 0}
_RIDGE = 0.02  # knots reach the motion that they weigh less than this only slowly


def gain_of_free_frames(
    terms: EnergyTerms, frames: Stack, basis: np.ndarray, scaling: Preconditioner | None
) -> float:
    """The share of the misfit that a few steps of each frame alone remove, and knots do not.

    `terms` have a knot for each frame. The gain is measured on another sample than the steps.
    """
    energy = SymmetricEnergy(terms, frames)
    scaled = Preconditioned(energy, frames.parameters, scaling) if scaling else None
    start = np.zeros_like(frames.parameters) if scaled else frames.parameters
    found = solve(scaled or energy, start, "lbfgs", _PROBE)
    if found.stop is Stop.INTERRUPTED:
        raise KeyboardInterrupt
    free = frames.with_parameters(scaled.parameters(found.x) if scaled else found.x)
    fit = basis @ np.linalg.solve(basis.T @ basis + _RIDGE * np.eye(basis.shape[1]), basis.T)
    smooth = mixed(free.with_field(free.field - frames.field), AxisFilter.of(fit))
    judge = SymmetricEnergy(replace(terms, penalties=(), features=None), frames)
    rough, even = (
        judge.misfit(x) for x in (free.parameters, frames.parameters + smooth.parameters)
    )
    return 1 - rough / even if 0 < even < np.inf else 0.0
