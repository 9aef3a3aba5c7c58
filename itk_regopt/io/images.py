"""Images from files, ITK, SimpleITK and NumPy, and back."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from itk_regopt.errors import InputError, warn
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.images.segmentation import Segmentation
from itk_regopt.inputs import FilePath
from itk_regopt.io import nifti
from itk_regopt.io.channels import grey_values, of_array, real_values
from itk_regopt.io.dicom.folders import Scan, read_dicom
from itk_regopt.io.dicom.seg import read_seg
from itk_regopt.io.dicom.slices import DicomFile, is_dicom
from itk_regopt.io.image_files import Voxels, read_file, write_file
from itk_regopt.io.loading import using_itk
from itk_regopt.io.nrrd import header_of, is_sequence
from itk_regopt.io.seg_nrrd import is_segmentation, read_seg_nrrd
from itk_regopt.io.selection import Selection
from itk_regopt.kernels.threads import side_by_side

_Read = TypeVar("_Read")
_PIXEL_TYPES = {"u1": "UC", "i2": "SS", "u2": "US", "i4": "SI", "u4": "UI", "f4": "F", "f8": "D"}


def label_image(labels: Segmentation) -> Image:
    image, cut = labels.flattened()
    if cut:
        warn(
            f"One label image cannot hold overlaps, so {cut} lose voxels to smaller structures. "
            "read_labels and .seg.nrrd files keep them."
        )
    return image


def is_scan(source: Any) -> bool:
    """Whether it is DICOM that ITK would misread: a folder, a dose or an enhanced file."""
    if not isinstance(source, str | os.PathLike):
        return False
    if os.path.isdir(source):
        return True
    file = DicomFile(source) if is_dicom(source) else None
    if file and file.kind != "SEG" and (file.kind == "RTDOSE" or (file.enhanced and file.slices())):
        return True
    if isinstance(source, Selection) and source.series:
        raise InputError(f"'{source}' is no DICOM folder, and has no series to choose among.")
    return False


def one_volume(source: Any, name: str) -> Scan:
    scan = read_dicom(source)
    if len(scan) > 1:
        raise InputError(
            f"The {name} '{source}' holds {len(scan)} DICOM volumes. Choose one with --series (in "
            "Python, take it from read_series), or register them as a series."
        )
    return scan


def _of_path(source: Any, name: str) -> Voxels:
    if is_scan(source):
        return Voxels.of(one_volume(source, name)[0])
    if is_dicom(source):
        file = DicomFile(source)
        if file.kind == "SEG":
            return Voxels.of(label_image(read_seg(file, ())))
        if file.kind == "RTSTRUCT":
            raise InputError(
                f"The {name} '{source}' is an RTSTRUCT, which holds contours and no voxels. Give "
                "it as labels or as a mask, or read it with read_labels."
            )
        if file.kind and "Rows" not in file.header:
            raise InputError(
                f"The {name} '{source}' is a DICOM file of the kind {file.kind}, without pixels. "
                "Give the scan's folder."
            )
    header = header_of(source)
    if is_segmentation(header) and header.get("dimension") == "4":
        return Voxels.of(label_image(read_seg_nrrd(source)))
    if is_sequence(header):
        raise InputError(f"The {name} '{source}' is a sequence. Take one frame, as by read_series.")
    return read_file(source)


def load_voxels(source: Any, name: str) -> Voxels:
    """The voxels of a file, a DICOM folder, an ITK or SimpleITK image, or an array."""
    if isinstance(source, Voxels):
        return source
    if isinstance(source, str | os.PathLike):
        return _of_path(source, name)
    if isinstance(source, Image):
        return Voxels.of(source)
    if isinstance(source, np.ndarray):
        return of_array(source, name)
    if hasattr(source, "GetPixelIDValue"):
        import SimpleITK

        return Voxels.like(source, SimpleITK.GetArrayFromImage(source))
    if hasattr(source, "GetBufferedRegion"):
        source.Update()
        if not source.GetBufferedRegion().GetNumberOfPixels():
            raise InputError(f"The {name} has no voxels. Allocate it, or update its filter.")
        voxels = Voxels.of_itk(source)
        voxels.origin[:] = grid_of(source).origin
        return voxels
    raise InputError(
        f"The {name} is a {type(source).__name__}. "
        "Give a path, an ITK or SimpleITK image, or a NumPy array."
    )


def read_together(
    read: Callable[[Any, str], _Read], sources: Sequence[Any], names: Sequence[str]
) -> list[_Read]:
    """`read(source, name)` for each. NIfTI files are unpacked side by side."""
    jobs = list(zip(sources, names, strict=True))
    packed = sum(isinstance(s, str | os.PathLike) and nifti.is_gzipped(Path(s)) for s in sources)
    files = all(s is None or isinstance(s, str | os.PathLike) for s in sources)
    return list((side_by_side if files and packed > 1 else map)(lambda job: read(*job), jobs))


def as_image(source: Any, name: str = "image") -> Image:
    """A 2D or 3D grey image from any source of `load_voxels`, whose voxels it may share."""
    if isinstance(source, Image):
        return source
    voxels = load_voxels(source, name)
    array = grey_values(voxels, name)
    if array.ndim == 4 and len(array) == 1:
        array = array[0]
    if array.ndim not in (2, 3):
        raise InputError(
            f"The {name} has {array.ndim} axes. Give a 2D or 3D image, or register it as a series."
        )
    return Image(array, voxels.grid(array.ndim))


def _with_grid(source: Any, grid: Grid | None, name: str) -> Any:
    """A bare array has no geometry, so it gets the grid of the image that it stands for."""
    if grid is None or not isinstance(source, np.ndarray):
        return source
    if source.shape[: grid.dim] == grid.shape and source.ndim <= grid.dim + 1:
        return Voxels(np.asarray(source), grid.spacing, grid.origin, grid.direction)
    if source.ndim != grid.dim:  # its user says which dimension it needs
        return source
    problem = f"The {name} is an array of shape {source.shape}, for an image of shape {grid.shape}"
    if source.shape == grid.size:
        raise InputError(f"{problem}. Transpose it: arrays are indexed [z, y, x].")
    if not grid.bare:
        raise InputError(f"{problem}, so its place is unknown. Give an ITK image or a file.")
    warn(
        f"{problem}. Their first voxels and their spacings are taken to be the same.", stacklevel=4
    )
    return source


def image_on(source: Any, grid: Grid, name: str) -> Image:
    """As `as_image`, but a bare array gets the geometry of `grid`."""
    return as_image(_with_grid(source, grid, name), name)


def with_channels(source: Any, name: str, grid: Grid | None = None) -> Image:
    """An image of any number of axes, with any channels as one more, last axis."""
    voxels = load_voxels(_with_grid(source, grid, name), name)
    array = real_values(voxels, name)
    if voxels.dim == 4 and len(array) == 1:
        return Image(array[0], voxels.grid(3))
    return Image(array, voxels.grid(voxels.dim))


def grid_of(image: Any) -> Grid:
    """The grid of an ITK image's voxels, whatever the index of the first."""
    region = image.GetBufferedRegion()
    if not region.GetNumberOfPixels():
        region = image.GetLargestPossibleRegion()
    place = Voxels.like(image, np.empty(0))
    origin = place.origin + place.direction @ (place.spacing * tuple(region.GetIndex()))
    return Grid.of(tuple(region.GetSize()), place.spacing, origin, place.direction)


