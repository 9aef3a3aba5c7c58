"""Slices as volumes, in the units that their files state."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from itk_regopt.errors import InputError, warn
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.inputs import FilePath
from itk_regopt.io.dicom.slices import DicomFile, Slice, parsing
from itk_regopt.kernels.threads import side_by_side

_MOST_DOSE_PLANES = 2000


def same_layout(slices: Sequence[Slice]) -> bool:
    return bool(np.ptp([one.layout for one in slices], axis=0).max() < 1e-3)


def stacks_of(slices: Sequence[Slice]) -> list[list[Slice]]:
    """The slices at each place, from the lowest place along their normal."""
    heights = np.array([one.position for one in slices]) @ slices[0].normal
    order = np.argsort(heights, kind="stable")
    ends = np.flatnonzero(np.diff(heights[order]) > 0.01 * slices[0].layout[6:8].min()) + 1
    return [[slices[index] for index in sorted(part)] for part in np.split(order, ends)]


def grid_from(first: Slice, step: np.ndarray, count: int) -> Grid:
    """The grid of `count` slices. A step that leaves the normal, as by a tilt, shears it."""
    layout, gap = first.layout, float(np.linalg.norm(step))
    tilted = np.linalg.norm(step / gap - first.normal) > 1e-3
    axes = np.column_stack([layout[:3], layout[3:6], step / gap if tilted else first.normal])
    return Grid.of((*layout[8:], count), (*layout[6:8], gap), first.position, axes)


def grid_of_slices(slices: Sequence[Slice], source: FilePath) -> Grid:
    places = np.array([one.position for one in slices])
    step = slices[0].normal * float(slices[0].get("SliceThickness") or 1)
    if len(slices) > 1:
        step, gaps = (places[-1] - places[0]) / (len(slices) - 1), np.diff(places, axis=0)
        if np.abs(gaps - step).max() > 0.05 * np.linalg.norm(step):
            lengths = np.linalg.norm(gaps, axis=1)
            raise InputError(
                f"The slices in '{source}' are {lengths.min():.4g} to {lengths.max():.4g} mm apart:"
                f" one may be missing after '{slices[lengths.argmax()].file.path.name}'. "
                "Restore it, or resample the volume evenly."
            )
    return grid_from(slices[0], step, len(slices))


def _rescaled(one: Slice, array: np.ndarray) -> np.ndarray:
    if one.get("ModalityLUTSequence"):
        from pydicom.pixel_data_handlers import apply_modality_lut

        return np.asarray(apply_modality_lut(array, one.file.header))
    slope, shift = float(one.get("RescaleSlope") or 1), float(one.get("RescaleIntercept") or 0)
    if (slope, shift) == (1, 0):
        return array
    if slope.is_integer() and shift.is_integer() and array.dtype.kind != "f":
        ends = np.array([array.min(), array.max()]) * slope + shift
        if np.abs([*ends, slope, shift]).max() < 2**15:  # what wraps around on the way comes back
            return array.astype(np.int16) * np.int16(slope) + np.int16(shift)
    return (array * slope + shift).astype(np.float32)


def voxels_of(volume: Sequence[Slice], decoded: dict[DicomFile, np.ndarray]) -> np.ndarray:
    """The (z, y, x) values. `decoded` holds the pixels of files that serve several slices."""
    array = np.empty(0)
    for z, one in enumerate(volume):
        stored = decoded[one.file] if one.file in decoded else one.file.pixels()
        values = _rescaled(one, stored[one.number])
        if not z:
            array = np.empty((len(volume), *values.shape), values.dtype)
        elif not np.can_cast(values.dtype, array.dtype):
            wider = np.empty(array.shape, np.promote_types(array.dtype, values.dtype))
            wider[:z], array = array[:z], wider
        array[z] = values
    return array


def frames_of(volumes: Sequence[Sequence[Slice]]) -> tuple[np.ndarray, ...]:
    """The values of each volume."""
    shared = {one.file for volume in volumes for one in volume if one.file.enhanced}
    read = partial(voxels_of, decoded={file: file.pixels() for file in shared})
    return tuple(side_by_side(read, volumes))


def _on_even_planes(array: np.ndarray, heights: np.ndarray, source: FilePath) -> np.ndarray:
    """Interpolate dose planes linearly, at the widest even spacing that keeps each of them."""
    shares = (heights - heights[0]) / (heights[-1] - heights[0])
    least = max(int(1 / np.diff(shares).min()), len(heights) - 1)
    counts = range(min(least, _MOST_DOSE_PLANES), min(8 * least, _MOST_DOSE_PLANES) + 1)
    fitting = (n for n in counts if np.abs(shares * n - np.rint(shares * n)).max() < 0.01)
    if (count := next(fitting, None)) == len(heights) - 1:
        return array
    if count is None:
        count = counts[-1] // 4 + 1
        warn(f"The planes of '{source}' are uneven. The dose is interpolated onto even ones.")
    places = np.interp(np.linspace(0, 1, count + 1), shares, np.arange(len(shares)))
    below = np.minimum(places.astype(int), len(shares) - 2)
    share = (places - below).astype(np.float32)[:, None, None]
    return array[below] * (1 - share) + array[below + 1] * share


def read_dose(file: DicomFile) -> Image:
    """An RTDOSE, in its DoseUnits."""
    if "Rows" not in file.header:
        raise InputError(f"The RTDOSE '{file.path}' holds no grid. Export the 3D dose.")
    with parsing(file.path):
        first = Slice(file)
        array = (file.pixels() * float(file.header.DoseGridScaling)).astype(np.float32)
        if len(array) == 1:
            return Image(array, grid_of_slices([first], file.path))
        # Offsets from the first plane, or else z itself, which starts at the first plane's too.
        offsets = np.array(file.header.GridFrameOffsetVector, float).reshape(len(array))
        order = offsets.argsort()
        heights = offsets[order] - offsets[0]
        if not np.diff(heights).min() > 0:
            raise ValueError("two of its planes coincide")
        array = _on_even_planes(array[order], heights, file.path)
        lowest = Slice(
            file, 0, {"ImagePositionPatient": list(first.position + heights[0] * first.normal)}
        )
        step = first.normal * np.ptp(heights) / (len(array) - 1)
        return Image(array, grid_from(lowest, step, len(array)))
