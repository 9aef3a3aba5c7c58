"""From a scan's DICOM and its structures to structures on other phases, by the commands."""

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from dicom_files import ct, rtdose, rtstruct, square
from known_motion import csv_rows
from matplotlib.path import Path as Polygon
from skimage.measure import find_contours

import itk_regopt
from itk_regopt import MotionModel, read_labels, read_series
from itk_regopt.cli import main
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.io.images import as_image, write_image

SCAN = itk_regopt.breathing_phantom((28, 24, 20), 4, amplitude=25)
GRID = Grid.of((28, 24, 20), (2, 2, 3))
BINS = ["0% Ex", "50% In", "100% In", "50% Ex"]
QUICK = ["--set", "MaximumNumberOfIterations=20", "--quiet"]


def command(*words):
    return main(list(map(str, words)))


def write_scan(folder, grid=GRID):
    for t, frame in enumerate(SCAN.series.frames):
        ct(folder, frame - frame.min(), 9 - t, grid, SeriesDescription=BINS[t])
    return folder


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    folder = tmp_path_factory.mktemp("case")
    ct(write_scan(folder / "ct"), np.ones((3, 5, 5)), 20, SeriesDescription="Free breathing")
    planes = np.arange(18, 40, 3)
    structures = {
        "BODY": [square(3, 43, z) for z in range(3, 57, 3)],
        "PTV": [square(*sides, z) for z in planes for sides in ((11, 33), (27, 31))],
        "GTV": [square(15, 25, z) for z in planes[2:-2]],
    }
    rtstruct(folder / "rs.dcm", structures)
    words = ["--series", "%", "-mask", folder / "rs.dcm", "--structure", "body", "--cyclic", *QUICK]
    assert command("motion", folder / "ct", *words, "--report", "-out", folder / "run") == 0
    return folder


def test_the_order_is_printed(case, capsys):
    assert command("info", case / "ct") == 2 and "--series" in capsys.readouterr().err
    assert command("info", case / "ct", "--series", "%") == 0
    lines = capsys.readouterr().out.splitlines()
    assert "inhale and exhale" in lines[0] and all(map(str.__contains__, lines[1:5], BINS))
    for path, said in (("rs.dcm", "GTV: 1200 mm³, #ff9900"), ("run", "4 frames, cyclic")):
        assert command("info", case / path) == 0 and said in capsys.readouterr().out


def test_track_keeps_names_holes_and_overlaps(case, tmp_path):
    given = ["--labels", case / "rs.dcm", "--structure", "GTV", "PTV", "--source", 0]
    scan = ["--dicom", case / "ct", "--series", "%", "--reference", 0, case / "rs.dcm"]
    assert command("track", case / "run", *given, *scan, "-out", tmp_path) == 0
    volumes = {row["object"]: row for row in csv_rows(tmp_path / "volumes.csv")[::4]}
    assert float(volumes["PTV"]["volume_mm3"]) == pytest.approx((22**2 - 16) * 24, rel=0.02)
    assert {row["object"]: row["dice"] for row in csv_rows(tmp_path / "overlap.csv")} == {
        "GTV": "1.0",
        "PTV": "1.0",
    }
    series, model = read_series(case / "ct", series="%"), MotionModel.load(case / "run/motion.npz")
    drawn = read_labels(case / "rs.dcm", ["GTV", "PTV"], like=series)
    for suffix in ("seg.nrrd", "dcm"):
        found = read_labels(tmp_path / f"labels_02.{suffix}", like=series)
        assert found.colors == drawn.colors and not np.array_equal(found["PTV"], drawn["PTV"])
        for name in drawn:
            np.testing.assert_array_equal(found[name], model.warp_labels(drawn[name], 0, 2))
    study = pydicom.dcmread(tmp_path / "labels_02.dcm").ReferencedFrameOfReferenceSequence[0]
    assert (
        study.RTReferencedStudySequence[0].RTReferencedSeriesSequence[0].SeriesInstanceUID
        == "1.2.3.7"
    )


def test_a_union_as_an_rtstruct(case, tmp_path):
    given = [
        "--labels",
        case / "rs.dcm",
        "--structure",
        "GTV",
        "--source",
        0,
        "--dicom",
        case / "ct",
    ]
    for chosen in ("%", 7):
        assert (
            command("export", case / "run", "union", *given, "--series", chosen, "-out", tmp_path)
            == 0
        )
        union = read_labels(tmp_path / "union.dcm", like=tmp_path / "union.nrrd")["GTV_union"]
        np.testing.assert_array_equal(union, as_image(tmp_path / "union.nrrd").array)
        assert np.sum(union) > 100


