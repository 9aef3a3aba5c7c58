"""Refusing a job that cannot fit in memory, before it starts."""

from collections.abc import Sequence
from pathlib import Path

import psutil

from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Grid
from itk_regopt.metrics.terms import SelfSimilarityTerm
from itk_regopt.plan.levels import PairLevel, SymmetricLevel
from itk_regopt.plan.stages import LinearSeriesStage, SeriesStage, Stage


def available_bytes() -> int:
    """The memory that is free now, within a container's limit if there is one."""
    free = int(psutil.virtual_memory().available)
    try:
        return min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return free


def needed_bytes(stage: Stage, images: Sequence[Grid], parameters: int) -> int:
    """About the peak memory of a stage, beyond that of its input images."""
    grid, peak = images[0], 0
    per_sample = 100
    if isinstance(stage, SeriesStage):
        per_sample = len(images) * (60 if isinstance(stage, LinearSeriesStage) else 300)
    for level in stage.levels:
        reduced = level.view.scale.grid(grid).count
        sampling = level.sampling
        everywhere = sampling.kind in ("grid", "nodes")
        stencil = level.stencil(grid)
        drawn = max(sampling.count, sampling.most)
        samples = reduced * (1 if stencil is None else len(stencil)) if everywhere else drawn
        scale = (level.moving if isinstance(level, PairLevel) else level.view).scale
        models = sum(scale.grid(image).count for image in images)
        channels = 1
        if isinstance(level, SymmetricLevel):
            described = any(isinstance(term, SelfSimilarityTerm) for term in level.similarities)
            channels, models = 12 if described else 2, 4 * reduced  # as arrays, and as splines
        peak = max(peak, channels * (4 * models + samples * per_sample) + 24 * reduced)
    filtering = 8 * max(image.count for image in images)
    return peak + filtering + 4 * parameters * stage.levels[-1].options.vectors


def require_memory(stage: Stage, images: Sequence[Grid], parameters: int) -> None:
    needed, free = needed_bytes(stage, images, parameters), available_bytes()
    if needed > free:
        raise InputError(
            f"This registration needs about {needed / 1e9:.1f} GB of memory, and "
            f"{free / 1e9:.1f} GB are free. Lower MaximumNumberOfVoxels or NumberOfSpatialSamples, "
            "choose a larger grid spacing, or crop the images."
        )
