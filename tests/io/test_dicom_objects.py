"""Doses, segmentations, compressions and tilts, from other libraries where they can write them."""

import shutil
from pathlib import Path

import highdicom as hd
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from dicom_files import ct, rtdose, save
from pydicom.sr.codedict import codes
from support import oblique_grid

from itk_regopt import InputError, RegistrationWarning, read_image, read_labels
from itk_regopt.images.geometry import Grid
from itk_regopt.images.resampling import values_at
from itk_regopt.io.images import as_image, write_image

SAMPLES = Path(pydicom.__file__).parent / "data" / "test_files"
NEW = {"series_number": 9, "instance_number": 1}


@pytest.mark.parametrize("name", ["rtdose", "rtdose_expb", "rtdose_rle", "rtdose_1frame"])
def test_pydicoms_dose_is_scaled(name):
    file = pydicom.dcmread(SAMPLES / f"{name}.dcm")
    dose = as_image(read_image(SAMPLES / f"{name}.dcm"))
    assert dose.array.max() == pytest.approx(1.254)
    np.testing.assert_allclose(dose.array.squeeze(), file.pixel_array * file.DoseGridScaling, 1e-6)
    np.testing.assert_allclose(dose.grid.origin, file.ImagePositionPatient)


@pytest.mark.parametrize(
    ("offsets", "z"),
    [([0, 3, 6], 7), ([7, 10, 13], 7), ([0, -3, -6], 7), ([0, 5, 10, 12.5, 15], 7), ([0, 2, 5], 0)],
)
@pytest.mark.filterwarnings("error::itk_regopt.RegistrationWarning")
def test_each_plane_of_a_dose_lies_at_its_offset(tmp_path, offsets, z):
    gray = np.random.default_rng(0).integers(0, 70, (len(offsets), 4, 5))
    for source in (rtdose(tmp_path / "dose.dcm", gray, offsets, z), tmp_path):
        places = [[2, 1, z + offset - offsets[0]] for offset in offsets]
        np.testing.assert_allclose(
            values_at(as_image(source), np.array(places)), gray[:, 1, 2], 1e-5
        )


def test_planes_without_a_common_spacing_are_interpolated(tmp_path):
    offsets = np.array([0, 1, 2.414, 5.141, 6.73])
    path = rtdose(tmp_path / "dose.dcm", np.ones((5, 4, 4)) * offsets[:, None, None], list(offsets))
    with pytest.warns(RegistrationWarning, match="uneven"):
        dose = as_image(path)
    np.testing.assert_allclose(dose.array, dose.grid.points()[..., 2], atol=2e-3)


@pytest.mark.parametrize(
    "name", ["", "_RLE", "_bigendian", "_implicit", "_jp2klossless", "_jpeg_ls_lossless", "_padded"]
)
@pytest.mark.parametrize("decoders", [True, False], ids=["pydicom", "ITK"])
def test_what_reads_as_a_file_reads_in_a_folder(tmp_path, monkeypatch, name, decoders):
    path = shutil.copy(SAMPLES / f"MR_small{name}.dcm", tmp_path)
    if not decoders and "j" in name:
        syntax = pydicom.dcmread(path).file_meta.TransferSyntaxUID
        monkeypatch.setattr(pydicom.pixels.get_decoder(syntax), "_available", {})
    right = sitk.GetArrayFromImage(sitk.ReadImage(SAMPLES / "MR_small.dcm"))
    np.testing.assert_array_equal(as_image(tmp_path).array, right)


def test_unused_bits_do_not_count(tmp_path):
    ct(tmp_path, np.full((2, 4, 4), 0x8FFE), BitsStored=12, HighBit=11, PixelRepresentation=1)
    assert (as_image(tmp_path).array == -2).all()


def test_a_file_without_pixels_is_called_by_its_kind(tmp_path):
    with pytest.raises(InputError, match="RTPLAN"):
        read_image(save(tmp_path / "plan.dcm", "481.5", Modality="RTPLAN"))


def sources(folder, grid):
    ct(
        folder,
        np.random.default_rng(0).integers(0, 99, grid.shape),
        grid=grid,
        RescaleSlope=1,
        RescaleIntercept=-1024,
        ImageType=["ORIGINAL", "PRIMARY", "AXIAL"],
        InstanceNumber=lambda z: z + 1,
    )
    return sorted(map(pydicom.dcmread, folder.iterdir()), key=lambda one: one.InstanceNumber)


@pytest.mark.filterwarnings("ignore:The string:UserWarning")
@pytest.mark.parametrize("kind", ["BINARY", "FRACTIONAL", "LABELMAP"])
def test_highdicoms_segmentations(tmp_path, kind):
    grid, masks = oblique_grid(3, (11, 9, 10)), np.zeros((10, 9, 11, 2), np.uint8)
    masks[[1, 2, 7], 2:6, 3:9, 0] = masks[2:4, 7 if kind == "LABELMAP" else 4 :, :5, 1] = 1
    masks[2, 3:5, 5:7, 0] = 0
    colors = (255, 0, 0), (30, 120, 200)
    segments = [
        hd.seg.SegmentDescription(
            n,
            name,
            codes.SCT.Tissue,
            codes.SCT.Tissue,
            "MANUAL",
            display_color=hd.color.CIELabColor.from_rgb(*color),
        )
        for n, name, color in zip((1, 2), ("GTV", "Cord"), colors, strict=True)
    ]
    values = (
        masks * 0.7 + 0.1 * masks.any(axis=(1, 2), keepdims=True) if kind == "FRACTIONAL" else masks
    )
    maker = dict.fromkeys(["manufacturer", "manufacturer_model_name", "software_versions"], "a")
    hd.seg.Segmentation(
        sources(tmp_path / "ct", grid),
        values,
        kind,
        segments,
        hd.UID(),
        sop_instance_uid=hd.UID(),
        device_serial_number="1",
        **NEW,
        **maker,
    ).save_as(path := tmp_path / "seg.dcm")
    labels = read_labels(path, like=tmp_path / "ct")
    np.testing.assert_array_equal(np.stack([*map(np.asarray, labels.values())], -1), masks)
    assert list(labels) == ["GTV", "Cord"] and list(read_labels(path, "cord")) == ["Cord"]
    np.testing.assert_allclose(np.array([*labels.colors.values()]) * 255, colors, atol=1.5)


TILT = np.array([[1, 0, 0], [0, np.cos(0.3), 0], [0, -np.sin(0.3), 1]])


@pytest.mark.parametrize("suffix", ["nrrd", "mha", "nii.gz", "vtk", "tif"])
def test_a_tilted_scan_is_written_in_its_place_or_refused(tmp_path, suffix):
    grid = Grid.of((6, 5, 4), (1, 2, 3), (4, 5, 6), TILT)
    image, path = (
        as_image(ct(tmp_path / "ct", np.ones(grid.shape), grid=grid)),
        tmp_path / f"a.{suffix}",
    )
    if suffix in ("nrrd", "mha"):
        write_image(image, path)
        corner = sitk.ReadImage(path).TransformIndexToPhysicalPoint((5, 4, 3))
        np.testing.assert_allclose(corner, grid.physical([5, 4, 3]), atol=1e-5)
    else:
        with pytest.raises(InputError, match=r"right angles.*nrrd"):
            write_image(image, path)
        assert not path.exists()
