"""DICOM segmentations: binary, fractional, or label maps."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Grid
from itk_regopt.images.segmentation import Segment, Segmentation, chosen, distinct
from itk_regopt.io.dicom.slices import DicomFile, Slice, parsing
from itk_regopt.io.dicom.volumes import grid_from, same_layout, stacks_of
from itk_regopt.io.integrity import check_size

_WHITE = 0.950489, 1.0, 1.08884
_TO_RGB = (3.2406, -1.5372, -0.4986), (-0.9689, 1.8758, 0.0415), (0.0557, -0.204, 1.057)


def _color(segment: Any) -> tuple[float, ...] | None:
    """sRGB, from DICOM's CIELab."""
    if not (stated := segment.get("RecommendedDisplayCIELabValue")):
        return None
    light, a, b = np.array(stated) / 65535 * (100, 255, 255) - (0, 128, 128)
    roots = (light + 16) / 116 + np.array([a / 500, 0, -b / 200])
    xyz = np.where(roots > 6 / 29, roots**3, 3 * (6 / 29) ** 2 * (roots - 4 / 29)) * _WHITE
    linear = np.clip(np.array(_TO_RGB) @ xyz, 0, 1)
    return tuple(
        np.where(linear > 0.0031308, 1.055 * linear ** (1 / 2.4) - 0.055, 12.92 * linear).tolist()
    )


def _grid(file: DicomFile, slices: Sequence[Slice]) -> Grid:
    """The grid of a SEG. It may leave out empty slices, so gaps are multiples of the spacing."""
    firsts = [stack[0] for stack in stacks_of(slices)]
    first, span = firsts[0], firsts[-1].position - firsts[0].position
    stated = [abs(float(first.get(key) or 0)) for key in ("SpacingBetweenSlices", "SliceThickness")]
    if len(firsts) == 1:
        return grid_from(first, first.normal * (stated[0] or stated[1] or 1), 1)
    heights = np.array([(one.position - first.position) @ first.normal for one in firsts])
    least = np.diff(heights).min()
    # A thickness tells the spacing only where no two slices are neighbours.
    lonely = len(firsts) < 3 or np.ptp(np.diff(heights)) > 0.05 * least
    for gap in filter(None, [stated[0], stated[1] * lonely, least]):
        if (count := round(heights[-1] / gap)) and count < 2**16:
            grid = grid_from(first, span / count, count + 1)
            index = grid.index([one.position for one in slices])
            if np.abs(index - np.rint(index) * (0, 0, 1)).max() < 0.05 and (
                abs(heights[-1] / count - gap) < 0.05 * gap
            ):
                return grid
    raise InputError(
        f"The frames of '{file.path}' lie on no even grid. Export it as a label image."
    )


def read_seg(file: DicomFile, wanted: Sequence[str]) -> Segmentation:
    """The wanted segments, or all. A fractional one holds the voxels that it half fills."""
    header, slices = file.header, file.slices()
    with parsing(file.path):
        if not (slices and same_layout(slices)):
            raise InputError(
                f"The frames of '{file.path}' form no volume. Export it as a label image."
            )
        segments = distinct(
            Segment(int(s.SegmentNumber), str(s.get("SegmentLabel") or s.SegmentNumber), _color(s))
            for s in header.SegmentSequence
            if s.SegmentNumber
        )
        grid, kind = _grid(file, slices), header.get("SegmentationType")
        check_size(grid.count, file.path)
        least = header.MaximumFractionalValue / 2 if kind == "FRACTIONAL" else 1
        planes = np.rint(grid.index([one.position for one in slices])[:, 2]).astype(int)
        pixels = file.pixels()

        def masks() -> Iterator[tuple[Segment, np.ndarray]]:
            for segment in chosen(segments, wanted):
                mask = np.zeros(grid.shape, bool)
                for one, plane, values in zip(slices, planes, pixels, strict=True):
                    if kind == "LABELMAP":
                        mask[plane] |= values == segment.number
                    elif int(one.own["ReferencedSegmentNumber"]) == segment.number:
                        mask[plane] |= values >= least
                yield segment, mask

        return Segmentation.of_masks(grid, masks())
