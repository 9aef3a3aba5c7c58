"""Contours as voxels and back, against closed forms, Matplotlib and rt-utils."""

import numpy as np
import pydicom
import pytest
from dicom_files import ct, rtstruct, square
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.path import Path as Polygon
from scipy import ndimage
from support import oblique_grid

from itk_regopt import InputError, Labels, RegistrationWarning, read_image, read_labels
from itk_regopt.images.contours import filled, outlines
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.images.segmentation import Segment, Segmentation
from itk_regopt.io.images import as_image
from itk_regopt.io.labels import as_mask

GRID = Grid.of((20, 20, 5), (1, 1, 3))
LIKE = Image(np.zeros(GRID.shape), GRID)
CENTRES = np.moveaxis(np.indices((20, 20))[::-1], 0, -1).reshape(-1, 2)


def blobs(seed, shape, sigma=1.0):
    return ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), sigma) > -0.05


@given(st.integers(0, 10**6), st.integers(3, 9))
def test_any_polygon_holds_the_centres_that_matplotlib_finds(seed, count):
    rng = np.random.default_rng(seed)
    angles, radii = np.sort(rng.uniform(0, 2 * np.pi, count)), rng.uniform(2, 16, (count, 1))
    polygon = rng.uniform(0, 20, 2) + radii * np.c_[np.cos(angles), np.sin(angles)]
    inside = Polygon(polygon).contains_points(CENTRES).reshape(20, 20)
    found = filled([polygon], (20, 20), False)
    assert found[inside].all() and (found != inside).sum() <= 2  # those on its line


@given(st.integers(0, 10**6), st.sampled_from([0, 0.7, 2]))
def test_any_mask_comes_back_from_its_outlines(seed, sigma):
    mask = blobs(seed, (20, 20), sigma)
    mask[0, 0] = True
    polygons = list(outlines(mask))
    np.testing.assert_array_equal(filled(polygons, mask.shape, False), mask)
    joined = np.any([Polygon(one).contains_points(CENTRES + 1e-4) for one in polygons], axis=0)
    np.testing.assert_array_equal(joined.reshape(20, 20), mask)


@pytest.mark.parametrize(
    ("sides", "kind", "count"),
    [
        ([(1.5, 11.5), (3.5, 9.5), (5.5, 7.5)], "CLOSED_PLANAR", 100 - 36 + 4),
        ([(1.5, 5.5), (3.5, 7.5)], "CLOSED_PLANAR", 28),
        ([(1.5, 5.5), (3.5, 7.5)], "CLOSEDPLANAR_XOR", 24),
        ([(1.5, 5.5), (1.5, 5.5)], "CLOSED_PLANAR", 16),
        ([(2, 8), (4, 6)], "CLOSED_PLANAR", 48),
        ([(-5, 2.5)], "CLOSED_PLANAR", 9),
    ],
    ids=["island in a hole", "crossing", "xor", "twice", "on centres", "past the edge"],
)
def test_the_contours_of_one_plane(tmp_path, sides, kind, count):
    path = rtstruct(tmp_path / "s.dcm", {"a": [square(*two, 3.01) for two in sides]}, kind)
    assert np.asarray(read_labels(path, like=LIKE)["a"]).sum(axis=(1, 2)).tolist() == [
        0,
        count,
        0,
        0,
        0,
    ]


@pytest.fixture
def plan(tmp_path):
    structures = {
        "PTV": [square(3.5, 13.5, z) for z in (3, 6, 9)],
        "GTV": [square(5.5, 9.5, z) for z in (6, 12)],
        "Isocentre": [np.array([[5, 5, 5]])],
    }
    return rtstruct(tmp_path / "s.dcm", structures)


def test_names_colours_and_overlaps(plan):
    with pytest.warns(RegistrationWarning, match="Isocentre"):
        labels = read_labels(plan, like=LIKE)
    assert {name: np.asarray(one).sum() for name, one in labels.items()} == {"PTV": 300, "GTV": 32}
    assert labels.colors["GTV"] == (1, 0.4, 0) and labels.numbers == {"PTV": 1, "GTV": 2}
    with pytest.warns(RegistrationWarning, match="PTV.*lose voxels"):
        assert np.bincount(np.ravel(labels.image())).tolist()[1:] == [284, 32]


