"""Phantoms for the tests and benchmarks of hard motion: a sliding interface, and a jump."""

from collections.abc import Sequence

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Grid
from itk_regopt.phantoms.rendering import (
    Phantom,
    bell,
    carried_landmarks,
    checked_grid,
    render,
    texture,
)
from itk_regopt.phantoms.thorax import Axes, soft_step


def sliding_phantom(
    size: Sequence[int] = (96, 96, 32),
    *,
    amplitude: float = 30.0,
    shading: float = 0.3,
    noise: float = 10.0,
    seed: int = 0,
) -> Phantom:
    """Two MR-like frames of 192 × 192 × 128 mm: an organ slides inside a wall that stands still.

    The organ, a cylinder of radius 60 mm, moves along the last axis by up to `amplitude` mm.
    Each frame has its own smooth gain within exp(±shading), and the second has another contrast.
    Half of the landmarks lie on each side, and half of them 3 to 10 mm from the interface.
    """
    grid = checked_grid(size, (192, 192, 128), 2, amplitude, noise)
    if not 0 <= shading <= 1:
        raise InputError(f"The shading is {shading}. Choose one from 0 to 1.")
    rng = np.random.default_rng(seed)
    coarse, fine = texture(grid, 9, rng), texture(grid, max(3, grid.mean_spacing), rng)
    gains = [texture(grid, 50, rng) for _ in range(2)]

    def radius(axes: Axes) -> np.ndarray:
        return np.sqrt(sum(axis**2 for axis in axes[:-1]))

    def motion(axes: Axes, time: float) -> Axes:
        profile = 0.7 + 0.3 * np.exp(-(((axes[0] - 40) / 80) ** 2) - (axes[-1] / 90) ** 2)
        slide = amplitude * time * profile * (radius(axes) < 60)
        return [*(0 * axis for axis in axes[:-1]), slide]

    def tissue(axes: Axes) -> np.ndarray:
        pattern = np.tanh(0.6 * coarse(axes) + 0.6 * fine(axes))
        return 400 + 200 * soft_step(60 - radius(axes), 0.5) + 250 * pattern

    def scanner(values: np.ndarray, axes: Axes, frame: int) -> np.ndarray:
        contrast = 500 * (values / 500) ** (1 - 0.3 * frame)
        return contrast * np.exp(shading * np.tanh(gains[frame](axes)))

    outward = rng.normal(size=(200, grid.dim - 1))
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    gaps = rng.uniform([3, 3, 10, 10], [10, 10, 55, 28], (50, 4)) * [-1, 1, -1, 1]
    along = rng.uniform(amplitude - 54, 54, 200)
    rest = np.column_stack([outward * (60 + gaps.reshape(-1, 1)), along])
    series = render(grid, 2, tissue, motion, amplitude, noise, rng, scanner)
    return Phantom(series, carried_landmarks(rest, series, motion), motion)


def jumping_phantom(
    size: Sequence[int] = (64, 64, 64), frames: int = 4, *, noise: float = 5.0, seed: int = 0
) -> Phantom:
    """A cube of 128 mm in which specks, some 8 mm wide, jump about 24 mm from frame to frame.

    The specks have no mean, so they vanish at coarse scales. The background repeats every 24 mm,
    so it seems to stand almost still. The motion goes round a square in four frames.
    """
    period = 24.0
    grid = checked_grid(size, (128, 128, 128), frames, period, noise)
    rng = np.random.default_rng(seed)
    dim = grid.dim
    sites = Grid.of([8] * dim, 20, -70).points().reshape(-1, dim)
    sites += rng.uniform(-6, 6, sites.shape)
    blobs = np.repeat(sites, 4, axis=0) + rng.normal(0, 2.5, (4 * len(sites), dim))
    heights = rng.choice([-1, 1], len(blobs)) * rng.uniform(400, 800, len(blobs))

    def motion(axes: Axes, time: float) -> Axes:
        angle = np.pi / 2 * time
        cos, sin = float(np.cos(angle)), float(np.sin(angle))
        a, b = period * (1 - cos + sin) / 2, period * (1 - cos - sin) / 2
        shifts = (a * (1 + 0.12 * np.sin(axes[1] / 35)), b * (1 + 0.12 * np.sin(axes[0] / 35)))
        return (*shifts, 0.1 * (a + b) * np.sin(axes[0] / 45))[:dim]

    def specks(axes: Axes) -> np.ndarray:
        values = sum(60 * np.cos(2 * np.pi * axis / period) for axis in axes)
        for width, weight in ((2.2, 1), (3.3, -(1.5**-dim))):
            x, *others = (bell(axis, blobs[:, k], width) for k, axis in enumerate(axes))
            across = others[0] if dim == 2 else others[1][:, None] * others[0]
            values = values + across @ (weight * heights * x).T.astype(np.float32)
        return np.asarray(values)

    series = render(grid, frames, specks, motion, 1.2 * period, noise, rng)
    return Phantom(series, carried_landmarks(sites, series, motion), motion)
