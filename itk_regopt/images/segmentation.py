"""Named structures that may overlap, held as layers of label images."""

from __future__ import annotations

import colorsys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from itk_regopt.errors import InputError, suggestion
from itk_regopt.images.geometry import Grid, Image

_MOST_LABELS = 512
Box = tuple[slice, ...]


@dataclass(frozen=True)
class Segment:
    number: int
    """Its value in its layer. No other segment has it."""
    name: str
    color: tuple[float, ...] | None = None
    """Red, green and blue, from 0 to 1."""
    tags: Mapping[str, str] = field(default_factory=dict)
    """What else its file says of it, for a file of the same format."""
    layer: int = 0

    @property
    def shown_color(self) -> tuple[float, ...]:
        """Its colour, or one that differs from those of the next numbers."""
        return self.color or colorsys.hsv_to_rgb(0.618 * self.number % 1, 0.7, 0.9)


def distinct(segments: Iterable[Segment]) -> list[Segment]:
    """The segments, with a count after each name that has occurred before."""
    found: dict[str, Segment] = {}
    for segment in segments:
        name, count = segment.name, 1
        while name in found:
            name = f"{segment.name} ({(count := count + 1)})"
        found[name] = replace(segment, name=name)
    return list(found.values())


def chosen(segments: Sequence[Segment], wanted: Sequence[str | int]) -> list[Segment]:
    """Those with these names or numbers; all, if none is wanted."""
    found = {}
    for word in map(str, wanted):
        hits = (
            [one for one in segments if one.name == word]
            or [one for one in segments if one.name.casefold() == word.casefold()]
            or [one for one in segments if str(one.number) == word]
        )
        if len(hits) != 1:
            names = [one.name for one in segments]
            raise InputError(
                f"There is no structure '{word}'.{suggestion(word, names)} Choose among {names}."
            )
        found[hits[0].number] = hits[0]
    return list(found.values() or segments)


def partners(
    fixed: Sequence[Segment], moving: Sequence[Segment], by_name: bool
) -> tuple[dict[int, Segment], list[str]]:
    """By a fixed structure's number, its moving partner; and the names of those without one."""

    def key(segment: Segment) -> str | int:
        return segment.name.casefold() if by_name else segment.number

    others = {key(one): one for one in moving}
    found = {one.number: others[key(one)] for one in fixed if key(one) in others}
    if not found:
        raise InputError(
            f"The fixed labels {[one.name for one in fixed]} have no structure in common with the "
            f"moving labels {[one.name for one in moving]}. Give them equal names or numbers."
        )
    alone = [one.name for one in fixed if one.number not in found]
    return found, alone + [one.name for one in moving if one not in found.values()]


def box_of(mask: np.ndarray) -> Box | None:
    """The slices that just hold the true voxels."""
    others = ({*range(mask.ndim)} - {axis} for axis in range(mask.ndim))
    hits = [np.flatnonzero(mask.any(axis=tuple(axes))) for axes in others]
    return tuple(slice(one[0], one[-1] + 1) for one in hits) if len(hits[0]) else None


def label_values(array: np.ndarray) -> np.ndarray:
    """The non-zero values of a label image, rising."""
    values = np.unique(array[array != 0])
    if not len(values):
        raise InputError("The label image is empty. Give one with non-zero voxels.")
    if len(values) > _MOST_LABELS or not (np.isfinite(values) & (values == np.floor(values))).all():
        raise InputError(
            f"The image has {len(values)} values from {values[0]:g} to {values[-1]:g}, so it is no "
            f"label image. Give up to {_MOST_LABELS} whole numbers, with 0 as the background."
        )
    return values


@dataclass(frozen=True, eq=False)
class Segmentation:
    grid: Grid
    layers: Sequence[np.ndarray]
    segments: Sequence[Segment]
    named: bool = True
    """Whether the names came from its source."""
    plain: bool = False
    """Whether its source is a label image too."""

    @classmethod
    def of_image(cls, image: Image) -> Segmentation:
        segments = [Segment(n, f"label {n}") for n in map(int, label_values(image.array))]
        return cls(image.grid, [image.array], segments, named=False, plain=True)

    @classmethod
    def of_masks(cls, grid: Grid, masks: Iterable[tuple[Segment, np.ndarray]]) -> Segmentation:
        """Each mask goes to the first layer that has room for it. Empty ones are left out."""
        layers: list[np.ndarray] = []
        segments = []
        for segment, mask in masks:
            if not (box := box_of(mask)):
                continue
            free = (k for k, layer in enumerate(layers) if not layer[box][mask[box]].any())
            if (at := next(free, len(layers))) == len(layers):
                layers.append(np.zeros(grid.shape, np.uint8))
            kind = np.promote_types(layers[at].dtype, np.min_scalar_type(segment.number))
            layers[at] = layers[at].astype(kind, copy=False)
            layers[at][box][mask[box]] = segment.number
            segments.append(replace(segment, layer=at))
        return cls(grid, layers, segments)

    def mask(self, segment: Segment) -> np.ndarray:
        return np.asarray(self.layers[segment.layer] == segment.number)

    def images(self) -> list[Image]:
        """The layers that hold anything."""
        return [Image(layer, self.grid) for layer in self.layers if layer.any()]

    def only(self, wanted: Sequence[str | int]) -> Segmentation:
        if not wanted:
            return self
        masks = ((one, self.mask(one)) for one in chosen(self.segments, wanted))
        return replace(self.of_masks(self.grid, masks), named=self.named, plain=self.plain)

    def union(self) -> Image:
        inside = np.zeros(self.grid.shape, bool)
        for layer in self.layers:
            inside |= layer != 0
        return Image(inside, self.grid)

    def flattened(self) -> tuple[Image, list[str]]:
        """One label image, in which the smaller of two structures wins, and the names that lose."""
        if len(self.layers) == 1:
            return Image(self.layers[0], self.grid), []
        sizes = {one.number: np.count_nonzero(self.mask(one)) for one in self.segments}
        array = np.zeros(self.grid.shape, np.result_type(np.uint8, *self.layers))
        for one in sorted(self.segments, key=lambda one: -sizes[one.number]):
            array[self.mask(one)] = one.number
        cut = [one.name for one in self.segments if (array == one.number).sum() < sizes[one.number]]
        return Image(array, self.grid), cut

    def grown(self, points: np.ndarray) -> Segmentation:
        """The same, with as many more voxels as it takes to hold some physical points."""
        index, size = np.rint(self.grid.index(points)).astype(int), np.array(self.grid.size)
        before, after = -index.min(axis=0, initial=0), (index - size + 1).max(axis=0, initial=0)
        widths = list(zip(before[::-1], after[::-1], strict=True))
        layers = [np.pad(layer, widths) for layer in self.layers]
        return replace(self, grid=self.grid.window(-before, size + after), layers=layers)
