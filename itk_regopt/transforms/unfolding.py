"""The guard against folding: smooth a field just where it folds, until it does not."""

from typing import TypeVar

import numpy as np

from itk_regopt.images.filters import apply_filters, gaussian
from itk_regopt.transforms.fields import Lattice

_LEAST_DETERMINANT = 0.05
_Field = TypeVar("_Field", bound=Lattice)


def unfolded(transform: _Field) -> _Field:
    """A field with the same vectors away from folds, whose Jacobian determinant is positive."""
    smooth = [gaussian(n, 1.0) for n in transform.grid.shape]
    result = transform.with_parameters(transform.parameters.copy())
    for frame, vectors in enumerate(result.vectors):
        reach = np.zeros(transform.grid.shape, np.float32)
        for round_ in range(1000):
            folded = result.least_determinants(frame) < _LEAST_DETERMINANT
            if not folded.any():
                break
            # A fold that persists gets a stronger and wider treatment. A mirrored region, which
            # no smoothing mends, finally shrinks toward the identity.
            reach = apply_filters(0.8 * reach + folded, smooth)
            share = np.minimum(2 * reach, 1)[..., None]
            vectors += share * (apply_filters(vectors, smooth) - vectors)
            if round_ >= 50:
                vectors *= 0.97
    return result
