"""itk-regopt export: each file, read back by ITK, says what the model says."""

from pathlib import Path

import itk
import numpy as np
import pytest
import SimpleITK as sitk
from known_motion import SCALES, KnownMotion, command, voxels
from support import itk_map

from itk_regopt.images.geometry import Series
from itk_regopt.io.images import write_image
from itk_regopt.io.series import as_series, write_series
from itk_regopt.settings.parameter_file import read_parameter_file


@pytest.fixture
def known(tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    known = KnownMotion(getattr(request, "param", 3), stamps=[0, 1, 2, 3, 4, 5.5])
    known.model.save("motion.npz")
    return known


def export(words):
    return command("export", "motion.npz", *words.split(), "-out", "out")


def field_transform(image):
    return sitk.DisplacementFieldTransform(sitk.Cast(image, sitk.sitkVectorFloat64))


@pytest.mark.parametrize("known", [2, 3], indirect=True)
@pytest.mark.parametrize(
    ("words", "times", "field", "transform"),
    [
        ("--at 3.5", (1, 3.5), "field_01_to_03.5.nrrd", "transform_01_to_03.5.h5"),
        (
            "--at mean --backward --image-format nii.gz --transform-format tfm",
            ("mean", 1),
            "field_mean_to_01.nii.gz",
            "transform_mean_to_01.tfm",
        ),
    ],
)
def test_fields_and_transforms(known, words, times, field, transform):
    assert export(f"fields transforms --source 1 {words}") == 0
    expected = known.model.map_points(known.points(), *times)
    (read,) = itk.transformread(f"out/{transform}")
    for one in (
        read,
        sitk.ReadTransform(f"out/{transform}"),
        field_transform(sitk.ReadImage(f"out/{field}")),
        known.model.transform(*times),
    ):
        np.testing.assert_allclose(itk_map(one, known.points()), expected, atol=1e-3)


@pytest.mark.parametrize("backward", [False, True])
def test_the_transform_sequence(known, backward):
    assert export("transform-sequence --source 2" + " --backward" * backward) == 0
    path = Path(f"out/transforms_{'to' if backward else 'from'}_02.seq.nrrd")
    assert b"index values:=0.0 1.0 2.0 3.0 4.0 5.5" in path.read_bytes()
    fields = sitk.ReadImage(path)
    for frame in range(6):
        moved = itk_map(field_transform(fields[:, :, :, frame]), known.points())
        expected = known.model.map_points(known.points(), *(2, frame)[:: -1 if backward else 1])
        np.testing.assert_allclose(moved, expected, atol=1e-3)


def test_jacobians_and_consistency_for_every_frame(known):
    assert export("jacobians consistency") == 0
    for frame, scale in enumerate(SCALES):
        jacobian = voxels(itk.imread(f"out/jacobian_00_to_0{frame}.nrrd"))
        np.testing.assert_allclose(jacobian, scale**3, atol=2e-3)
        assert voxels(itk.imread(f"out/consistency_00_to_0{frame}.nrrd")).max() < 1e-3


def test_images_and_the_union(known):
    model, frames = known.model, known.frames()
    write_series(Series(tuple(frame.array for frame in frames), known.grid), "scan.mha")
    write_image(known.ball(2), "ball.mha")
    assert export("mean images --at 1.5 --frames scan.mha") == 0
    assert export("corrected sequence union --source 2 --frames scan.mha --labels ball.mha") == 0
    expected = {
        "image_mean": model.image_at(frames, "mean"),
        "image_01.5": model.image_at(frames, 1.5),
        "union": model.union(known.ball(2), 2),
    }
    for name, image in expected.items():
        read = itk.imread(f"out/{name}.nrrd")
        np.testing.assert_allclose(voxels(read), voxels(image), atol=0.01)
        np.testing.assert_allclose(read["direction"], image["direction"], atol=1e-6)
    corrected, plain = (as_series(f"out/{name}.seq.nrrd") for name in ("corrected_to_02", "frames"))
    np.testing.assert_array_equal(plain.frames, [frame.array for frame in frames])
    still = [voxels(frame) for frame in model.corrected(frames, 2)]
    np.testing.assert_allclose(corrected.frames, still, atol=0.01)
    assert corrected.grid.matches(known.grid) and corrected.times[-1] == 5.5


def test_the_transformix_maps(known):
    assert export("transformix") == 0
    for name in ("forward", "inverse"):
        keys = read_parameter_file(f"out/transformix/TransformParameters.{name}.txt")
        assert keys["Transform"] == ("BSplineStackTransform",)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fields mean", "Give --frames"),
        ("union --source 0", "Give --labels"),
        ("union --labels ball.mha", "Give --source"),
        ("fields --label 2", "--label serves union only"),
        ("transform-sequence --at 1", "--at serves"),
        ("fields --at 1 inf", "no frame inf"),
        ("fields mean --frames missing.mha", "missing.mha"),
    ],
)
def test_a_mistake_leaves_no_file(known, tmp_path, capsys, words, message):
    assert export(words) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.glob("out/*"))
