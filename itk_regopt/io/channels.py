"""What the values in one voxel mean: grey, colour, opacity or channels of their own."""

import numpy as np

from itk_regopt.errors import InputError, warn
from itk_regopt.io.image_files import Voxels

_LUMINANCE = np.array([0.2125, 0.7154, 0.0721], np.float32)


def of_array(array: np.ndarray, name: str) -> Voxels:
    """A bare array. A last axis of 2 to 4, after two long ones, holds channels."""
    dim = array.ndim
    if dim > 2 and 2 <= array.shape[-1] <= 4 and min(array.shape[-3:-1]) > 8:
        dim -= 1
        warn(
            f"The {name} is an array of shape {array.shape}: its last axis is taken as channels, "
            "as of colour. If it counts slices or frames, move it to the front. An ITK or "
            "SimpleITK image leaves no doubt.",
            stacklevel=5,
        )
    return Voxels(np.asarray(array), np.ones(dim), np.zeros(dim), np.eye(dim))


def real_values(voxels: Voxels, name: str) -> np.ndarray:
    """The array in native byte order. It must hold real numbers."""
    array = voxels.array
    if array.dtype.kind not in "buif" or not array.size:
        raise InputError(
            f"The {name} has shape {array.shape} and type {array.dtype}. Give real voxel values."
        )
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def channels_of(voxels: Voxels, name: str) -> list[np.ndarray]:
    """The channels, without opacity. Equal ones are grey, and count once."""
    array = real_values(voxels, name)
    if array.ndim == voxels.dim:
        return [array]
    found = list(np.moveaxis(array, -1, 0))
    if voxels.alpha or (len(found) in (2, 4) and np.ptp(found[-1].astype(float)) == 0):
        found.pop()
    same = all(np.array_equal(one, found[0]) for one in found[1:])
    return [np.ascontiguousarray(one) for one in found[: 1 if same else None]]


def grey_values(voxels: Voxels, name: str) -> np.ndarray:
    """One real value for each voxel."""
    found = channels_of(voxels, name)
    if len(found) == 1:
        return found[0]
    if len(found) not in (3, 4):
        raise InputError(
            f"The {name} has {len(found)} values in each voxel. Give one channel or one frame."
        )
    rest = ", and its fourth channel is left out" if found[3:] else ""
    warn(f"The {name} is taken to be in colour: its luminance is used{rest}.", stacklevel=3)
    return (np.stack(found[:3], axis=-1) @ _LUMINANCE).astype(np.float32)
