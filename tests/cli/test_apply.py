"""`apply` against stock transformix, and the launchers as elastix's clients call them."""

import os
import re
import subprocess
import sys

import itk
import numpy as np
import pytest
import SimpleITK as sitk
from known_motion import command
from support import (
    itk_map,
    mean_distance,
    oblique_grid,
    points_in,
    random_spline,
    random_stack,
    texture,
)

from itk_regopt import InputError, RegistrationResult, read_points, write_points
from itk_regopt.elastix.links import Link, links_of, stack_keys, transform_keys
from itk_regopt.elastix.transform_maps import numbered, write_chain
from itk_regopt.images.geometry import Grid, Image
from itk_regopt.images.resampling import resample
from itk_regopt.io.images import to_itk, with_channels, write_image
from itk_regopt.io.transform_files import write_itk_transform
from itk_regopt.settings.output import Output
from itk_regopt.settings.parameter_file import write_parameter_file
from itk_regopt.transforms.base import Chain
from itk_regopt.transforms.linear import Linear

NAMES = "result", "deformationField", "spatialJacobian", "fullSpatialJacobian"


def chain_on(grid):
    turn = Linear.start(
        "rigid", grid.center, np.full(grid.dim, 0.8), np.full(2 * grid.dim - 3, 0.05)
    )
    return Chain(turn, random_spline(grid.padded(5), 12))


def saved(folder, grid, links):
    paths = numbered(folder, "TransformParameters", len(links))
    write_chain(links, grid, paths, Output(suffix="mha", pixel_type=np.dtype("f4"), fill=-7))
    write_image(texture(grid), folder / "moving.mha")
    return paths[-1]


def read(path):
    return with_channels(path, "result")


def in_stock(path, image, folder, points=None):
    folder.mkdir()
    method = itk.TransformixFilter.New(to_itk(image))
    method.SetTransformParameterFileName(str(path))
    method.SetOutputDirectory(str(folder))
    if points:
        method.SetFixedPointSetFileName(str(points))
    else:
        method.SetComputeDeformationField(True)
        method.SetComputeDeterminantOfSpatialJacobian(image.grid.dim < 4)
        method.SetComputeSpatialJacobian(image.grid.dim < 4)
    method.Update()
    return np.array(method.GetOutput())


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("first", ["EulerTransform", "AffineLogTransform"])
def test_the_images_are_those_of_transformix(dim, first, tmp_path, capsys):
    grid = oblique_grid(dim)
    links, foreign = links_of(chain_on(grid)), first != "EulerTransform"
    if foreign:
        keys = transform_keys(random_stack("affine", grid, 1).single(np.eye(dim + 1)))
        links[0] = Link(
            keys | {"Transform": (first,), "TransformParameters": ("0.01",) * (dim**2 + dim)}
        )
    path, out = saved(tmp_path, grid, links), tmp_path / "ours"
    result = in_stock(path, texture(grid), tmp_path / "stock")
    flags = "-def", "all", "-jac", "all", "-jacmat", "all", "-in", tmp_path / "moving.mha"
    assert command("apply", "-tp", path, "-out", out, *flags) == 0
    assert ("stock transformix" in capsys.readouterr().out) == foreign
    assert sorted(os.listdir(out)) == sorted([*(f"{n}.mha" for n in NAMES), "transformix.log"])
    for name in NAMES:
        ours = read(out / f"{name}.mha")
        theirs = result if name == "result" else read(tmp_path / f"stock/{name}.mha").array
        assert ours.grid.matches(grid) and ours.array.dtype == theirs.dtype
        np.testing.assert_allclose(ours.array, theirs, atol=0.02 if name == "result" else 2e-3)


@pytest.mark.parametrize("text", ["point\n2\n45.5 -55.25\n41 -50\n", "index\n2\n3 4\n15.6 6\n"])
def test_the_points_are_those_of_transformix(text, tmp_path):
    grid = oblique_grid(2)
    path, points = saved(tmp_path, grid, links_of(chain_on(grid))), tmp_path / "points.txt"
    points.write_text(text)
    in_stock(path, texture(grid), tmp_path / "stock", points)
    flags = "-def", points, "-in", tmp_path / "moving.mha"
    assert command("apply", "-tp", path, "-out", tmp_path / "ours", *flags) == 0
    ours, theirs = (
        (tmp_path / side / "outputpoints.txt").read_text() for side in ("ours", "stock")
    )
    number = r"-?\d+\.\d{6}"
    assert re.sub(number, "x", ours) == re.sub(number, "x", theirs)
    np.testing.assert_allclose(
        *(np.array(re.findall(number, t), float) for t in (ours, theirs)), atol=1e-4
    )


