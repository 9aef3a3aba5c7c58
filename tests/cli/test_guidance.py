"""Guidance from the command line and from a manifest does what it does in Python."""

import csv

import numpy as np
import pytest
from guided_scenes import Bone, Organs
from support import points_in

import itk_regopt
from itk_regopt import MotionModel, RegistrationResult
from itk_regopt.cli import main
from itk_regopt.images.geometry import Image
from itk_regopt.images.segmentation import Segment, Segmentation
from itk_regopt.io.images import write_image
from itk_regopt.io.labels import write_labels

pytestmark = pytest.mark.filterwarnings("ignore::itk_regopt.RegistrationWarning")
BONE, ORGANS = Bone(), Organs()
POINTS = points_in(BONE.grid.padded(-5), 6)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for side, name in enumerate("fm"):
        write_image(BONE.images[side], f"{name}.mha")
        write_image(Image(-(BONE.images[side].array ** 2), BONE.grid), f"{name}2.mha")
        write_image(Image(np.indices(BONE.grid.shape)[side] > 15, BONE.grid), f"half{side}.mha")
        masks = *(ORGANS.depths(side) > 0), BONE.masks[side].array
        segments = map(Segment, (1, 2, 3), ("liver", "spleen", "bone"))
        write_labels(
            Segmentation.of_masks(BONE.grid, zip(segments, masks, strict=True)), f"{name}.seg.nrrd"
        )
        for k, depth in enumerate(ORGANS.depths(side)):
            write_image(Image(1 / (1 + np.exp(-depth)), BONE.grid), f"{name}_p{k}.mha")
        itk_regopt.write_points(POINTS * (1 + 0.02 * side), f"{name}.txt")
    return tmp_path


def chosen(name, *structures):
    return itk_regopt.read_labels(name, structures=structures)


WAYS = {
    "labels": (
        "--fixed-labels f.seg.nrrd --moving-labels m.seg.nrrd --label-structure liver spleen",
        {
            "fixed_labels": "f.seg.nrrd",
            "moving_labels": "m.seg.nrrd",
            "label_structure": "liver|spleen",
        },
        lambda: {
            f"{side}_labels": chosen(f"{side[0]}.seg.nrrd", "liver", "spleen")
            for side in ("fixed", "moving")
        },
    ),
    "probabilities": (
        "--fixed-labels f_p0.mha f_p1.mha --moving-labels m_p0.mha m_p1.mha",
        {"fixed_labels": "f_p*.mha", "moving_labels": "m_p0.mha|m_p1.mha"},
        lambda: {
            "fixed_labels": ["f_p0.mha", "f_p1.mha"],
            "moving_labels": ["m_p0.mha", "m_p1.mha"],
        },
    ),
    "rigid": (
        "--moving-rigid-mask m.seg.nrrd --rigid-structure bone",
        {"moving_rigid_mask": "m.seg.nrrd", "rigid_structure": "bone"},
        lambda: {"moving_rigid_mask": chosen("m.seg.nrrd", "bone")},
    ),
    "landmarks": (
        "-fp f.txt -mp m.txt --set UseIntensities=false",
        {"fixed_points": "f.txt", "moving_points": "m.txt", "set": "UseIntensities=false"},
        lambda: {
            "fixed_points": "f.txt",
            "moving_points": "m.txt",
            "overrides": {"UseIntensities": False},
        },
    ),
    "axes": ("--axes j", {"axes": "j"}, lambda: {"axes": "j"}),
    "channels": (
        "-f1 f2.mha -m1 m2.mha -fMask0 half0.mha -fMask1 half1.mha",
        {"fixed": "f.mha|f2.mha", "moving": "m.mha|m2.mha", "fixed_mask": "half0.mha|half1.mha"},
        lambda: {
            "fixed": ["f.mha", "f2.mha"],
            "moving": ["m.mha", "m2.mha"],
            "fixed_mask": ["half0.mha", "half1.mha"],
        },
    ),
}


def batch(rows, folder):
    """Run a manifest of these cases, by their names."""
    with open(folder / "cases.csv", "w", newline="") as file:
        table = csv.DictWriter(file, ["case", *{name for cells in rows.values() for name in cells}])
        table.writeheader()
        table.writerows({"case": case} | cells for case, cells in rows.items())
    return main(["batch", "cases.csv", "-out", "batch", "--workers", "1"])


def test_a_pair(folder):
    images = {"fixed": "f.mha", "moving": "m.mha"}
    plain = itk_regopt.register(**images).map_points(POINTS)
    assert batch({way: images | cells for way, (_, cells, _) in WAYS.items()}, folder) == 0
    for way, (flags, _, arguments) in WAYS.items():
        wanted = itk_regopt.register(**images | arguments()).map_points(POINTS)
        assert np.abs(wanted - plain).max() > 0.05, way
        assert main(f"-f f.mha -m m.mha -out {way} {flags}".split()) == 0
        for out in (way, f"batch/cases/{way}"):
            found = RegistrationResult.load(out, "f.mha").map_points(POINTS)
            assert found == pytest.approx(wanted, abs=1e-3), out


def test_the_log_tells_what_became_of_the_guidance(folder, capsys):
    main(f"-f f.mha -m m.mha -out out {WAYS['labels'][0]} {WAYS['rigid'][0]}".split())
    said = capsys.readouterr().out
    assert "['liver', 'spleen'] guide" in said and "strain in the rigid masks" in said


def test_a_series(folder):
    frames, masks = ["f.mha", "m.mha", "f.mha", "m.mha"], ["half0.mha", "half1.mha"] * 2
    wanted = itk_regopt.register_sequence(
        frames, "rigid-series", mask=masks, leave_out=[2], axes="x"
    )
    flags = "--keep-order", "--frame-masks", *masks, "--leave-out", "2", "--axes", "x", "--report"
    assert main(["motion", *frames, "-p", "rigid-series", "-out", "command", *flags]) == 0
    cells = {"frames": "|".join(frames), "mask": "|".join(masks), "leave_out": "2", "axes": "x"}
    assert batch({"one": cells | {"preset": "rigid-series"}}, folder) == 0
    for out in ("command", "batch/cases/one"):
        model = MotionModel.load(f"{out}/motion.npz")
        assert model.left_out_frames == (2,)
        assert np.array_equal(model.map_points(POINTS, 0, 3), wanted.map_points(POINTS, 0, 3))


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("-f f.mha -m m.mha --rigid-structure bone", "--rigid-structure chooses in"),
        ("-f f.mha -m m.mha --fixed-labels f.seg.nrrd", "one image only"),
        (
            "motion f.mha m.mha --mask half0.mha --frame-masks half0.mha half1.mha",
            "Give one of them",
        ),
    ],
)
def test_what_cannot_be_obeyed_is_refused(words, said, folder, capsys):
    assert main([*words.split(), "-out", "out"]) == 2
    assert said in capsys.readouterr().err


def test_in_a_manifest_too(folder, capsys):
    pair, series = {"fixed": "f.mha", "moving": "m.mha"}, {"frames": "f.mha|m.mha"}
    rows = {
        "A series has no use for fixed_labels": series | {"fixed_labels": "f.seg.nrrd"},
        "A pair has no use for leave_out": pair | {"leave_out": "1"},
        "label_structure chooses in": pair | {"label_structure": "x"},
        "Give frame numbers": series | {"leave_out": "last"},
    }
    assert batch({str(k): cells for k, cells in enumerate(rows.values())}, folder) == 1
    said = capsys.readouterr().out
    assert [words for words in rows if words not in said] == []
