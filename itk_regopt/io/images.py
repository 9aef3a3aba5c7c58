"""Images from files, ITK, SimpleITK and NumPy, and back."""

from __future__ import annotations

import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from itk_regopt.errors import InputError, RegistrationWarning
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.inputs import (
    FilePath,
)
from itk_regopt.io.dicom import read_dicom
from itk_regopt.io.files import atomic_path, read_bytes
from itk_regopt.io.integrity import check_size, is_whole
from itk_regopt.io.loading import import_itk, using_itk

_PIXEL_TYPES = {"u1": "UC", "i2": "SS", "u2": "US", "i4": "SI", "u4": "UI", "f4": "F", "f8": "D"}
_COMPONENTS = {
    "unsigned_char": "u1",
    "char": "i2",
    "short": "i2",
    "unsigned_short": "u2",
    "int": "i4",
    "unsigned_int": "u4",
    "float": "f4",
}


@dataclass(frozen=True, eq=False)
class Voxels:
    """An array of 2 to 4 axes, and maybe channels, with its geometry not yet checked."""

    array: np.ndarray
    spacing: np.ndarray
    origin: np.ndarray
    direction: np.ndarray

    @property
    def dim(self) -> int:
        return len(self.spacing)

    def grid(self, dim: int) -> Grid:
        """The grid of the first `dim` axes."""
        size = self.array.shape[: self.dim][::-1][:dim]
        return Grid.of(size, self.spacing[:dim], self.origin[:dim], self.direction[:dim, :dim])


def _with_geometry(array: np.ndarray, image: Any) -> Voxels:
    spacing, origin = np.array(tuple(image.GetSpacing())), np.array(tuple(image.GetOrigin()))
    axes = image.GetDirection()
    if not isinstance(axes, tuple):
        matrix, span = axes.GetVnlMatrix(), range(len(spacing))
        axes = [matrix.get(i, j) for i in span for j in span]
    return Voxels(array, spacing, origin, np.reshape(axes, (len(spacing), -1)))


def _from_itk(image: Any) -> Voxels:
    with using_itk() as itk:
        view = itk.array_view_from_image(image)
    return _with_geometry(np.asarray(_Owner(view, image)), image)


class _Owner:
    """Lends NumPy the voxels of an ITK image, which then lives as long as the array."""

    def __init__(self, view: np.ndarray, image: Any) -> None:
        self.__array_interface__ = view.__array_interface__
        self.kept = view, image


def _cause(error: Exception) -> str:
    return str(error).strip().splitlines()[-1].rpartition("): ")[2].rstrip(".")


def _read_header(path: Path) -> Any:
    """The ImageIO of a file that is whole and of a sane size."""
    itk = import_itk()
    read_bytes(path, 1)
    itk.ImageFileReader  # noqa: B018 (loading it registers the formats)
    header = itk.ImageIOFactory.CreateImageIO(str(path), itk.CommonEnums.IOFileMode_ReadMode)
    if header is None:
        raise RuntimeError("it is damaged, or in no format that ITK knows")
    header.SetFileName(str(path))
    header.ReadImageInformation()
    count = header.GetComponentSize() * header.GetNumberOfComponents()
    for axis in range(header.GetNumberOfDimensions()):
        count *= header.GetDimensions(axis)
    check_size(count, path)
    if not is_whole(path, header.GetNameOfClass(), count):
        raise RuntimeError("it is truncated, or its data file is missing")
    return header


