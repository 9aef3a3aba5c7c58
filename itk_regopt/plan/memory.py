"""Refusing a job that cannot fit in memory, before it starts."""

from collections.abc import Sequence
from pathlib import Path

import psutil

from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Grid
from itk_regopt.plan.stages import Stage

_VECTORS = {"lbfgs": 40}  # parameter vectors alive at once
_USUAL_VECTORS = 20


def available_bytes() -> int:
    """The memory that is free now, within a container's limit if there is one."""
    free = int(psutil.virtual_memory().available)
    try:
        return min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return free


def needed_bytes(stage: Stage, images: Sequence[Grid], parameters: int) -> int:
    """About the peak memory of a stage, beyond that of its input images."""
    grid, frames, peak = images[0], len(images) if stage.motion else 1, 0
    for level in stage.levels:
        reduced = level.fixed_scale.grid(grid).count
        sampling = level.sampling
        everywhere = stage.transform == "dense" or sampling.kind in ("grid", "nodes")
        stencil = level.stencil(grid)
        drawn = max(sampling.count, sampling.most)
        samples = reduced * (1 if stencil is None else len(stencil)) if everywhere else drawn
        per_sample = 300 if stage.motion else 100
        models = sum(level.moving_scale.grid(image).count for image in images)
        peak = max(peak, 4 * (models + 6 * reduced) + samples * frames * per_sample)
    filtering = 8 * max(image.count for image in images)
    return peak + filtering + 4 * parameters * _VECTORS.get(stage.optimizer, _USUAL_VECTORS)


def require_memory(stage: Stage, images: Sequence[Grid], parameters: int) -> None:
    needed, free = needed_bytes(stage, images, parameters), available_bytes()
    if needed > free:
        raise InputError(
            f"This registration needs about {needed / 1e9:.1f} GB of memory, and "
            f"{free / 1e9:.1f} GB are free. Lower MaximumNumberOfVoxels or NumberOfSpatialSamples, "
            "choose a larger grid spacing, or crop the images."
        )
