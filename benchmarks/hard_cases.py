"""Seeded pairs with a known map: a real image against itself or a partner, scanned anew.

A scan has a view (a grid that may be cropped, thin or coarse), a pose, and artefacts. The moving
scan's anatomy is also bent, if asked for. No registration sees the points that measure its error.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import SimpleITK as sitk
from common import path
from scipy import ndimage
from scipy.spatial.transform import Rotation

from itk_regopt.images.geometry import Grid, Image, apply_affine
from itk_regopt.images.pyramids import Scale
from itk_regopt.io.images import as_image

SOURCES = [
    ("rire/mr_T1_rectified.mha", "rire/mr_T2_rectified.mha", "rire/gold_T1_to_T2.tfm"),
    ("slices/BrainT1SliceBorder20.png", "slices/BrainProtonDensitySliceBorder20.png"),
    ("popi/phase30.mha",),
    ("lung-pair/followup.mha",),
    ("liver/s18_inhale_a.mha",),
    ("acdc/p022_ed.mha",),
    ("chaos/s03.mha",),
    ("oasis3d/s2.mha",),
    ("hippocampus/s004.mha",),
    ("mindboggle2d/s07.mha",),
    ("cima/lesion1_Cc10.mha",),
    ("fair/hands_moving.mha",),
    ("fair/hnsp_fixed.mha",),
]
"""An image; or two contrasts of one subject, and any file with the map between them."""
CHANCES = {
    "far": 0.3,  # the origins are unrelated
    "prone": 0.1,  # a half turn
    "oblique": 0.25,  # any rotation at all
    "scaled": 0.3,  # by 0.7 to 1.4; not in rigid cases
    "half": 0.15,  # one scan shows half of one axis
    "small": 0.12,  # or half of every axis
    "slab": 0.12,  # or a fifth of the slices
    "coarse": 0.2,
    "padded": 0.15,  # outside a cylinder
    "shaded": 0.25,
    "noisy": 0.2,
    "hot": 0.12,
    "object": 0.12,
}
_VIEWS = "half", "small", "slab"


class Case(NamedTuple):
    fixed: Image
    moving: Image
    fixed_points: np.ndarray
    moving_points: np.ndarray
    tolerance: float
    """One voxel of the coarser scan; 2.5 mm where bone markers give the truth."""
    contrasts: bool
    troubles: tuple[str, ...]
    name: str

    def error(self, map_points):
        """In tolerances. A result is right up to 1, and wrong beyond 3."""
        misses = np.linalg.norm(map_points(self.fixed_points) - self.moving_points, axis=1)
        return misses.mean() / self.tolerance


@cache
def _read(name):
    """Reduced to at most a million voxels, with values from 0 to about 1."""
    image = as_image(path(name))
    floor = max(float(image.array.min()), -1024)
    image = Image(np.maximum(image.array.astype("f4"), floor) - floor, image.grid)
    image = Scale(1, 0, max_voxels=1e6, max_pixels=2e5).image(image)
    return Image(image.array / np.percentile(image.array, 99.5), image.grid)


def _sampled(image, points):
    """NaN outside the image."""
    index = np.moveaxis(image.grid.index(points), -1, 0)[::-1]
    values = ndimage.map_coordinates(image.array, index, order=1, mode="nearest")
    return np.where(image.grid.contains(points), values, np.nan)


def _view(grid, troubles, rng):
    size, share = np.array(grid.size), np.ones(grid.dim)
    if "half" in troubles:
        share[rng.integers(grid.dim)] = 0.5
    if "small" in troubles:
        share[:] = 0.5
    if "slab" in troubles:
        share[np.argmax(grid.spacing + 1e-6 * np.arange(grid.dim))] = 0.2
    kept = np.maximum(np.rint(size * share), np.minimum(size, 5))
    place = rng.integers(2, size=grid.dim) if "half" in troubles else rng.uniform(0.25, 0.75)
    first = np.rint((size - kept) * place)
    view = grid.window(first, first + kept)
    if "coarse" in troubles:
        view = view.resized(np.ceil(kept / np.where(grid.spacing < 1.5 * min(grid.spacing), 2, 1)))
    return view


def _scan(image, grid, to_anatomy, troubles, rng):
    """The scan, and a function that tells which of its points show the anatomy."""
    if "coarse" in troubles:
        image = Image(ndimage.gaussian_filter(image.array, 0.5), image.grid)
    values = _sampled(image, to_anatomy(grid.points()))
    seen, values = np.isfinite(values), np.nan_to_num(values)
    unit = (grid.index(grid.points()) + 0.5) / grid.size * 2 - 1
    if "shaded" in troubles:
        values *= np.exp(unit @ rng.normal(0, 0.3, grid.dim))
    if "object" in troubles:
        blob = np.linalg.norm(unit - rng.uniform(-0.7, 0.7, grid.dim), axis=-1) < 0.2
        values[blob], seen[blob] = rng.uniform(2, 5), False
    noise = rng.normal(0, 0.08 if "noisy" in troubles else 0.01, (2, *grid.shape))
    values = np.hypot(values + noise[0], noise[1])
    if "hot" in troubles:
        values.flat[rng.integers(grid.count, size=2 + grid.count // 4000)] = 100
    if "padded" in troubles:
        outside = np.hypot(unit[..., 0], unit[..., 1]) > rng.uniform(0.6, 0.9)
        values[outside], seen[outside] = 0, False
    shown = Image(seen.astype("f4"), grid)
    return Image(values.astype("f4"), grid), lambda points: _sampled(shown, points) > 0.99


def _turn(dim, degrees, rng):
    """Mostly about the slices' normal."""
    angles = [*rng.uniform(-4, 4, 2) * (dim == 3), degrees]
    return Rotation.from_euler("xyz", angles, degrees=True).as_matrix()[:dim, :dim]


