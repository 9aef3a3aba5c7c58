"""What the check at the end of a run has found."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from itk_regopt.errors import warn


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
