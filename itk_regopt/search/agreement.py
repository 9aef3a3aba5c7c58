"""The agreement of two images under any map: the sum of the scores at three scales."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from itk_regopt.images.geometry import Grid, Image
from itk_regopt.kernels.threads import side_by_side
from itk_regopt.search.edges import edges_of, foreground
from itk_regopt.search.score import Scene, Score, Template, rotations_of
from itk_regopt.search.stiffening import stiffened
from itk_regopt.transforms.base import Transform
from itk_regopt.transforms.fitting import nearest_matrix

_CELLS = {2: 1200, 3: 500}  # of the template, at the coarsest scale
_MOST_CELLS = {2: 20_000, 3: 8000}  # of the scene, likewise
_FINER = 2.3  # from one scale to the next
_PROBES = 2000  # points at which a deformation is measured


def _cell_for(grid: Grid, counts: dict[int, int]) -> float:
    """The size of so many cells in a grid. A slab may be thinner than one."""
    lengths = np.sort(grid.extent[np.array(grid.size) > 1])[::-1]
    count = counts[max(len(lengths), 2)]
    sizes = [(lengths[:k].prod() / count) ** (1 / k) for k in range(1, len(lengths) + 1)]
    return float(max(sizes, default=grid.spacing.max()))


def _in_space(matrix: np.ndarray) -> np.ndarray:
    """A homogeneous 2D or 3D matrix as a 3D one."""
    kept, whole = [*range(len(matrix) - 1), 3], np.eye(4)
    whole[np.ix_(kept, kept)] = matrix
    return whole


def scale_of(transform: Transform | None, grid: Grid) -> float:
    """The factor by which a map changes lengths on a grid; 1 if it collapses them."""
    return float(abs(np.linalg.det(nearest_matrix(transform, grid))) ** (1 / grid.dim)) or 1.0


@dataclass(frozen=True, eq=False)
class Agreement:
    """Scores poses, which take the smaller image, the template, into the other."""

    scores: tuple[Score, ...]
    """From coarse to fine."""
    dim: int
    swapped: bool
    """Whether the template is the moving image."""
    scale: float
    """The scale of the poses for which the two images have the same blur."""
    voxel: float
    """That of the coarser image. Like all lengths, it is measured in the scene."""
    reversed_scene: Scene
    """The template's edges at the middle scale, for poses the other way."""

    @classmethod
    def of(
        cls,
        images: tuple[Image, Image],
        masks: tuple[Image | None, Image | None],
        scale: float = 1.0,
        finest: float = np.inf,
        scales: int = 3,
    ) -> "Agreement":
        """For maps from the fixed to the moving image that scale lengths by about `scale`.

        Finer `scales` are added until a cell has at most `finest` voxels.
        """
        sides, dim = list(map(foreground, images, masks)), images[0].grid.dim
        sizes = [np.prod(image.grid.extent) for image, _ in sides]
        if swapped := bool(sizes[1] < 0.999 * sizes[0] * scale**dim):
            sides, scale = sides[::-1], 1 / scale
        own, scene = (image.grid for image, _ in sides)
        voxel = max(scale * own.mean_spacing, scene.mean_spacing)
        coarsest = max(scale * _cell_for(own, _CELLS), _cell_for(scene, _MOST_CELLS))
        least = max(scale * own.spacing.min(), scene.spacing.min())
        cells = np.maximum(coarsest / _FINER ** np.arange(scales)[::-1], least)
        while cells[0] > finest * voxel:
            cells = np.r_[cells[0] / _FINER, cells]
        made = list(
            side_by_side(lambda k: edges_of(*sides[k], cells / (1 if k else scale)), (0, 1))
        )
        scores = [
            Score(Template.of(a), Scene(b), cell) for a, b, cell in zip(*made, cells, strict=True)
        ]
        return cls(tuple(scores[::-1]), dim, swapped, scale, voxel, Scene(made[0][-2]))

    def __call__(self, poses: np.ndarray, scales: int | None = None) -> np.ndarray:
        """The agreement of each pose, at all scales or at the coarsest few."""
        return np.sum([score(poses) for score in self.scores[:scales]], axis=0)

    @property
    def grid(self) -> Grid:
        """The template's."""
        return self.scores[-1].template.grid

    @cached_property
    def probes(self) -> np.ndarray:
        """Some (n, 4) homogeneous points on the template's edges."""
        index = self.scores[-1].template.points[:200, :3]
        points = self.grid.physical(index) if len(index) else self.grid.corners()
        return np.c_[points, np.ones(len(points))]

    @cached_property
    def axes(self) -> np.ndarray:
        """The template's axes, made orthogonal if they are sheared."""
        return rotations_of(self.grid.direction)

    @cached_property
    def plane(self) -> np.ndarray:
        """The projection on the scene's plane if that is a single slice, and else the identity."""
        grid = self.scores[-1].scene.grid
        axes = rotations_of(grid.direction)[:, np.array(grid.size) > 1]
        return axes @ axes.T if axes.shape[1] == 2 else np.eye(3)

    def normal(self, pose: np.ndarray) -> int | None:
        """The template's axis that no turn may tilt, since one image is a single slice."""
        if min(self.grid.size) == 1:
            return 2 - int(np.argmin(self.grid.size[::-1]))
        across = np.linalg.norm((np.eye(3) - self.plane) @ pose[:3, :3] @ self.axes, axis=0)
        return int(across.argmax()) if across.any() else None

    @cached_property
    def _moments(self) -> np.ndarray:
        return np.linalg.qr(self.probes / np.sqrt(len(self.probes)))[1].T

    def distances(
        self, poses: np.ndarray, others: np.ndarray, within: np.ndarray | None = None
    ) -> np.ndarray:
        """The root mean square distance between the template's places under two poses.

        Only what the pose `within` takes into the scene counts, if there is enough of that.
        """
        moments = self._moments
        if within is not None and (shared := self.overlap(within)).sum() > 10:
            moments = self.probes[shared].T / np.sqrt(shared.sum())
        gaps = poses[..., :3, :] @ moments - others[..., :3, :] @ moments
        return np.sqrt(np.einsum("...ij,...ij->...", gaps, gaps))

    def overlap(self, pose: np.ndarray) -> np.ndarray:
        """Which probes a pose takes into the scene."""
        return self.scores[-1].scene.grid.contains(self.probes @ pose[:3].T)

    def pivot(self, pose: np.ndarray) -> np.ndarray:
        """The point of the fixed image at which a pose puts the middle of the template."""
        center = self.probes.mean(axis=0)
        return (pose @ center if self.swapped else center)[: self.dim]

    def cell_in(self, side: int) -> float:
        """The middle scale's cell in the fixed image, side 0, or in the moving one."""
        return self.scores[1].cell / (self.scale if side == self.swapped else 1)

    def of_part(self, part: Image, inside: np.ndarray | None, side: int, pose: np.ndarray) -> float:
        """The correlation of the edges in a part of one image with those of the other image."""
        cell = self.cell_in(side)
        outline = Template.of(edges_of(part, inside, [cell])[0])
        if side == self.swapped:
            return Score(outline, self.scores[1].scene, cell).correlation(pose)
        return Score(outline, self.reversed_scene, cell).correlation(np.linalg.pinv(pose))

    def pose_of(self, matrix: np.ndarray) -> np.ndarray:
        """From the matrix of a map from the fixed image to the moving one."""
        return np.linalg.pinv(_in_space(matrix)) if self.swapped else _in_space(matrix)

    def matrix_of(self, pose: np.ndarray) -> np.ndarray:
        kept = [*range(self.dim), 3]
        return (np.linalg.pinv(pose) if self.swapped else pose)[np.ix_(kept, kept)]

    def under(self, transform: Transform | None, fixed: Grid) -> tuple["Agreement", np.ndarray]:
        """Any map of a fixed image as a pose, and the agreement of a template that it bends."""
        pose = self.pose_of(nearest_matrix(transform, fixed))
        if transform is None or transform.matrix is not None:
            return self, pose
        size = np.rint(self.grid.extent / _cell_for(self.grid, dict.fromkeys((2, 3), _PROBES)))
        probes = self.grid.resized(np.clip(size, np.minimum(self.grid.size, 2), self.grid.size))
        pose, field = stiffened(transform, self.swapped, pose, probes, self.scores[-1].scene.grid)
        scores = (replace(one, template=one.template.bent(field)) for one in self.scores)
        return replace(self, scores=tuple(scores)), pose
