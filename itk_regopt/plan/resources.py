"""The memory and the time of a job, before it starts."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import psutil

from itk_regopt.errors import InputError, warn
from itk_regopt.images.geometry import Grid
from itk_regopt.kernels.threads import thread_count
from itk_regopt.metrics.terms import SelfSimilarityTerm
from itk_regopt.plan.levels import Level, PairLevel, SymmetricLevel
from itk_regopt.plan.stages import LinearSeriesStage, SeriesStage, Stage

_SAMPLE_SECONDS, _PARAMETER_SECONDS = 1e-7, 1e-8  # in one iteration, on one thread
_LONG = 600  # seconds: a run that may take longer gets a warning


def available_bytes() -> int:
    """The memory that is free now, within a container's limit if there is one."""
    free = int(psutil.virtual_memory().available)
    try:
        return min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return free


def _samples(level: Level, grid: Grid) -> int:
    if level.sampling.kind not in ("grid", "nodes"):
        return level.sampling.count
    stencil, strides = level.stencil(grid), np.broadcast_to(level.sampling.stride, grid.dim)
    points = level.view.scale.grid(grid).count // int(strides.prod())
    return points * (1 if stencil is None else len(stencil))


def most_seconds(stage: Stage, images: Sequence[Grid], parameters: int) -> float:
    """About the time of all iterations. Each level has half the control points along an axis."""
    frames, total = len(images) if isinstance(stage, SeriesStage) else 1, 0.0
    for coarser, level in enumerate(reversed(stage.levels)):
        own = parameters / 2 ** (images[0].dim * coarser)
        each = _SAMPLE_SECONDS * frames * _samples(level, images[0]) + _PARAMETER_SECONDS * own
        total += min(each * level.options.max_iterations, level.options.max_seconds or np.inf)
    return total / thread_count() ** 0.7


def needed_bytes(stage: Stage, images: Sequence[Grid], parameters: int) -> int:
    """About the peak memory of a stage, beyond that of its input images."""
    grid, peak = images[0], 0
    per_sample = 100
    if isinstance(stage, SeriesStage):
        per_sample = len(images) * (60 if isinstance(stage, LinearSeriesStage) else 300)
    for level in stage.levels:
        reduced = level.view.scale.grid(grid).count
        samples = max(_samples(level, grid), level.sampling.most)
        scale = (level.moving if isinstance(level, PairLevel) else level.view).scale
        models = sum(scale.grid(image).count for image in images)
        channels = 1
        if isinstance(level, SymmetricLevel):
            described = any(isinstance(term, SelfSimilarityTerm) for term in level.similarities)
            channels, models = 12 if described else 2, 4 * reduced  # as arrays, and as splines
        peak = max(peak, channels * (4 * models + samples * per_sample) + 24 * reduced)
    filtering = 8 * max(image.count for image in images)
    return peak + filtering + 4 * parameters * stage.levels[-1].options.vectors


def check_resources(stage: Stage, images: Sequence[Grid], parameters: int) -> None:
    """Refuse a stage that cannot fit, and warn of one that will take very long."""
    needed, free = needed_bytes(stage, images, parameters), available_bytes()
    if needed > free:
        raise InputError(
            f"This registration needs about {needed / 1e9:.1f} GB of memory, and "
            f"{free / 1e9:.1f} GB are free. Lower MaximumNumberOfVoxels or NumberOfSpatialSamples, "
            "choose a larger grid spacing, or crop the images."
        )
    seconds, nodes = most_seconds(stage, images, parameters), parameters // images[0].dim
    dense = nodes > 2 * sum(image.count for image in images)
    if seconds > (_LONG / 20 if dense else _LONG):
        cause = f": it has {nodes:,} control points for {images[0].count:,} voxels" * dense
        warn(
            f"This registration may take about {max(seconds / 60, 1):.0f} minute(s){cause}. For "
            "less, choose a larger grid spacing, or lower NumberOfSpatialSamples or "
            "MaximumNumberOfIterations."
        )
