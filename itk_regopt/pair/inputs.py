"""The images, masks and points of a registration."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from itk_regopt.errors import InputError, warn
from itk_regopt.images.geometry import Image, Series
from itk_regopt.images.masks import usable
from itk_regopt.pair.guidance import Guidance
from itk_regopt.search.agreement import Agreement, scale_of
from itk_regopt.search.search import Search
from itk_regopt.transforms.base import Transform

_ALIKE = 1.6  # maps whose scales differ by less can be scored on the same edges


@dataclass(frozen=True, eq=False)
class Pair:
    """Two images with finite values, their boolean masks, and any corresponding points."""

    fixed: Image
    moving: Image
    fixed_mask: Image | None = None
    moving_mask: Image | None = None
    points: tuple[np.ndarray, np.ndarray] | None = None
    channels: tuple["Pair", ...] = ()
    """The pairs that the similarities compare, if there are several. The two images above then
    serve the start and the final check."""
    guidance: Guidance = field(default_factory=Guidance)

    @property
    def given(self) -> frozenset[str]:
        """What it has besides images and masks, as the settings name it."""
        labels, rigid = self.guidance.structures, any(self.guidance.rigid)
        kinds = {"labels": labels, "rigid masks": rigid, "points": self.points}
        return frozenset(name for name, present in kinds.items() if present)

    @property
    def compared(self) -> tuple["Pair", ...]:
        """The channels, or else the pair itself."""
        return self.channels or (self,)

    def each(self, change: Callable[["Pair"], "Pair"]) -> "Pair":
        """With a change to each pair that is compared."""
        if not self.channels:
            return change(self)
        return replace(self, channels=tuple(map(change, self.channels)))

    @cached_property
    def _searches(self) -> dict[float, Search]:
        return {}

    def search(self, transform: Transform | None, finest: float = np.inf) -> Search:
        """The search for maps of about this one's scale. All stages and the check share it.

        The first call decides on the `finest` cell, in voxels.
        """
        scale = scale_of(transform, self.fixed.grid)
        for known, search in self._searches.items():
            if 1 / _ALIKE < scale / known < _ALIKE:
                return search
        scale = 1 if 1 / _ALIKE < scale < _ALIKE else scale
        images, masks = (self.fixed, self.moving), (self.fixed_mask, self.moving_mask)
        return self._searches.setdefault(scale, Search(Agreement.of(images, masks, scale, finest)))

    def score(self, transform: Transform | None) -> float:
        """How well the images' edges agree under a map."""
        agreement, pose = self.search(transform).agreement.under(transform, self.fixed.grid)
        return float(agreement(pose[None])[0])


def checked_pair(pair: Pair, padding: bool) -> Pair:
    """The pair with finite values and boolean masks, or an error that says what is wrong."""
    dims = pair.fixed.grid.dim, pair.moving.grid.dim
    if dims not in ((2, 2), (3, 3)):
        raise InputError(
            f"The fixed image is {dims[0]}D and the moving image {dims[1]}D. Give two 2D or two 3D "
            "images; for a series over time, use register_sequence."
        )
    (fixed, fixed_mask), (moving, moving_mask) = (
        usable(Series((image.array,), image.grid), mask, f"{name} image", padding)
        for name, image, mask in (
            ("fixed", pair.fixed, pair.fixed_mask),
            ("moving", pair.moving, pair.moving_mask),
        )
    )
    return Pair(
        fixed[0],
        moving[0],
        fixed_mask,
        moving_mask,
        pair.points,
        tuple(checked_pair(one, padding) for one in pair.channels),
        pair.guidance,
    )


def _is_constant(image: Image) -> bool:
    return bool(image.array.min() == image.array.max())


def without_empty_channels(pair: Pair) -> tuple[Pair, list[int]]:
    """The pair without the channels in which either image is constant, and the others' numbers."""
    numbers = range(len(pair.channels))
    kept = [
        k for k, c in enumerate(pair.channels) if not any(map(_is_constant, (c.fixed, c.moving)))
    ]
    if len(kept) in (0, len(numbers)):
        return pair, list(numbers)
    empty = [k for k in numbers if k not in kept]
    warn(f"The channels {empty} are constant in one image or both, and are left out.", stacklevel=4)
    channels = tuple(pair.channels[k] for k in kept)
    first = channels[0] if pair.fixed is pair.channels[0].fixed else pair
    return replace(first, points=pair.points, channels=channels, guidance=pair.guidance), kept
