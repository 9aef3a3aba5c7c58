"""DICOM folders as scanners and people leave them."""

import numpy as np
import pydicom
import pytest
from pydicom.dataset import FileMetaDataset

from itk_regopt import InputError, RegistrationWarning
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.io.images import as_image, write_image
from itk_regopt.io.series import as_series

VOLUMES = np.random.default_rng(0).integers(0, 2000, (3, 5, 6, 7)).astype(np.uint16)


def write_volume(folder, number, series=1, skip=(), **tags):
    """Coronal slices, under names that follow neither place nor phase."""
    folder.mkdir(exist_ok=True)
    for z, pixels in enumerate(VOLUMES[number]):
        one = pydicom.Dataset()
        one.file_meta = FileMetaDataset()
        one.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
        one.SOPClassUID, one.SOPInstanceUID = pydicom.uid.CTImageStorage, f"1.{series}.{number}.{z}"
        one.SeriesInstanceUID = f"1.{series}"
        one.ImageOrientationPatient, one.ImagePositionPatient = [1, 0, 0, 0, 0, -1], [10, 3 * z, 30]
        one.PixelSpacing, one.RescaleSlope, one.RescaleIntercept = [2, 1.5], 1, -1024
        one.set_pixel_data(pixels, "MONOCHROME2", 16, generate_instance_uid=False)
        one.update(tags)
        if z not in skip:
            one.save_as(folder / f"{(7 * z + 11 * number + 3) % 35}.dcm", enforce_file_format=True)


def test_one_volume_is_sorted_by_geometry(tmp_path):
    write_volume(tmp_path, 0)
    image = as_image(tmp_path)
    np.testing.assert_array_equal(image.array, VOLUMES[0].astype(int) - 1024)
    np.testing.assert_allclose(image.grid.physical([2, 1, 4]), [13, 12, 28])


def test_trigger_times_order_the_phases(tmp_path):
    for number, time in enumerate((400, 0, 130)):
        write_volume(tmp_path, number, TriggerTime=time)
    series = as_series(tmp_path)
    np.testing.assert_array_equal(np.array(series.frames) + 1024, VOLUMES[[1, 2, 0]])
    assert series.times.tolist() == [0, 130, 400]


def test_percentages_order_the_folders_of_phases(tmp_path):
    for number, percent in enumerate((50, 5, 10)):
        write_volume(
            tmp_path / "abc"[number], number, number + 1, SeriesDescription=f"Gated, {percent}.0%"
        )
    np.testing.assert_array_equal(np.array(as_series(tmp_path).frames) + 1024, VOLUMES[[1, 2, 0]])


def test_a_stray_file_is_named_and_left_out(tmp_path):
    write_volume(tmp_path, 0)
    (tmp_path / "notes.txt").write_text("seen on Monday")
    with pytest.warns(RegistrationWarning, match=r"notes\.txt"):
        assert as_image(tmp_path).array.shape == (5, 6, 7)


def test_a_missing_slice_is_refused(tmp_path):
    write_volume(tmp_path / "one", 0, skip=[2])
    with pytest.raises(InputError, match="missing"):
        as_image(tmp_path / "one")
    for number in range(3):
        write_volume(tmp_path / "all", number, skip=[4] * (number == 1), TriggerTime=number)
    with pytest.raises(InputError, match="missing"):
        as_series(tmp_path / "all")


@pytest.mark.parametrize("read", [as_image, as_series])
def test_two_unrelated_series_are_refused(tmp_path, read):
    write_volume(tmp_path, 0, 1, SeriesDescription="T1")
    write_volume(tmp_path, 1, 2, SeriesDescription="T2")
    with pytest.raises(InputError, match=r"2 DICOM series.*folder of its own"):
        read(tmp_path)


def test_a_truncated_slice_is_named(tmp_path):
    write_volume(tmp_path, 0)
    (tmp_path / "10.dcm").write_bytes((tmp_path / "10.dcm").read_bytes()[:-20])
    with pytest.raises(InputError, match=r"10\.dcm"):
        as_image(tmp_path)


def test_a_folder_of_image_files_is_in_natural_order(tmp_path):
    for volume, name in zip(VOLUMES, ("phase 10", "phase 2", "phase 1"), strict=True):
        write_image(Image(volume, Grid.of((7, 6, 5))), tmp_path / f"{name}.mha")
    np.testing.assert_array_equal(as_series(tmp_path).frames, VOLUMES[::-1])
