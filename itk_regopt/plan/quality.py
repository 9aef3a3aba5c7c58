"""What the check at the end of a run has found."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

from itk_regopt.errors import InputError, warn
from itk_regopt.inputs import LabelsSource


@dataclass(frozen=True)
class StructureQuality:
    """How well one structure is registered, by the measures of AAPM TG-132. Lengths are in mm."""

    name: str
    mean_error: float
    error_95: float
    """The mean and the 95th percentile of the error map, where that has a value."""
    known_share: float
    """The share of the structure in which it has one."""
    least_jacobian: float
    greatest_jacobian: float
    mean_inverse_error: float
    greatest_inverse_error: float
    """By how much a point misses its start after the map and its inverse."""
    dice: float
    mean_surface_distance: float
    """These two compare it with the moving image's structure, and are NaN without that."""


class _Pair(Protocol):
    """Two images under a map."""

    def error_map(self) -> Any: ...

    def structures(self, fixed: Any, moving: Any) -> list[StructureQuality]: ...


@dataclass(frozen=True)
class Quality:
    """The check that ends every run, on a sample of the fixed image or its mask.

    It finds gross failures; a result that passes can still be inexact. "Before" is under the
    initial transform, or else the headers. A series is measured from frame 0 to each other frame,
    or from the frame before after a far drift: the matches are means, the overlap and the Jacobian
    the least. NaN stands for too few points.
    """

    doubts: tuple[str, ...]
    """What looks wrong, each with what to try."""
    correlation_before: float
    correlation: float
    information_before: float
    information: float
    """Normalized mutual information: 1 for unrelated images, 2 for equal ones."""
    overlap: float
    """The share of the smaller image that meets the other."""
    least_jacobian: float
    """The least Jacobian determinant found. At or below 0, the map folds."""
    agreement_before: float = math.nan
    agreement: float = math.nan
    """How well the orientations of the images' edges agree. Chance gives about 10 to 30."""
    rival_agreement: float = math.nan
    """The best agreement that the search found at any other place."""

    _pairs: ClassVar[Mapping[int | None, _Pair]] = {}

    def __getstate__(self) -> dict[str, Any]:
        """A copy for another process holds the figures, and not the images."""
        return {name: value for name, value in vars(self).items() if name != "_pairs"}

    def _pair(self, frame: int | None) -> _Pair:
        if frame in self._pairs:
            return self._pairs[frame]
        if not self._pairs:
            raise InputError(
                "This quality was stored or copied, and has no images. Give the images and the "
                "transform to `assess`; a model has one for two frames, as `model.transform(0, 3)`."
            )
        if None in self._pairs:
            raise InputError("This is the quality of two images. Leave out the frame.")
        first, *_, last = *self._pairs, max(filter(None, self._pairs))
        raise InputError(
            f"This is the quality of a series. Give a frame from {first} to {last} that was not "
            "left out."
        )

    def error_map(self, frame: int | None = None) -> Any:
        """Estimate how far off the result still is, at each voxel of the fixed image.

        The first call takes some seconds for a volume. It reads the run's images, which this
        object keeps alive: do not change them before.

        Args:
            frame: Of a series, the frame that frame 0 is compared with.

        Returns:
            A float `itk.Image` on the fixed grid, in mm. It is NaN outside the masks and the
            overlap, and where the images have too little structure to tell.

        Raises:
            InputError: The quality was read from a file, or the frame is missing or wrong.
        """
        return self._pair(frame).error_map()

    def structure_table(
        self,
        fixed_labels: LabelsSource,
        moving_labels: LabelsSource | None = None,
        *,
        frame: int | None = None,
    ) -> list[StructureQuality]:
        """Measure the result in each structure of the fixed image.

        Args:
            fixed_labels: A label image or named structures, on any grid.
            moving_labels: Those of the moving image, for Dice and the surface distance. They are
                matched by name if both have names, and else by number.
            frame: Of a series, the frame that stands for the moving image; frame 0 is the fixed.

        Raises:
            InputError: As for `error_map`; or the labels lie elsewhere, or share no structure.
        """
        return self._pair(frame).structures(fixed_labels, moving_labels)

    @property
    def ok(self) -> bool:
        """Whether there is no doubt."""
        return not self.doubts

    def __str__(self) -> str:
        text = (
            f"Quality: {verdict(self)}. Correlation {self.correlation_before:.3f} -> "
            f"{self.correlation:.3f}, mutual information {self.information_before:.3f} -> "
            f"{self.information:.3f}, overlap {self.overlap:.0%}, least Jacobian "
            f"{self.least_jacobian:.2f}."
        )
        edges = (
            f" Edge agreement {self.agreement_before:z.0f} -> {self.agreement:z.0f}, and "
            f"{self.rival_agreement:.0f} at the best other place."
        )
        return text + edges * math.isfinite(self.agreement)


def verdict(quality: Quality) -> str:
    return "ok" if quality.ok else "doubtful"


def warn_of_doubts(quality: Quality | None) -> None:
    for doubt in quality.doubts if quality else ():
        warn(doubt, stacklevel=3)


def further(doubts: Iterable[str], quality: Quality | None) -> list[str]:
    """Those of a report's doubts whose kind, their first sentence, the run has not named."""
    named = {doubt.partition(". ")[0] for doubt in (quality.doubts if quality else ())}
    return [doubt for doubt in doubts if doubt.partition(". ")[0] not in named]
