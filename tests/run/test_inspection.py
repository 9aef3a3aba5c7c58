"""The error map and the table of structures."""

import copy
import csv
import gc
import pickle

import error_map as study
import itk
import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage

import itk_regopt
from itk_regopt import InputError, MotionModel, RegistrationWarning, assess, breathing_phantom
from itk_regopt.cli import main
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.io.images import as_image, to_itk, write_image
from itk_regopt.run import inspection


def textured(grid, seed=0):
    noise = np.random.default_rng(seed).normal(size=grid.shape)
    sigmas = 2 * grid.mean_spacing / grid.spacing[::-1]
    return Image(ndimage.gaussian_filter(noise, sigmas).astype(np.float32), grid)


PLANE = textured(Grid.of((120, 100), (0.8, 1.1), (30, -20)))
VOLUME = textured(Grid.of((64, 60, 36), (1, 1, 1.6), 5, np.eye(3)[[1, 2, 0]]))


def errors_of(quality, *frame):
    return as_image(quality.error_map(*frame)).array


@pytest.mark.parametrize("image", [PLANE, VOLUME], ids=["2D", "3D"])
@pytest.mark.parametrize("other_contrast", [False, True])
def test_a_local_fault_of_four_voxels_shows_there_and_nowhere_else(image, other_contrast):
    *images, truth = study.bumped(image, np.random.default_rng(1), other_contrast)
    found = as_image(assess(*images, None).error_map())
    assert found.grid.matches(image.grid)
    voxels = found.array / image.grid.mean_spacing
    assert np.isfinite(voxels).mean() > 0.9
    assert np.nanmax(np.abs(voxels - truth)[truth > 3.5]) < 1.5
    assert np.nanmax(voxels[truth < 0.2]) < 1


@pytest.mark.parametrize("shift", [(0.4, 0), (2, -1.5), (7, 9)])
def test_a_wrong_shift_reads_as_its_length(shift):
    found = errors_of(assess(PLANE, PLANE, sitk.TranslationTransform(2, shift)))
    assert np.nanmedian(found) == pytest.approx(np.hypot(*shift), abs=0.2)


def test_flat_or_noisy_parts_and_those_outside_have_no_value():
    rng, array, mask = np.random.default_rng(0), PLANE.array.copy(), np.ones((100, 120), bool)
    array[:, :45], mask[80:] = 0, False
    images = [Image(array.copy(), PLANE.grid) for _ in range(2)]
    for one in images:
        one.array[:40, :45] += rng.normal(0, 0.03, (40, 45))
    cropped = Image(images[1].array[:, :105], PLANE.grid.window((0, 0), (105, 100)))
    found = errors_of(assess(images[0], cropped, None, fixed_mask=Image(mask, PLANE.grid)))
    assert np.isnan(found[80:]).all() and np.isnan(found[:, 105:]).all()
    assert np.isnan(found[:30, :30]).mean() > 0.95 and np.isnan(found[55:, :30]).all()
    assert (found[:78, 50:100] < 0.3).mean() > 0.95


def test_a_run_computes_it_only_when_asked_and_from_its_own_copy(monkeypatch):
    calls, compute = [], inspection.misalignment
    monkeypatch.setattr(inspection, "misalignment", lambda *a: calls.append(1) or compute(*a))
    images = [to_itk(PLANE) for _ in range(2)]
    result = itk_regopt.register(*images, "ascg-translation")
    itk.array_view_from_image(images[1])[:] = textured(PLANE.grid, 1).array
    del images
    gc.collect()
    assert not calls
    assert np.nanmax(errors_of(result.quality)) < 0.3
    result.quality.error_map()
    assert len(calls) == 1


def test_the_inverse_has_its_map_on_the_other_grid():
    part = Image(PLANE.array[5:90, 10:], PLANE.grid.window((10, 5), (120, 90)))
    found = itk_regopt.register(PLANE, part, "ascg-translation").inverse().quality.error_map()
    assert as_image(found).grid.matches(part.grid)


def test_a_series_has_one_for_each_frame_until_it_is_stored(tmp_path):
    scan = breathing_phantom((80, 80), 4)
    model, voxel = itk_regopt.register_sequence(scan.series), scan.series.grid.mean_spacing
    unregistered = errors_of(assess(scan.series[0], scan.series[2], None))
    assert np.nanpercentile(errors_of(model.quality, 2), 95) < 0.5 * voxel < np.nanmax(unregistered)
    for frame in (None, 0, 4):
        with pytest.raises(InputError, match="frame from 1 to 3"):
            model.quality.error_map(frame)
    model.save(tmp_path / "motion.npz")
    stored = MotionModel.load(tmp_path / "motion.npz").quality
    for other in (stored, pickle.loads(pickle.dumps(model.quality)), copy.deepcopy(model.quality)):
        assert other == model.quality
        with pytest.raises(InputError, match="`assess`"):
            other.error_map(2)


def boxes(grid, *corners):
    array = np.zeros(grid.shape, np.uint8)
    for number, corner in enumerate(corners, 1):
        array[tuple(slice(at, at + 14) for at in corner)] = number
    return Image(array, grid)


