"""The images, sampler and weighted terms of a series' energy at one level."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from itk_regopt.images.cloud import Cloud
from itk_regopt.images.continuous import ImageModel, Samples
from itk_regopt.images.geometry import Grid
from itk_regopt.images.samplers import Sampler
from itk_regopt.metrics.groupwise import GroupSimilarity
from itk_regopt.metrics.penalties import Penalty
from itk_regopt.metrics.similarity import Similarity
from itk_regopt.transforms.base import Transform
from itk_regopt.transforms.linear_stack import LinearStack


@dataclass(frozen=True, eq=False)
class LinearlyMoved:
    """Frames as seen through a linear transform each, without resampling them."""

    frames: ImageModel
    through: LinearStack

    @property
    def grid(self) -> Grid:
        return self.frames.grid

    def __len__(self) -> int:
        return len(self.frames)

    def sample(self, cloud: Cloud, gradients: bool = False) -> Samples:
        found = self.frames.sample(self.through.move(cloud), gradients)
        if not gradients:
            return found
        return found._replace(gradients=self.through.pull_back(cloud, found.gradients))


@dataclass(frozen=True, eq=False)
class EnergyTerms:
    """Everything of the energy that stays the same while the maps change."""

    frames: ImageModel | LinearlyMoved
    sampler: Sampler
    rng: np.random.Generator
    basis: np.ndarray | None
    """The weight of each knot in time at each frame; None if each frame is a knot."""
    similarities: Sequence[tuple[float, Similarity]]
    groupwise: Sequence[tuple[float, GroupSimilarity]] = ()
    penalties: Sequence[Penalty] = ()
    consistency: float = 0.0
    features: np.ndarray | None = None
    feature_weight: float = 0.0
    zero_mean: bool = True
    least_overlap: float = 0.25
    """Without it, moving all points out of the frames would cost nothing."""
    to_invert: tuple[float, Sequence[Transform]] | None = None
    """For an inversion: its weight, and each frame's transform."""
