"""Folders of single-frame DICOM files, sorted by geometry and phase."""

from __future__ import annotations

import re
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from itk_regopt.errors import InputError, RegistrationWarning
from itk_regopt.images.geometry import Grid, Image, Series
from itk_regopt.io.files import read_bytes


def is_dicom(path: Path) -> bool:
    return read_bytes(path, 132)[128:] == b"DICM" or path.suffix.lower() in (".dcm", ".ima")


def visible_files(folder: Path, pattern: str = "**/*") -> list[Path]:
    """The files in a folder that are neither hidden nor in a hidden folder."""
    return sorted(
        path
        for path in folder.glob(pattern)
        if path.is_file() and not any(p.startswith(".") for p in path.relative_to(folder).parts)
    )


def _uid(one: Any, key: str) -> Any:
    """The raw value: pydicom warns of each malformed UID that it decodes."""
    return one.get_item(key).value if key in one else None


def _slices(folder: Path) -> list[Any]:
    import pydicom

    slices, strays = {}, []
    for path in visible_files(folder):
        try:
            one = pydicom.dcmread(path, force=True, defer_size=4096) if is_dicom(path) else None
        except Exception as error:  # pydicom's errors for damaged files have no common class
            raise InputError(f"'{path}' is damaged ({error}). Copy it again.") from error
        if one is not None and int(one.get("NumberOfFrames") or 1) > 1:
            strays.append(f"{path.name} (multi-frame)")
        elif one is not None and one.get("ImagePositionPatient") and "PixelSpacing" in one:
            slices[_uid(one, "SOPInstanceUID") or path, tuple(one.ImagePositionPatient)] = one
        elif path.name != "DICOMDIR":
            strays.append(path.name)
    if not slices:
        raise InputError(f"'{folder}' holds no single-frame DICOM slices. Give an image file.")
    if strays:
        message = f"Left out {len(strays)} file(s) of '{folder}' that are no slices: {strays[:5]}."
        warnings.warn(message, RegistrationWarning, 2)
    return list(slices.values())


def _percent(one: Any) -> float | None:
    if (stated := one.get("NominalPercentageOfRespiratoryPhase")) is not None:
        return float(stated)
    for key in ("SeriesDescription", "ImageComments"):
        if found := re.search(r"(\d+(?:[.,]\d+)?) ?%", str(one.get(key) or "")):
            return float(found[1].replace(",", "."))
    return None


def _phases(slices: list[Any], folder: Path) -> tuple[list[list[Any]], np.ndarray | None]:
    """The slices of each phase, and the times of the phases if they are stated."""
    places = defaultdict(list)
    for one in slices:
        places[tuple(np.round(np.array(one.ImagePositionPatient, float), 4))].append(one)
    stacks = list(places.values())
    series = {_uid(one, "SeriesInstanceUID"): one.get("SeriesDescription", "") for one in slices}
    counts = {len(stack) for stack in stacks}
    if counts == {1} and len(series) == 1:
        return [slices], None
    if len(counts) == 1 and counts != {1}:
        for key in ("percent", "TriggerTime", "TemporalPositionIdentifier", "AcquisitionNumber"):
            stamps = [[_percent(s) if key == "percent" else s.get(key) for s in k] for k in stacks]
            if key == "AcquisitionNumber" and len(series) > 1:
                continue
            if all(None not in row and len(set(row)) == len(row) for row in stamps):
                values = np.array(stamps, float)
                orders = zip(stacks, values.argsort(), strict=True)
                phases = zip(*[[stack[i] for i in order] for stack, order in orders], strict=True)
                timed = key in ("percent", "TriggerTime")
                return [list(p) for p in phases], np.sort(values).mean(axis=0) if timed else None
    if len(counts) > 1:
        fewest = min(places, key=lambda place: len(places[place]))
        cause = f"a slice seems to be missing at {[float(v) for v in fewest]}"
    else:
        cause = "no phase percentage, trigger time or temporal position orders them"
    raise InputError(
        f"'{folder}' holds {len(series)} DICOM series {list(series.values())[:12]} that do not "
        f"form whole phases: {cause}. Complete them, or put each in a folder of its own and list "
        "the folders in order."
    )


def _pixels(one: Any) -> np.ndarray:
    try:
        array = one.pixel_array
    except Exception as error:  # each decoder has errors of its own
        raise InputError(
            f"Cannot decode '{one.filename}' ({error}). Copy it again, or export it uncompressed."
        ) from error
    slope, shift = float(one.get("RescaleSlope") or 1), float(one.get("RescaleIntercept") or 0)
    if (slope, shift) == (1, 0):
        return array
    values = array * slope + shift
    whole = slope.is_integer() and shift.is_integer() and np.abs(values).max() < 2**15
    return values.astype(np.int16 if whole else np.float32)


def _volume(slices: list[Any], folder: Path) -> Image:
    def layout(one: Any) -> np.ndarray:
        axes = one.get("ImageOrientationPatient") or (1, 0, 0, 0, 1, 0)
        return np.array([*axes, *one.PixelSpacing, one.Rows, one.Columns], float)

    first = layout(slices[0])
    if any(np.abs(layout(s) - first).max() > 1e-3 or s.SamplesPerPixel != 1 for s in slices):
        raise InputError(
            f"The slices in '{folder}' differ in size, spacing or orientation, or are in colour. "
            "Remove those that do not belong to the volume."
        )
    normal = np.cross(first[:3], first[3:6])
    slices = sorted(slices, key=lambda one: normal @ np.array(one.ImagePositionPatient, float))
    places = np.array([one.ImagePositionPatient for one in slices], float)
    step = normal * float(slices[0].get("SliceThickness") or 1)
    if len(slices) > 1:
        step = (places[-1] - places[0]) / (len(slices) - 1)
        gaps = np.diff(places, axis=0)
        if np.abs(gaps - step).max() > 0.05 * np.linalg.norm(step):
            lengths = np.linalg.norm(gaps, axis=1)
            raise InputError(
                f"The slices in '{folder}' are {lengths.min():.4g} to {lengths.max():.4g} mm apart:"
                f" one may be missing after '{Path(slices[lengths.argmax()].filename).name}'. "
                "Restore it, or resample the volume evenly."
            )
    array = np.stack([_pixels(one) for one in slices])
    gap = float(np.linalg.norm(step))
    tilted = np.linalg.norm(step / gap - normal) > 1e-3
    axes = np.column_stack([first[:3], first[3:6], step / gap if tilted else normal])
    return Image(array, Grid.of(array.shape[::-1], (first[7], first[6], gap), places[0], axes))


def read_dicom(folder: Path) -> Series:
    """The volumes in a folder and its sub-folders: one, or one for each phase."""
    phases, times = _phases(_slices(folder), folder)
    volumes = [_volume(phase, folder) for phase in phases]
    if not all(volume.grid.matches(volumes[0].grid) for volume in volumes):
        raise InputError(f"The phases in '{folder}' differ in geometry. Resample them to one grid.")
    return Series(tuple(volume.array for volume in volumes), volumes[0].grid, times)
