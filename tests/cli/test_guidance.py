"""Guidance from the command line and from a manifest does what it does in Python."""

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


def batch(cells, folder):
    (folder / "cases.csv").write_text(f"case,{','.join(cells)}\none,{','.join(cells.values())}\n")
    return main(["batch", "cases.csv", "-out", "batch", "--workers", "1"])


@pytest.mark.parametrize("way", WAYS)
def test_a_pair(way, folder):
    (flags, cells, arguments), images = WAYS[way], {"fixed": "f.mha", "moving": "m.mha"}
    wanted = itk_regopt.register(**images | arguments()).map_points(POINTS)
    assert np.abs(wanted - itk_regopt.register(**images).map_points(POINTS)).max() > 0.05
    assert main(f"-f f.mha -m m.mha -out command {flags}".split()) == 0
    assert batch(images | cells, folder) == 0
    for out in ("command", "batch/cases/one"):
        assert RegistrationResult.load(out, "f.mha").map_points(POINTS) == pytest.approx(
            wanted, abs=1e-3
        )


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
    assert batch(cells | {"preset": "rigid-series"}, folder) == 0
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


@pytest.mark.parametrize(
    ("cells", "said"),
    [
        (
            {"frames": "f.mha|m.mha", "fixed_labels": "f.seg.nrrd"},
            "A series has no use for fixed_labels",
        ),
        (
            {"fixed": "f.mha", "moving": "m.mha", "leave_out": "1"},
            "A pair has no use for leave_out",
        ),
        (
            {"fixed": "f.mha", "moving": "m.mha", "label_structure": "x"},
            "label_structure chooses in",
        ),
        ({"frames": "f.mha|m.mha", "leave_out": "last"}, "Give frame numbers"),
    ],
)
def test_in_a_manifest_too(cells, said, folder, capsys):
    assert batch(cells, folder) == 1
    assert said in capsys.readouterr().out
