"""What only one image shows: padding, a bright object, a blank corner, hot pixels.

A similarity would bend the map to find a partner for such a thing. Suspects are found by their
values. One is left out if, under the start, the other image has no edge along its outline.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from itk_regopt.images.geometry import Image, apply_affine
from itk_regopt.images.masks import dilated, mask_on, plateaus, without_hot_voxels
from itk_regopt.images.resampling import values_at
from itk_regopt.pair.inputs import Pair
from itk_regopt.search.edges import thinned
from itk_regopt.search.tune import T
from itk_regopt.transforms.base import Transform
from itk_regopt.transforms.fitting import nearest_matrix

_GAP = T("GAP", 0.15)  # of the range of the other values
_EMPTY = T("EMPTY", 0.005)  # of the voxels may lie in a gap
_HIDDEN = 0.12  # of the other image's content must lie under a plateau; else that is background
_DENTS = 0.05  # of the middles between two of its points may lie outside a convex region
_LEAST, _MOST = 0.0005, 0.3  # of the voxels
_MATCHED = T("MATCHED", 0.5)  # of the correlation of all edges, which a real outline reaches
_FITTING = 0.1  # with less correlation than this, the start is too poor to tell

_Range = tuple[float, float]


def _above_a_gap(values: np.ndarray) -> float | None:
    """The highest threshold that parts some sorted values from the rest by a nearly empty band."""
    count = len(values)
    lows = values[np.unique((count * (1 - np.geomspace(_MOST, _LEAST, 60))).astype(int))]
    highs = lows + _GAP * (lows - values[count // 100])
    above, within = (count - np.searchsorted(values, ends, "right") for ends in (highs, lows))
    (found,) = np.nonzero((above > _LEAST * count) & (within - above < np.minimum(above / 6, _EMPTY * count)) & (highs > lows))
    return float(highs[found[-1]]) if len(found) else None


@dataclass(frozen=True, eq=False)
class _Glance:
    """A thinned image and its mask."""

    image: Image
    inside: np.ndarray | None

    @cached_property
    def plateau(self) -> float | None:
        """The value of a large, perfectly flat region."""
        array = self.image.array
        flat = array[plateaus(array) & (True if self.inside is None else self.inside)]
        return float(np.sort(flat)[len(flat) // 2]) if len(flat) > _EMPTY * array.size else None

    def _some(self, chosen: np.ndarray | bool) -> np.ndarray:
        """The flat indices of enough of these voxels, as far as they count."""
        counted = np.ones(self.image.array.shape, bool) if self.inside is None else self.inside
        found = np.flatnonzero(counted & chosen)
        return found[:: 1 + 2 * (len(found) // 20_000)]

    @cached_property
    def content(self) -> np.ndarray:
        """Some voxels that are not of the plateau."""
        return self._some(self.plateau is None or self.image.array != self.plateau)

    def _is_convex(self) -> bool:
        """Whether the content is, as a field of view is and a hand is not."""
        array = self.image.array
        ends = np.random.default_rng(0).choice(self.content, (2, 2000)) if len(self.content) else [[0], [0]]
        middles = np.sum(np.unravel_index(ends, array.shape), axis=1) // 2
        return bool(np.mean(array[tuple(middles)] == self.plateau) < _DENTS)

    def suspects(self, other: "_Glance", from_other: np.ndarray) -> Iterator[_Range]:
        """The ranges of values that stand apart: a plateau, the brightest and the darkest."""
        if self.plateau is not None and self._is_convex():
            grid = other.image.grid
            index = np.transpose(np.unravel_index(other.content, grid.shape)[::-1])
            under = values_at(self.image, apply_affine(from_other @ grid.to_physical, index), 0)
            if np.sum(under == self.plateau) > _HIDDEN * np.isfinite(under).sum():
                yield self.plateau, self.plateau
        values = self.image.array.take(self._some(True))
        if np.mean(values == self.plateau) > _MOST:  # a smaller one may be a saturated object
            values = self.image.array.take(self.content)
        values = np.sort(values.astype(float))
        if len(values) > 100:
            if (high := _above_a_gap(values)) is not None:
                yield high, np.inf
            if (low := _above_a_gap(-values[::-1])) is not None:
                yield -np.inf, -low


def _marked(array: np.ndarray, values: _Range) -> np.ndarray:
    return (array >= values[0]) & (array <= values[1])


def _foreign_parts(pair: Pair, start: Transform | None) -> Iterator[Image | None]:
    """For each image, any voxels that the other does not show, with a rim."""
    agreement, matrix = pair.search(start).agreement, nearest_matrix(start, pair.fixed.grid)
    pose, sides = agreement.pose_of(matrix), [(pair.fixed, pair.fixed_mask), (pair.moving, pair.moving_mask)]
    usual = agreement.scores[1].correlation(pose)
    glances = [
        _Glance(*thinned(image, mask and mask.array, agreement.cell_in(side)))
        for side, (image, mask) in enumerate(sides)
    ]
    for side, (own, (image, _)) in enumerate(zip(glances, sides, strict=True)):
        found = np.zeros(image.array.shape, bool)
        from_other = matrix if side else np.linalg.inv(matrix)
        for values in own.suspects(glances[1 - side], from_other) if usual > _FITTING else ():
            array, grid = own.image.array, own.image.grid
            shapes = [_marked(array, values), np.clip(array, *values)][: 1 + (values[0] < values[1])]
            c = max(agreement.of_outline(Image(one, grid), own.inside, side, pose) for one in shapes)
            if c < _MATCHED * usual:
                found |= ~dilated(~_marked(image.array, values))  # without stray voxels
        yield Image(dilated(dilated(found)), image.grid) if found.any() else None


def _without(pair: Pair, parts: list[Image | None]) -> Pair:
    changes = {}
    for name, part in zip(("fixed", "moving"), parts, strict=True):
        image, mask = getattr(pair, name), getattr(pair, f"{name}_mask")
        changes[name] = without_hot_voxels(image)
        if part is not None:
            rest = ~mask_on(part, image.grid) & (True if mask is None else mask.array)
            changes[f"{name}_mask"] = Image(rest, image.grid) if rest.any() else mask
    return replace(pair, **changes)


def without_foreign_parts(pair: Pair, start: Transform | None, notes: list[str]) -> Pair:
    """The pair with masks that leave them out. `notes` is told."""
    parts = list(_foreign_parts(pair, start))
    for name, part in zip(("fixed", "moving"), parts, strict=True):
        if part is not None:
            note = (
                f"{part.array.mean():.1%} of the {name} image is left out, as padding or a thing that "
                "the other image does not show (DetectPadding)."
            )
            notes += [note] * (note not in notes)
    return pair.each(lambda one: _without(one, parts))