def simple(image):
    made = sitk.GetImageFromArray(image.array)
    made.SetSpacing(image.grid.spacing.tolist()), made.SetOrigin(image.grid.origin.tolist())
    made.SetDirection(image.grid.direction.ravel().tolist())
    return made


def test_the_table_against_simpleitk():
    grid = VOLUME.grid
    fixed, moving = boxes(grid, (5, 8, 8), (18, 35, 40)), boxes(grid, (7, 10, 7), (17, 36, 41))
    stretch = sitk.AffineTransform(3)
    stretch.SetCenter(grid.center.tolist()), stretch.Scale((1.07, 1, 1.02))
    table = assess(VOLUME, VOLUME, stretch).structure_table(fixed, moving)
    moved = sitk.Resample(simple(moving), simple(fixed), stretch, sitk.sitkNearestNeighbor)
    overlap = sitk.LabelOverlapMeasuresImageFilter()
    overlap.Execute(simple(fixed), moved)
    for number, row in enumerate(table, 1):
        rims = [sitk.LabelContour(one == number) for one in (simple(fixed), moved)]
        a, b = (sitk.GetArrayFromImage(rim) > 0 for rim in rims)
        to_a, to_b = (ndimage.distance_transform_edt(~rim, grid.spacing[::-1]) for rim in (a, b))
        offsets = grid.points()[fixed.array == number] - grid.center
        true = np.linalg.norm(offsets * [0.07, 0, 0.02], axis=1)
        assert row.name == f"label {number}"
        assert row.dice == pytest.approx(overlap.GetDiceCoefficient(number))
        assert row.mean_surface_distance == pytest.approx(np.r_[to_a[b], to_b[a]].mean())
        assert row.mean_error == pytest.approx(true.mean(), abs=0.25) and row.known_share > 0.9
        assert [row.least_jacobian, row.greatest_jacobian] == pytest.approx([1.0914] * 2, abs=1e-3)
        assert row.greatest_inverse_error < 0.01


def test_labels_that_do_not_fit_are_named():
    quality, fixed = assess(PLANE, PLANE, None), boxes(PLANE.grid, (10, 10), (50, 50))
    with pytest.warns(RegistrationWarning, match="label 2.*one image only"):
        first, second = quality.structure_table(fixed, boxes(PLANE.grid, (10, 10)))
    assert first.dice == 1 and np.isnan(second.dice)
    with pytest.raises(InputError, match="no structure in common"):
        quality.structure_table(fixed, Image(7 * fixed.array, PLANE.grid))
    with pytest.raises(InputError, match="do not lie in their image"):
        quality.structure_table(Image(fixed.array, Grid.of(PLANE.grid.size, 1, 900)))
    with pytest.raises(InputError, match="Leave out the frame"):
        quality.error_map(1)


def test_the_commands_write_both(tmp_path, capsys):
    image, labels, out = (str(tmp_path / name) for name in ("i.mha", "l.mha", "out"))
    write_image(PLANE, image), write_image(boxes(PLANE.grid, (10, 10), (50, 50)), labels)
    sitk.WriteTransform(sitk.TranslationTransform(2, (2.4, 0)), wrong := str(tmp_path / "t.tfm"))
    pair, judged = ["-f", image, "-m", image], ["--labels", labels, labels]
    files = [tmp_path / name for name in ("e.nii.gz", "s.csv", "r.html")]
    flags = [f"--{k}={v}" for k, v in zip(("error-map", "csv", "report"), files, strict=True)]
    main(["assess", *pair, "-t", wrong, *judged, *flags])
    written = itk_regopt.read_image(files[0])
    assert np.nanmedian(as_image(written).array) == pytest.approx(2.4, abs=0.2)
    rows = list(csv.DictReader(files[1].read_text().splitlines()))
    assert [float(row["dice"]) for row in rows] == pytest.approx([11 / 14] * 2)
    assert "label 2" in capsys.readouterr().out
    assert all(word in files[2].read_text() for word in ("Estimated error", "label 2", "0.786"))
    run = ["register", *pair, "-p", "ascg-translation", "-out", out]
    assert not main([*run, "--error-map", *judged])
    assert np.nanmax(as_image(tmp_path / "out" / "error_map.nrrd").array) < 0.3
    assert (tmp_path / "out" / "structures.csv").exists()
    assert not main(run) and not list((tmp_path / "out").glob("[es][rt]r*"))
    quick = "--set", "MaximumNumberOfIterations=5", "-out", out
    assert not main(["motion", image, image, image, *quick, "--error-map", "2"])
    assert np.nanmax(as_image(tmp_path / "out" / "error_map.nrrd").array) < 0.3
    assert main(["motion", image, image, image, *quick, "--error-map", "3"])
    assert main(["assess", *pair, "--error-map", image])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::itk_regopt.RegistrationWarning")
def test_it_separates_real_landmarks_that_are_far_off(data):
    found = np.hstack(list(study.at_landmarks(study.PAIRS["liver s19"][1])))
    bad, good, area, _ = study.separation(*found)
    assert min(bad, good) > 10 and area > 0.85
