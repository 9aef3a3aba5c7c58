"""Reading the structures of an RTSTRUCT as voxels."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from itk_regopt.errors import InputError, warn
from itk_regopt.images.contours import filled
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.images.masks import half_filled
from itk_regopt.images.segmentation import Segment, Segmentation, chosen, distinct
from itk_regopt.io.dicom.slices import DicomFile, parsing
from itk_regopt.io.integrity import check_size

KIND_TAG = "RTROIInterpretedType"
_CLOSED = "CLOSED_PLANAR", "CLOSEDPLANAR_XOR"
_FLAT = 0.1  # of a slice: points within this lie in one plane
_PIXELS = 512  # along the longer side of a grid that the contours must give themselves


class _Region(NamedTuple):
    contours: list[np.ndarray]
    xor: bool


def _points(contour: Any) -> np.ndarray:
    raw = contour.get_item("ContourData").value  # pydicom would make an object of each number
    words = raw.strip(b"\0 ").split(b"\\") if isinstance(raw, bytes) else raw
    points = np.array(words, float).reshape(-1, 3)
    if not (np.abs(points) < 1e6).all():
        raise ValueError("a contour has points that are no places")
    return points


def _closed(roi: Any) -> list[Any]:
    listed = roi.get("ContourSequence") or ()
    return [one for one in listed if one.get("ContourGeometricType") in _CLOSED]


def segments_in(file: DicomFile) -> dict[int, tuple[Segment, Any]]:
    """Each structure by its number, with its item of contours if it has closed ones."""
    header = file.header
    with parsing(file.path):
        rois = {int(one.ReferencedROINumber): one for one in header.get("ROIContourSequence") or ()}
        kinds = {
            int(one.ReferencedROINumber): {KIND_TAG: str(one.get(KIND_TAG) or "")}
            for one in header.get("RTROIObservationsSequence") or ()
        }
        numbers = [int(one.ROINumber) for one in header.StructureSetROISequence]
        shift, segments = max(1 - min(numbers), 0), []  # some systems count from 0
        for number, one in zip(numbers, header.StructureSetROISequence, strict=True):
            stated = rois[number].get("ROIDisplayColor") if number in rois else None
            color = (
                tuple(np.clip(np.array(stated, float).reshape(3) / 255, 0, 1).tolist())
                if stated
                else None
            )
            name = str(one.get("ROIName") or f"ROI {number}")
            segments.append(Segment(number + shift, name, color, kinds.get(number, {})))
        return {
            one.number: (one, rois[n] if n in rois and _closed(rois[n]) else None)
            for n, one in zip(numbers, distinct(segments), strict=True)
        }


def referenced_uids(file: DicomFile) -> tuple[set[str], set[str]]:
    """The UIDs of the frames of reference and of the slices that it refers to."""
    frames, slices = set(), set()
    with parsing(file.path):
        for frame in file.header.get("ReferencedFrameOfReferenceSequence") or ():
            frames.add(str(frame.FrameOfReferenceUID))
            for study in frame.get("RTReferencedStudySequence") or ():
                for series in study.get("RTReferencedSeriesSequence") or ():
                    images = series.get("ContourImageSequence") or ()
                    slices |= {str(one.ReferencedSOPInstanceUID) for one in images}
    return frames, slices


def _lie_in_slices(regions: Sequence[_Region], grid: Grid) -> bool:
    contours = (one for region in regions for one in region.contours)
    return all(np.ptp(grid.index(one)[:, 2]) < _FLAT for one in contours)


def _gaps(regions: Sequence[_Region], normal: np.ndarray) -> np.ndarray:
    """The distances between each structure's successive planes."""
    heights = (np.sort([one.mean(axis=0) @ normal for one in r.contours]) for r in regions)
    gaps = np.concatenate([np.diff(one) for one in heights])
    return gaps[gaps > 0.01]


