"""What both solvers prepare for a level: its masks, and its typical intensities."""

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.images.continuous import ImageModel
from itk_regopt.images.geometry import Image
from itk_regopt.images.masks import eroded
from itk_regopt.images.samplers import Sampler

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