def test_a_vtk_file_keeps_its_cells_and_its_data(tmp_path):
    grid = oblique_grid(3)
    path, points = saved(tmp_path, grid, links_of(chain := chain_on(grid))), points_in(grid, 3)
    write_points(points, tmp_path / "mesh.vtk")
    rest = "POLYGONS 1 4\n3 0 1 2\nPOINT_DATA 3\nSCALARS dose float\nLOOKUP_TABLE default\n1 2 3\n"
    (tmp_path / "mesh.vtk").write_text((tmp_path / "mesh.vtk").read_text() + rest)
    assert command("apply", "-tp", path, "-out", tmp_path, "-def", tmp_path / "mesh.vtk") == 0
    assert (tmp_path / "outputpoints.vtk").read_text().endswith(rest)
    assert (
        mean_distance(read_points(tmp_path / "outputpoints.vtk"), chain.map_points(points)) < 1e-6
    )


def test_a_series_goes_through_stock_transformix(tmp_path):
    grid = Grid.of((20, 18, 16))
    stacked, stack = grid.stacked(3, 0, 1), random_stack("rigid", grid, 3)
    path = saved(tmp_path, stacked, [Link(stack_keys(stack, stacked))])
    flags = "-def", "all", "-in", tmp_path / "moving.mha"
    assert command("apply", "-tp", path, "-out", tmp_path / "out", *flags) == 0
    move = stack.single(stack.matrices()[2])
    field = read(tmp_path / "out/deformationField.mha").array[2, ..., :3]
    np.testing.assert_allclose(field, move.map_points(grid.points()) - grid.points(), atol=1e-4)
    frame = resample(Image(texture(stacked).array[2], grid), grid, move.move, 3, -7)
    np.testing.assert_allclose(read(tmp_path / "out/result.mha").array[2], frame.array, atol=0.05)


