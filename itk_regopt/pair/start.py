"""Where a linear registration starts: centres, centres of mass, and a search over rotations."""

import itertools
from collections.abc import Callable

import numpy as np

from itk_regopt.images.geometry import Image
from itk_regopt.kernels.threads import side_by_side
from itk_regopt.pair.cost import PairCost
from itk_regopt.pair.evidence import CLEAR
from itk_regopt.pair.inputs import Pair
from itk_regopt.plan.stages import LinearStage
from itk_regopt.transforms.base import Transform
from itk_regopt.transforms.linear import Linear

_SCALES = (1.0, 0.85, 1 / 0.85)
_JUDGING_SAMPLES = 100_000
_MANY = 1 << 22  # of more voxels, a slice at a time stays in the cache
_REFINED = 3  # how many of the best starts are optimized before one is chosen


def _profiles(array: np.ndarray) -> list[np.ndarray]:
    """The sums of an array across each of the axes x, y, z."""
    rest = array.sum(axis=0, dtype=np.float32)
    last = array.reshape(len(array), -1).sum(axis=1, dtype=np.float32).astype(float)
    return [*(_profiles(rest) if rest.ndim > 1 else [rest.astype(float)]), last]


def _box_center(image: Image, mask: Image | None) -> np.ndarray:
    if mask is None:
        return image.grid.center
    return mask.grid.physical([np.flatnonzero(p)[[0, -1]].mean() for p in _profiles(mask.array)])


def _mass_center(image: Image, mask: Image | None) -> np.ndarray:
    least = (image.array if mask is None else image.array[mask.array]).min()
    parts = []
    step = 1 if image.array.size > _MANY and image.grid.dim == 3 else len(image.array)
    for at in range(0, len(image.array), step):
        mass = np.subtract(image.array[at : at + step], least, dtype=np.float32)
        parts.append(_profiles(mass if mask is None else mass * mask.array[at : at + step]))
    *across, along = zip(*parts, strict=True)
    profiles = [*(np.sum(one, axis=0) for one in across), np.concatenate(along)]
    if not profiles[0].any():
        return _box_center(image, mask)
    return image.grid.physical([np.arange(len(p)) @ p / p.sum() for p in profiles])


def _anchors(pair: Pair, method: str) -> tuple[np.ndarray, np.ndarray]:
    if method == "origins":
        return pair.fixed.grid.origin, pair.moving.grid.origin
    find = _mass_center if method == "mass" else _box_center
    sides = (pair.fixed, pair.fixed_mask), (pair.moving, pair.moving_mask)
    fixed, moving = side_by_side(lambda side: find(*side), sides)
    return fixed, moving


def _angles(limit: float, dim: int) -> list[np.ndarray]:
    steps = int(np.ceil(limit / (10 if dim == 2 else 30)))
    turns = sorted(np.radians(limit) * np.arange(-steps, steps + 1) / max(steps, 1), key=abs)
    return [np.array(angles) for angles in itertools.product(turns, repeat=2 * dim - 3)]


def candidates(pair: Pair, stage: LinearStage, initial: Transform | None) -> list[Linear]:
    """The starts that a stage asks for, the unrotated ones first."""

    def carried(point: np.ndarray) -> np.ndarray:
        return point if initial is None or stage.added else initial.map_points(point[None])[0]

    grid = pair.fixed.grid
    if stage.kind in ("rigid", "similarity") and stage.start != "automatic":
        pair = Pair(pair.fixed, pair.moving)  # elastix starts these without the masks
    methods = ("identity", "centers", "mass") if stage.start == "automatic" else (stage.start,)
    shifts: list[np.ndarray] = []
    for method in methods:
        fixed, moving = _anchors(pair, method)
        if method == "identity":
            shift = np.zeros(grid.dim)
        else:
            shift = moving - (fixed if initial is None else initial.map_points(fixed[None])[0])
        if all(np.linalg.norm(shift - other) > grid.mean_spacing for other in shifts):
            shifts.append(shift)
    center = carried(grid.center if stage.start == "origins" else fixed)
    if stage.center is not None:
        center = carried(np.array(stage.center))
    limit = 0 if stage.kind == "translation" else stage.rotation_range
    scales = _SCALES if limit and stage.kind != "rigid" and min(grid.size) > 1 else (1.0,)
    starts = [
        Linear.start(stage.kind, center, shift, angles, stage.zyx, scale)
        for scale in scales
        for angles in _angles(limit, grid.dim)
        for shift in shifts
    ]
    normals = grid.direction[:, np.array(grid.size) == 1]  # a single slice must not be tilted
    return [
        s for s in starts if not normals.size or np.allclose(s.matrix[:-1, :-1] @ normals, normals)
    ]


def _ranked(cost: PairCost, points: list[np.ndarray]) -> list[np.ndarray]:
    """The best first. A sliver can match well by chance, so a point needs half the best overlap."""
    scores = [(cost.value(x), cost.overlap) for x in points]
    enough = max(overlap for _, overlap in scores) / 2
    fit = [i for i, (value, overlap) in enumerate(scores) if overlap >= enough and value < np.inf]
    return [points[i] for i in sorted(fit, key=lambda i: scores[i][0])]


def is_better(finest: PairCost, rival: np.ndarray, x: np.ndarray) -> bool:
    """Whether other parameters lie elsewhere, and match better on a large sample."""
    if finest.step_length(rival - x) < 2:
        return False
    finest.use(finest.sampler.draw(_JUDGING_SAMPLES))
    best = _ranked(finest, [x, rival])
    finest.use(finest.sampler.draw())
    return bool(best) and best[0] is rival


def best_start(
    cost: PairCost,
    starts: list[Linear],
    refine: Callable[[np.ndarray], np.ndarray],
    support: Callable[[np.ndarray], float] | None,
) -> np.ndarray:
    """The parameters that end best, of the starts that begin best.

    With a measure of `support`, that judges, and favours what stays near the first start.
    """
    points = [start.parameters for start in starts]
    best = _ranked(cost, points)[:_REFINED]
    if support is None or not best:
        if len(best) > 1:
            best = _ranked(cost, [refine(x) for x in best]) or best
        return best[0] if best else points[0]
    rivals = [refine(x) for x in best if x is not points[0]]
    given = [points[0], refine(points[0])] if np.isfinite(cost.value(points[0])) else []
    favours = [CLEAR if cost.step_length(x - points[0]) < 2 else 1 for x in given]
    scores = np.multiply([support(x) for x in given + rivals], favours + [1] * len(rivals))
    return (given + rivals)[int(np.argmax(scores))]