def _read_file(path: Path) -> Voxels:
    try:
        with using_itk() as itk:
            header = _read_header(path)
            dim = header.GetNumberOfDimensions()
            if not 2 <= dim <= 4:
                raise RuntimeError(f"it has {dim} axes, and 2 to 4 are supported")
            code = _COMPONENTS.get(header.GetComponentTypeAsString(header.GetComponentType()), "f8")
            if header.GetNumberOfComponents() == 1:
                kind = itk.Image[getattr(itk, _PIXEL_TYPES[code]), dim]
            else:
                code = "f8" if code in ("i4", "u4") else code
                kind = itk.VectorImage[getattr(itk, _PIXEL_TYPES[code]), dim]
            reader = itk.ImageFileReader[kind].New(FileName=str(path), ImageIO=header)
            reader.Update()
            image = reader.GetOutput()
            image.DisconnectPipeline()
    except RuntimeError as error:
        raise InputError(
            f"Cannot read the image '{path}': {_cause(error)}. Copy or export it again."
        ) from error
    return _from_itk(image)


def load_voxels(source: Any, name: str) -> Voxels:
    """The voxels of an image file, an ITK or SimpleITK image, or an array."""
    if isinstance(source, str | os.PathLike):
        return _read_file(Path(source))
    if isinstance(source, Image):
        return Voxels(source.array, source.grid.spacing, source.grid.origin, source.grid.direction)
    if isinstance(source, np.ndarray):
        dim = source.ndim
        return Voxels(np.asarray(source), np.ones(dim), np.zeros(dim), np.eye(dim))
    if hasattr(source, "GetPixelIDValue"):
        import SimpleITK  # present, as the caller holds one of its images

        return _with_geometry(SimpleITK.GetArrayFromImage(source), source)
    if hasattr(source, "GetBufferedRegion"):
        source.Update()
        if not source.GetBufferedRegion().GetNumberOfPixels():
            raise InputError(f"The {name} has no voxels. Allocate it, or update its filter.")
        voxels = _from_itk(source)
        voxels.origin[:] = grid_of(source).origin
        return voxels
    raise InputError(
        f"The {name} is a {type(source).__name__}. "
        "Give a path, an ITK or SimpleITK image, or a NumPy array."
    )


def grey_values(voxels: Voxels, name: str) -> np.ndarray:
    """One real value for each voxel, in native byte order."""
    array = voxels.array
    if array.dtype.kind not in "buif" or not array.size:
        raise InputError(
            f"The {name} has shape {array.shape} and type {array.dtype}. Give real voxel values."
        )
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    if array.ndim == voxels.dim:
        return array
    channels = array.shape[-1]
    grey_alpha = channels == 2 and array.dtype.kind == "u"
    if channels > 4 or (channels == 2 and not grey_alpha):
        raise InputError(
            f"The {name} has {channels} values in each voxel. Give one channel or one frame."
        )
    if grey_alpha or (array[..., :3] == array[..., :1]).all():
        return np.ascontiguousarray(array[..., 0])
    warnings.warn(f"The {name} is in colour: its luminance is used.", RegistrationWarning, 3)
    return (array[..., :3] @ np.array([0.2125, 0.7154, 0.0721], np.float32)).astype(np.float32)


def as_image(source: Any, name: str = "image") -> Image:
    """A 2D or 3D grey image from a file, a DICOM folder, an ITK or SimpleITK image or an array.

    The result may share its voxels with the source.
    """
    if isinstance(source, Image):
        return source
    if isinstance(source, str | os.PathLike) and os.path.isdir(source):
        series = read_dicom(Path(source))
        if len(series) > 1:
            raise InputError(
                f"The {name} '{source}' holds {len(series)} DICOM volumes. "
                "Give a folder with one, or register them as a series."
            )
        return series[0]
    return grey_image(load_voxels(source, name), name)


def grey_image(voxels: Voxels, name: str) -> Image:
    array = grey_values(voxels, name)
    if array.ndim == 4 and len(array) == 1:
        array = array[0]
    if array.ndim not in (2, 3):
        raise InputError(
            f"The {name} has {array.ndim} axes. Give a 2D or 3D image, or register it as a series."
        )
    return Image(array, voxels.grid(array.ndim))


