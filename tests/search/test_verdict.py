"""The verdict, through `assess`, its command, and the ends of runs."""

import itk
import numpy as np
import pytest
import SimpleITK as sitk
from itk_scenes import registration
from posed_scenes import body, motion, placed
from support import random_spline, texture

from itk_regopt import InputError, RegistrationWarning, assess, register, register_sequence
from itk_regopt.api.registration import as_initial
from itk_regopt.cli import main
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.images.resampling import resample
from itk_regopt.io.images import to_itk, write_image
from itk_regopt.io.points import write_points
from itk_regopt.io.transforms import to_itk_transform
from itk_regopt.v4 import AdaptiveStochasticConjugateGradientOptimizerv4 as Ascg

FLAT = body(2)


def simple(matrix):
    return sitk.AffineTransform(matrix[:-1, :-1].ravel(), matrix[:-1, -1])


def title(quality):
    """The verdict is the last of the doubts."""
    return quality.doubts[-1].partition(".")[0] if quality.doubts else "ok"


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    ("error", "expected"),
    [
        ({}, "ok"),
        ({"shift": 1.0}, "ok"),
        ({"shift": 7.0}, "Another place fits better"),
        ({"degrees": (0, 0, 15)}, "Another place fits better"),
        ({"degrees": (0, 0, 180)}, "Another place fits better"),
    ],
)
def test_true_maps_pass_and_others_do_not(dim, error, expected):
    image = body(dim)
    true, other = motion(image.grid, (10, 0, 70), 90), Image(np.abs(image.array - 380), image.grid)
    quality = assess(image, placed(other, true), simple(true @ motion(image.grid, **error)))
    assert title(quality) == expected
    assert expected != "ok" or quality.agreement > 1.5 * quality.rival_agreement


def test_five_voxels_show_in_a_large_image():
    image = texture(Grid.of((1500, 1500)), sigma=6)
    assert assess(image, image, None).ok
    assert title(assess(image, image, sitk.TranslationTransform(2, (3, 4)))).endswith("better")


def test_other_units_are_no_obstacle():
    true = motion(FLAT.grid, (0, 0, 20), 5, scale=1000)
    assert assess(FLAT, placed(FLAT, true), simple(true)).ok
    assert not assess(FLAT, placed(FLAT, true), simple(true @ motion(FLAT.grid, shift=8))).ok


@pytest.mark.parametrize("cropped", [False, True])
def test_a_deformation_is_judged_with_its_bends(cropped):
    spline = random_spline(FLAT.grid, spacing=80, size=9)
    fixed, grid = resample(FLAT, FLAT.grid, spline.move), FLAT.grid
    moving = Image(FLAT.array[:, :90], grid.window((0, 0), (90, 104))) if cropped else FLAT
    right, wrong = (
        assess(fixed, moving, to_itk_transform(spline.with_parameters(k * spline.parameters), grid))
        for k in (1, -1)
    )
    assert right.ok and right.agreement > 1.3 * right.agreement_before and not wrong.ok


def test_a_pattern_that_repeats_fits_elsewhere_too():
    tiles = Image(np.tile(texture(Grid.of((24, 24))).array, (12, 12)), Grid.of((288, 288)))
    assert title(assess(tiles, tiles, None)) == "Another place fits as well"


def test_noise_has_too_little_in_common():
    a, b = np.random.default_rng(0).normal(size=(2, 100, 100))
    assert title(assess(a, b, None)) == "There is too little common structure to tell"


@pytest.mark.parametrize("dim", [2, 3])
def test_a_mirror_is_named_with_the_remedy(dim):
    image = body(dim)
    mirrored = placed(Image(image.array[..., ::-1], image.grid), motion(image.grid, (0, 0, 40)))
    with pytest.warns(RegistrationWarning) as said:
        register(image, mirrored, "mi-ml-rigid")
    assert "may be mirrored" in str(said[0].message) and "flip that image" in str(said[0].message)


