"""Features followed through all the frames of a series.

SIFT descriptors, matched between successive frames, tell how each neighbourhood moves, however
far. They guide every keypoint of frame 0 into the next frame, where patch correlation places it.
So a feature survives a frame in which the detector misses it, and has none of its jitter.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from itk_regopt.images.geometry import Image, Series
from itk_regopt.images.pyramids import Scale
from itk_regopt.motion.sift import Keypoints, blur, find_keypoints

_MAX_VOXELS = 1_500_000  # of a reduced frame; it bounds the time of the scale space
_MAX_RATIO = 0.8  # of the distances to the nearest and the second nearest descriptor
_MIN_CORRELATION = 0.8  # of a patch with its match; less is another structure
_NEIGHBOURS = 8  # whose median motion a feature must share
# Lengths in mean voxels of the reduced frames.
_SMOOTHING = 0.7  # before patches are compared, against noise and interpolation
_PATCH_RADIUS = {2: 5.2, 3: 3.2}  # about a hundred voxels
_MAX_LOOP_GAP = 0.5  # between a path from frame to frame and the direct match


def match_features(
    series: Series, *, mask: Image | None = None, cyclic: bool = False, max_features: int = 500
) -> np.ndarray:
    """Return the physical points of N features in every frame, (frames, N, dim); N may be 0.

    Features are sought inside the mask, which may have a grid of its own. A feature is kept if
    its step-by-step path agrees with a direct comparison with frame 0, if it moves like its
    neighbours and, in a cyclic series, if the step from the last frame leads back to its start.
    Of more than `max_features`, a well-spread choice is returned.
    """

    def prepare(frame: int) -> tuple[Image, Keypoints]:
        image = Scale(max_voxels=_MAX_VOXELS, max_pixels=_MAX_VOXELS).image(series[frame])
        keypoints = find_keypoints(image, mask=mask, limit=max(750, 3 * max_features // 2))
        return blur(image, _SMOOTHING * image.grid.mean_spacing), keypoints

    first, first_keys = previous, previous_keys = prepare(0)
    voxel = first.grid.mean_spacing
    paths = first_keys.points[None, _spread(first_keys.points, len(first_keys.points), voxel)]
    for frame in [*range(1, len(series)), *([0] if cyclic else [])]:
        image, keys = prepare(frame) if frame else (first, first_keys)
        sources, moves = _descriptor_matches(previous_keys, keys, voxel)
        if not len(sources):
            return np.empty((len(series), 0, series.grid.dim))
        guess = paths[-1] + np.median(moves[_nearest(sources, paths[-1], 5)], axis=1)
        stepped, good = _correlate(previous, paths[-1], image, guess)
        paths, stepped = paths[:, good], stepped[good]
        direct, good = _correlate(first, paths[0], image, stepped)
        good &= np.linalg.norm(direct - stepped, axis=1) < _MAX_LOOP_GAP * voxel
        if not frame:
            good &= np.linalg.norm(direct - paths[0], axis=1) < _MAX_LOOP_GAP * voxel
        paths = np.concatenate([paths, direct[None]])[:, good]
        previous, previous_keys = image, keys
    paths = paths[: len(series)]
    paths = paths[:, _coherent(paths, 0.5 * voxel)]
    return paths[:, _spread(paths[0], max_features, voxel)]


def _descriptor_matches(a: Keypoints, b: Keypoints, voxel: float) -> tuple[np.ndarray, np.ndarray]:
    """The points of `a` with an unmistakable partner in `b`, and their displacements."""
    if min(len(a.points), len(b.points)) < 2:
        return a.points[:0], a.points[:0]
    squared = np.maximum(2 - 2 * a.descriptors @ b.descriptors.T, 0)
    best = squared.argmin(axis=1)
    nearest, second = np.partition(squared, 1, axis=1)[:, :2].T
    mutual = squared.argmin(axis=0)[best] == np.arange(len(best))
    pairs = np.stack([a.points, b.points[best]])[:, mutual & (nearest < _MAX_RATIO**2 * second)]
    sources, targets = pairs[:, _coherent(pairs, voxel)]
    return sources, targets - sources


def _nearest(points: np.ndarray, queries: np.ndarray, count: int) -> np.ndarray:
    """The rows of up to `count` points for each query, nearest first."""
    from scipy.spatial import KDTree

    return KDTree(points).query(queries, list(range(1, min(count, len(points)) + 1)))[1]


def _coherent(paths: np.ndarray, tolerance: float) -> np.ndarray:
    """Which paths stay near their neighbours' median motion, given how much these differ."""
    if paths.shape[1] < 4:  # too few to vouch for each other
        return np.zeros(paths.shape[1], bool)
    moves = paths[1:] - paths[0]
    others = moves[:, _nearest(paths[0], paths[0], _NEIGHBOURS + 1)[:, 1:]]
    typical = np.median(others, axis=2)
    scatter = np.median(np.linalg.norm(others - typical[:, :, None], axis=3), axis=2)
    # Chance matches scatter widely: without a cap they would excuse each other.
    allowed = tolerance + np.minimum(2 * scatter, 3 * tolerance)
    return (np.linalg.norm(moves - typical, axis=2) < allowed).all(axis=0)


