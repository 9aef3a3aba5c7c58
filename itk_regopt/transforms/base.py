"""What every transform offers, and chains of transforms.

A transform takes physical points of the fixed image to the moving image.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np

from itk_regopt.images.cloud import Cloud


class Transform(ABC):
    """A map of physical points. It never changes."""

    @property
    @abstractmethod
    def dim(self) -> int:
        """The number of spatial axes."""

    @abstractmethod
    def move(self, cloud: Cloud) -> Cloud:
        """The mapped points, in single precision."""

    @abstractmethod
    def map_points(self, points: np.ndarray) -> np.ndarray:
        """The mapped (n, dim) points, in double precision."""

    @property
    def matrix(self) -> np.ndarray | None:
        """The homogeneous matrix, if the map is affine."""
        return None


class Parametric(Transform):
    """A transform that an optimizer can adjust."""

    @property
    @abstractmethod
    def parameters(self) -> np.ndarray:
        """The flat parameter vector."""

    @abstractmethod
    def with_parameters(self, parameters: np.ndarray) -> Self:
        """The same kind of transform at other parameters."""

    @abstractmethod
    def displacements(self, cloud: Cloud) -> np.ndarray:
        """The physical vector from each point to its image, (n, dim or more)."""

    @abstractmethod
    def velocities(self, cloud: Cloud, direction: np.ndarray) -> np.ndarray:
        """How fast each point moves when the parameters follow `direction`, (n, dim or more)."""

    @abstractmethod
    def scatter(
        self, cloud: Cloud, vectors: np.ndarray, scales: np.ndarray, out: np.ndarray
    ) -> None:
        """Add the forces scale · vector on the points to `out`: the transpose of `velocities`."""


class Stack(ABC):
    """A transform for each frame of a series. Zeros are the identity.

    A cloud has points for each frame, or one set for all.
    """

    field: np.ndarray
    """The float32 coefficients, with a leading axis of frames."""

    @property
    def parameters(self) -> np.ndarray:
        return self.field.reshape(-1)

    def with_parameters(self, parameters: np.ndarray) -> Self:
        return self.with_field(np.asarray(parameters, np.float32).reshape(self.field.shape))

    @abstractmethod
    def with_field(self, field: np.ndarray) -> Self:
        """The same kind of transform with other coefficients, for any number of frames."""

    @abstractmethod
    def move(self, cloud: Cloud, drop_outside: bool = False) -> Cloud:
        """The points under each frame's map, in the cloud's own coordinates.

        With `drop_outside`, a point outside the transform's domain loses its weight.
        """

    @abstractmethod
    def frame_displacements(self, cloud: Cloud) -> np.ndarray:
        """The physical displacements, (frames, n, 4), to first order in the parameters."""

    @abstractmethod
    def scatter(
        self, cloud: Cloud, vectors: np.ndarray, scales: np.ndarray, out: np.ndarray
    ) -> None:
        """Add each frame's forces scale · vector on the points to its parameters in `out`."""

    @abstractmethod
    def pull_back(self, cloud: Cloud, forces: np.ndarray) -> np.ndarray:
        """Forces on the moved points as forces on the points themselves."""


AnyStack = TypeVar("AnyStack", bound=Stack)


@dataclass(frozen=True, eq=False)
class Chain(Transform):
    """An initial transform and a later one, combined as elastix does.

    Composed, x goes to current(initial(x)). Added, it goes to initial(x) + current(x) − x.
    """

    initial: Transform
    current: Parametric
    added: bool = False

    @property
    def dim(self) -> int:
        return self.current.dim

    def move(self, cloud: Cloud) -> Cloud:
        moved = self.initial.move(cloud)
        if self.added:
            return moved.shifted(self.current.displacements(cloud))
        return self.current.move(moved)

    def map_points(self, points: np.ndarray) -> np.ndarray:
        moved = self.initial.map_points(points)
        if self.added:
            return moved + self.current.map_points(points) - points
        return self.current.map_points(moved)

    @property
    def matrix(self) -> np.ndarray | None:
        first, second = self.initial.matrix, self.current.matrix
        if first is None or second is None:
            return None
        return first + second - np.eye(len(first)) if self.added else second @ first


def chained(initial: Transform | None, current: Parametric, added: bool = False) -> Transform:
    """`current` after an initial transform, if there is one."""
    return current if initial is None else Chain(initial, current, added)
