"""The public readers of images, series and labels, which read as the registrations do."""

from collections.abc import Sequence
from typing import Any

from itk_regopt.images.geometry import Grid, Image
from itk_regopt.inputs import FilePath, ImageSource
from itk_regopt.io.channels import channels_of
from itk_regopt.io.dicom.folders import Scan
from itk_regopt.io.images import is_scan, load_voxels, to_itk, with_channels
from itk_regopt.io.labels import Labels, as_labels, on_grid
from itk_regopt.io.selection import as_strings, selected
from itk_regopt.io.series import ImageSeries, as_frames


def read_image(path: FilePath, *, series: str | int | Sequence[str | int] | None = None) -> Any:
    """Read an image as the registrations do.

    Args:
        path: An image file, an RTDOSE, or a folder with one DICOM volume.
        series: In a DICOM folder, the series to read: its number, its UID, or a part of its
            description.

    Returns:
        An `itk.Image` in LPS. DICOM values are rescaled, as to Hounsfield units or Gy. Channels
        are kept, unless a picture's are all equal.

    Raises:
        InputError: The file is damaged, or the folder holds several volumes.
    """
    voxels = load_voxels(selected(path, series=series), "image")
    image = with_channels(voxels, "image")
    if image.array.ndim > image.grid.dim and image.array.dtype.kind == "u":
        grey, *others = channels_of(voxels, "image")
        image = image if others else Image(grey.reshape(image.grid.shape), image.grid)
    return to_itk(image)


def read_series(
    path: FilePath | Sequence[FilePath],
    *,
    series: str | int | Sequence[str | int] | None = None,
    order: str | Sequence[int] | None = None,
) -> ImageSeries:
    """Read the frames of a series, in the order of time.

    Args:
        path: A DICOM folder, an enhanced DICOM file, a folder of image files, one file with a
            time axis, or a list with a file or a DICOM folder for each frame.
        series: In a DICOM folder, the series to read: numbers, UIDs, or parts of descriptions.
        order: Replaces the order that is found. Either the frames' numbers in that order, which
            may leave some out; or the DICOM attribute to sort by, such as "SeriesNumber"; or
            "series", for the order in which `series` lists them.

    Returns:
        The frames as `itk.Image`s, with their `times`, `names` and `ordered_by`.

    Raises:
        InputError: The frames differ in their grid, are of several patients, or have no order.
    """
    found = as_frames(selected(path, series=series), as_strings(order))
    assert isinstance(found, Scan)
    return ImageSeries(found)


def read_labels(
    path: FilePath,
    structures: str | int | Sequence[str | int] | None = None,
    *,
    like: ImageSource | None = None,
) -> Labels:
    """Read structures with their names, colours and overlaps.

    Args:
        path: An RTSTRUCT, a DICOM SEG, a `.seg.nrrd` file, or a label image, whose structures
            are named "label 1" and so on.
        structures: The names or numbers of those to read; by default all.
        like: An image or a series whose grid they get. Without it they keep their own, and an
            RTSTRUCT gets a fine one around its contours.

    Returns:
        A mapping from each name to a 0/1 `itk.Image`. It also serves as labels or as a mask.

    Raises:
        InputError: A structure is unknown or empty.
    """
    grid = None if like is None else _grid_of(like)
    found = as_labels(selected(path, structures=structures), grid)
    return Labels(found if grid is None else on_grid(found, grid))


def _grid_of(like: Any) -> Grid:
    if isinstance(like, ImageSeries) or is_scan(like):
        return as_frames(like).grid
    voxels = load_voxels(like, "image `like`")
    return voxels.grid(min(voxels.dim, 3))