def _spread(points: np.ndarray, count: int, gap: float) -> np.ndarray:
    """The rows of up to `count` points, each the farthest from those before, `gap` apart."""
    rows: list[int] = []
    distance = np.full(len(points), np.inf)
    while len(rows) < count and (distance > gap).any():
        rows.append(int(distance.argmax()))
        distance = np.minimum(distance, np.linalg.norm(points - points[rows[-1]], axis=1))
    return np.array(rows, int)


def _correlate(
    source: Image, points: np.ndarray, target: Image, guess: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Move each guess to where the target best correlates with the source's patch at its point.

    Gauss-Newton steps on patches freed of gain, offset and linear trend, so that shading does not
    pull. Also tell which points settled on a good likeness.
    """
    grid = source.grid
    voxel, dim = grid.mean_spacing, grid.dim
    radii = np.maximum(_PATCH_RADIUS[dim] * voxel / grid.spacing[::-1], 1.2)
    half = radii.astype(int)
    offsets = np.moveaxis(np.indices(tuple(2 * half + 1)), 0, -1) - half
    ball = np.argwhere(np.linalg.norm(offsets / radii, axis=-1) < 1)
    ramps = np.linalg.qr(np.column_stack([np.ones(len(ball)), ball]))[0]

    def normalised(boxes: np.ndarray, shift: np.ndarray | int = 0) -> np.ndarray:
        values = boxes[:, *(ball + shift).T].astype(float)
        values -= values @ ramps @ ramps.T
        return values / np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-300)

    wide = _boxes(source, points, half + 1)
    template = normalised(wide, 1)
    slopes = [normalised(wide, 1 + e) - normalised(wide, 1 - e) for e in np.eye(dim, dtype=int)]
    jacobian = grid.to_index[-2::-1, :-1].T @ np.stack(slopes, axis=1) / 2
    solver = np.linalg.pinv(jacobian @ jacobian.transpose(0, 2, 1), hermitian=True) @ jacobian
    found, correlation = guess.copy(), np.zeros(len(guess))
    moving = np.arange(len(guess))
    for _ in range(12):
        patch = normalised(_boxes(target, found[moving], half))
        correlation[moving] = (patch * template[moving]).sum(axis=1)
        step = np.einsum("nds,ns->nd", solver[moving], template[moving] - patch)
        length = np.linalg.norm(step, axis=1) / voxel
        found[moving] += step / np.maximum(length, 1)[:, None]
        moving = moving[length > 0.03]
        if not len(moving):
            break
    correlation[moving] = 0
    index = grid.index(found)
    inside = ((index >= 1) & (index <= np.array(grid.size) - 2)).all(axis=1)
    return found, inside & (correlation > _MIN_CORRELATION)


def _boxes(image: Image, points: np.ndarray, half: np.ndarray) -> np.ndarray:
    """Boxes of 2 * half + 1 voxels (z, y, x) about each point, interpolated linearly."""
    index = np.clip(image.grid.index(points)[:, ::-1], 0, np.array(image.grid.shape) - 1)
    corner = index.astype(int)
    padded = np.pad(image.array, np.column_stack([half, half + 1]), mode="edge")
    boxes = sliding_window_view(padded, tuple(2 * half + 2))[tuple(corner.T)]
    for axis, fraction in enumerate((index - corner).T.astype(np.float32), start=1):
        rows = np.moveaxis(boxes, (0, axis), (-1, 0))
        boxes = np.moveaxis(rows[:-1] + fraction * (rows[1:] - rows[:-1]), (-1, 0), (0, axis))
    return boxes
