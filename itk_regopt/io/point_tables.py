"""Moved points, in the forms that transformix writes."""

from collections.abc import Callable

import numpy as np

from itk_regopt.images.geometry import Grid
from itk_regopt.inputs import FilePath
from itk_regopt.io.files import write_bytes
from itk_regopt.io.points import as_points
from itk_regopt.io.vtk import with_points


def output_points(
    points: np.ndarray, moved: np.ndarray, fixed: Grid | None, moving: Grid | None
) -> str:
    """The text of outputpoints.txt. Without the fixed grid, its indices count units."""
    fixed = fixed or Grid.of([1] * points.shape[1])

    def voxels(grid: Grid, places: np.ndarray) -> np.ndarray:
        return np.floor(grid.index(places) + 0.5).astype(np.int64)

    columns = {
        "InputIndex": voxels(fixed, points),
        "InputPoint": points,
        "OutputIndexFixed": voxels(fixed, moved),
        "OutputPoint": moved,
        "Deformation": moved - points,
        **({"OutputIndexMoving": voxels(moving, moved)} if moving else {}),
    }

    def cell(name: str, row: np.ndarray) -> str:
        form = "d" if row.dtype.kind == "i" else "f"
        return f"\t; {name} = [ {' '.join(format(value, form) for value in row)} ]"

    return "".join(
        f"Point\t{number}{''.join(map(cell, columns, rows))}\n"
        for number, rows in enumerate(zip(*columns.values(), strict=True))
    )


def write_moved_vtk(
    source: FilePath, move: Callable[[np.ndarray], np.ndarray], dim: int, path: FilePath
) -> None:
    """A copy of a legacy VTK file with its points moved. Its cells and its data stay."""
    points = as_points(source)
    points[:, :dim] = move(points[:, :dim])
    write_bytes(path, with_points(source, points))