def with_channels(source: Any, name: str, grid: Grid | None = None) -> Image:
    """An image of any number of axes, with its channels as one more, last axis if it has several.

    A bare array is taken to lie on `grid` if it has that shape, before any channels.
    """
    if isinstance(source, str | os.PathLike) and os.path.isdir(source):
        return as_image(source, name)
    if isinstance(source, np.ndarray) and grid is not None:
        if source.shape[:-1] != grid.shape or source.ndim != grid.dim + 1:
            return placed(source, grid, name)
        source = Image(source, grid)
    voxels = load_voxels(source, name)
    if voxels.array.ndim == voxels.dim:
        if voxels.dim == 4 and len(voxels.array) == 1:
            return Image(grey_values(voxels, name)[0], voxels.grid(3))
        return Image(grey_values(voxels, name), voxels.grid(voxels.dim))
    return Image(
        voxels.array.astype(voxels.array.dtype.newbyteorder("="), copy=False),
        voxels.grid(voxels.dim),
    )


def grid_of(image: Any) -> Grid:
    """The grid of an ITK image's voxels, whatever the index of the first."""
    region = image.GetBufferedRegion()
    if not region.GetNumberOfPixels():
        region = image.GetLargestPossibleRegion()
    place = _with_geometry(np.empty(0), image)
    origin = place.origin + place.direction @ (place.spacing * tuple(region.GetIndex()))
    return Grid.of(tuple(region.GetSize()), place.spacing, origin, place.direction)


def _wrapped_type(array: np.ndarray) -> str:
    """The smallest type that ITK's Python wraps and that holds the values."""
    if array.dtype.kind in "iu" and array.itemsize == 8:
        return "i4" if array.min() >= -(2**31) and array.max() < 2**31 else "f8"
    return next((code for code in _PIXEL_TYPES if np.can_cast(array.dtype, code)), "f8")


def _blank(itk: Any, array: np.ndarray, dim: int) -> Any:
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
        made = _blank(itk, image.array, grid.dim)
        made.SetRegions(grid.size)
        made.Allocate()
        itk.array_view_from_image(made)[...] = image.array
        made.SetSpacing(grid.spacing.tolist())
        made.SetOrigin(grid.origin.tolist())
        made.SetDirection(itk.matrix_from_array(np.ascontiguousarray(grid.direction)))
    return made


def write_image(image: Image, path: FilePath, compress: bool = False) -> None:
    """Write an image in the format that its suffix names, and check that it is whole."""
    made = to_itk(image)
    with using_itk() as itk, atomic_path(path) as temporary:
        try:
            if type(made) not in [key[0] for key in itk.ImageFileWriter.keys()]:  # noqa: SIM118
                made = _as_vector_image(made)
            writer = itk.ImageFileWriter[type(made)].New(FileName=str(temporary))
            writer.SetInput(made)
            writer.SetUseCompression(compress)
            writer.Update()
            _read_file(temporary)  # ITK's writers may not report a full disk.
        except (RuntimeError, InputError) as error:
            raise InputError(
                f"Cannot write '{path}'. Check the free space, and that the suffix names a format "
                f"for {image.grid.dim}D {image.array.dtype} images, such as .mha, .nrrd or .nii.gz."
            ) from error


def _as_vector_image(image: Any) -> Any:
    """ITK's Python writes double vectors only from an `itk.VectorImage`."""
    itk = import_itk()
    array = itk.array_view_from_image(image)
    made = itk.VectorImage[itk.D, image.GetImageDimension()].New()
    made.CopyInformation(image)
    made.SetRegions(image.GetBufferedRegion())
    made.SetNumberOfComponentsPerPixel(array.shape[-1])
    made.Allocate()
    itk.array_view_from_image(made)[...] = array
    return made


def placed(source: Any, grid: Grid, name: str) -> Image:
    """An image. A bare array has no geometry, so one of the grid's shape is taken to lie on it."""
    image = as_image(source, name)
    on_grid = isinstance(source, np.ndarray) and source.shape == grid.shape
    return Image(image.array, grid) if on_grid else image
