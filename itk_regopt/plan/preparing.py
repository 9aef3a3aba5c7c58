"""What both solvers prepare for a level: its masks, and its typical intensities."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.images.continuous import ImageModel
from itk_regopt.images.geometry import Image
from itk_regopt.images.masks import eroded
from itk_regopt.images.samplers import Sampler
from itk_regopt.plan.levels import PairLevel, View
from itk_regopt.plan.stages import Stage

_Stage = TypeVar("_Stage", bound=Stage)
_FEWEST_VOXELS = 400
_MOST = 1_000_000  # typical values of all frames together
TYPICAL_SAMPLES = 20_000
"""The sample on which ranges, noise and scales are measured."""


def level_mask(mask: Image | None, radii: tuple[float, ...] | None) -> Image | None:
    """The mask as a level uses it."""
    if mask is None or radii is None:
        return mask
    smaller = eroded(mask, radii)
    if not smaller.array.any():
        raise InputError('Erosion leaves nothing of a mask. Set (ErodeMask "false"), or widen it.')
    return smaller


def typical_values(model: ImageModel, sampler: Sampler) -> np.ndarray:
    """Intensities of an image, one row for each of the sampler's windows."""
    values, weights, _ = model.sample(sampler.draw(min(TYPICAL_SAMPLES, _MOST // len(model))))
    counted = weights.reshape(-1, sampler.window).min(axis=1) > 0
    windows = values.reshape(-1, sampler.window)
    return windows[counted] if counted.any() else windows


def fine_enough(stage: _Stage, mask: Image | None) -> _Stage:
    """The stage, in which a level that leaves too few voxels of a mask takes the next one's."""
    levels = list(stage.levels)
    if mask is None or not levels[0].view.scale.isotropic:
        return stage
    share = np.count_nonzero(mask.array) / mask.grid.count

    def like(view: View, finer: View) -> View:
        sizes = {
            name: getattr(finer.scale, name) for name in ("shrink", "max_voxels", "max_pixels")
        }
        return view._replace(scale=replace(view.scale, **sizes))

    for k in reversed(range(len(levels) - 1)):
        if share < 0.25 and share * levels[k].view.scale.grid(mask.grid).count < _FEWEST_VOXELS:
            sides = ["view", "moving"] if isinstance(levels[k], PairLevel) else ["view"]
            views: Any = {s: like(getattr(levels[k], s), getattr(levels[k + 1], s)) for s in sides}
            levels[k] = replace(levels[k], **views)
    return replace(stage, levels=tuple(levels))