def test_mistakes_write_nothing(case, tmp_path, capsys):
    given = [
        "track",
        case / "run",
        "--labels",
        case / "rs.dcm",
        "--source",
        0,
        "-out",
        tmp_path / "out",
    ]
    scan = ["--dicom", case / "ct", "--series", "%"]
    space = [pydicom.Dataset()]
    space[0].FrameOfReferenceUID = "1.9"
    other = rtstruct(
        tmp_path / "other.dcm", {"a": [square(9, 19, 9)]}, ReferencedFrameOfReferenceSequence=space
    )
    for words, said in (
        (["--structure", "CTV"], "no structure 'CTV'"),
        ([*scan, "--steps", 2], "time 0.5 has none"),
        ([*scan, "--order", 1, 0, 2, 3], "another order"),
        ([*scan, "--labels", other], "another frame of reference"),
        (["--series", "%"], "Leave them out"),
    ):
        assert command(*given, *words) == 2 and said in capsys.readouterr().err
        assert not list((tmp_path / "out").iterdir())


def test_a_structure_that_was_drawn_on_another_phase(case, tmp_path, capsys):
    series = read_series(case / "ct", series="%")
    read_labels(case / "rs.dcm", "GTV", like=series).save(tmp_path / "two.dcm", series, 2)
    given = ["--labels", tmp_path / "two.dcm", "--dicom", case / "ct", "--series", "%", "--at", 1]
    assert command("track", case / "run", *given, "--source", 0, "-out", tmp_path) == 0
    assert "drawn on frame 2" in capsys.readouterr().err


def test_a_cropped_segmentation_is_not_cut_as_it_moves(case, tmp_path):
    model, box = MotionModel.load(case / "run/motion.npz"), GRID.window((8, 8, 8), (13, 13, 12))
    read_labels(case / "rs.dcm", "GTV", like=Image(np.zeros(box.shape), box)).save(
        tmp_path / "a.seg.nrrd"
    )
    assert (
        command(
            "track",
            case / "run",
            "--labels",
            tmp_path / "a.seg.nrrd",
            "--source",
            0,
            "-out",
            tmp_path,
        )
        == 0
    )
    whole = model.warp_labels(
        read_labels(case / "rs.dcm", "GTV", like=Image(np.zeros(GRID.shape), GRID)), 0, 2
    )["GTV"]
    for name in ("labels_02.seg.nrrd", "labels_02.nrrd"):
        np.testing.assert_array_equal(*read_labels(tmp_path / name, like=whole).values(), whole)
    assert csv_rows(tmp_path / "volumes.csv")[0].items() > {("object", "label 3"), ("name", "GTV")}


def test_a_dose_is_carried_in_gray(case, tmp_path):
    dose = rtdose(tmp_path / "dose.dcm", np.full((4, 40, 40), 60), [0, 20, 30, 50])
    moved = MotionModel.load(case / "run/motion.npz").warp(dose, 0, 2)
    assert np.asarray(moved)[2, 20, 20] == pytest.approx(60)


def test_the_other_commands_choose_series_and_structures(case, tmp_path, capsys):
    pair = ["-f", case / "ct", "--fixed-series", 9, "-m", case / "ct", "--moving-series", "100%"]
    masked = ["-fMask", case / "rs.dcm", "-p", "ascg-translation", *QUICK, "-out", tmp_path]
    assert command(*pair, *masked) == 2 and "--structure" in capsys.readouterr().err
    assert command(*pair, *masked, "--structure", "PTV", "--report") == 0
    series = read_series(case / "ct", series="%")
    mask, keys = read_labels(case / "rs.dcm", "PTV", like=series), {"MaximumNumberOfIterations": 20}
    right = itk_regopt.register(
        series[0], series[2], "ascg-translation", fixed_mask=mask, overrides=keys
    )
    (tmp_path / "cases.csv").write_text(
        "case,fixed,moving,fixed_series,moving_series,fixed_mask,mask_structure,preset,frames,dicom_series,frame_order\n"
        f"a,{case}/ct,{case}/ct,9,100%,{case}/rs.dcm,PTV,ascg-translation\n"
        f"b,,,,,,,rigid-series,{case}/ct,%,0 1 2\n"
    )
    assert command("batch", tmp_path / "cases.csv", *QUICK, "--workers", 1, "-out", tmp_path) == 0
    for path in ("transform.tfm", "cases/a/transform.tfm"):
        found = sitk.ReadTransform(tmp_path / path).TransformPoint([0, 0, 0])
        np.testing.assert_allclose(found, right.map_points([[0, 0, 0]])[0], atol=1e-6)
    assert MotionModel.load(tmp_path / "cases/b/motion.npz").frame_count == 3
    words = ["--series", "%", "-mask", case / "rs.dcm", "--structure", 1, "--optimizers", "ascg"]
    assert command("compare", case / "ct", *words, *QUICK, "-out", tmp_path) == 0