def _own_grid(regions: Sequence[_Region], like: Grid | None) -> Grid:
    """A fine grid with a slice for each plane of contours."""
    contours = [one - one[0] for region in regions for one in region.contours]
    areas = np.array([np.cross(one, np.roll(one, -1, axis=0)).sum(axis=0) for one in contours])
    normal = areas[np.linalg.norm(areas, axis=1).argmax()]
    normal = normal / normal[np.abs(normal).argmax()] if normal.any() else np.eye(3)[2]
    normal /= np.linalg.norm(normal)
    across = np.eye(3)[np.abs(normal).round(3).argmin()]
    across -= normal * (across @ normal)
    across /= np.linalg.norm(across)
    axes = np.column_stack([across, np.cross(normal, across), normal])
    points = np.concatenate([one for region in regions for one in region.contours]) @ axes
    low, extent, gaps = points.min(axis=0), np.ptp(points, axis=0), _gaps(regions, normal)
    if not (len(gaps) or like):
        raise InputError("Contours in one plane have no thickness. Give their image as `like`.")
    gap = np.median(gaps) if len(gaps) or like is None else like.spacing.min()
    pixel = max(extent[:2].max(), 1e-3) / _PIXELS
    spacing = np.array([pixel, pixel, gap])
    size = np.rint(extent / spacing) + np.array([0, 0, 1])
    return Grid.of(
        np.maximum(size, 1), spacing, axes @ (low + np.array([pixel, pixel, 0]) / 2), axes
    )


def _thickness(regions: Sequence[_Region], grid: Grid, path: object) -> float:
    """The thickness of a contour's slab, in slices: over 1 if the contours skip slices evenly."""
    gaps = _gaps(regions, grid.to_index[2, :3])
    usual = float(np.median(gaps)) if len(gaps) > 1 else 1.0
    if np.abs(gaps / usual - np.rint(gaps / usual)).max(initial=0) > 2 * _FLAT and (
        np.abs(gaps - np.rint(gaps)).max() > 2 * _FLAT
    ):
        warn(f"The contours of '{path}' lie on uneven planes. Check the structures for gaps.")
    return usual if len(gaps) and gaps.min() > usual - _FLAT else min(usual, 1)


def _mask(region: _Region, grid: Grid, thickness: float) -> np.ndarray:
    """The filled contours. Each slice takes the nearest plane, if it lies in that one's slab."""
    planes = defaultdict[float, list[np.ndarray]](list)
    for index in sorted(map(grid.index, region.contours), key=lambda one: one[:, 2].mean()):
        height, last = index[:, 2].mean(), next(reversed(planes), -np.inf)
        planes[last if height - last < _FLAT * min(thickness, 1) else height].append(index[:, :2])
    mask, heights = np.zeros(grid.shape, bool), np.array(list(planes))
    for z in range(grid.size[2]):
        nearest = heights[np.abs(heights - z + 1e-3).argmin()]
        if abs(nearest - z + 1e-3) < thickness / 2 + 1e-4:
            mask[z] = filled(planes[nearest], grid.shape[1:], region.xor)
    return mask


def read_rtstruct(file: DicomFile, wanted: Sequence[str], like: Grid | None) -> Segmentation:
    """The voxels whose centres the contours hold: of `like`, or else of a fine grid around them."""
    if like and like.dim != 3:
        raise InputError(f"'{file.path}' holds 3D contours, and the image is {like.dim}D.")
    found = segments_in(file)
    segments = chosen([segment for segment, _ in found.values()], wanted)
    if lacking := [one.name for one in segments if found[one.number][1] is None]:
        message = f"The structures {lacking} of '{file.path}' have no closed contours"
        if wanted or len(lacking) == len(segments):
            raise InputError(f"{message}. Choose others.")
        warn(f"{message}, and are left out.")
    with parsing(file.path):
        regions = {}
        for segment in (one for one in segments if one.name not in lacking):
            closed = _closed(found[segment.number][1])
            xor = any(one.ContourGeometricType == _CLOSED[1] for one in closed)
            regions[segment.number] = _Region(list(map(_points, closed)), xor)
        listed = list(regions.values())
        grid = like if like and _lie_in_slices(listed, like) else _own_grid(listed, like)
        check_size(grid.count, file.path)
        if not _lie_in_slices(listed, grid):
            raise InputError(
                f"The contours of '{file.path}' lie in planes that are not parallel. Choose "
                "structures that were drawn on one scan."
            )
        thickness = _thickness(listed, grid, file.path)

    def mask_of(number: int) -> np.ndarray:
        mask = _mask(regions[number], grid, thickness)
        if like is None or like is grid:
            return mask
        return half_filled(Image(mask, grid), like)

    return Segmentation.of_masks(like or grid, ((found[n][0], mask_of(n)) for n in regions))
