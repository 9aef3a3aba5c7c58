"""A header that is read against another says what pydicom says of it alone."""

import warnings

import numpy as np
import pydicom
import pytest
from pydicom import uid

from itk_regopt import InputError
from itk_regopt.io.dicom.headers import HeaderDiff
from itk_regopt.io.dicom.slices import DicomFile

SYNTAXES = [uid.ImplicitVRLittleEndian, uid.ExplicitVRLittleEndian, uid.RLELossless]


def write_slice(path, rng, syntax=uid.ExplicitVRLittleEndian, **tags):
    one = pydicom.dcmread(pydicom.examples.get_path("ct"))
    one.SpecificCharacterSet = "ISO_IR 192"
    one.SOPInstanceUID = one.file_meta.MediaStorageSOPInstanceUID = f"1.{rng.integers(10**9)}"
    one.SeriesDescription = "Ünï" * rng.integers(3)
    one.ImagePositionPatient = rng.normal(size=3).round(rng.integers(6)).tolist()
    one.RescaleIntercept, one.PixelPaddingValue = int(rng.integers(3)), -int(rng.integers(3))
    item = pydicom.Dataset()
    item.CodeMeaning = "é" * rng.integers(1, 4)
    one.DerivationCodeSequence = [item]
    one["DerivationCodeSequence"].is_undefined_length = bool(rng.integers(2))
    pixels = rng.integers(-9, 9, (4, rng.integers(2, 5)), np.int16)
    one.set_pixel_data(pixels, "MONOCHROME2", 16, generate_instance_uid=False)
    one.update(tags)
    if syntax.is_compressed:
        one.compress(syntax, generate_instance_uid=False)
    one.file_meta.TransferSyntaxUID = syntax
    one.save_as(path, enforce_file_format=True)
    return path


def assert_as_in_pydicom(file):
    whole = pydicom.dcmread(file.path)
    for key in [*whole[:"PixelData"].dir(), "TriggerTime"]:
        assert file.get(key) == whole.get(key), key
    assert file.uid("SOPInstanceUID") == whole.SOPInstanceUID == file.header.SOPInstanceUID
    np.testing.assert_array_equal(file.pixels()[0], whole.pixel_array)


@pytest.mark.parametrize("syntax", SYNTAXES)
def test_slices_of_one_scan(tmp_path, syntax):
    rng = np.random.default_rng(0)
    file = DicomFile(write_slice(tmp_path / "first.dcm", rng, syntax))
    for number in range(8):
        file = DicomFile(write_slice(tmp_path / f"{number}.dcm", rng, syntax), file)
        assert isinstance(file._header, HeaderDiff)
        assert_as_in_pydicom(file)


@pytest.mark.parametrize(
    "other",
    [
        {"syntax": uid.ImplicitVRLittleEndian},
        {"syntax": uid.DeflatedExplicitVRLittleEndian},
        {"SpecificCharacterSet": "ISO_IR 100"},
        {"TriggerTime": 40},
        {"ImageComments": "long" * 2500, "AdditionalPatientHistory": "long" * 2500},
        {"PresentationLUTShape": "IDENTITY"},  # after the last tag of the first
    ],
    ids=lambda other: next(iter(other)),
)
def test_unlike_slices_in_either_order(tmp_path, other):
    rng = np.random.default_rng(1)
    paths = write_slice(tmp_path / "a.dcm", rng), write_slice(tmp_path / "b.dcm", rng, **other)
    for first, second in (paths, paths[::-1]):
        assert_as_in_pydicom(DicomFile(second, DicomFile(first)))


def test_a_damaged_slice_reads_as_it_does_alone(tmp_path):
    rng, path = np.random.default_rng(2), tmp_path / "b.dcm"
    first, whole = (
        DicomFile(write_slice(tmp_path / "a.dcm", rng)),
        write_slice(path, rng).read_bytes(),
    )

    def outcome(like):
        try:
            file = DicomFile(path, like)
            return file.kind, file.uid("SeriesInstanceUID"), file.pixels().tolist()
        except InputError:
            return None

    for at in rng.integers(128, len(whole), 200):
        rest = whole[at + 1 :] if at % 5 else b""
        path.write_bytes(whole[:at] + rng.bytes(1) + rest)
        with warnings.catch_warnings(action="ignore"):
            assert outcome(first) == outcome(None), at