def _wrapped_type(array: np.ndarray) -> str:
    """The smallest type that ITK's Python wraps and that holds the values."""
    if array.dtype.kind in "iu" and array.itemsize == 8:
        return "i4" if array.min() >= -(2**31) and array.max() < 2**31 else "f8"
    return next((code for code in _PIXEL_TYPES if np.can_cast(array.dtype, code)), "f8")


def _empty_itk_image(itk: Any, array: np.ndarray, dim: int) -> Any:
    """An image without voxels, of a type that holds the array."""
    code = _wrapped_type(array)
    if array.ndim == dim:
        return itk.Image[getattr(itk, _PIXEL_TYPES[code]), dim].New()
    code, channels = "f8" if code in ("i4", "u4") else code, array.shape[-1]
    pixel = getattr(itk, _PIXEL_TYPES[code])
    if code == "u1" and channels in (3, 4):
        return itk.Image[(itk.RGBPixel if channels == 3 else itk.RGBAPixel)[pixel], dim].New()
    if code in ("f4", "f8") and 2 <= channels <= 4:
        return itk.Image[itk.Vector[pixel, channels], dim].New()
    made = itk.VectorImage[pixel, dim].New()
    made.SetNumberOfComponentsPerPixel(channels)
    return made


def to_itk(image: Image) -> Any:
    """A copy as an ITK image. Channels become colour or `itk.Vector` pixels, where those fit."""
    grid = image.grid
    with using_itk() as itk:
        made = _empty_itk_image(itk, image.array, grid.dim)
        made.SetRegions(grid.size)
        made.Allocate()
        itk.array_view_from_image(made)[...] = image.array
        made.SetSpacing(grid.spacing.tolist())
        made.SetOrigin(grid.origin.tolist())
        made.SetDirection(itk.matrix_from_array(np.ascontiguousarray(grid.direction)))
    return made


def write_image(image: Image, path: FilePath, compress: bool = False) -> None:
    """Write an image in the format that its suffix names, and check that it is whole."""
    write_file(
        Image(image.array.astype(_wrapped_type(image.array), copy=False), image.grid),
        path,
        compress,
    )
