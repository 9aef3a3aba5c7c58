"""Structures from label images, Slicer's segmentations and DICOM, and back."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from itk_regopt.errors import InputError, warn
from itk_regopt.images.geometry import Grid, Image, Series
from itk_regopt.images.masks import half_filled
from itk_regopt.images.segmentation import Segment, Segmentation, chosen
from itk_regopt.inputs import FilePath, SeriesSource
from itk_regopt.io.dicom.folders import Scan
from itk_regopt.io.dicom.rtstruct import read_rtstruct, segments_in
from itk_regopt.io.dicom.rtstruct_writer import write_rtstruct
from itk_regopt.io.dicom.seg import read_seg
from itk_regopt.io.dicom.slices import DicomFile, is_dicom
from itk_regopt.io.images import as_image, image_on, label_image, to_itk, write_image
from itk_regopt.io.nrrd import header_of
from itk_regopt.io.seg_nrrd import is_segmentation, read_seg_nrrd, write_seg_nrrd
from itk_regopt.io.selection import Selection
from itk_regopt.io.series import as_frames, has_time


class Labels(Mapping[str, Any]):
    """Named structures, which may overlap. `read_labels` makes them.

    `labels[name]` is a structure's 0/1 `itk.Image`. The whole serves as labels, or as a mask.
    """

    def __init__(self, segmentation: Segmentation) -> None:
        self._all = segmentation

    def __repr__(self) -> str:
        return f"<Labels {list(self)} on {self._all.grid}>"

    def __iter__(self) -> Iterator[str]:
        return (one.name for one in self._all.segments)

    def __len__(self) -> int:
        return len(self._all.segments)

    def __getitem__(self, name: str) -> Any:
        segment = {one.name: one for one in self._all.segments}[name]
        return to_itk(Image(self._all.mask(segment), self._all.grid))

    @property
    def numbers(self) -> dict[str, int]:
        """Each structure's value in `image`."""
        return {one.name: one.number for one in self._all.segments}

    @property
    def colors(self) -> dict[str, tuple[float, ...] | None]:
        """Red, green and blue from 0 to 1, where the file has them."""
        return {one.name: one.color for one in self._all.segments}

    def image(self) -> Any:
        """One label image. Where structures overlap, the smaller wins, with a warning."""
        return to_itk(label_image(self._all))

    def save(
        self, path: FilePath, scan: SeriesSource | None = None, frame: int | None = None
    ) -> None:
        """Write a `.seg.nrrd` file for 3D Slicer, an RTSTRUCT (`.dcm`), or a label image.

        Args:
            path: Its suffix names the format.
            scan: For an RTSTRUCT, the DICOM images that it is to refer to.
            frame: Which of that scan's phases, if it has several.
        """
        if Path(path).suffix.lower() != ".dcm":
            if scan is not None or frame is not None:
                raise InputError(f"A scan serves an RTSTRUCT only. End '{path}' in .dcm.")
            return write_labels(self._all, path)
        if scan is None:
            raise InputError("An RTSTRUCT refers to DICOM images. Give their folder as `scan`.")
        found = as_dicom_scan(scan)
        if frame not in (range(len(found)) if len(found) > 1 else (0, None)):
            raise InputError(f"The scan has {len(found)} phase(s). Give one's number as `frame`.")
        write_as_rtstruct(self._all, path, found, frame or 0)


def is_one_image(source: Any, labels: Segmentation) -> bool:
    """Whether the user gave these structures as a label image, and so expects one back."""
    return labels.plain and not isinstance(source, Labels)


def on_grid(labels: Segmentation, grid: Grid) -> Segmentation:
    """The voxels of another grid that each structure fills at least by half."""
    if grid.matches(labels.grid):
        return replace(labels, grid=grid)
    masks = (
        (one, half_filled(Image(labels.mask(one), labels.grid), grid)) for one in labels.segments
    )
    found = Segmentation.of_masks(grid, masks)
    _warn_of_lost([one.name for one in labels.segments], found)
    return replace(found, named=labels.named, plain=labels.plain)


def _warn_of_lost(names: list[str], found: Segmentation) -> None:
    if not found.segments:
        raise InputError(
            f"The structures {names} hold no voxel of the image ({found.grid}). Check that they "
            "were drawn on this scan."
        )
    if lost := [name for name in names if name not in {one.name for one in found.segments}]:
        warn(f"The structures {lost} hold no voxel of the image, and are left out.")


