"""From the labels and rigid masks that users give to a pair's guidance."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from itk_regopt.errors import InputError, warn
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.images.segmentation import partners
from itk_regopt.images.surfaces import Surface
from itk_regopt.io.labels import as_mask
from itk_regopt.io.probabilities import as_structures
from itk_regopt.kernels.threads import side_by_side
from itk_regopt.pair.guidance import Guidance
from itk_regopt.pair.inputs import Pair

_SIDES = "fixed", "moving"


def _check_place(own: Grid, grids: Sequence[Grid], side: int, name: str) -> None:
    """Refuse what lies off its image, or has exactly the other image's voxels."""
    mine, other = grids[side], grids[1 - side]
    if own.dim != mine.dim:
        raise InputError(f"The {name}: it is {own.dim}D, but the image is {mine.dim}D.")
    swapped = own.matches(other) and not own.matches(mine)
    if swapped or not own.meets(mine):
        where = f"is that of the {_SIDES[1 - side]} image" if swapped else "lies outside the image"
        raise InputError(
            f"The grid of the {name} ({own}) {where}, and the {_SIDES[side]} image has another "
            f"({mine}). That looks like the wrong scan. Give what was drawn on the "
            f"{_SIDES[side]} image, or resample it to that image's grid."
        )


def _structures(labels: Sequence[Any], grids: Sequence[Grid]) -> Guidance:
    if any(one is None for one in labels):
        raise InputError(
            "Labels are given for one image only. To guide a registration, give them for both. To "
            "carry them across, register without them, and then use `warp_labels`."
        )
    both = list(map(as_structures, labels, grids, ("fixed labels", "moving labels")))
    for side, given in enumerate(both):
        _check_place(given.grid, grids, side, f"{_SIDES[side]} labels")
    matched, alone = partners(both[0].segments, both[1].segments, both[0].named and both[1].named)
    shared = [one for one in both[0].segments if one.number in matched]

    def surfaces(number: int) -> list[Surface | None]:
        each = zip(both, (shared[number], matched[shared[number].number]), grids, strict=True)
        return [Surface.of(Image(own.mask(one), own.grid), grid) for own, one, grid in each]

    structures, empty, notes = {}, list[str](), []
    for one, (fixed, moving) in zip(
        shared, side_by_side(surfaces, range(len(shared))), strict=True
    ):
        if fixed and moving:
            structures[one.name] = fixed, moving
        else:
            (alone if fixed or moving else empty).append(one.name)
    if not structures:
        raise InputError(
            f"The labels have no structure in common: none of {alone + empty} has an outline in "
            "both images. Check that each set was drawn on its own scan, and is not empty."
        )
    if alone:
        notes.append(f"The structures {alone} are in one image only, and are left out.")
        warn(notes[-1], stacklevel=4)
    if empty:
        notes.append(f"The structures {empty} have no outline in either image, and are left out.")
    return Guidance(structures, notes=[f"The structures {[*structures]} guide the run.", *notes])


def _rigid_mask(source: Any, grids: Sequence[Grid], side: int) -> Image:
    name = f"{_SIDES[side]} rigid mask"
    mask = as_mask(source, grids[side], name)
    _check_place(mask.grid, grids, side, name)
    if not (inside := np.abs(mask.array) > 0).any():
        raise InputError(f"The {name} is empty. Mark the rigid regions, or give no such mask.")
    return Image(inside, mask.grid)


def with_guidance(pair: Pair, labels: Sequence[Any], rigid: Sequence[Any]) -> Pair:
    """The pair with each image's labels and rigid mask, of which any may be None."""
    if all(one is None for one in (*labels, *rigid)):
        return pair
    grids = pair.fixed.grid, pair.moving.grid
    if {grid.dim for grid in grids} not in ({2}, {3}):
        raise InputError("Labels and rigid masks guide two 2D or two 3D images. Leave them out.")
    found = Guidance() if labels[0] is None and labels[1] is None else _structures(labels, grids)
    fixed, moving = (
        None if one is None else _rigid_mask(one, grids, k) for k, one in enumerate(rigid)
    )
    return replace(pair, guidance=replace(found, rigid=(fixed, moving)))
