"""What an optimizer asks of the function that it minimizes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from itk_regopt.optimizers.algebra import PLAIN, Algebra


@dataclass(frozen=True)
class CurvatureOperator:
    """A symmetric curvature matrix that is known only by its products with vectors."""

    product: Callable[[np.ndarray], np.ndarray]
    diagonal: np.ndarray | None = None
    """The diagonal, or a positive estimate of it, for damping and preconditioning."""


Curvature = np.ndarray | CurvatureOperator

FEW = 32
"""Up to this many parameters, as of a linear transform, each is worth an evaluation of its own."""


def tabulated(product: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """The symmetric matrix of a curvature's products with the axes of x."""
    matrix = np.array([product(axis) for axis in np.eye(x.size, dtype=x.dtype)], float)
    return (matrix + matrix.T) / 2


class Objective(ABC):
    """A function of a flat float32 or float64 vector.

    An objective never changes `x`, and returns new arrays of the type of `x`. Where it is not
    defined (no overlap, a fold), its value is infinite: a method then shortens its step.
    """

    has_gradient: bool = True
    has_curvature: bool = False
    stochastic: bool = False
    """Whether `resample` changes the function."""
    _algebra: Algebra = PLAIN

    @abstractmethod
    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the (uphill) gradient on the current sample."""

    def value(self, x: np.ndarray) -> float:
        """The value alone; override it where that is cheaper."""
        return self.value_and_gradient(x)[0]

    def value_gradient_curvature(self, x: np.ndarray) -> tuple[float, np.ndarray, Curvature]:
        """As `value_and_gradient`, with the Hessian or a Gauss-Newton approximation of it.

        An operator stays valid while the objective is evaluated elsewhere on the same sample.
        """
        raise NotImplementedError

    def resample(self) -> None:  # noqa: B027 - a deterministic objective has nothing to draw
        """Draw a fresh sample. Stochastic methods do so for each iteration, others each round."""

    def _enlarge(self) -> bool:
        """Draw a larger sample, now and from now on. False if there is no larger one."""
        return False

    def _overlap(self) -> float:
        """How much of two images met in the last evaluation, in any unit."""
        return 1.0

    def step_length(self, step: np.ndarray) -> float:
        """How far a change of the parameters reaches, in the problem's natural unit.

        A registration answers with the largest move of a point, in voxels.
        """
        return float(np.abs(step).max())


class Wrapped(Objective):
    """An objective that changes or watches the evaluations of another, and shares all else."""

    def __init__(self, objective: Objective) -> None:
        self._objective, self._algebra = objective, objective._algebra
        self.has_curvature, self.stochastic = objective.has_curvature, objective.stochastic

    def resample(self) -> None:
        self._objective.resample()

    def _enlarge(self) -> bool:
        return self._objective._enlarge()

    def _overlap(self) -> float:
        return self._objective._overlap()

    def step_length(self, step: np.ndarray) -> float:
        return self._objective.step_length(step)
