"""A motion model with closed-form answers: at each frame, a scaling and a shift."""

import csv

import itk
import numpy as np
from support import oblique_grid

from itk_regopt import MotionModel
from itk_regopt.cli import main
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.io.meshes import Mesh
from itk_regopt.io.motion_file import StoredModel
from itk_regopt.motion.maps import MotionMaps
from itk_regopt.transforms.fields import BSpline
from itk_regopt.transforms.spacetime import TimeAxis

SCALES = np.array([1.0, 1.04, 1.12, 1.16, 1.1, 1.02])
SHIFTS = np.array([[0, 0, 0], [1, 0, 2], [2, -1, 4], [2, -2, 5], [1, -2, 3], [0, -1, 1.0]])


class KnownMotion:
    def __init__(self, dim=3, cyclic=True, stamps=range(6), period=6.0):
        self.grid = grid = oblique_grid(dim, (44, 36, 28)[:dim])
        self.shifts = SHIFTS[:, :dim]
        time = TimeAxis(np.array(stamps, float), period if cyclic else None, 6 if cyclic else 8)
        control = Grid.of([9] * dim, 20, grid.center - 80)
        nodes = control.points()
        there = [self.place(nodes, t) - nodes for t in range(6)]
        back = [self.rest(nodes, t) - nodes for t in range(6)]
        splines = [BSpline.of(control, np.tensordot(time.fitting(), u, 1)) for u in (there, back)]
        maps = MotionMaps(grid, time, tuple(splines))
        self.model = MotionModel(StoredModel(maps, [], "It was built.", True, [{}]))

    def place(self, points, frame):
        """From frame 0 to another."""
        return self.grid.center + SCALES[frame] * (points - self.grid.center) + self.shifts[frame]

    def rest(self, points, frame):
        return self.grid.center + (points - self.shifts[frame] - self.grid.center) / SCALES[frame]

    def ball(self, frame=0, radius=8.0, offset=0.0):
        distances = self.rest(self.grid.points(), frame) - self.grid.center - offset
        return Image((np.linalg.norm(distances, axis=-1) < radius).astype(np.uint8), self.grid)

    def pattern(self, points):
        """The smooth image of frame 0."""
        return 100 * np.sin((points - self.grid.center) / 7).sum(axis=-1)

    def frames(self):
        arrays = (self.pattern(self.rest(self.grid.points(), t)) for t in range(6))
        return [Image(array.astype(np.float32), self.grid) for array in arrays]

    def points(self, count=12):
        return self.grid.center + np.random.default_rng(0).uniform(-9, 9, (count, self.grid.dim))


def voxel_surface(mask):
    """The closed surface of a mask's voxel faces."""
    inside, faces = np.pad(mask.array > 0, 1).T, []
    for axis in range(3):
        normal, u, v = np.roll(np.eye(3), -axis, axis=0) / 2
        for side in (-1, 1):
            centres = np.argwhere(inside & ~np.roll(inside, -side, axis)) - 1 + side * normal
            faces.append(centres[:, None] + np.array([-u - v, u - v, u + v, v - u])[::side])
    corners, quads = np.unique(np.concatenate(faces).reshape(-1, 3), axis=0, return_inverse=True)
    triangles = quads.reshape(-1, 4)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    return Mesh(mask.grid.physical(corners), triangles)


def voxels(image):
    return itk.array_from_image(image)


def dice(a, b):
    return 2 * ((a > 0) & (b > 0)).sum() / ((a > 0).sum() + (b > 0).sum())


def csv_rows(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def command(*words):
    return main([str(word) for word in words])
