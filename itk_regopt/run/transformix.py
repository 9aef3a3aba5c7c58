"""What transformix does: a saved transform applied to an image, to points or to its whole grid."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from itk_regopt.elastix import stock
from itk_regopt.elastix.links import first_value, geometry_keys
from itk_regopt.elastix.starts import TransformFile, all_native
from itk_regopt.elastix.transform_maps import with_initial_file
from itk_regopt.errors import InputError
from itk_regopt.images import resampling
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.io.files import protect_inputs, write_bytes, write_text
from itk_regopt.io.image_files import check_keeps_shear
from itk_regopt.io.images import with_channels, write_image
from itk_regopt.io.point_tables import output_points, write_moved_vtk
from itk_regopt.io.points import as_points, checked_points, holds_indices
from itk_regopt.run.folder import Log
from itk_regopt.run.saved_transforms import transform_file
from itk_regopt.settings.components import FINAL_INTERPOLATORS
from itk_regopt.settings.output import Output
from itk_regopt.settings.parameter_file import as_parameter_map
from itk_regopt.settings.reader import Settings
from itk_regopt.transforms.base import Transform
from itk_regopt.transforms.inversion import inverse_of

_Writers = dict[str, Callable[[Path], object]]
_ITK_FORMAT = "nii.gz"


@dataclass(frozen=True)
class Request:
    transform: Path
    image: str | None = None
    points: str | None = None
    field: bool = False
    determinant: bool = False
    jacobian: bool = False
    labels: bool = False
    inverse: bool = False
    like: str | None = None
    suffix: str | None = None


def _output(request: Request, saved: TransformFile, image: Image | None) -> Output:
    output = Output.of(Settings(saved.maps[-1])) if saved.maps else Output(suffix=_ITK_FORMAT)
    if image is not None:
        kind, channels = image.array.dtype, image.array.ndim > image.grid.dim
        own = request.labels or channels or not saved.maps
        output = output._replace(pixel_type=kind) if own else output.typed(kind)
    if request.labels:
        output = output._replace(degree=0, fill=0.0)
    return output._replace(suffix=(request.suffix or output.suffix).lstrip("."))


def _inverted(forward: Transform, domain: Grid, log: Log) -> Transform:
    inverse, residual = inverse_of(forward, domain)
    log.add(
        f"The inverse misses by {residual.mean:.3g} on average, and at most {residual.max:.3g}."
    )
    return inverse


def _on_engine(
    request: Request,
    saved: TransformFile,
    image: Image | None,
    like: Grid | None,
    output: Output,
    log: Log,
) -> _Writers:
    known = saved.grid or (image.grid if image and request.inverse else like)
    transform = saved.start(known).transform
    if transform is None:
        raise InputError("A series' transform cannot be inverted here. Use `itk-regopt export`.")
    if request.inverse:
        if known is None and transform.matrix is None:
            raise InputError(
                "The inverse needs to know the fixed image's grid. Give -in or --like."
            )
        transform = _inverted(transform, known or Grid.of([2] * transform.dim), log)
    grid = like or (None if request.inverse else saved.grid)
    for one in (grid, image and image.grid):
        if one and one.dim != transform.dim:
            raise InputError(f"The transform is {transform.dim}D, and an image {one.dim}D.")
    writers, move = _points(request, transform, grid, image), transform.move
    makers: dict[str, Callable[[Grid], Image]] = {}
    if image is not None:

        def result(grid: Grid) -> Image:
            how = output.degree, output.fill, output.kind
            return resampling.resample_channels(image, grid, move, *how)

        makers[output.name] = result
    for name, wanted, make in (
        ("deformationField", request.field, resampling.displacement_field),
        ("spatialJacobian", request.determinant, resampling.jacobian_determinant),
        ("fullSpatialJacobian", request.jacobian, resampling.jacobian_matrix),
    ):
        makers |= {name: partial(make, move)} if wanted else {}
    if not makers:
        return writers
    if grid is None:
        side = "moving" if request.inverse else "fixed"
        raise InputError(f"The output grid is not known. Give the {side} image as --like.")

    check_keeps_shear(f"{output.name}.{output.suffix}", grid)

    def write(make: Callable[[Grid], Image], path: Path) -> None:
        write_image(make(grid), path, output.compress)

    return writers | {
        f"{name}.{output.suffix}": partial(write, one) for name, one in makers.items()
    }


def _points(
    request: Request, transform: Transform, grid: Grid | None, image: Image | None
) -> _Writers:
    if request.points is None:
        return {}
    if Path(request.points).suffix.lower() == ".vtk":
        move = partial(write_moved_vtk, request.points, transform.map_points, transform.dim)
        return {"outputpoints.vtk": move}
    points = checked_points(as_points(request.points, grid), transform.dim)
    if grid and holds_indices(request.points):  # transformix rounds them
        points = grid.physical(np.floor(grid.index(points) + 0.5))
    text = output_points(points, transform.map_points(points), grid, image.grid if image else None)
    return {"outputpoints.txt": partial(write_text, text=text)}


def _in_stock(
    request: Request, saved: TransformFile, image: Image | None, like: Grid | None, output: Output
) -> _Writers:
    if image and image.array.ndim > image.grid.dim:
        raise InputError("Stock transformix must apply this transform, and takes one channel only.")
    changes = geometry_keys(like) if like else {}
    changes |= {"ResultImageFormat": "mha", "DefaultPixelValue": output.fill}
    if request.labels:
        changes["ResampleInterpolator"] = "FinalNearestNeighborInterpolator"
    maps = [*saved.maps[:-1], saved.maps[-1] | as_parameter_map(changes)]
    wanted = request.field, request.determinant, request.jacobian
    images, files = stock.call(
        stock.transformix,
        [with_initial_file(one, "") for one in maps],
        image,
        request.points,
        wanted,
    )
    if image:
        found = images.pop("result")
        images[output.name] = Image(output.cast(found.array), found.grid)
    return {name: partial(write_bytes, data=data) for name, data in files.items()} | {
        f"{name}.{output.suffix}": partial(write_image, one, compress=output.compress)
        for name, one in images.items()
    }


def apply(request: Request, folder: Path, log: Log) -> None:
    """Write what is asked for. What only stock transformix has, that one applies."""
    saved = TransformFile.read(transform_file(request.transform))
    image = with_channels(request.image, "image") if request.image else None
    like = with_channels(request.like, "output grid's image").grid if request.like else None
    output = _output(request, saved, image)
    native = not saved.maps or all_native(saved.maps)
    if saved.maps:
        name = first_value(saved.maps[-1], "ResampleInterpolator", "FinalBSplineInterpolator")
        native &= (
            image is None or request.labels or (name in FINAL_INTERPOLATORS and output.degree < 4)
        )
    if native or request.inverse:
        output = output._replace(degree=min(output.degree, 3))
        writers = _on_engine(request, saved, image, like, output, log)
    else:
        log.add("The engine lacks this transform or interpolator, so stock transformix applies it.")
        writers = _in_stock(request, saved, image, like, output)
    inputs = *saved.files, request.image, request.points, request.like
    protect_inputs(inputs, [log.path, *(folder / name for name in writers)])
    for name, write in writers.items():
        write(folder / name)
        log.add(f"Wrote {folder / name}")
