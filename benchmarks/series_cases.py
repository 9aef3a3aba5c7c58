"""Series with jumps, changing contrast or sliding, and how each is scored.

The synthetic ones are real images under known motion. No registration sees the truth.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from common import distance, landmarks, path
from experiments import brain_slices
from scipy import ndimage
from scipy.spatial.transform import Rotation
from sets import read

from itk_regopt.images.geometry import Grid, Image, Series


class Known(NamedTuple):
    """Frames that show a still scene under known maps."""

    series: Series
    to_scene: list[Callable]
    """For each frame, the map of its points to the scene."""
    tissue: np.ndarray
    """The points of frame 0 that are scored."""

    def errors(self, map_points):
        """For each later frame, the mean error in pixels of `map_points(points, 0, frame)`."""
        start, pixel = self.to_scene[0](self.tissue), self.series.grid.spacing.min()
        return np.array(
            [
                distance(back(map_points(self.tissue, 0, t)), start) / pixel
                for t, back in enumerate(self.to_scene[1:], 1)
            ]
        )


def moved(scenes, grid, to_scene, noise, rng):
    """Each scene under its map, with noise as a share of the scenes' bright values."""
    points, level = grid.points(), np.percentile(scenes[-1], 99)
    frames = []
    for scene, back in zip(scenes, to_scene, strict=True):
        index = np.moveaxis(grid.index(back(points)), -1, 0)[::-1]
        frame = ndimage.map_coordinates(scene, index, np.float32, mode="nearest")
        frames.append(frame + rng.standard_normal(frame.shape, "f4") * np.float32(noise * level))
    tissue = points[scenes[-1] > 0.25 * level]
    return Known(Series(tuple(frames), grid), to_scene, rng.permutation(tissue)[:300])


def rigid_map(grid, degrees, shift):
    angles = np.r_[0, 0, degrees] if grid.dim == 2 else degrees
    turn = Rotation.from_rotvec(angles, degrees=True).as_matrix()[: grid.dim, : grid.dim]
    return lambda points: (points - grid.center) @ turn.T + grid.center + shift


def rigid_maps(grid, count, degrees, pixels, rng):
    """Random turns and shifts of these sizes, in the root mean square."""
    angles = rng.normal(0, degrees / np.sqrt(2 * grid.dim - 3), (count, 2 * grid.dim - 3))
    shifts = rng.normal(0, pixels * grid.spacing.min() / np.sqrt(grid.dim), (count, grid.dim))
    return [rigid_map(grid, *motion) for motion in zip(angles, shifts, strict=True)]


def smooth_maps(grid, count, pixels, rng):
    """Two smooth fields in 2D, mixed by breathing that the frames sample unevenly."""
    waves = rng.normal(0, 4 / grid.extent.mean(), (2, 6, 2))
    phases, vectors = rng.uniform(0, 7, (2, 6)), rng.normal(0, pixels / np.sqrt(6), (2, 6, 2))
    breath = np.cumsum(rng.uniform(0.6, 1.6, count))

    def at(shares):
        weighted = (vectors * np.array(shares)[:, None, None]).reshape(-1, 2) * grid.spacing.min()
        return lambda p: p + np.sin(p @ waves.reshape(-1, 2).T + phases.ravel()) @ weighted

    return [at((np.sin(angle), 0.5 * np.cos(angle))) for angle in breath]


def head_slice():
    array = brain_slices()[1]
    return Image(array, Grid.of(array.shape[::-1]))


def head_volume(size=(80, 96, 80)):
    brain = read("oasis3d/s1")
    zoom = np.array(size[::-1]) / brain.grid.shape
    smooth = ndimage.gaussian_filter(brain.array.astype("f4"), 0.35 / zoom)
    array = ndimage.zoom(smooth, zoom, order=1, grid_mode=True, mode="nearest")
    return Image(array, Grid.of(size, brain.grid.resized(size).spacing))


def jumping(image, count=30, degrees=3.0, pixels=4.0, noise=0.05, seed=0):
    rng = np.random.default_rng(seed)
    maps = rigid_maps(image.grid, count, degrees, pixels, rng)
    return moved([image.array] * count, image.grid, maps, noise, rng)


def inversion_recovery():
    """Magnitude images of a head, with a T1 of 300 to 2,500 ms from its T1-weighted slice."""
    weighted, density = brain_slices()
    t1 = 2500 - 2200 * np.clip(ndimage.gaussian_filter(weighted, 0.7) / 170, 0, 1)
    delays = 100, 180, 260, 600, 1100, 1180, 1260, 2100, 2180, 3100, 4100
    return [np.abs(density * (1 - 1.9 * np.exp(-delay / t1))) for delay in delays]


