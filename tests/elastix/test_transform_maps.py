"""Transform files against stock transformix."""

import shutil
from functools import reduce

import itk
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import itk_map, oblique_grid, points_in, random_spline
from transformix import transformix_points

from itk_regopt.elastix.links import Link, links_of, native_transform, transform_keys
from itk_regopt.elastix.starts import read_transform
from itk_regopt.elastix.transform_maps import numbered, write_chain
from itk_regopt.errors import InputError
from itk_regopt.io.transform_files import write_itk_transform
from itk_regopt.settings.parameter_file import (
    as_parameter_map,
    read_parameter_file,
    write_parameter_file,
)
from itk_regopt.transforms.base import Chain
from itk_regopt.transforms.fields import Dense
from itk_regopt.transforms.linear import Linear

KINDS = "translation", "rigid", "similarity", "affine"


def linear(kind, grid, seed=0, zyx=False):
    start = Linear.start(kind, grid.center + 3, zyx=zyx)
    noise = np.random.default_rng(seed).normal(size=len(start.parameters))
    return start.with_parameters(start.parameters + (2 if kind == "translation" else 0.05) * noise)


def every_kind(grid):
    """A chain of all kinds, composed and added in turn."""
    vectors = np.random.default_rng(1).normal(size=(*grid.shape, grid.dim))
    chain = Dense.of(grid, 0.3 * vectors)
    others = [random_spline(grid), linear("rigid", grid, 5, zyx=True), random_spline(grid, seed=2)]
    for number, single in enumerate([*others, *(linear(kind, grid) for kind in KINDS)]):
        chain = Chain(chain, single, added=number % 2 == 0)
    return chain


def written(transform, grid, folder):
    links = links_of(transform)
    paths = numbered(folder, "TransformParameters", len(links))
    write_chain(links, grid, paths)
    return paths[-1]


@pytest.mark.parametrize("dim", [2, 3])
def test_transformix_follows_an_oblique_chain_of_every_kind(dim, tmp_path):
    grid = oblique_grid(dim)
    chain, points = every_kind(grid), points_in(grid)
    path = written(chain, grid, tmp_path / "päth with spaces")
    assert np.abs(transformix_points(path, points) - chain.map_points(points)).max() < 1e-3
    assert np.abs(read_transform(path).map_points(points) - chain.map_points(points)).max() < 1e-5


@given(st.sampled_from(KINDS), st.sampled_from([2, 3]), st.integers(0, 999), st.booleans())
def test_linear_transforms_survive_exactly(kind, dim, seed, zyx):
    original = linear(kind, oblique_grid(dim), seed, zyx)
    back = native_transform(transform_keys(original) | {"FixedImageDimension": (str(dim),)})
    assert np.array_equal(back.matrix, original.matrix)


def test_a_moved_folder_is_still_read(tmp_path):
    grid = oblique_grid(2)
    chain, points = every_kind(grid), points_in(grid)
    name = written(chain, grid, tmp_path / "here").name
    shutil.move(tmp_path / "here", tmp_path / "there")
    moved = read_transform(tmp_path / "there" / name)
    assert np.allclose(moved.map_points(points), chain.map_points(points), atol=1e-5)


@pytest.mark.parametrize("dim", [2, 3])
def test_itk_reads_our_text_files_and_so_do_we(dim, tmp_path):
    grid, path = oblique_grid(dim), tmp_path / "t.tfm"
    singles = [link.source for link in links_of(every_kind(grid))]
    points = grid.center + (points_in(grid) - grid.center) / 2
    sparse = reduce(Chain, singles[1:])
    for chain in (singles[2], sparse, reduce(Chain, singles)):
        write_itk_transform(chain, grid, path)
        expected = chain.map_points(points)
        assert np.allclose(itk_map(itk.transformread(str(path))[0], points), expected, atol=1e-3)
        assert np.allclose(read_transform(path).map_points(points), expected, atol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"InitialTransformParameterFileName": "TransformParameters.1.txt"}, "leads back"),
        ({"InitialTransformParameterFileName": "gone.txt"}, "gone.txt', which is missing"),
        ({"TransformParameters": [1, 2]}, "TransformParameters must hold 3"),
        ({"CenterOfRotationPoint": ["nan", 1]}, "CenterOfRotationPoint must hold 2 finite"),
        ({"UseDirectionCosines": False}, "does not map physical points"),
    ],
)
def test_faulty_files_are_refused(change, message, tmp_path):
    grid = oblique_grid(2)
    last = written(Chain(linear("rigid", grid), linear("affine", grid)), grid, tmp_path)
    first = tmp_path / "TransformParameters.0.txt"
    write_parameter_file(read_parameter_file(first) | change, first)
    with pytest.raises(InputError, match=message):
        read_transform(last)


def test_a_parameter_map_is_no_transform(tmp_path):
    write_parameter_file(
        {"Transform": "EulerTransform", "FixedImageDimension": 2}, tmp_path / "p.txt"
    )
    with pytest.raises(InputError, match="no transform"):
        read_transform(tmp_path / "p.txt")


def test_kinds_that_we_lack_come_through_transformix(tmp_path):
    assert itk.ElastixRegistrationMethod  # loaded, so that no child process has to
    grid = oblique_grid(2)
    nodes = grid.points().reshape(-1, 2)[::7]
    logarithm = transform_keys(linear("affine", grid)) | {
        "Transform": ("AffineLogTransform",),
        "TransformParameters": ("0.1", "0.05", "-0.02", "0", "1", "2"),
    }
    places = points_in(grid, 5)
    thin_plate = as_parameter_map(
        {
            "Transform": "SplineKernelTransform",
            "SplineKernelType": "ThinPlateSpline",
            "NumberOfParameters": 10,
            "FixedImageLandmarks": places,
            "TransformParameters": places + np.eye(5, 2),
        }
    )
    for keys, kind in ((logarithm, Linear), (thin_plate, Dense)):
        paths = numbered(tmp_path, "T", 2)
        write_chain([Link(keys), Link(linear("rigid", grid))], grid, paths)
        found = read_transform(paths[1])
        assert isinstance(found.initial, kind)
        assert np.abs(found.map_points(nodes) - transformix_points(paths[1], nodes)).max() < 1e-3
