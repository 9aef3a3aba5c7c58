"""The quick ways through files give what ITK gives, and notice the same damage."""

import gzip
import struct

import itk
import numpy as np
import pytest
import SimpleITK as sitk
from support import oblique_grid

from itk_regopt import InputError
from itk_regopt.images.geometry import Image
from itk_regopt.io.images import with_channels, write_image

GRID = oblique_grid(3, (130, 90, 70))
VALUES = np.random.default_rng(0).integers(0, 100, GRID.shape)


def assert_as_itk(path):
    ours, theirs = with_channels(path, "image"), with_channels(itk.imread(path), "image")
    np.testing.assert_array_equal(ours.array, theirs.array)
    np.testing.assert_allclose(ours.grid.to_physical, theirs.grid.to_physical, atol=1e-9)
    return ours


@pytest.mark.parametrize("kind", ["u1", "i2", "u2", "i4", "f4", "f8"])
def test_gzip_and_itk_read_what_is_packed_in_pieces(tmp_path, kind):
    write_image(Image(VALUES.astype(kind), GRID), path := tmp_path / "a.nii.gz")
    assert gzip.decompress(path.read_bytes()).endswith(VALUES.astype(kind).tobytes())
    assert assert_as_itk(path).grid.matches(GRID) and [*tmp_path.iterdir()] == [path]


@pytest.mark.parametrize(
    ("at", "numbers"),
    [
        (112, (2, -5)),
        (112, (0, 7)),
        (112, (np.nan, np.nan)),
        (352, (np.nan, np.inf)),
        (280, (0.5,)),
    ],
    ids=["scaled", "shifted", "no scale", "not finite", "odd sform"],
)
def test_what_a_header_asks_of_a_reader(tmp_path, at, numbers):
    write_image(Image(VALUES.astype("f4"), GRID), path := tmp_path / "a.nii.gz")
    data = bytearray(gzip.decompress(path.read_bytes()))
    struct.pack_into(f"<{len(numbers)}f", data, at, *numbers)
    path.write_bytes(gzip.compress(data[:999], 1) + gzip.compress(data[999:], 1))
    assert_as_itk(path)


def test_a_changed_byte_is_noticed(tmp_path):
    sitk.WriteImage(sitk.GetImageFromArray(VALUES.astype("i2")), path := tmp_path / "a.nii")
    data = bytearray(gzip.compress(path.read_bytes(), 0))
    data[5000] ^= 1
    (path := tmp_path / "a.nii.gz").write_bytes(data)
    with pytest.raises(InputError, match="damaged"):
        with_channels(path, "image")


def test_real_files_are_read_as_itk_reads_them(data):
    for pattern in ("formats/*.nii*", "cine/*.nii.gz", "popi/*10.mha", "slices/*.mh?", "acdc/*"):
        for path in sorted(data.glob(pattern))[:3]:
            assert_as_itk(path)