LESION = 90, 110, 10
"""The centre and the radius of the lesion in `uptake`."""


def lesion():
    y, x = np.indices(brain_slices()[0].shape)
    return np.hypot(x - LESION[0], y - LESION[1]) < LESION[2]


def size_change(map_points, frames):
    """The largest change of the lesion's area from the last frame, as a share."""
    angles = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    outline = LESION[:2] + LESION[2] * np.c_[np.cos(angles), np.sin(angles)]

    def area(x, y):
        return x @ np.roll(y, -1) - y @ np.roll(x, -1)

    areas = [area(*map_points(outline, frames - 1, t).T) for t in range(frames)]
    return float(np.abs(np.array(areas) / area(*outline.T) - 1).max())


def uptake(count=14):
    """A bolus through the bright tissue of a head, slow uptake in the rest, and a bright lesion."""
    base, other = brain_slices()
    vessels = 1 / (1 + np.exp((205 - ndimage.gaussian_filter(other, 0.7)) / 8))
    spot = ndimage.gaussian_filter(lesion() * 1.0, 1)
    return [
        base * (1 + 0.3 * (1 - np.exp(-t / 6)))
        + 200 * vessels * (t / 2) ** 2 * np.exp(2 - t)
        + 300 * spot * (1 - np.exp(-t / 2))
        for t in np.maximum(np.linspace(0, 13, count) - 2, 0)
    ]


def changing(scenes, motion, noise=0.02, seed=0):
    """Scenes under "shifts", under "smooth" motion, or "still"."""
    rng, grid = np.random.default_rng(seed), Grid.of(scenes[0].shape[::-1])
    if motion == "smooth":
        maps = smooth_maps(grid, len(scenes), 4.0, rng)
    else:
        maps = rigid_maps(grid, len(scenes), 0, 4.0 * (motion == "shifts"), rng)
    return moved(scenes, grid, maps, noise, rng)


def molli(number):
    """A slice's frames, with the inversion times as their stamps."""
    image, times = read(f"molli/slice{number}"), np.loadtxt(path("molli/inversion_times_ms.txt"))
    return Series(tuple(image.array), Grid.of(image.grid.size[:2], image.grid.spacing[:2]), times)


def t1_residual(signals, times):
    """The root mean square residual of |A − B exp(−t / T)| over (times, pixels) signals.

    Each T of a fine grid and each place of the sign's change gives a linear fit.
    """
    least = np.full(signals.shape[1], np.inf)
    for constant in np.geomspace(100, 5000, 120):
        basis = np.linalg.qr(np.column_stack([np.ones(len(times)), np.exp(-times / constant)]))[0]
        for negative in range(len(times) - 2):
            signed = signals * np.where(np.arange(len(times)) < negative, -1, 1)[:, None]
            least = np.minimum(least, ((signed - basis @ (basis.T @ signed)) ** 2).mean(axis=0))
    return float(np.sqrt(least.mean()))


def molli_residual(number, map_points):
    """That over the kidneys, with each frame moved to the last by cubic interpolation."""
    series, region = molli(number), kidneys(number)
    grid, last = series.grid, len(series) - 1
    places = (grid.index(map_points(grid.points()[region], last, t)) for t in range(len(series)))
    signals = [
        ndimage.map_coordinates(frame, index.T[::-1], float)
        for frame, index in zip(series.frames, places, strict=True)
    ]
    return t1_residual(np.array(signals), series.times)


def liver(subject):
    """A subject's three frames, and the mean landmark error of a map from the first."""
    names = [f"liver/{subject}_{phase}" for phase in ("exhale", "inhale_a", "inhale_b")]
    start, *goals = (landmarks(f"{name}_points.txt") for name in names)

    def error(map_points):
        return np.mean([distance(map_points(start, 0, t), p) for t, p in enumerate(goals, 1)])

    return Series(tuple(read(name).array for name in names), read(names[0]).grid), error


def kidneys(number):
    """Two ellipses about the kidneys in a `molli` slice's last frame. They are model-labelled."""
    ellipses = ((78, 124, 19, 36), (168, 109, 19, 35)), ((75, 122, 19, 34), (170, 109, 20, 39))
    y, x = np.indices((256, 256))
    return np.any([np.hypot((x - a) / w, (y - b) / h) < 1 for a, b, w, h in ellipses[number]], 0)
