"""The breathing phantom."""

from collections.abc import Sequence

import numpy as np

from itk_regopt.images.geometry import Image
from itk_regopt.phantoms.rendering import (
    Phantom,
    carried_landmarks,
    checked_grid,
    render,
    slabs,
    texture,
)
from itk_regopt.phantoms.thorax import (
    Axes,
    anatomical,
    heart_depth,
    lung_depth,
    paint_thorax,
    tumour_depth,
)


def breathing_phantom(
    size: Sequence[int] = (64, 64, 48),
    frames: int = 6,
    *,
    amplitude: float = 15.0,
    noise: float = 10.0,
    seed: int = 0,
) -> Phantom:
    """A thorax CT of 360 × 360 × 300 mm over one breath, which starts at end-exhale.

    Args:
        size: The voxels along x, y and perhaps z. Two numbers give a coronal slice.
        frames: The number of frames in the breath.
        amplitude: How far the diaphragm descends, in mm. It returns along another path.
        noise: A standard deviation, in Hounsfield units.
        seed: Of the texture and the noise.

    Returns:
        A phantom with its `series`, (frames, N, dim) `landmarks` in mm, the label image `tumour` of
        frame 0, and the true `map_points(points, source, target)`.
    """
    grid = checked_grid(size, (360, 360, 300), frames, amplitude, noise)
    rng = np.random.default_rng(seed)
    voxel = grid.mean_spacing
    scales = [scale for scale in (16.0, 8.0, 4.0) if scale > 1.3 * voxel or scale == 16]
    vessels = [(scale, texture(grid, scale, rng), texture(grid, scale, rng)) for scale in scales]
    mottle = texture(grid, max(voxel, 2.5), rng)

    def motion(axes: Axes, time: float) -> Axes:
        x, y, z = anatomical(axes)
        phase = 2 * np.pi * time / frames
        depth, lag = float(1 - np.cos(phase)) / 2, float(np.sin(phase))
        inner = np.exp(-(((x / 165) ** 4 + (y / 125) ** 4) ** 1.5))
        height = amplitude * np.exp(-(((z + 65) / 125) ** 2))
        across = -0.15 * (depth + 0.5 * lag) * np.sin(x / 110) * height
        up = (depth + 0.08 * lag * np.sin(x / 70)) * inner * height
        if grid.dim == 2:
            return across, -up
        return across, 0.25 * (depth + 0.6 * lag) * (1 - np.tanh(y / 70)) / 2 * height, up

    def thorax(axes: Axes) -> np.ndarray:
        grain = mottle(axes)
        lung = -840 + 35 * grain
        for scale, first, second in vessels:
            # Two smooth fields vanish together along curves: these are the vessels.
            width = float(np.hypot(0.13, 0.45 * voxel / scale))
            tubes = np.exp(-(first(axes) ** 2 + second(axes) ** 2) / (2 * width**2))
            lung += (20 - lung) * tubes * (scale / 18) ** 0.5
        return paint_thorax(axes, lung, grain, 0.3 * voxel)

    candidates = rng.uniform(-150, 150, (4000, grid.dim))
    at = list(candidates.T)
    rest = candidates[np.minimum(lung_depth(at), -heart_depth(at)) > 8][:100]
    label = np.empty(grid.shape, np.uint8)
    for rows, axes in slabs(grid):
        label[rows] = tumour_depth(axes) > 0
    series = render(grid, frames, thorax, motion, amplitude, noise, rng)
    return Phantom(series, carried_landmarks(rest, series, motion), motion, Image(label, grid))