def test_a_tilted_scan_gets_a_format_that_holds_it(tmp_path, capsys):
    grid = Grid.of(GRID.size, GRID.spacing, 0, [[1, 0, 0], [0, 0.96, 0], [0, -0.28, 1]])
    folder = write_scan(tmp_path / "ct", grid)
    pair = ["-f", folder, "--fixed-series", 9, "-m", folder, "--moving-series", 7, *QUICK]
    assert command(*pair, "--set", "ResultImageFormat=nii.gz", "-out", tmp_path / "no") == 2
    assert "right angles" in capsys.readouterr().err and not list((tmp_path / "no").iterdir())
    (tmp_path / "a.csv").write_text("case,fixed,moving,fixed_series,moving_series\na,ct,ct,9,7")
    assert command("batch", tmp_path / "a.csv", *QUICK, "--workers", 1, "-out", tmp_path) == 0
    assert as_image(tmp_path / "cases/a/result.nrrd").grid.matches(grid)


def test_evaluate_says_that_a_folder_is_unfinished(tmp_path, capsys):
    sitk.WriteTransform(sitk.TranslationTransform(3), tmp_path / "transform.tfm")
    itk_regopt.write_points(np.ones((2, 3)), points := tmp_path / "a.csv")
    (tmp_path / "UNFINISHED.txt").touch()
    for path in (tmp_path, tmp_path / "transform.tfm"):
        assert command("evaluate", path, points, points) == 0
        assert "unfinished" in capsys.readouterr().err


def test_a_structure_on_popi_ends_as_its_labels_do(data, tmp_path):
    """scikit-image draws the contours, and Matplotlib fills those that come back."""
    grid = as_image(data / "popi/phase10.mha").grid
    centre = itk_regopt.read_points(sorted((data / "popi").glob("*10*.txt"))[0])
    radius = np.linalg.norm(grid.points() - centre[centre[:, 2].argmin()], axis=-1)
    mask = (radius < 30) & (radius > 9)
    contours = [
        grid.physical(np.c_[line[:-1, ::-1], np.full(len(line) - 1, z)])
        for z, plane in enumerate(mask)
        for line in find_contours(plane.astype(float), 0.5)
    ]
    rtstruct(tmp_path / "rs.dcm", {"GTV": contours})
    write_image(Image(mask, grid), tmp_path / "labels.mha")
    assert command("motion", data / "popi/dicom", "--cyclic", "-out", tmp_path) == 0
    track = ["track", tmp_path, "--source", 1, "--at", 6, "-out", tmp_path, "--labels"]
    assert command(*track, tmp_path / "labels.mha") == 0
    assert command(*track, tmp_path / "rs.dcm", "--dicom", data / "popi/dicom") == 0
    found, right = np.zeros_like(mask), as_image(tmp_path / "labels_06.nrrd").array > 0
    uids = {pydicom.dcmread(path).SOPInstanceUID for path in (data / "popi/dicom/60").iterdir()}
    for one in pydicom.dcmread(tmp_path / "labels_06.dcm").ROIContourSequence[0].ContourSequence:
        assert one.ContourImageSequence[0].ReferencedSOPInstanceUID in uids
        points = np.reshape(one.ContourData, (-1, 3)).astype(float)
        z = round(grid.index(points[0])[2])
        found[z] ^= (
            Polygon(points[:, :2])
            .contains_points(grid.points()[z, ..., :2].reshape(-1, 2))
            .reshape(100, 100)
        )
    assert np.array_equal(found, right) and (right & mask).sum() < 0.9 * mask.sum()
