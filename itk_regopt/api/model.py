"""The motion model of a series."""

import os
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from itk_regopt.api.running import checked_points, placed, threads_of, warped
from itk_regopt.elastix.parameter_file import ParameterMap
from itk_regopt.errors import InputError
from itk_regopt.io.model import StoredModel, read_model, write_model
from itk_regopt.io.transforms import to_itk_transform
from itk_regopt.pairwise.progress import Progress


class MotionModel:
    """The motion between any two times of a series. `register_sequence` and `load` make it.

    A time is a frame number from 0, and may be fractional. In a cyclic model it wraps around.
    """

    history: list[Progress]
    """Every iteration of every level."""
    stop_reason: str
    """Why the last level ended."""
    finished: bool
    """False if a callback or Ctrl-C ended the run; the model is then the best one so far."""
    parameter_map: ParameterMap
    """The settings that it was made with."""

    def __init__(self, stored: StoredModel) -> None:
        self._maps, self.history, self.stop_reason, self.finished, self.parameter_map = stored

    def __repr__(self) -> str:
        kind = "cyclic" if self.cyclic else "open"
        return f"<MotionModel of {self.frame_count} frames, {kind}, on {self._maps.grid}>"

    @property
    def frame_count(self) -> int:
        return len(self._maps.time.stamps)

    @property
    def cyclic(self) -> bool:
        return self._maps.time.cyclic

    def map_points(self, points: ArrayLike, source: float, target: float) -> np.ndarray:
        """Where (N, dim) physical LPS points of time `source` are at time `target`."""
        with threads_of():
            between = self._maps.between(source, target)
            return between.map_points(checked_points(points, self._maps.grid.dim))

    def warp(
        self,
        image: Any,
        source: float,
        target: float,
        *,
        interpolation: str = "linear",
        fill: float = 0.0,
    ) -> Any:
        """An image of time `source` as it looks at time `target`: an `itk.Image` on its own grid.

        `interpolation` is "nearest" (for labels), "linear", "quadratic" or "cubic"; `fill` is the
        value outside the image.
        """
        given = placed(image, self._maps.grid, "image")
        if given.grid.dim != self._maps.grid.dim or not given.grid.meets(self._maps.grid):
            raise InputError(
                f"The image ({given.grid}) lies outside the model's frames ({self._maps.grid}). "
                "Give one frame of the same patient space."
            )
        return warped(
            given, given.grid, self._maps.between(target, source).move, interpolation, fill
        )

    def transform(self, source: float, target: float) -> Any:
        """The ITK transform that takes points of time `source` to time `target`."""
        return to_itk_transform(self._maps.between(source, target), self._maps.grid)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as a versioned .npz file."""
        stored = self._maps, self.history, self.stop_reason, self.finished, self.parameter_map
        write_model(StoredModel(*stored), path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a model that `save` wrote."""
        return cls(read_model(path))