@pytest.mark.parametrize("name", ["t.tfm", "t.h5", "."])
def test_labels_go_there_and_back_on_another_grid(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grid = oblique_grid(2, (60, 50))
    saved(tmp_path, grid, links_of(chain := chain_on(grid)))
    if name != ".":
        write_itk_transform(chain, grid, name)
    labels = np.where(np.linalg.norm(grid.points() - grid.center, axis=-1) < 15, 40_000, 3)
    write_image(Image(labels.astype("u2"), grid), "labels.mha")
    write_image(texture(grid.resized((150, 120))), "fine.mha")
    shared = "apply", "-tp", name, "--labels", "--format", "nrrd"
    assert command(*shared, "-in", "labels.mha", "--like", "fine.mha", "-out", "there") == 0
    there = read("there/result.nrrd")
    assert there.grid.size == (150, 120) and there.array.dtype == "u2"
    assert set(np.unique(there.array)) == {0, 3, 40_000}
    assert (
        command(
            *shared, "-in", "there/result.nrrd", "--inverse", "--like", "labels.mha", "-out", "back"
        )
        == 0
    )
    assert ((read("back/result.nrrd").array == 40_000) != (labels == 40_000)).sum() < 4


def test_a_loaded_result_maps_and_resamples(tmp_path):
    grid = oblique_grid(3)
    chain, points, other = chain_on(grid), points_in(grid), grid.resized((9, 8, 7))
    write_itk_transform(chain, grid, tmp_path / "t.h5")
    with pytest.raises(InputError, match="fixed image"):
        RegistrationResult.load(tmp_path / "t.h5")
    text = RegistrationResult.load(saved(tmp_path, grid, links_of(chain)))
    for result in (text, RegistrationResult.load(tmp_path / "t.h5", texture(grid))):
        assert mean_distance(result.map_points(points), chain.map_points(points)) < 1e-5
        moving, like = (sitk.ReadImage(tmp_path / "moving.mha"), texture(other))
        write_image(like, tmp_path / "like.mha")
        theirs = sitk.Resample(
            moving, sitk.ReadImage(tmp_path / "like.mha"), sitk.ReadTransform(tmp_path / "t.h5")
        )
        np.testing.assert_allclose(
            result.resample(moving, like=like), sitk.GetArrayFromImage(theirs), atol=0.02
        )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["-tp", "t.tfm"], "Nothing is asked"),
        (["-tp", "t.tfm", "-in", "moving.mha"], "fixed image as --like"),
        (["-tp", ".", "-in", "moving.mha", "--inverse"], "moving image as --like"),
        (["-tp", ".", "-in", "volume.mha"], "is 2D, and an image 3D"),
        (["-tp", "missing.txt", "-def", "all"], "missing.txt"),
        (["-tp", ".", "-in", "out/result.mha"], "input"),
    ],
)
def test_a_mistake_is_named(words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    grid = oblique_grid(2)
    saved(tmp_path, grid, links_of(chain_on(grid)))
    write_itk_transform(chain_on(grid), grid, "t.tfm")
    write_image(texture(oblique_grid(3)), "volume.mha")
    write_image(texture(grid), "out/result.mha")
    assert command("apply", *words, "-out", "out") == 2
    assert message in capsys.readouterr().err and os.listdir("out") == ["result.mha"]


@pytest.mark.skipif(sys.platform == "win32", reason="these clients call only .exe files")
def test_the_launchers_serve_the_calls_of_slicerelastix_and_pyelastix(tmp_path):
    def call(program, *words):
        foreign = os.environ | {"PYTHONHOME": str(tmp_path), "PYTHONPATH": str(tmp_path)}
        line = [tmp_path / "my bin" / program, *words]
        return subprocess.run(
            line, env=foreign, cwd=tmp_path, capture_output=True, text=True, check=True
        ).stdout

    assert (
        command("launchers", tmp_path / "my bin") == command("launchers", tmp_path / "my bin") == 0
    )
    assert call("elastix", "--version").startswith("elastix version")
    grid, shift = oblique_grid(3), np.array([1.5, -1.0, 1.0])
    back = Linear.start("translation", grid.center, -shift)
    write_image(texture(grid), tmp_path / "fixed.mha")
    write_image(resample(texture(grid), grid, back.move, 3, None), tmp_path / "moving.mha")
    sitk.WriteTransform(sitk.TranslationTransform(3, [1, 0, 0]), tmp_path / "start.h5")
    start = {"InitialTransformParametersFileName": "NoInitialTransform", "Transform": "File"}
    write_parameter_file(
        start | {"TransformFileName": tmp_path / "start.h5"}, tmp_path / "start.txt"
    )
    keys = {"ITKTransformOutputFileNameExtension": "h5", "WriteITKCompositeTransform": True}
    keys |= {"Metric": "AdvancedMeanSquares", "Optimizer": "AdaptiveStochasticGradientDescent"}
    keys |= {
        "NumberOfResolutions": 1,
        "NewSamplesEveryIteration": True,
        "ResultImagePixelType": "ushort",
    }
    for name in ("Euler", "BSpline"):
        write_parameter_file(
            keys | {"Transform": f"{name}Transform", "FinalGridSpacingInPhysicalUnits": 30},
            tmp_path / name,
        )
    images = "-f", "fixed.mha", "-m", "moving.mha", "-priority", "idle"
    said = call("elastix", *images, "-t0", "start.txt", "-p", "Euler", "-p", "BSpline", "-out", "a")
    said += call(
        "transformix",
        "-tp",
        "a/TransformParameters.1.txt",
        "-out",
        "b",
        "-in",
        "moving.mha",
        "-def",
        "all",
    )
    assert "error" not in said.lower()
    whole, points = (
        sitk.ReadTransform(tmp_path / "a/TransformParameters.1-Composite.h5"),
        points_in(grid),
    )
    assert whole.GetName() == "CompositeTransform"
    assert mean_distance(itk_map(whole, points), points + shift) < 0.2
    assert mean_distance(read(tmp_path / "b/deformationField.mhd").array, shift) < 0.2
    assert np.array_equal(
        *(read(tmp_path / name).array for name in ("a/result.1.mhd", "b/result.mhd"))
    )


def test_the_launchers_replace_no_other_program(tmp_path):
    name = "transformix.cmd" if sys.platform == "win32" else "transformix"
    (tmp_path / name).write_bytes(b"\x7fELF")
    assert command("launchers", tmp_path) == 2 and os.listdir(tmp_path) == [name]