@pytest.mark.parametrize(
    "grid",
    [
        None,
        Grid.of((40, 40, 20), (0.5, 0.5, 1), (0.25, 0.25, 0)),
        Grid.of((20, 20, 6), (1, 1, 3), (0, 0, 1.5)),
        Grid.of((30, 30, 30), 1, (0, 0, 20), [[1, 0, 0], [0, 0, 1], [0, -1, 0]]),
        Grid.of((1, 1, 1), 0.5, (8, 8, 6), oblique_grid(3).direction).padded(24),
    ],
    ids=["own", "finer", "between the planes", "coronal", "oblique"],
)
def test_a_structure_keeps_its_volume_on_any_grid(plan, grid):
    found = as_image(
        read_labels(plan, "PTV", like=grid and Image(np.zeros(grid.shape), grid))["PTV"]
    )
    assert found.array.sum() * found.grid.spacing.prod() == pytest.approx(900, rel=0.04)
    centre = found.grid.physical(ndimage.center_of_mass(found.array)[::-1])
    np.testing.assert_allclose(centre[:2], 8.5, atol=0.1)
    assert abs(centre[2] - 6) <= found.grid.spacing[2] / 2 + 1e-6


def test_mistakes_are_named(plan):
    far = Grid.of((9, 9, 9), 1, 500)
    for call, said in (
        (lambda: read_image(plan), "RTSTRUCT.*read_labels"),
        (lambda: read_labels(plan, "PTW"), r"no structure 'PTW'.*\['PTV', 'GTV'"),
        (lambda: read_labels(plan, "Isocentre"), "no closed contours"),
        (lambda: read_labels(plan, "GTV", like=Image(np.zeros(far.shape), far)), "this scan"),
        (lambda: as_mask(plan, GRID, "mask"), "--structure"),
    ):
        with pytest.raises(InputError, match=said):
            call()


@pytest.fixture
def scan(tmp_path):
    grid = Grid.of((24, 24, 4), (1.2, 1.2, 3), (4, -7, 9), oblique_grid(3).direction)
    ct(
        tmp_path / "ct",
        np.ones(grid.shape),
        grid=grid,
        InstanceNumber=lambda z: z,
        StudyDescription="",
    )
    masks = {"Größe": blobs(0, grid.shape), "肺": blobs(1, grid.shape, 2)}
    segments = (Segment(n, name, (0, 0.2, 1)) for n, name in enumerate(masks, 1))
    labels = Labels(Segmentation.of_masks(grid, zip(segments, masks.values(), strict=True)))
    return tmp_path / "ct", labels, masks


def test_a_written_file_refers_to_its_slices_under_new_uids(scan, tmp_path):
    folder, labels, masks = scan
    for name in "ab":
        labels.save(tmp_path / f"{name}.dcm", folder)
    file, other = (pydicom.dcmread(tmp_path / f"{name}.dcm") for name in "ab")
    slices = {one.SOPInstanceUID: one for one in map(pydicom.dcmread, folder.iterdir())}
    uids = [
        one[key].value for one in (file, other) for key in ("SOPInstanceUID", "SeriesInstanceUID")
    ]
    assert len(set(uids) - {*slices, "1.2.3.1"}) == 4
    assert (file.PatientID, file.StudyInstanceUID, file.FrameOfReferenceUID) == (
        "A",
        "1.2.7",
        "1.2.8",
    )
    assert [one.ROIName for one in file.StructureSetROISequence] == list(masks)
    for contour in file.ROIContourSequence[0].ContourSequence:
        own = slices[contour.ContourImageSequence[0].ReferencedSOPInstanceUID]
        offsets = np.reshape(contour.ContourData, (-1, 3)) - np.array(own.ImagePositionPatient)
        assert (
            np.abs(offsets @ np.cross(*np.reshape(own.ImageOrientationPatient, (2, 3)))).max()
            < 1e-3
        )
    back = read_labels(tmp_path / "a.dcm", like=folder)
    assert (
        all(np.array_equal(back[name], masks[name]) for name in masks)
        and back.colors == labels.colors
    )


def test_rt_utils_reads_ours_and_we_read_its(scan, tmp_path):
    builder = pytest.importorskip(
        "rt_utils", reason="rt-utils is missing: install .[dev]"
    ).RTStructBuilder
    folder, labels, masks = scan
    labels.save(tmp_path / "ours.dcm", folder)
    theirs, made = (
        builder.create_from(str(folder), str(tmp_path / "ours.dcm")),
        builder.create_new(str(folder)),
    )
    for name, mask in masks.items():
        np.testing.assert_array_equal(np.moveaxis(theirs.get_roi_mask_by_name(name), -1, 0), mask)
    made.add_roi(np.moveaxis(masks["肺"], 0, -1), name="lung")
    made.save(str(tmp_path / "theirs.dcm"))
    np.testing.assert_array_equal(
        read_labels(tmp_path / "theirs.dcm", like=folder)["lung"], masks["肺"]
    )
