"""Parameters for a rotation that serve equally from any start.

ITK stores a versor as the vector part v of a unit quaternion, which is singular at a half turn. We
optimize the turn δ from the start q₀: q = q₀ · (δ, 1) / √(1 + |δ|²).
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from itk_regopt.transforms.linear import Linear


class Chart:
    """Our parameters for those of an ITK transform. This base leaves them as they are."""

    def __init__(self, parameters: np.ndarray) -> None:
        self.start = parameters

    def parameters(self, x: np.ndarray) -> np.ndarray:
        """ITK's parameters at x."""
        return x

    def gradient(self, x: np.ndarray, by_parameters: np.ndarray) -> np.ndarray:
        """The gradient by x, from that by ITK's parameters."""
        return by_parameters


def _real_part(vector: np.ndarray) -> float:
    return float(np.sqrt(max(1 - vector @ vector, 0)))


class VersorChart(Chart):
    """For a transform whose first three parameters are a versor."""

    def __init__(self, parameters: np.ndarray) -> None:
        self.start = np.r_[0, 0, 0, parameters[3:]]
        self.base = Rotation.from_quat([*parameters[:3], _real_part(parameters[:3])])

    def parameters(self, x: np.ndarray) -> np.ndarray:
        quaternion = (self.base * Rotation.from_quat([*x[:3], 1])).as_quat(canonical=True)
        length = np.linalg.norm(quaternion[:3])  # ITK would shorten one of length 1 by itself
        return np.r_[quaternion[:3] * (1 - max(length - (1 - 2e-10), 0)), x[3:]]

    def gradient(self, x: np.ndarray, by_parameters: np.ndarray) -> np.ndarray:
        v, delta, g = self.parameters(x)[:3], x[:3], by_parameters[:3]
        by_turn = _real_part(v) * g - np.cross(v, g)
        return np.r_[(by_turn + np.cross(delta, by_turn)) / (1 + delta @ delta), by_parameters[3:]]


class QuaternionChart(Chart):
    """For a transform that starts with a whole quaternion, and is rigid only at length 1."""

    def parameters(self, x: np.ndarray) -> np.ndarray:
        return np.r_[x[:4] / np.linalg.norm(x[:4]), x[4:]]

    def gradient(self, x: np.ndarray, by_parameters: np.ndarray) -> np.ndarray:
        unit, g = self.parameters(x)[:4], by_parameters[:4]
        return np.r_[(g - (unit @ g) * unit) / np.linalg.norm(x[:4]), by_parameters[4:]]


def chart_of(name: str, parameters: np.ndarray) -> Chart:
    """The chart for the ITK transform of this class name."""
    if "Versor" in name or name == "Similarity3DTransform":
        return VersorChart(parameters)
    return (QuaternionChart if name == "QuaternionRigidTransform" else Chart)(parameters)


@dataclass(frozen=True, eq=False)
class ChartSimilarity(Linear):
    """A 3D similarity in the parameters of a `VersorChart` with this base rotation."""

    base: np.ndarray = field(default_factory=lambda: np.eye(3))

    @cached_property
    def _expanded(self) -> np.ndarray:
        delta = self.values[:3]
        square = 1 + delta @ delta
        plain = Linear("similarity", np.r_[delta / square**0.5, self.values[3:]], self.center)
        expanded = plain._expanded.copy()
        slopes = (np.eye(3) - np.outer(delta, delta) / square) / square**0.5
        expanded.imag[:3] = np.tensordot(slopes, expanded.imag[:3], 1)
        expanded[..., :3] = self.base @ expanded[..., :3]
        return expanded