def test_masks_choose_what_is_judged():
    left = np.indices(FLAT.array.shape)[1] < 60
    moving = Image(np.where(left, FLAT.array, np.roll(FLAT.array, 12, axis=0)), FLAT.grid)
    for side in ("fixed_mask", "moving_mask"):
        assert assess(FLAT, moving, None, **{side: Image(left, FLAT.grid)}).ok
        assert not assess(FLAT, moving, None, **{side: Image(~left, FLAT.grid)}).ok


def simple_transforms():
    image, rng = sitk.Image([9, 8, 7], sitk.sitkUInt8), np.random.default_rng(0)
    spline = sitk.BSplineTransformInitializer(image, [2, 3, 2])
    spline.SetParameters(rng.normal(size=spline.GetNumberOfParameters()))
    euler = sitk.Euler3DTransform((1, 2, 3), 0.1, 0.2, 0.3, (0.3, 0.2, 0.1))
    euler.SetComputeZYX(True)
    field = sitk.GetImageFromArray(rng.normal(size=(7, 8, 9, 3)))
    versor = sitk.VersorRigid3DTransform((0, 0.6, 0.8), 0.1, (1, 0, 0), (4, 4, 4))
    dense, nested = sitk.DisplacementFieldTransform(field), sitk.CompositeTransform([euler, spline])
    return [sitk.Transform(), euler, sitk.Transform(versor), spline, dense, nested]


@pytest.mark.parametrize("transform", simple_transforms(), ids=lambda one: one.GetName())
def test_simpleitk_transforms_map_points_as_there(transform):
    points = np.random.default_rng(1).uniform(1, 5, (20, 3))
    expected = [transform.TransformPoint(point) for point in points]
    np.testing.assert_allclose(
        as_initial(transform).transform.map_points(points), expected, atol=1e-4
    )


def test_transforms_that_do_not_suit_are_refused():
    with pytest.raises(InputError, match="two 2D images"):
        assess(FLAT, FLAT, sitk.Euler3DTransform())
    with pytest.raises(InputError, match="NaN"):
        assess(FLAT, FLAT, sitk.TranslationTransform(2, (np.nan, 0)))
    with pytest.raises(InputError, match="cubic"):
        assess(FLAT, FLAT, sitk.BSplineTransform(2, 1))
    with pytest.raises(InputError, match="Give a transform"):
        assess(FLAT, FLAT, np.eye(3))


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_image(FLAT, "f.mha")
    write_image(placed(FLAT, true := motion(FLAT.grid, (0, 0, 100), 30)), "m.mha")
    sitk.WriteTransform(simple(true), "true.tfm")
    return tmp_path


def test_every_form_of_a_result_gets_one_verdict(files):
    result = register("f.mha", "m.mha")
    assert main(["-f", "f.mha", "-m", "m.mha", "-out", "run", "--quiet"]) == 0
    itk.imwrite(result.displacement_field(), "field.nrrd")
    for form in (result, result.transform, "run", "run/TransformParameters.1.txt", "field.nrrd"):
        quality = assess("f.mha", "m.mha", form)
        assert quality.ok and quality.agreement == pytest.approx(result.quality.agreement, rel=0.02)


def test_the_command_tells_by_its_code_and_its_report(files, capsys):
    words = ["assess", "-f", "f.mha", "-m", "m.mha"]
    assert main([*words, "-t", "true.tfm"]) == 0
    assert capsys.readouterr().out.startswith("Quality: ok.")
    assert main([*words, "--report", "page.html"]) == 3
    for text in (capsys.readouterr().out, (files / "page.html").read_text(encoding="utf-8")):
        assert "Another place fits better" in text and "turned by 100°" in text
    assert main([*words, "-t", "missing.tfm"]) == 2
    assert main([*words, "-t", "true.tfm", "--report", "true.tfm"]) == 2


