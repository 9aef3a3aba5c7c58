"""A pair's labels, rigid masks and landmarks: their checks, and their penalties at one level."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.images.normalizing import subsample
from itk_regopt.images.resampling import values_at
from itk_regopt.images.surfaces import Surface
from itk_regopt.metrics.anchored_penalties import Strain, SurfaceDistance
from itk_regopt.metrics.anchors import Sides
from itk_regopt.metrics.penalties import Penalty
from itk_regopt.metrics.rigidity import Rigidity
from itk_regopt.metrics.terms import GuidanceTerm, LabelTerm, RigidityTerm, SquaresTerm
from itk_regopt.plan.levels import PairLevel
from itk_regopt.transforms.fields import Lattice

_FLAT = 1e-3  # of their spread: landmarks that leave a line or a plane by less lie in it
_SWAPPED = 1.25  # times the contrast along its own labels, which an image has along the others
_PROBES = 500  # points of a surface at which its distance is measured

Masks = tuple[Image | None, Image | None]


@dataclass(frozen=True, eq=False)
class Guidance:
    structures: Mapping[str, tuple[Surface, Surface]] = field(default_factory=dict)
    """Each one's surface in the fixed and in the moving image."""
    rigid: Masks = (None, None)
    """Where the fixed and the moving image are rigid."""
    notes: Sequence[str] = ()

    def distances(self, map_points: Callable[[np.ndarray], np.ndarray]) -> dict[str, float]:
        """The mean distance of each structure's mapped fixed surface from its moving one."""
        found, rng = {}, np.random.default_rng(0)
        for name, (fixed, moving) in self.structures.items():
            places = map_points(fixed.drawn(_PROBES, rng))
            known = moving.knows(places)
            found[name] = float(np.abs(moving.at(places[known | ~known.any()])[0]).mean())
        return found


def check_landmarks(points: tuple[np.ndarray, np.ndarray], kind: str) -> None:
    """Refuse landmarks that leave a transform of this kind open, if nothing else decides it."""
    count, dim = map(int, points[0].shape)
    needed = {"translation": 0, "rigid": dim - 1, "similarity": dim - 1}.get(kind, dim)
    what = {"affine": "an affine map"}.get(kind, f"a {kind} map")
    if count <= needed:
        raise InputError(
            f"{count} pair(s) of landmarks are too few for {what} in {dim}D. Give at least "
            f"{needed + 1}, choose a transform with less freedom, or let the intensities count."
        )
    for name, own in zip(("fixed", "moving"), points, strict=True):
        sizes = np.linalg.svd(own - own.mean(axis=0), compute_uv=False)
        if (rank := np.count_nonzero(sizes > _FLAT * sizes[0])) < needed:
            shape = ("all at one place", "collinear", "coplanar")[rank]
            raise InputError(
                f"The {name} landmarks are {shape}, which leaves {what} open. Add some that lie "
                "well apart from these, or let the intensities count."
            )


def _outline_contrast(surfaces: Sequence[Surface], image: Image) -> float:
    """The mean step of the image's values across some surfaces."""
    rng, steps = np.random.default_rng(0), []
    for surface in surfaces:
        points = surface.drawn(_PROBES, rng)
        across = surface.at(points)[1] * image.grid.spacing.min()
        steps.append(np.abs(values_at(image, points + across) - values_at(image, points - across)))
    return float(np.nan_to_num(steps).mean())


def check_labels(guidance: Guidance, images: tuple[Image, Image]) -> None:
    """Refuse labels of which each set outlines the other image far better than its own."""
    sets = list(zip(*guidance.structures.values(), strict=True))
    steps = np.array([[_outline_contrast(one, image) for image in images] for one in sets])
    if (steps[[1, 0], [0, 1]] > _SWAPPED * steps.diagonal()).all():
        raise InputError(
            "The labels seem to be on the wrong scans: the fixed ones follow the moving image's "
            "edges, and the moving ones the fixed image's. Swap them; or, if they are right, "
            'register by them alone, with (UseIntensities "false").'
        )


def _similarity_size(level: PairLevel, fixed: Image) -> float:
    """By about how much the level's similarities vary. Plain mean squares have the images' unit."""
    plain = [t for t in level.similarities if isinstance(t, SquaresTerm) and t.divisor == "none"]
    if not plain or level.view.scale.normalization:
        return 1.0
    return sum(term.weight for term in plain) * float(subsample(fixed.array, None).var(dtype=float))


def guiding_penalty(
    term: GuidanceTerm,
    guidance: Guidance,
    level: PairLevel,
    fixed: Image,
    sides: Sides,
    rng: np.random.Generator,
) -> Penalty:
    """The penalty for the labels, or that for the rigid masks."""
    weight = term.weight * _similarity_size(level, fixed)
    if isinstance(term, LabelTerm):
        return SurfaceDistance(list(guidance.structures.values()), sides, weight, rng)
    return Strain(guidance.rigid, sides, weight, rng)


def _dilated(image: Image, control: Grid, cells: float) -> Image:
    """As in elastix, a cell's physical length is taken as a number of voxels."""
    from scipy import ndimage  # slow to load

    radii = (cells * control.spacing[::-1]).astype(int)
    return Image(ndimage.maximum_filter(image.array, 2 * radii + 1), image.grid) if cells else image


def rigidity_penalty(term: RigidityTerm, images: Masks, sides: Sides) -> Rigidity:
    """A node is as rigid as the images say at its place in either; without any, all are."""
    spline = sides.transform
    assert isinstance(spline, Lattice)
    nodes = spline.grid.points().reshape(-1, spline.dim)
    fixed, moving = (one and _dilated(one, spline.grid, term.dilation) for one in images)

    def at(image: Image, points: np.ndarray) -> np.ndarray:
        return np.nan_to_num(values_at(image, points, 0))

    initial, starts, least = sides.before[1], nodes, np.full(len(nodes), float(not any(images)))
    if initial and sides.added:
        starts = initial(nodes)
    if fixed and initial and not sides.added:
        still = Sides(spline, sides.grid, (0, 0), sides.before)
        least = at(fixed, still.pulled_back(nodes, 1))
    elif fixed:
        least = at(fixed, nodes)

    def coefficients(now: Lattice) -> np.ndarray:
        return (
            np.maximum(least, at(moving, starts + now.map_points(nodes) - nodes))
            if moving
            else least
        )

    return Rigidity(spline, tuple(term.weight * one for one in term.conditions), coefficients)
