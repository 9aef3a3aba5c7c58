"""Checking a registration, wherever it was made."""

from typing import Any

import numpy as np

from itk_regopt.api.arguments import load_channels
from itk_regopt.api.registration import as_initial
from itk_regopt.errors import InputError
from itk_regopt.inputs import ImageSource, LabelsSource, TransformSource
from itk_regopt.optimizers import Stop
from itk_regopt.pair.inputs import checked_pair
from itk_regopt.plan.progress import Monitor
from itk_regopt.plan.quality import Quality
from itk_regopt.run.checks import pair_quality
from itk_regopt.run.result import RegistrationResult
from itk_regopt.run.running import threads_of
from itk_regopt.transforms.linear import Linear


def assessed(
    images: tuple[Any, Any], transform: Any, masks: tuple[Any, Any], threads: int | None
) -> RegistrationResult:
    """Any transform as a result that has its `quality`."""
    pair = load_channels(images, masks, (None, None))
    grid = pair.fixed.grid
    with threads_of(threads):
        pair, start = checked_pair(pair, padding=True), as_initial(transform, grid)
        found = start.transform if start.links else Linear.start("translation", grid.center)
        if found is None or found.dim != grid.dim:
            raise InputError(
                f"This transform is not one between two {grid.dim}D images. Give one that was made "
                "for them; a motion model has one for two frames, as `model.transform(a, b)`."
            )
        if not np.isfinite(found.map_points(grid.corners())).all():
            raise InputError("The transform holds NaN or infinite numbers. Export it again.")
        grids, record = (grid, pair.moving.grid), Monitor(stops=[Stop.MAX_ITERATIONS])
        result = RegistrationResult(found, grids, record, [], start.links)
        result.stop_reason = "The transform was given, and not found here."
        result.quality = pair_quality(pair, found, None, thorough=True)
    return result


def assess(
    fixed: ImageSource,
    moving: ImageSource,
    transform: TransformSource | None,
    *,
    fixed_mask: LabelsSource | None = None,
    moving_mask: LabelsSource | None = None,
    threads: int | None = None,
) -> Quality:
    """Check a transform between two images, as every run checks its own result.

    Args:
        fixed: A 2D or 3D image, in any form that `register` takes.
        moving: The image that the transform aligns with it. Their contrasts may differ.
        transform: The map from the fixed image's points to the moving image's: a transform file,
            a displacement field's file, the folder of a run, a transform of ITK or SimpleITK,
            elastix's parameter object, or a result. None checks the headers alone.
        fixed_mask: An image or structures, on any grid. Only its non-zero voxels count.
        moving_mask: The same for the moving image.
        threads: By default, ITK's global number.

    Returns:
        The measures and the doubts, of which no warning is given. "Before" is under the headers.

    Raises:
        InputError: An input cannot be used. The message names the remedy.
    """
    quality = assessed((fixed, moving), transform, (fixed_mask, moving_mask), threads).quality
    assert quality is not None
    return quality