def _header(grid, troubles, rng):
    """The matrix by which a scan's header misplaces it."""
    dim, matrix = grid.dim, np.eye(grid.dim + 1)
    turn = np.eye(dim)
    if "oblique" in troubles:
        turn = _turn(2, rng.uniform(0, 360), rng) if dim == 2 else _any_rotation(rng)
    elif "prone" in troubles:
        turn = np.diag([-1, -1, 1][:dim])
    matrix[:-1, :-1] = turn * (np.exp(rng.uniform(-0.35, 0.33)) if "scaled" in troubles else 1)
    away = rng.uniform(-2, 2, dim) * grid.extent.max() * ("far" in troubles)
    matrix[:-1, -1] = grid.center - matrix[:-1, :-1] @ grid.center + away
    return matrix


def _any_rotation(rng):
    return Rotation.from_quat(rng.normal(size=4)).as_matrix()


def _placed(image, matrix):
    grid, scale = image.grid, np.linalg.norm(matrix[0, :-1])
    axes = matrix[:-1, :-1] / scale @ grid.direction
    origin = apply_affine(matrix, grid.origin)
    return Image(image.array, Grid.of(grid.size, grid.spacing * scale, origin, axes))


def _motion(grid, bent, rng):
    """From the moving scan's points to the anatomy, and back."""
    axes, dim = grid.direction, grid.dim
    turn = axes @ _turn(dim, rng.uniform(-15, 15), rng) @ axes.T
    shift = axes @ (rng.uniform(-0.06, 0.06, dim) * grid.extent)
    bumps = grid.physical(rng.random((8, dim)) * grid.size)
    heights = rng.normal(0, 0.02, (8, dim)) * grid.extent @ axes.T * bent

    def bend(points):
        spread = 2 * (0.2 * grid.extent.max()) ** 2
        weights = (np.exp(-((points - one) ** 2).sum(-1) / spread) for one in bumps)
        return sum(w[..., None] * height for w, height in zip(weights, heights, strict=True))

    def to_anatomy(points):
        return (points + (bend(points) if bent else 0) - grid.center) @ turn.T + grid.center + shift

    def to_scan(points):
        found = straight = (points - grid.center - shift) @ turn + grid.center
        for _ in range(40):
            found = straight - bend(found)
        return found

    return to_anatomy, to_scan


def make(kind, seed, troubles=None):
    """A case that is "rigid", "affine" or "deformable", with its own troubles or with these."""
    rng, (first, *more) = np.random.default_rng(seed), SOURCES[seed % len(SOURCES)]
    fixed, other = _read(first), _read(more[0] if more else first)
    contrasts = bool(more) or rng.random() < 0.3
    if contrasts and not more:
        other = Image(np.cos(4.5 * np.minimum(other.array, 1.1) - 2) / 2 + 0.2, other.grid)
    edges = ndimage.gaussian_gradient_magnitude(fixed.array, 1)
    x = y = rng.choice(fixed.grid.points()[edges > np.percentile(edges, 80)], 1000)
    if more[1:]:
        y = np.array(list(map(sitk.ReadTransform(path(more[1])).TransformPoint, x.tolist())))
    while True:
        drawn = [name for name, chance in CHANCES.items() if rng.random() < chance]
        unwanted = [name for name in drawn if name in _VIEWS][1:] + ["scaled"] * (kind == "rigid")
        own = [name for name in drawn if name not in unwanted] if troubles is None else troubles
        of_moving = [name for name in own if rng.random() < 0.5]
        of_fixed = [name for name in own if name not in of_moving]
        to_anatomy, to_scan = _motion(other.grid, kind == "deformable", rng)
        a, in_a = _scan(fixed, _view(fixed.grid, of_fixed, rng), np.asarray, of_fixed, rng)
        b, in_b = _scan(other, _view(other.grid, of_moving, rng), to_anatomy, of_moving, rng)
        if (kept := in_a(x) & in_b(to_scan(y))).sum() > 50:
            break
    header = _header(b.grid, own, rng)
    scale, b = np.linalg.norm(header[0, :-1]), _placed(b, header)
    voxel = max(scale * a.grid.mean_spacing, b.grid.mean_spacing, 2.5 * scale * len(more[1:]))
    points = x[kept], apply_affine(header, to_scan(y[kept]))
    return Case(a, b, *points, voxel, contrasts, tuple(own), first.partition("/")[0])
