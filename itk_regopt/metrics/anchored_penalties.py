"""What a user knows of a pair, as penalties: structures that match, and regions that are rigid.

Both are integrals over the image's volume, like a similarity. So a weight means the same for a
small structure and a large one, and in any field of view.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from itk_regopt.images.geometry import Image
from itk_regopt.images.surfaces import Surface
from itk_regopt.metrics.anchors import Anchors, Sides
from itk_regopt.metrics.penalties import Penalty, at_nodes
from itk_regopt.metrics.stiff_nodes import Stiffness
from itk_regopt.transforms.base import Parametric
from itk_regopt.transforms.fields import Lattice

_FEWEST, _MOST = 2000, 30_000  # points of a penalty
_SURFACES, _STRAIN = 40.0, 1500.0  # what a weight of 1 stands for, beside a similarity of about 1
_USUAL_CELL = 3  # voxels, for which the second holds
_SLOPE_SHARE = 0.25  # of a squared slope is the mean squared strain along all directions
_FEWEST_EACH = 50  # on each surface
_PER_CELL = 4  # points for the area of a control grid's cell
_SIMPLICES = 16  # for its volume: a thin bone touches far more cells than it fills


class _Residuals(NamedTuple):
    """Residuals of the anchors' places, and their derivative as two products."""

    values: np.ndarray
    changes: Callable[[np.ndarray], np.ndarray]
    """From (2, n, dim) velocities of the places."""
    forces: Callable[[np.ndarray], np.ndarray]
    """The transpose of that."""


class _OnAnchors(Penalty):
    """Σ weight · ρ(residual), where ρ(r) is r² up to about `_knee`, and then grows like |r|."""

    _anchors: Anchors
    _weights: np.ndarray
    _knee = np.inf
    _last_at: Parametric | None = None
    """Where `_last` was evaluated. A Newton step asks for many products there."""

    @abstractmethod
    def _residuals(self, places: np.ndarray) -> _Residuals: ...

    def _evaluated(self, transform: Parametric) -> tuple[float, _Residuals, np.ndarray]:
        """The value, the residuals, and the weights of the squares that touch the cost there."""
        found = self._residuals(self._anchors.places(transform))
        roots = np.sqrt(1 + (found.values / self._knee) ** 2)
        value = np.sum(self._weights * 2 * found.values**2 / (1 + roots))
        return float(value), found, 2 * self._weights / roots

    def add(self, transform: Parametric, gradient: np.ndarray) -> float:
        value, found, gains = self._last = self._evaluated(transform)
        self._anchors.scatter(transform, found.forces(gains * found.values), gradient)
        self._last_at = transform
        return value

    def add_curvature(self, transform: Parametric, direction: np.ndarray, out: np.ndarray) -> None:
        known = self._last_at is transform
        _, found, gains = self._last if known else self._evaluated(transform)
        changes = found.changes(self._anchors.velocities(transform, direction))
        self._anchors.scatter(transform, found.forces(gains * changes), out)


def _cell(sides: Sides) -> float:
    transform = sides.transform
    return transform.grid.mean_spacing if isinstance(transform, Lattice) else np.inf


class SurfaceDistance(_OnAnchors):
    """At points on both surfaces of each structure, the difference of the two signed distances.

    It counts in voxels, over a shell that is one voxel thick.
    """

    def __init__(
        self,
        structures: Sequence[tuple[Surface, Surface]],
        sides: Sides,
        weight: float,
        rng: np.random.Generator,
    ) -> None:
        grid, self._structures = sides.grid, structures
        areas = np.array([[one.areas.sum() for one in both] for both in structures]).T / 2
        total = np.clip(_PER_CELL * areas.sum() / _cell(sides) ** (grid.dim - 1), _FEWEST, _MOST)
        counts = np.maximum(total * areas / areas.sum(), _FEWEST_EACH).astype(int)
        points, owners = [], np.concatenate([np.repeat(np.arange(len(n)), n) for n in counts])
        for side, own in enumerate(counts):
            drawn = [both[side].drawn(n, rng) for both, n in zip(structures, own, strict=True)]
            offsets = rng.uniform(-0.25, 0.25, (own.sum(), grid.dim))  # off the tables' kinks
            points.append(
                sides.pulled_back(np.concatenate(drawn), side) + offsets * grid.spacing.min()
            )
        order = np.argsort(owners, kind="stable")
        self._anchors = sides.anchors(sampled := np.concatenate(points)[order])
        ends = np.r_[0, np.cumsum(counts.sum(axis=0))]
        self._rows = list(map(slice, ends, ends[1:]))
        self._knee = grid.mean_spacing
        each = np.repeat((areas / counts).ravel(), counts.ravel())[order]
        self._weights = _SURFACES * weight * each / (grid.mean_spacing * grid.extent.prod())
        if isinstance(sides.transform, Lattice):
            self._weights *= sides.reaches(sampled)
        places = self._anchors.places(sides.transform)
        for rows, both in zip(self._rows, structures, strict=True):
            self._weights[rows] *= both[0].knows(places[0, rows]) & both[1].knows(places[1, rows])

    def _residuals(self, places: np.ndarray) -> _Residuals:
        distances, slopes = np.empty(places.shape[:2]), np.empty_like(places)
        for rows, both in zip(self._rows, self._structures, strict=True):
            for side, surface in enumerate(both):
                distances[side, rows], slopes[side, rows] = surface.at(places[side, rows])
        slopes[0] *= -1
        return _Residuals(
            distances[1] - distances[0],
            lambda velocities: np.einsum("snk,snk->n", slopes, velocities),
            lambda sizes: slopes * sizes[:, None],
        )

    def node_stiffness(self, transform: Lattice) -> Stiffness:
        return Stiffness(at_nodes(transform, self._anchors.inputs, 2 * self._weights))


