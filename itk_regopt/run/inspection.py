"""The closer look at a result that a user can ask for: its error map, and a table of structures."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Image, Series
from itk_regopt.io.image_files import detached
from itk_regopt.io.images import to_itk
from itk_regopt.io.labels import as_labels
from itk_regopt.motion.maps import MotionMaps
from itk_regopt.pair.inputs import Pair, checked_pair
from itk_regopt.plan.quality import Quality, StructureQuality
from itk_regopt.run.running import threads_of
from itk_regopt.run.structures import structure_table
from itk_regopt.search.misalignment import misalignment
from itk_regopt.transforms.base import Transform


@dataclass(eq=False)
class Inspected:
    """Two images and the map between them."""

    images: tuple[Image, Image]
    masks: tuple[Image | None, Image | None]
    forward: Transform
    backward: Callable[[], Transform] | None = None
    """The way to the run's own inverse, if it has one."""

    def __post_init__(self) -> None:
        fixed, moving = (Image(detached(one.array), one.grid) for one in self.images)
        self.images = fixed, moving

    @classmethod
    def of(cls, unchecked: Pair, forward: Transform) -> "Inspected":
        """For a result whose quality has no images, as one from a file."""
        pair = checked_pair(unchecked, padding=True)
        return cls((pair.fixed, pair.moving), (pair.fixed_mask, pair.moving_mask), forward)

    @cached_property
    def errors(self) -> Image:
        with threads_of():
            return misalignment(self.images, self.masks, self.forward)

    def error_map(self) -> Any:
        return to_itk(self.errors)

    def structures(self, fixed: Any, moving: Any) -> list[StructureQuality]:
        first = as_labels(fixed, self.images[0].grid, "fixed labels")
        second = None if moving is None else as_labels(moving, self.images[1].grid, "moving labels")
        for labels, image in zip((first, second), self.images, strict=True):
            if labels and not (labels.grid.dim == image.grid.dim and labels.grid.meets(image.grid)):
                raise InputError(
                    f"The labels ({labels.grid}) do not lie in their image ({image.grid}). Give "
                    "those of the fixed image first, and then those of the moving one."
                )
        with threads_of():
            maps = self.forward, self.backward() if self.backward else None
            return structure_table(self.images, maps, self.errors, first, second)


class FramePairs(Mapping[int | None, Inspected]):
    """The first frame of a series with each other one. The last that was asked for is kept.

    `numbers` are the frames' own, where some have been left out.
    """

    def __init__(
        self,
        series: Series,
        masks: Sequence[Image | None],
        maps: MotionMaps,
        numbers: Sequence[int],
    ) -> None:
        self._series = Series(tuple(map(detached, series.frames)), series.grid)
        self._masks, self._maps, self._last = masks, maps, dict[int | None, Inspected]()
        self._places: dict[int | None, int] = {number: t for t, number in enumerate(numbers) if t}

    def __iter__(self) -> Iterator[int | None]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, frame: int | None) -> Inspected:
        t, between = self._places[frame], self._maps.between
        if frame not in self._last:
            images, masks = (self._series[0], self._series[t]), (self._masks[0], self._masks[t])
            self._last = {frame: Inspected(images, masks, between(0, t), partial(between, t, 0))}
        return self._last[frame]


def inspectable(quality: Quality, pairs: Mapping[int | None, Inspected]) -> Quality:
    """The quality, with what its methods look at: a pair, or for a series one for each frame."""
    object.__setattr__(quality, "_pairs", pairs)
    return quality


def inspected(quality: Quality | None, frame: int | None = None) -> Inspected | None:
    """What a quality looks at, if it still has that."""
    found = quality._pairs.get(frame) if quality else None
    return found if isinstance(found, Inspected) else None
