"""From a scanner's files to answers, on real scans."""

import numpy as np
import pytest
from known_motion import dice, voxel_surface, voxels

from itk_regopt import read_points, register_sequence
from itk_regopt.images.geometry import Grid, Image, Series
from itk_regopt.io.images import as_image
from itk_regopt.io.meshes import read_mesh, write_mesh
from itk_regopt.io.series import as_series


def phases(data, suffix):
    return [data / "popi" / f"phase{phase}0{suffix}" for phase in range(10)]


def test_files_nifti_and_dicom_give_the_same_model(data):
    brief = {
        "NumberOfResolutions": 1,
        "IsotropicPyramidSchedule": 4,
        "FinalGridSpacingInMeanVoxels": 12,
        "MaximumNumberOfIterations": 10,
        "NumberOfAlternations": 0,
    }
    points = read_points(phases(data, "_points.txt")[1])
    first, *others = (
        register_sequence(frames, cyclic=True, overrides=brief).map_points(points, 1, 6)
        for frames in (phases(data, ".mha"), data / "popi/popi_4d.nii.gz", data / "popi/dicom")
    )
    assert np.linalg.norm(first - points, axis=1).mean() > 1
    for other in others:
        np.testing.assert_allclose(other, first, atol=0.01)


def test_both_sequence_layouts_give_the_same_frames(data):
    first, last = map(as_series, sorted((data / "formats").glob("*.seq.nrrd")))
    assert first.grid.dim == 3 and first.grid.matches(last.grid)
    np.testing.assert_array_equal(first.frames, last.frames)
    assert not np.array_equal(first.frames[0], first.frames[1])


def test_the_landmarks_of_left_out_phases_are_predicted(data):
    """Phases 10, 30, … 90 are registered; phase 10's landmarks go to 20, 40, … 00."""
    model = register_sequence(phases(data, ".mha")[1::2], cyclic=True)
    landmarks = np.roll([read_points(path) for path in phases(data, "_points.txt")], -1, axis=0)
    predicted = model.trajectories(landmarks[0], 0, np.arange(5) + 0.5)
    error = np.linalg.norm(predicted - landmarks[1::2], axis=-1).mean()
    print(f"left-out phases: {error:.3f} mm")
    assert error <= 1.6


def enclosed_voxels(mesh, grid):
    """Count the faces that a ray along z crosses before each voxel."""
    corners, crossings = grid.index(mesh.points)[mesh.triangles], np.zeros(grid.shape, int)
    for offset in np.ndindex(3, 3):
        ray = np.ceil(corners[..., :2].min(axis=1)) + offset
        x, y = (corners[..., :2] - ray[:, None]).T
        areas = (np.roll(x, 1, 0) * np.roll(y, 2, 0) - np.roll(x, 2, 0) * np.roll(y, 1, 0)).T
        hit = (areas > 0).all(axis=1) | (areas < 0).all(axis=1)
        depth = (areas[hit] * corners[hit, :, 2]).sum(axis=1) / areas[hit].sum(axis=1)
        i, j = ray[hit].astype(int).T
        np.add.at(crossings.T, (i, j), np.arange(grid.size[2]) > depth[:, None])
    return crossings % 2


def test_the_cavity_agrees_as_labels_and_as_a_mesh(data, tmp_path):
    cine, labels = as_series(data / "cine/cine_4d.nii.gz"), data / "cine/labels_frame18.nii.gz"
    cavity = as_image(labels).array == 1
    _, y, x = np.argwhere(cavity).mean(axis=0).astype(int) - 36
    box, full = np.s_[:, y : y + 72, x : x + 72], cine.grid
    grid = Grid.of((72, 72, 12), full.spacing, full.physical([x, y, 0]), full.direction)
    heart = Series(tuple(frame[box].copy() for frame in cine.frames[1::2]), grid)
    model = register_sequence(heart, cyclic=True, overrides={"MaximumNumberOfIterations": 30})
    diastole, systole = 8.5, 3  # frames 18 and 7
    cavity, mesh = Image(cavity[box].astype(np.uint8), grid), tmp_path / "cavity.vtk"
    write_mesh(voxel_surface(cavity), mesh)

    of_labels, of_mesh = model.track_labels(cavity, diastole)[1], model.track_mesh(mesh, diastole)
    assert of_labels.volumes[systole] < 0.9 * of_labels.volumes.max()
    assert of_mesh.volumes == pytest.approx(of_labels.volumes, rel=0.01)
    # The labels feel the motion in the middle of each thick slice, and the mesh at its faces.
    np.testing.assert_allclose(of_mesh.centres, of_labels.centres, atol=grid.spacing.min() / 2)
    model.save_mesh(tmp_path / "systole.vtk", mesh, diastole, systole)
    enclosed = enclosed_voxels(read_mesh(tmp_path / "systole.vtk"), grid)
    agreement = dice(enclosed, voxels(model.warp_labels(cavity, diastole, systole)))
    print(
        f"Dice {agreement:.3f}, volumes {np.abs(of_mesh.volumes / of_labels.volumes - 1).max():.2%}"
    )
    assert agreement > 0.97 > dice(enclosed, cavity.array)
