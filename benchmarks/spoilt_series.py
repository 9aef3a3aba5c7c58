"""Seeded series in which something stands still, or a frame is ruined. The motion is known."""

import warnings
from functools import cache

import numpy as np
from common import distance
from scipy import ndimage
from series_cases import head_volume, rigid_map
from sets import names_in, read

import itk_regopt
from itk_regopt.images.geometry import Grid, Series

STILL = "aperture", "noisy aperture", "vignette", "text", "grid", "nothing"
RUINS = "blank", "NaN", "noise", "dark noise", "stripes", "other scene", "half blank", "nothing"
_PLANES = (
    "cima/lesion1_He",
    "cima/lesion1_Ki67",
    "cima/kidney_HE",
    "mindboggle2d",
    "popi/phase10",
    "chaos",
    "head",
)


@cache
def _source(name):
    if name == "head":
        return head_volume().array
    return read(name if "/" in name else names_in(name, "_labels.mha")[0]).array.astype("f4")


def _scene(rng):
    """A part of a real image, with a mean of 100 and any contrast from pale to strong."""
    name = rng.choice(_PLANES)
    array = _source(name)
    if array.ndim == 3 and name != "head":
        array = array[len(array) // 2]
    if name.startswith("cima"):
        y, x = (rng.integers(n // 4, 3 * n // 4 - 160) for n in array.shape)
        array = ndimage.gaussian_filter(array[y : y + 200, x : x + 200], 1)
    elif array.ndim == 2:
        array = ndimage.zoom(array, 200 / np.array(array.shape), order=3)
    return 100 + (array - array.mean()) / array.std() * np.exp(rng.uniform(np.log(4), np.log(30)))


def drifting(seed, moves=True):
    """Frames, each frame's map to the scene, and points to score. The drift is 2 to 20 pixels."""
    rng = np.random.default_rng(seed)
    scene, count = _scene(rng), int(rng.choice([6, 12, 30]))
    size = np.array(scene.shape[::-1]) * 2 // 3
    grid = Grid.of(size, 1, (scene.shape[::-1] - size) / 2)
    steps = rng.normal(size=grid.dim) + rng.normal(size=(count, grid.dim)) * rng.choice([0.3, 2])
    path, turns = np.cumsum(steps, 0), np.cumsum(rng.normal(size=(count, 2 * grid.dim - 3)), 0)
    reach = np.exp(rng.uniform(np.log(2), np.log(20 if grid.dim == 2 else 8))) * moves
    path = (path - path.mean(0)) * reach / np.linalg.norm(path - path[0], axis=1).max()
    turns *= rng.choice([0, 2]) * moves / np.abs(turns).max()
    maps = [rigid_map(grid, a.squeeze(), s) for a, s in zip(turns, path, strict=True)]
    noise, frames = scene.std() * rng.choice([0.03, 0.1, 0.3]), []
    for back in maps:
        index = np.moveaxis(back(grid.points()), -1, 0)[::-1]
        frames.append(ndimage.map_coordinates(scene, index, mode="mirror"))
    frames = np.array(frames) + rng.normal(0, noise, (count, *grid.shape))
    points = grid.physical(rng.uniform(0.3, 0.7, (50, grid.dim)) * size)
    return frames, grid, maps, points


def _with_still(frames, kind, rng):
    shape = np.array(frames.shape[-2:])
    y, x = (np.indices(shape).T / shape - 0.5).T
    radius, edge = np.hypot(x, y), rng.uniform(0.38, 0.48)
    if kind == "aperture":
        return frames * (radius < edge)
    if kind == "noisy aperture":
        soft = ndimage.gaussian_filter((radius < edge) * 1.0, 1.5)
        return frames * soft + rng.normal(0, 1, frames.shape)
    if kind == "vignette":
        return frames * (1 - 0.9 / (1 + np.exp((edge - radius) / rng.uniform(0.02, 0.08))))
    if kind == "text":
        glyphs = np.kron(rng.random(shape // 2 + 1) < 0.4, np.ones((2, 2)))[: len(y), : len(y.T)]
        lines = (np.abs(np.abs(y) - 0.4) < 0.05) & (x < 0.3)
        return np.where(lines & (glyphs > 0), 255, frames)
    if kind == "grid":
        return np.where((np.indices(shape) % 60 == 30).any(axis=0), 0, frames)
    return frames


def _ruined(frame, kind, rng):
    if kind == "other scene":
        return np.flip(np.roll(frame, 20, -1), -2).copy()
    if kind == "half blank":
        return frame * (np.indices(frame.shape)[-2] < frame.shape[-2] / 2)
    stripes = 100 + 80 * np.sin(np.indices(frame.shape)[-2] / 1.5)
    noise = rng.normal(size=frame.shape)
    kinds = {"blank": 0, "NaN": np.nan, "noise": 100 + 60 * noise, "dark noise": noise}
    return (kinds | {"stripes": stripes}).get(kind, frame) + 0 * frame


def _run(frames, grid, maps, points, preset, overrides, skipped=()):
    """The worst frame's error in pixels, the model, and the warnings."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        series = Series(tuple(frames.astype("f4")), grid)
        try:
            model = itk_regopt.register_sequence(
                series, preset, overrides=overrides, progress=False, threads=1
            )
        except (itk_regopt.InputError, itk_regopt.RegistrationError):
            return np.inf, None, ["refused"]
    first, *others = (t for t in range(len(frames)) if t not in skipped)
    start = maps[first](points)
    errors = [distance(maps[t](model.map_points(points, first, t)), start) for t in others]
    return max(errors), model, [str(one.message) for one in said]


def still_case(seed, detects=True):
    """Its kind, the worst error, whether a region was left out, and whether any warning came."""
    kind, (frames, *rest) = STILL[seed % len(STILL)], drifting(seed, moves=seed % 5 > 0)
    frames = _with_still(frames, kind, np.random.default_rng(seed))
    error, _, said = _run(frames, *rest, "rigid-series", {"DetectStillRegions": detects})
    return kind, error, any("stands still while" in one for one in said), bool(said)


def breathing_case(seed):
    """Whether `rigid-series` takes a breathing phantom's chest wall for an aperture."""
    rng = np.random.default_rng(seed)
    size = [rng.integers(24, 140)] * 2 if seed % 3 else [n := rng.integers(24, 72), n, n * 3 // 4]
    how = {"amplitude": rng.uniform(5, 35), "noise": rng.uniform(5, 40), "seed": seed}
    series = itk_regopt.breathing_phantom(size, int(rng.integers(4, 12)), **how).series
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = itk_regopt.register_sequence(series, "rigid-series", progress=False, threads=1)
    return "stands still" in "".join(model.notes)


def ruined_case(seed, detects=True):
    """Its kind, the worst error of the good frames, and whether just the bad ones were left out."""
    kind, (frames, *rest), rng = (
        RUINS[seed % len(RUINS)],
        drifting(seed),
        np.random.default_rng(seed),
    )
    bad = sorted(rng.permutation(len(frames))[: (kind != "nothing") * (1 + len(frames) // 20)])
    for t in bad:
        frames[t] = _ruined(frames[t], kind, rng)
    error, model, said = _run(frames, *rest, "rigid-series", {"DetectRuinedFrames": detects}, bad)
    return kind, error, bool(model) and list(model.left_out_frames) == bad, bool(said)
