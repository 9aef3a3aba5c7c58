"""Our transforms against ITK's TransformPoint, and through files."""

import itk
import numpy as np
import pytest
import SimpleITK as sitk
from support import itk_map, oblique_grid, points_in, random_spline, texture

from itk_regopt.api.registration import as_initial
from itk_regopt.errors import InputError
from itk_regopt.io.transform_files import read_itk_transform, write_itk_transform
from itk_regopt.io.transforms import from_itk_transform, to_itk_transform, to_numpy, to_parameters
from itk_regopt.transforms.base import Chain
from itk_regopt.transforms.fields import Dense
from itk_regopt.transforms.linear import Linear

SINGLES = ["translation", "rigid", "zyx", "similarity", "affine", "spline", "dense"]
CHAINS = [
    "rigid,spline",
    "spline,affine",
    "affine,spline,dense",
    "rigid+affine",
    "affine+spline",
    "rigid,affine+spline",
    "spline+spline",
    "affine+dense",
]


def single(kind, grid, seed):
    if kind == "spline":
        return random_spline(grid, seed=seed)
    if kind == "dense":
        parts = [texture(grid, seed + axis).array / 100 for axis in range(grid.dim)]
        return Dense.of(grid, np.stack(parts, axis=-1))
    start = Linear.start("rigid" if kind == "zyx" else kind, grid.center, zyx=kind == "zyx")
    noise = np.random.default_rng(seed).normal(size=len(start.values))
    return start.with_parameters(start.values + 0.1 * noise)


def made(recipe, grid):
    """A comma composes, and a plus adds."""
    first, *others = recipe.replace("+", ",+").split(",")
    transform = single(first, grid, 0)
    for seed, kind in enumerate(others, 1):
        transform = Chain(transform, single(kind.lstrip("+"), grid, seed), kind[0] == "+")
    return transform


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("recipe", SINGLES + CHAINS)
def test_itk_maps_points_as_we_do_and_converts_back(recipe, dim):
    grid = oblique_grid(dim)
    ours, points = made(recipe, grid), points_in(grid)
    if recipe == "spline+spline":  # it becomes a field, which is exact at the voxel centres
        points = grid.physical(np.rint(grid.index(points)))
    theirs, wanted = to_itk_transform(ours, grid), ours.map_points(points)
    assert np.abs(wanted - points).max() > 0.01
    np.testing.assert_allclose(itk_map(theirs, points), wanted, atol=1e-4)
    np.testing.assert_allclose(from_itk_transform(theirs).map_points(points), wanted, atol=1e-4)


@pytest.mark.parametrize("suffix", [".tfm", ".h5"])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("recipe", [*SINGLES, "affine,spline,dense", "affine+spline"])
def test_files_round_trip(recipe, dim, suffix, tmp_path):
    grid, path = oblique_grid(dim, (9, 8, 7)[:dim]), tmp_path / f"t{suffix}"
    ours, points = made(recipe, grid), points_in(grid, 30)
    write_itk_transform(ours, grid, path)
    wanted = ours.map_points(points)
    np.testing.assert_allclose(itk_map(itk.transformread(str(path))[0], points), wanted, atol=1e-4)
    np.testing.assert_allclose(read_itk_transform(path).map_points(points), wanted, atol=1e-4)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    "name", ["VersorRigid3DTransform", "ScaleSkewVersor3DTransform", "VersorTransform"]
)
def test_other_linear_transforms_become_affine(name):
    theirs, points = getattr(itk, name)[itk.D].New(), points_in(oblique_grid(3))
    theirs.SetCenter([5, -9, 2])
    theirs.SetParameters(to_parameters(to_numpy(theirs.GetParameters()) + 0.1))
    np.testing.assert_allclose(
        from_itk_transform(theirs).map_points(points), itk_map(theirs, points), atol=1e-9
    )


def test_identities_are_read():
    points = points_in(oblique_grid(3))
    for theirs in (itk.IdentityTransform[itk.D, 3].New(), itk.CompositeTransform[itk.D, 3].New()):
        np.testing.assert_allclose(from_itk_transform(theirs).map_points(points), points)


def test_bad_files_and_kinds_are_refused(tmp_path):
    grid = oblique_grid(2)
    (tmp_path / "bad.tfm").write_text("no transform")
    (tmp_path / "empty.tfm").write_text("#Insight Transform File V1.0\n")
    for name in ("missing.tfm", "bad.tfm", "empty.tfm"):
        with pytest.raises(InputError, match=name):
            read_itk_transform(tmp_path / name)
    with pytest.raises(InputError, match=r"\.tfm or \.h5"):
        write_itk_transform(made("rigid", grid), grid, tmp_path / "t.png")
    with pytest.raises(InputError, match="ThinPlate"):
        from_itk_transform(itk.ThinPlateSplineKernelTransform[itk.D, 2].New())
    with pytest.raises(InputError, match="2D or 3D"):
        from_itk_transform(itk.AffineTransform[itk.D, 4].New())


def test_a_simpleitk_composite_may_hold_composites():
    turn, shift = sitk.Euler2DTransform((1, 2), 0.3), sitk.TranslationTransform(2, (4, -1))
    nested = sitk.CompositeTransform([shift, sitk.CompositeTransform([turn, shift])])
    start = as_initial(nested)
    assert len(start.links) == 3
    moved = start.transform.map_points(np.array([[3.0, 5.0]]))
    np.testing.assert_allclose(moved, [nested.TransformPoint((3, 5))])
