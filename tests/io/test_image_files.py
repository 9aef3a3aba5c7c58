import gc
import gzip
import shutil
import subprocess
import sys

import itk
import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st

from itk_regopt.errors import InputError, RegistrationWarning
from itk_regopt.images.geometry import Grid, Image, Series
from itk_regopt.io.images import as_image, to_itk, write_image
from itk_regopt.io.series import as_series, write_series, write_transform_sequence

GRID = Grid.of((9, 8, 7), (1, 2, 3), (4, 5, 6), [[0, 1, 0], [-1, 0, 0], [0, 0, 1]])
VALUES = np.random.default_rng(0).integers(0, 100, GRID.shape)


@pytest.mark.parametrize("kind", ["i1", "u1", "i2", "u4", "i8", "f2", "f4", "f8"])
@pytest.mark.parametrize("suffix", [".mha", ".mhd", ".nrrd", ".nii.gz"])
def test_images_read_back(tmp_path, suffix, kind):
    path = tmp_path / f"a 肺{suffix}"
    image = Image(VALUES.astype(kind), GRID)
    write_image(image, path)
    for source in (path, sitk.ReadImage(path), to_itk(image)):
        read = as_image(source)
        assert read.grid.matches(GRID)
        np.testing.assert_array_equal(read.array, VALUES)


@pytest.mark.parametrize("kind", ["f4", "f8"])
def test_fields_are_written(tmp_path, kind):
    field = Image(np.stack([VALUES, -VALUES, 2 * VALUES], -1).astype(kind), GRID)
    write_image(field, tmp_path / "f.mha")
    read = sitk.ReadImage(tmp_path / "f.mha")
    np.testing.assert_array_equal(sitk.GetArrayFromImage(read), field.array)
    write_transform_sequence([field, field], tmp_path / "f.seq.nrrd")
    head, _, body = (tmp_path / "f.seq.nrrd").read_bytes().partition(b"\n\n")
    assert b"sizes: 3 9 8 7 2\n" in head
    assert b"axis 3 index values:=0.0 1.0" in head
    assert gzip.decompress(body) == 2 * field.array.tobytes()


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("suffix", [".mha", ".nrrd", ".nii", ".nii.gz"])
def test_truncated_images_are_refused(tmp_path, suffix, compress):
    path = tmp_path / f"a{suffix}"
    write_image(Image(VALUES, GRID), path, compress)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError):
        as_image(path)


@pytest.mark.parametrize("suffix", [".mha", ".nrrd", ".nii.gz", ".seq.nrrd"])
def test_series_read_back(tmp_path, suffix):
    series = Series((VALUES, VALUES + 1, VALUES + 2), GRID)
    write_series(series, tmp_path / f"s{suffix}")
    read = as_series(tmp_path / f"s{suffix}")
    assert read.grid.matches(GRID)
    np.testing.assert_array_equal(read.frames, series.frames)


def test_popi_is_the_same_in_every_form(data):
    files = as_series(sorted((data / "popi").glob("phase??.mha")))
    for name in ("popi_4d.nii.gz", "dicom"):
        other = as_series(data / "popi" / name)
        assert other.grid.matches(files.grid)
        np.testing.assert_array_equal(other.frames, files.frames)
    first, last = (as_series(data / f"formats/popi_list_{n}.seq.nrrd") for n in ("first", "last"))
    assert first.grid.matches(last.grid)
    np.testing.assert_array_equal(first.frames, last.frames)
    assert list(first.times) == list(last.times) == list(other.times) == list(range(0, 100, 10))


def test_oblique_dicom_agrees_with_itk(data):
    folder = data / "formats" / "dicom_oblique_series"
    ours = as_image(folder)
    theirs = as_image(sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(folder))))
    assert ours.grid.matches(theirs.grid)
    np.testing.assert_array_equal(ours.array, theirs.array)


def test_missing_slice_is_named(data, tmp_path):
    for number, path in enumerate(sorted((data / "popi/dicom/10").iterdir())):
        if number != 5:
            shutil.copy(path, tmp_path)
    with pytest.raises(InputError, match="missing"):
        as_image(tmp_path)


def test_voxels_outlive_their_itk_image():
    image = as_image(to_itk(Image(np.full((64, 64, 64), 7.0), Grid.of((64, 64, 64)))))
    gc.collect()
    to_itk(Image(np.zeros((64, 64, 64)), image.grid))
    assert (image.array == 7).all()


def test_colour_becomes_grey(tmp_path):
    path, rgb = tmp_path / "a.png", np.full((4, 5, 3), 100, np.uint8)
    sitk.WriteImage(sitk.GetImageFromArray(rgb, isVector=True), path)
    np.testing.assert_array_equal(as_image(path).array, rgb[..., 0], strict=True)
    rgb[..., 0] = 0
    sitk.WriteImage(sitk.GetImageFromArray(rgb, isVector=True), path)
    with pytest.warns(RegistrationWarning, match="luminance"):
        np.testing.assert_allclose(as_image(path).array, 78.75, rtol=1e-5)


def test_absurd_sizes_are_refused(tmp_path):
    path = tmp_path / "a.mha"
    write_image(Image(VALUES, GRID), path)
    path.write_bytes(path.read_bytes().replace(b"= 9 8 7", b"= 90000 80000 70000"))
    with pytest.raises(InputError, match="limit"):
        as_image(path)


def test_a_flipped_time_axis_keeps_the_stored_order():
    image = itk.image_from_array(VALUES.astype("f4"))
    image.SetDirection(np.diag([1.0, 1, -1]))
    series = as_series(image)
    assert series.grid.matches(Grid.of((9, 8)))
    np.testing.assert_array_equal(series.frames, VALUES)


def test_two_threads_may_be_the_first_to_read(tmp_path):
    write_image(Image(VALUES, GRID), tmp_path / "a.mha")
    script = (
        "import sys, concurrent.futures as f; from itk_regopt.io.images import as_image;"
        "list(f.ThreadPoolExecutor(2).map(as_image, sys.argv[1:] * 2))"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "a.mha"], check=True)


@given(
    st.lists(st.integers(1, 5), min_size=2, max_size=3),
    st.floats(1e-4, 1e3),
    st.floats(-1e6, 1e6),
    st.integers(0, 99),
    st.sampled_from([".mha", ".mhd", ".nrrd"]),
)
def test_any_geometry_reads_back(tmp_path_factory, size, spacing, origin, seed, suffix):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("image") / f"a{suffix}"
    grid = Grid.of(size, spacing, origin, np.linalg.qr(rng.normal(size=(len(size),) * 2))[0])
    image = Image(rng.normal(size=grid.shape), grid)
    write_image(image, path, compress=seed % 2 == 1)
    read = as_image(path)
    assert read.grid.matches(grid)
    np.testing.assert_array_equal(read.array, image.array, strict=True)