def _structure_file(source: Any) -> DicomFile | None:
    """The parsed file if it is an RTSTRUCT or a DICOM SEG, else None. Parsing can be slow."""
    file = DicomFile(source) if is_dicom(source) else None
    return file if file and file.kind in ("RTSTRUCT", "SEG") else None


def _contoured(rtstruct: DicomFile) -> list[Segment]:
    return [one for one, roi in segments_in(rtstruct).values() if roi is not None]


def _of_dicom(file: DicomFile, wanted: Sequence[str], grid: Grid | None) -> Segmentation:
    if file.kind == "SEG":
        return read_seg(file, wanted)
    found = read_rtstruct(file, wanted, grid)
    _warn_of_lost([one.name for one in chosen(_contoured(file), wanted)], found)
    return found


def has_names(source: Any) -> bool:
    """Whether it holds named structures."""
    if isinstance(source, Labels | Segmentation):
        return True
    return bool(_structure_file(source)) or is_segmentation(header_of(source))


def _as_plane(labels: Segmentation, grid: Grid | None) -> Segmentation:
    """Those of a 2D image in 2D. Files of named structures hold a plane as one slice."""
    own = labels.grid
    if grid is None or (grid.dim, *own.size[2:]) != (2, 1):
        return labels
    plane = Grid.of(own.size[:2], own.spacing[:2], own.origin[:2], own.direction[:2, :2])
    return replace(labels, grid=plane, layers=[layer[0] for layer in labels.layers])


def as_labels(source: Any, grid: Grid | None, name: str = "label image") -> Segmentation:
    """Structures on their own grid. Contours and bare arrays have none, and get `grid`."""
    if isinstance(source, Labels | Segmentation):
        return _as_plane(source._all if isinstance(source, Labels) else source, grid)
    wanted = source.structures if isinstance(source, Selection) else ()
    if file := _structure_file(source):
        found = _of_dicom(file, wanted, grid)
    elif is_segmentation(header_of(source)):
        found = read_seg_nrrd(source).only(wanted)
    else:
        image = image_on(source, grid, name) if grid else as_image(source, name)
        found = Segmentation.of_image(image).only(wanted)
    if not found.segments:
        raise InputError(f"The structures of '{source}' are empty. Give some that hold voxels.")
    return _as_plane(found, grid)


def as_mask(source: Any, grid: Grid, name: str) -> Image:
    """An image whose non-zero voxels count, for an image on `grid`."""
    if isinstance(source, Selection) and source.structures:
        return as_labels(source, grid, name).union()
    if (file := _structure_file(source)) and file.kind == "RTSTRUCT":
        if len(drawn := [one.name for one in _contoured(file)]) > 1:
            raise InputError(
                f"The {name} '{source}' holds the structures {drawn}. Choose with --structure, or "
                "in Python with read_labels."
            )
        return _of_dicom(file, (), grid).union()
    return (
        as_labels(source, grid, name).union() if has_names(source) else image_on(source, grid, name)
    )


def frame_masks(source: Any, series: Series) -> list[Image]:
    """A mask for each frame, from a list, a folder or an image with a time axis; else just one."""
    grid = series.grid
    if isinstance(source, np.ndarray) and source.shape[1:] == grid.shape:
        source = list(source)
    if isinstance(source, list | tuple):
        found = [as_mask(one, grid, "mask") for one in source]
    elif (
        has_names(source)
        or isinstance(source, Selection | np.ndarray)
        or not has_time(source, grid.dim)
    ):
        return [as_mask(source, grid, "mask")]
    else:
        masks = as_frames(source)
        found = [masks[t] for t in range(len(masks))]
    if len(found) not in (1, len(series)):
        raise InputError(
            f"There are {len(found)} masks for {len(series)} frames. Give one for each frame, or "
            "one for all."
        )
    return found


def as_dicom_scan(source: Any) -> Scan:
    scan = as_frames(source)
    if not (isinstance(scan, Scan) and scan.slices):
        raise InputError("An RTSTRUCT refers to DICOM images. Give the scan's DICOM folder.")
    return scan


def write_as_rtstruct(labels: Segmentation, path: FilePath, scan: Scan, frame: int) -> None:
    """Write an RTSTRUCT that refers to the slices of one phase."""
    label = Path(path).stem
    write_rtstruct(on_grid(labels, scan.grid), scan.slices[frame], path, label)


def write_labels(labels: Segmentation, path: FilePath) -> None:
    """Write a segmentation for 3D Slicer, or a label image."""
    if os.fspath(path).lower().endswith(".seg.nrrd"):
        return write_seg_nrrd(labels, path)
    write_image(label_image(labels), path, compress=True)
