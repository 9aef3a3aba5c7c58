"""What only one image shows: padding, a bright object, a blank corner, hot pixels.

A similarity would bend the map to find a partner for such a thing. Suspects are found by their
values. One is left out if, under the start, the other image has no edges that match its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from itk_regopt.images.geometry import Image, apply_affine
from itk_regopt.images.masks import dilated, plateaus, without_hot_voxels
from itk_regopt.images.resampling import values_at
from itk_regopt.pair.inputs import Pair
from itk_regopt.search.edges import thinned
from itk_regopt.transforms.base import Transform
from itk_regopt.transforms.fitting import nearest_matrix

_GAP = 0.15  # a gap's width, over the range of the other values
_FEW = 0.005  # of the voxels may lie in a gap, and a plateau needs more
_LEAST, _MOST = 0.0005, 0.3  # the share of the voxels that lie beyond a gap
_HIDDEN = 0.12  # of the other image's content must lie under padding; else it is background
_DENTS = 0.05  # of the middles between two of its points may lie outside a convex region
_MATCHED = 0.5  # of the correlation of all edges, which those of a real thing reach
_MATCHED_RIM = 0.75  # the same for padding, whose rim runs along any round body
_FITTING = 0.1  # with less correlation than this, the start is too poor to tell

_Range = tuple[float, float]


def _marked(array: np.ndarray, values: _Range) -> np.ndarray:
    return (array >= values[0]) & (array <= values[1])


def _above_a_gap(values: np.ndarray) -> float | None:
    """The highest threshold that parts some sorted values from the rest by a nearly empty band."""
    count = len(values)
    lows = values[np.unique((count * (1 - np.geomspace(_MOST, _LEAST, 60))).astype(int))]
    highs = lows + _GAP * (lows - values[count // 100])
    above, beyond = (count - np.searchsorted(values, ends, "right") for ends in (highs, lows))
    empty = beyond - above < np.minimum(above / 6, _FEW * count)
    (found,) = np.nonzero(empty & (above > _LEAST * count) & (highs > lows))
    return float(highs[found[-1]]) if len(found) else None


@dataclass(frozen=True, eq=False)
class _Thumbnail:
    """A thinned image, its mask, and the matrix that takes its points to the other image."""

    image: Image
    inside: np.ndarray | None
    across: np.ndarray

    def _indices(self, chosen: np.ndarray | bool) -> np.ndarray:
        """The flat indices of enough of these voxels, as far as they count."""
        counted = np.ones(self.image.array.shape, bool) if self.inside is None else self.inside
        found = np.flatnonzero(counted & chosen)
        return found[:: 1 + 2 * (len(found) // 20_000)]

    def _partners(self, voxels: np.ndarray, other: "_Thumbnail") -> np.ndarray:
        """The other image's values at those of these voxels that it covers."""
        grid = self.image.grid
        index = np.transpose(np.unravel_index(voxels[:: 1 + len(voxels) // 2000], grid.shape)[::-1])
        values = values_at(other.image, apply_affine(self.across @ grid.to_physical, index), 0)
        return values[np.isfinite(values)]

    @cached_property
    def plateau(self) -> float | None:
        """The value of a large, perfectly flat region."""
        array = self.image.array
        flat = array[plateaus(array) & (True if self.inside is None else self.inside)]
        return float(np.sort(flat)[len(flat) // 2]) if len(flat) > _FEW * array.size else None

    @cached_property
    def content(self) -> np.ndarray:
        """Some voxels that are not of the plateau."""
        return self._indices(self.plateau is None or self.image.array != self.plateau)

    @cached_property
    def outliers(self) -> list[_Range]:
        """The ranges of the brightest and the darkest values, if a gap sets them apart."""
        values = self.image.array.take(self._indices(True))
        if np.mean(values == self.plateau) > _MOST:  # a smaller one may be a saturated object
            values = self.image.array.take(self.content)
        if len(values := np.sort(values.astype(float))) < 100:
            return []
        high, low = _above_a_gap(values), _above_a_gap(-values[::-1])
        return ([] if high is None else [(high, np.inf)]) + (
            [] if low is None else [(-np.inf, -low)]
        )

    def _is_padded(self, other: "_Thumbnail") -> bool:
        """Whether the plateau hides what the other shows, around a convex field of view.

        Around any other shape, such as a hand, it is the background, and its outline counts.
        """
        if self.plateau is None or not len(self.content):
            return False
        array, ends = self.image.array, np.random.default_rng(0).choice(self.content, (2, 2000))
        middles = np.sum(np.unravel_index(ends, array.shape), axis=1) // 2
        if np.mean(array[tuple(middles)] == self.plateau) > _DENTS:
            return False
        under = other._partners(other.content, self)
        return bool(np.sum(under == self.plateau) > _HIDDEN * len(under))

    def suspects(self, other: "_Thumbnail") -> Iterator[_Range]:
        """The ranges of values that stand apart here, where the other image's do not."""
        if self.plateau is not None and self._is_padded(other):
            yield self.plateau, self.plateau
        for values in self.outliers:
            under = self._partners(self._indices(_marked(self.image.array, values)), other)
            if not any(_marked(under, own).sum() > len(under) / 3 for own in other.outliers):
                yield values


def _unmatched_parts(pair: Pair, start: Transform | None) -> Iterator[np.ndarray | None]:
    """For each image, any voxels that the other does not show, with a rim."""
    agreement, matrix = pair.search(start).agreement, nearest_matrix(start, pair.fixed.grid)
    pose, images = agreement.pose_of(matrix), (pair.fixed, pair.moving)
    usual, ways = agreement.scores[1].correlation(pose), (matrix, np.linalg.pinv(matrix))
    thumbnails = [
        _Thumbnail(*thinned(images[k], mask.array if mask else None, agreement.cell_in(k)), ways[k])
        for k, mask in enumerate((pair.fixed_mask, pair.moving_mask))
    ]
    for side, (own, image) in enumerate(zip(thumbnails, images, strict=True)):
        found, (array, grid) = [], (own.image.array, own.image.grid)
        for values in own.suspects(thumbnails[1 - side]) if usual > _FITTING else ():
            outline, interior = _marked(array, values), np.clip(array, *values)
            padding = values[0] == values[1]
            shapes = [outline] if padding else [outline, interior]
            matches = (agreement.of_part(Image(s, grid), own.inside, side, pose) for s in shapes)
            if max(matches) < (_MATCHED_RIM if padding else _MATCHED) * usual:
                found.append(~dilated(~_marked(image.array, values)))  # without stray voxels
        marks = np.any(found, axis=0)
        yield dilated(dilated(marks)) if marks.any() else None


def without_outliers(pair: Pair, start: Transform | None, notes: list[str]) -> Pair:
    """One channel without hot voxels, and with masks that leave out what one image alone shows."""
    changes: dict[str, Any] = {}
    for name, part in zip(("fixed", "moving"), _unmatched_parts(pair, start), strict=True):
        image, mask = getattr(pair, name), getattr(pair, f"{name}_mask")
        changes[name] = without_hot_voxels(image)
        if part is not None and (rest := ~part & (True if mask is None else mask.array)).any():
            changes[f"{name}_mask"] = Image(rest, image.grid)
            note = (
                f"{part.mean():.1%} of the {name} image is left out, as padding or a thing that "
                "the other image does not show (DetectPadding)."
            )
            notes += [note] * (note not in notes)
    return replace(pair, **changes)
