"""The motion of a series as elastix's stack transforms, which act on all frames as one image."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from itk_regopt.elastix.links import Link, first_value, frame_transforms, stack_keys
from itk_regopt.elastix.transform_maps import numbered, write_chain
from itk_regopt.images.geometry import Grid
from itk_regopt.inputs import FilePath
from itk_regopt.io.text import as_number
from itk_regopt.motion.maps import MotionMaps
from itk_regopt.settings.components import LINEAR_STACKS
from itk_regopt.settings.parameter_file import ParameterMap
from itk_regopt.transforms.base import Transform, chained
from itk_regopt.transforms.linear import Linear
from itk_regopt.transforms.linear_stack import LinearStack


def are_stacks(links: Sequence[Link], stacked: Grid) -> bool:
    """Whether each link of a chain has one transform for each frame of an image."""

    def fits(keys: ParameterMap) -> bool:
        names = "NumberOfSubTransforms", "StackOrigin", "StackSpacing"
        told = [as_number(first_value(keys, name)) for name in names]
        axis = stacked.size[-1], stacked.origin[-1], stacked.spacing[-1]
        known = first_value(keys, "Transform") in ("BSplineStackTransform", *LINEAR_STACKS)
        return known and None not in told and np.allclose(np.array(told), axis, 1e-4, 1e-6)

    return bool(links) and all(isinstance(keys, dict) and fits(keys) for keys, _ in links)


def frame_chains(links: Sequence[Link], frames: int, grid: Grid) -> list[Transform]:
    """Each frame's whole transform, for links that `are_stacks`."""
    chains: list[Any] = [None] * frames
    for keys, added in links:
        assert isinstance(keys, dict)
        chains = [
            chained(*two, added)
            for two in zip(chains, frame_transforms(keys, grid.dim), strict=True)
        ]
    return [chain or Linear.start("translation", grid.center) for chain in chains]


def stage_link(maps: MotionMaps, before: LinearStack | None, stacked: Grid) -> Link:
    """A series stage as one stack transform: combined with its start `before`, it gives T."""
    if not maps.splines:
        assert maps.linear is not None
        own = maps.linear
        if before:
            own = own.with_matrices(own.matrices() @ np.linalg.inv(before.matrices()))
        return Link(stack_keys(own, stacked))
    spline = maps.frame_splines()[0]
    if before:  # A (x + u) + t = (A x + t) + A u
        turned = np.einsum("fij,f...j->f...i", before.matrices()[:, :-1, :-1], spline.field)
        return Link(stack_keys(spline.of(spline.grid, turned), stacked), added=True)
    if maps.linear:  # the stage's own shifts
        spline = spline.with_field(spline.field + maps.linear.field[:, None, None, None])
    return Link(stack_keys(spline, stacked))


def write_motion_maps(maps: MotionMaps, folder: FilePath) -> None:
    """Write T and H. If they have two parts, the first is the initial transform of the second.

    The last axis of their image holds the frames' times, or their numbers if the times are uneven.
    T takes the common domain to each frame, and H takes each frame back.
    """
    steps, first = np.diff(maps.time.stamps), maps.time.stamps[0]
    start, step = (first, steps.mean()) if np.allclose(steps, steps[0], 1e-3) else (0, 1)
    stacked = maps.grid.stacked(len(steps) + 1, start, step)
    t, h = maps.frame_splines() or (None, None)
    chains = {"forward": (t, maps.linear), "inverse": (maps.linear and maps.linear.inverted(), h)}
    for name, parts in chains.items():
        links = [Link(stack_keys(part, stacked)) for part in parts if part]
        stem = f"TransformParameters.{name}"
        earlier = numbered(Path(folder), f"{stem}.initial", len(links) - 1)
        write_chain(links, stacked, [*earlier, Path(folder, f"{stem}.txt")])
