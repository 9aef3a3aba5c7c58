"""Writing chains of TransformParameters files, as transformix reads them."""

import os
from collections.abc import Sequence
from pathlib import Path

from itk_regopt.elastix.links import Link, first_value, geometry_keys, transform_keys
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.io.images import write_image
from itk_regopt.settings.output import Output
from itk_regopt.settings.parameter_file import ParameterMap, as_parameter_map, write_parameter_file
from itk_regopt.transforms.base import Parametric
from itk_regopt.transforms.fields import Dense, in_itk

# elastix 5.2 renamed this key. A link gets both names, so that any transformix follows it.
INITIAL_KEYS = ("InitialTransformParameterFileName", "InitialTransformParametersFileName")
NO_INITIAL = "NoInitialTransform"


def field_path(path: Path) -> Path:
    """Where the dense field of a transform file is kept."""
    return path.with_name(f"{path.stem}.field.mha")


def link_map(
    link: Link,
    grid: Grid,
    output: Output,
    path: Path,
    previous: Path | None = None,
    itk_file: Path | None = None,
) -> ParameterMap:
    """The transform map of a link that is to be at `path`. A dense field is written beside it.

    If the link is in an `itk_file` too, the map refers to that.
    """
    source = link.source
    keys = transform_keys(source) if isinstance(source, Parametric) else dict(source)
    keys.pop(INITIAL_KEYS[1], None)
    if itk_file and in_itk(source):
        count = keys["NumberOfParameters"]
        keys = {"Transform": ("File",), "NumberOfParameters": count}
        keys["TransformFileName"] = (os.path.abspath(itk_file),)
    if isinstance(source, Dense):
        write_image(Image(source.vectors[0], source.grid), field_path(path))
        keys["DeformationFieldFileName"] = (os.path.abspath(field_path(path)),)
    shared = {
        **(
            dict.fromkeys(INITIAL_KEYS, os.path.abspath(previous))
            if previous
            else {INITIAL_KEYS[0]: NO_INITIAL}
        ),
        "HowToCombineTransforms": "Add" if link.added else "Compose",
        "FixedImageDimension": grid.dim,
        "MovingImageDimension": grid.dim,
        "FixedInternalImagePixelType": "float",
        "MovingInternalImagePixelType": "float",
        **geometry_keys(grid),
        "UseDirectionCosines": True,
    }
    keys = keys | as_parameter_map(shared) | output.for_transformix()
    if first_value(keys, "Transform").endswith("StackTransform"):  # frames must not be blended
        keys["ResampleInterpolator"] = ("FinalReducedDimensionBSplineInterpolator",)
        keys["FinalBSplineInterpolationOrder"] = (str(output.degree),)
    elif output.recursive and first_value(keys, "Transform") == "BSplineTransform":
        keys["Transform"] = ("RecursiveBSplineTransform",)
    return keys


def last_link(links: Sequence[Link], output: Output) -> Link:
    """The last link of a chain. A lone one takes its HowToCombineTransforms from `output`."""
    return links[-1] if links[1:] else links[-1]._replace(added=output.added)


def with_initial_file(keys: ParameterMap, previous: str) -> ParameterMap:
    """A transform map as elastix returns it: with one key for the file before it."""
    return {k: v for k, v in keys.items() if k != INITIAL_KEYS[1]} | {INITIAL_KEYS[0]: (previous,)}


def write_chain(
    links: Sequence[Link], grid: Grid, paths: Sequence[Path], output: Output | None = None
) -> None:
    """Write each link to its path, for a fixed image on `grid`."""
    for link, path, previous in zip(links, paths, [None, *paths], strict=False):
        write_parameter_file(link_map(link, grid, output or Output(), path, previous), path)


def numbered(folder: Path, stem: str, count: int) -> list[Path]:
    return [folder / f"{stem}.{number}.txt" for number in range(count)]