def _simplex(dim: int) -> np.ndarray:
    """The corners of a regular simplex about the origin, with edges of length one."""
    corners = np.eye(dim + 1) - 1 / (dim + 1)
    return corners @ np.linalg.svd(corners)[2][:dim].T / np.sqrt(2)


class Strain(_OnAnchors):
    """The mean squared strain of the whole map, along the edges of small simplices in some masks.

    `masks` are on the fixed and on the moving image.
    """

    def __init__(
        self, masks: Sequence[Image | None], sides: Sides, weight: float, rng: np.random.Generator
    ) -> None:
        grid, centers, volumes = sides.grid, [], []
        for side, mask in enumerate(masks):
            if mask is not None:
                volume = np.count_nonzero(mask.array) * mask.grid.spacing.prod()
                count = np.clip(_SIMPLICES * volume / _cell(sides) ** grid.dim, _FEWEST, _MOST / 3)
                centers.append(sides.pulled_back(points_in(mask, int(count), rng), side))
                volumes.append(np.full(int(count), volume / int(count)))
        self._edge = min(grid.mean_spacing, _cell(sides)) / 2
        corners = np.concatenate(centers) + self._edge * _simplex(grid.dim)[:, None]
        self._anchors = sides.anchors(corners.reshape(-1, grid.dim))
        ends = np.eye(grid.dim + 1)[np.array(np.triu_indices(grid.dim + 1, 1))]
        self._incidence = ends[0] - ends[1]
        shares = np.concatenate(volumes) / (len(centers) * grid.extent.prod())
        shares *= sides.reaches(np.concatenate(centers))
        # Finer voxels have steeper gradients, and pull harder on a cell of the same size.
        gain = _STRAIN * max(_cell(sides) / grid.mean_spacing / _USUAL_CELL, 1) ** 2
        self._weights = gain * weight * shares / len(self._incidence)

    def _edges(self, places: np.ndarray) -> np.ndarray:
        """(2, edges, simplices, dim), in units of their length at rest."""
        corners = places.reshape(2, self._incidence.shape[1], -1)
        return (self._incidence @ corners / self._edge).reshape(
            2, len(self._incidence), -1, places.shape[-1]
        )

    def _residuals(self, places: np.ndarray) -> _Residuals:
        edges = self._edges(places)
        lengths = np.sqrt(np.einsum("senk,senk->sen", edges, edges))
        along = edges / np.maximum(lengths, 1e-9)[..., None]
        along[0] *= -1

        def forces(sizes: np.ndarray) -> np.ndarray:
            pulls = (along * sizes[..., None]).reshape(2, len(sizes), -1)
            return (self._incidence.T @ pulls / self._edge).reshape(places.shape)

        return _Residuals(
            lengths[1] - lengths[0],
            lambda velocities: np.einsum("senk,senk->en", along, self._edges(velocities)),
            forces,
        )

    def typical(self, transform: Parametric) -> float:
        """The mean over the simplices of their most strained edge."""
        strains = np.abs(self._evaluated(transform)[1].values).max(axis=0)
        return float(np.sum(strains * self._weights) / (self._weights.sum() or 1))

    def stiffen(self, factor: float) -> None:
        self._weights, self._last_at = factor * self._weights, None

    def node_stiffness(self, transform: Lattice) -> Stiffness:
        edges, corners = self._incidence.shape
        amounts = np.tile(_SLOPE_SHARE * 2 * edges * self._weights / corners, corners)
        return Stiffness(of_strains=at_nodes(transform, self._anchors.inputs, amounts))


def points_in(mask: Image, count: int, rng: np.random.Generator) -> np.ndarray:
    """Random points that are spread evenly over a mask."""
    voxels = np.flatnonzero(mask.array)
    chosen = voxels[((np.arange(count) + rng.random(count)) * (len(voxels) / count)).astype(int)]
    index = np.transpose(np.unravel_index(chosen, mask.grid.shape)[::-1])
    return mask.grid.physical(index + rng.uniform(-0.5, 0.5, index.shape))