def test_points_that_judge_the_report_never_make_the_start(files, capsys):
    for name in "ab":  # they claim that nothing has moved
        write_points(FLAT.grid.physical([[20, 30], [95, 70], [60, 15]]), f"{name}.txt")
    words = ["-f", "f.mha", "-m", "m.mha", "-p", "mi-ml-rigid", "-fp", "a.txt", "-mp", "b.txt"]
    judged = ["--report", "--landmarks", "a.txt", "b.txt"]
    for count, (more, acts) in enumerate([([], True), (["--report"], False), (judged, True)]):
        assert main([*words, *more, "-out", f"run{count}"]) == 0
        assert ("Quality: doubtful" in capsys.readouterr().out) == acts


@pytest.mark.parametrize("optimizer", ["AdaptiveStochasticConjugateGradient", "FullSearchless"])
def test_an_elastix_map_keeps_its_start_and_is_told(optimizer):
    stage = dict(itk.ParameterObject.GetDefaultParameterMap("rigid", 2))
    stage["Optimizer"] = [optimizer.replace("FullSearchless", "RegularStepGradientDescent")]
    stage["NewSamplesEveryIteration"] = [str("Adaptive" in optimizer).lower()]
    with pytest.warns(RegistrationWarning) as said:
        register(FLAT, placed(FLAT, motion(FLAT.grid, (0, 0, 180))), stage)
    assert any("Another place fits better" in str(one.message) for one in said)


def in_itk(degrees, shrinks, **settings):
    fixed, moving = to_itk(FLAT), to_itk(placed(FLAT, motion(FLAT.grid, (0, 0, degrees), 3)))
    rigid, optimizer = (
        itk.Euler2DTransform[itk.D].New(Center=FLAT.grid.center),
        Ascg.New(**settings),
    )
    metric = itk.MeanSquaresImageToImageMetricv4[type(fixed), type(fixed)].New()
    registration(fixed, moving, metric, optimizer, rigid, shrinks).Update()
    return optimizer.GetQuality()


@pytest.mark.parametrize("shrinks", [(1, 1, 1), (4, 2)])
def test_itks_method_is_checked_once_after_its_last_level(shrinks, recwarn):
    good = in_itk(3, shrinks)
    assert good.ok and good.agreement > 1.2 * good.agreement_before
    assert in_itk(180, shrinks, CheckQuality=False) is None
    assert title(in_itk(180, shrinks)) == "Another place fits better"
    assert sum("Another place" in str(one.message) for one in recwarn) == 1


def test_itks_classic_method_is_checked():
    fixed, moving = to_itk(FLAT), to_itk(placed(FLAT, motion(FLAT.grid, (0, 0, 180))))
    kind, shift = type(fixed), itk.TranslationTransform[itk.D, 2].New()
    method = itk.MultiResolutionImageRegistrationMethod[kind, kind].New(
        FixedImage=fixed,
        MovingImage=moving,
        Metric=itk.MeanSquaresImageToImageMetric[kind, kind].New(),
        Optimizer=itk.AdaptiveStochasticConjugateGradientOptimizer.New(),
        Transform=shift,
        Interpolator=itk.LinearInterpolateImageFunction[kind, itk.D].New(),
        FixedImageRegion=fixed.GetBufferedRegion(),
        InitialTransformParameters=shift.GetParameters(),
        NumberOfLevels=3,
    )
    with pytest.warns(RegistrationWarning) as said:
        method.Update()
    assert sum("Another place fits better" in str(one.message) for one in said) == 1


def test_a_series_names_the_frame_that_was_lost():
    frames = [FLAT] * 3 + [Image(np.roll(FLAT.array, 30, axis=1), FLAT.grid)] + [FLAT]
    with pytest.warns(RegistrationWarning) as said:
        register_sequence(
            frames,
            "rigid-series",
            overrides={
                "SearchShifts": False,
                "NumberOfResolutions": 1,
                "DetectRuinedFrames": False,
            },
        )
    assert any("Another place fits better. In frame 3." in str(one.message) for one in said)
