"""elastix's starts of a linear transform: a shift between centres, centres of mass or origins."""

import numpy as np

from itk_regopt.images.geometry import Image
from itk_regopt.kernels.threads import side_by_side
from itk_regopt.pair.inputs import Pair
from itk_regopt.plan.stages import LinearStage
from itk_regopt.transforms.base import Transform
from itk_regopt.transforms.linear import Linear

_MANY = 1 << 22  # of more voxels, a slice at a time stays in the cache


def _profiles(array: np.ndarray) -> list[np.ndarray]:
    """The sums of an array across each of the axes x, y, z."""
    rest = array.sum(axis=0, dtype=np.float32)
    last = array.reshape(len(array), -1).sum(axis=1, dtype=np.float32).astype(float)
    return [*(_profiles(rest) if rest.ndim > 1 else [rest.astype(float)]), last]


def _box_center(image: Image, mask: Image | None) -> np.ndarray:
    if mask is None:
        return image.grid.center
    return mask.grid.physical([np.flatnonzero(p)[[0, -1]].mean() for p in _profiles(mask.array)])


def _mass_center(image: Image, mask: Image | None) -> np.ndarray:
    least = (image.array if mask is None else image.array[mask.array]).min()
    parts = []
    step = 1 if image.array.size > _MANY and image.grid.dim == 3 else len(image.array)
    for at in range(0, len(image.array), step):
        mass = np.subtract(image.array[at : at + step], least, dtype=np.float32)
        parts.append(_profiles(mass if mask is None else mass * mask.array[at : at + step]))
    *across, along = zip(*parts, strict=True)
    profiles = [*(np.sum(one, axis=0) for one in across), np.concatenate(along)]
    if not profiles[0].any():
        return _box_center(image, mask)
    return image.grid.physical([np.arange(len(p)) @ p / p.sum() for p in profiles])


def _anchors(pair: Pair, method: str) -> tuple[np.ndarray, np.ndarray]:
    if method == "origins":
        return pair.fixed.grid.origin, pair.moving.grid.origin
    find = _mass_center if method == "mass" else _box_center
    sides = (pair.fixed, pair.fixed_mask), (pair.moving, pair.moving_mask)
    fixed, moving = side_by_side(lambda side: find(*side), sides)
    return fixed, moving


def stock_start(pair: Pair, stage: LinearStage, initial: Transform | None) -> Linear:
    """The start that AutomaticTransformInitialization and CenterOfRotationPoint ask for."""
    if stage.kind in ("rigid", "similarity") and stage.start != "automatic":
        pair = Pair(pair.fixed, pair.moving)  # elastix starts these without the masks
    fixed, moving = _anchors(pair, stage.start)
    center = pair.fixed.grid.center if stage.start == "origins" else fixed
    center = center if stage.center is None else np.array(stage.center)
    if initial is not None and not stage.added:
        center = initial.map_points(center[None])[0]
    shift = None if stage.start in ("identity", "automatic") else moving - fixed
    return Linear.start(stage.kind, center, shift, zyx=stage.zyx)
