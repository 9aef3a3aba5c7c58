"""Accuracy on real images that nibabel and scikit-image ship, under motion applied by SciPy."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage
from scipy.spatial.transform import Rotation
from skimage import color, data

from itk_regopt import register, register_sequence

NIBABEL = Path(nibabel.__file__).parent / "tests" / "data"


class Scan:
    """Real voxels. A motion takes voxel indices of the moved image to those of the original."""

    def __init__(self, voxels, spacing):
        self.voxels, self.spacing = np.float32(voxels), np.array(spacing, float)[::-1]
        self.middle = (np.array(voxels.shape) - 1) / 2
        places = np.argwhere(self.voxels > np.median(self.voxels))
        places = places[(abs(places - self.middle) < 0.6 * self.middle).all(axis=1)]
        self.marks = places[:: len(places) // 300].astype(float)

    def moved(self, motion=lambda index: index, contrast=None, seed=0):
        voxels = self.voxels if contrast is None else contrast
        index = motion(np.moveaxis(np.indices(voxels.shape, float), 0, -1))
        values = ndimage.map_coordinates(voxels, np.moveaxis(index, -1, 0), mode="nearest")
        noise = np.random.default_rng(seed).normal(0, 0.02 * voxels.std(), voxels.shape)
        image = sitk.GetImageFromArray(np.float32(values + noise))
        image.SetSpacing(self.spacing[::-1].tolist())
        return image

    def waves(self, voxels):
        def motion(index):
            phases = np.pi * np.roll(index / self.middle, 1, axis=-1) + np.arange(index.shape[-1])
            return index + voxels * np.sin(phases)

        return motion

    def rigid(self, degrees, shift):
        turn = Rotation.from_rotvec(degrees, degrees=True).as_matrix()

        def motion(index):
            turned = ((index - self.middle) * self.spacing) @ turn.T
            return turned / self.spacing + self.middle + shift

        return motion

    def error(self, map_points, motion):
        """The mean, in voxels, of a map from the moved image to the original."""
        found = map_points((self.marks * self.spacing)[:, ::-1])[:, ::-1] / self.spacing
        return np.linalg.norm(found - motion(self.marks), axis=1).mean()


@pytest.fixture(scope="module")
def head():
    """An echo-planar MR volume."""
    file = nibabel.load(NIBABEL / "example4d.nii.gz")
    return Scan(file.get_fdata()[..., 0].T, file.header.get_zooms()[:3])


@pytest.fixture(scope="module")
def stains():
    """The haematoxylin and the DAB of a stained section of colon."""
    separated = color.rgb2hed(data.immunohistochemistry())
    return ndimage.gaussian_filter(separated, (1, 1, 0))[::2, ::2, ::2].transpose(2, 0, 1)


@pytest.mark.parametrize("preset", ["ascg-bspline", "lung-ct", "sliding", "nesterov-bspline"])
def test_a_deformed_head(head, preset):
    motion = head.waves(2.0)
    result = register(head.moved(motion), head.moved(seed=1), preset)
    assert head.error(lambda points: points, motion) > 2
    assert head.error(result.map_points, motion) < 0.3 and result.quality.ok


@pytest.mark.parametrize("preset", ["mi-ml-rigid", "mi-ml-affine"])
def test_a_turned_head_in_another_contrast(head, preset):
    motion, other = head.rigid([14, 2, -3], [1, -5, 4]), abs(head.voxels - 400)
    result = register(head.moved(motion), head.moved(contrast=other, seed=1), preset)
    assert head.error(result.map_points, motion) < 0.2


@pytest.mark.parametrize("preset", ["multimodal", "mi-bspline"])
def test_a_deformed_head_in_another_contrast(head, preset):
    motion, other = head.waves(2.0), abs(head.voxels - 400)
    result = register(head.moved(motion), head.moved(contrast=other, seed=1), preset)
    assert head.error(result.map_points, motion) < 0.5


def test_stains_of_different_structures(stains):
    section = Scan(stains[0], (0.5, 0.5))
    motion = section.waves(5.0)
    result = register(section.moved(motion), section.moved(contrast=stains[1]), "multimodal")
    assert section.error(lambda points: points, motion) > 4.5
    assert section.error(result.map_points, motion) < 2 and result.quality.ok


def test_a_head_that_moves_between_frames(head):
    rng = np.random.default_rng(0)
    motions = [head.rigid(rng.normal(0, 1.5, 3), rng.normal(0, 1, 3)) for _ in range(5)]
    frames = [head.moved(), *(head.moved(m, seed=k) for k, m in enumerate(motions, 1))]
    model = register_sequence(frames, "rigid-series")
    for frame, motion in enumerate(motions, 1):
        assert head.error(lambda points, k=frame: model.map_points(points, k, 0), motion) < 0.1


def test_a_section_that_deforms_in_a_cycle(stains):
    section = Scan(stains[1], (0.5, 0.5))
    motions = [section.waves(6 * np.sin(np.pi * k / 8) ** 2) for k in range(8)]
    model = register_sequence(
        [section.moved(m, seed=k) for k, m in enumerate(motions)], cyclic=True
    )
    for frame, motion in enumerate(motions):
        assert section.error(lambda points, k=frame: model.map_points(points, k, 0), motion) < 0.2
