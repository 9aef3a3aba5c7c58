import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from itk_regopt.images.geometry import Grid, Image
from itk_regopt.images.resampling import values_at
from itk_regopt.report.figures import PanelGrid
from itk_regopt.report.views import heaviest_point, views


@settings(max_examples=12)
@given(st.permutations(range(3)), st.tuples(*[st.sampled_from([-1, 1])] * 3))
def test_any_order_of_storage_gives_the_radiological_views(order, signs):
    grid = Grid.of((9, 7, 5), (1, 2, 4), (300, -50, 8), np.eye(3)[:, order] * signs)
    spot = grid.center + 2.5  # to the patient's left, back and head
    image = Image(np.exp(-(((grid.points() - spot) / 4) ** 2).sum(axis=-1)), grid)
    planes = views(grid, grid.center)
    assert [(view.name, "".join(view.sides)) for view in planes] == [
        ("Axial", "RLAP"),
        ("Coronal", "RLSI"),
        ("Sagittal", "APSI"),
    ]
    for view, low in zip(planes, (True, False, False), strict=True):
        picture = values_at(image, view.points)
        assert np.isfinite(picture).all()
        row, column = np.unravel_index(picture.argmax(), picture.shape)
        assert (column > picture.shape[1] / 2, row > picture.shape[0] / 2) == (True, low)


def test_an_oblique_volume_is_cut_along_its_slices_and_labelled_so():
    turn = Rotation.from_euler("z", 30, degrees=True).as_matrix()
    grid = Grid.of((20, 20, 4), (1, 1, 8), 0, turn)
    axial, coronal, _ = views(grid, grid.physical([5, 6, 2]))
    assert (axial.name, axial.sides) == ("Axial", ("RA", "LP", "AL", "PR"))
    assert coronal.name == "Coronal, oblique"
    np.testing.assert_allclose(grid.index(coronal.points)[..., 1], 6, atol=1e-9)


@pytest.mark.parametrize(
    ("grid", "extents"),
    [
        (Grid.of((50, 40, 6), (2, 1, 10)), [(100, 40), (100, 60), (40, 60)]),
        (Grid.of((50, 10), (1, 8)), [(50, 80)]),
    ],
)
def test_panels_share_one_true_scale(grid, extents):
    board = PanelGrid(views(grid, grid.center), ["Title"])
    sizes = [panel.get_window_extent().size for panel in board.panels]
    scales = np.divide(sizes, extents)
    np.testing.assert_allclose(scales, scales[0, 0], rtol=0.01)


def test_the_planes_pass_through_the_change():
    grid = Grid.of((40, 40, 40))
    points = grid.points().reshape(-1, 3)
    weights = np.linalg.norm(points - [10, 28, 20], axis=1) < 4
    np.testing.assert_allclose(heaviest_point(grid, points, weights * 1.0), [10, 28, 20], atol=2)
