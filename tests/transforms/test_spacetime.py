"""The time axis, against SciPy's splines and sums over fine steps."""

import numpy as np
import pytest
from scipy.interpolate import BSpline, CubicSpline
from support import oblique_grid, random_spline

from itk_regopt.errors import InputError
from itk_regopt.images.filters import AxisFilter
from itk_regopt.transforms.spacetime import Mixing, TimeAxis, mixed

STAMPS = np.array([2.0, 3, 6, 7, 7.5])
periods = pytest.mark.parametrize("period", [None, 8.0])


def test_a_cyclic_axis_wraps_and_an_open_one_ends():
    cyclic, open_ = TimeAxis(STAMPS, 8.0, 4), TimeAxis(STAMPS, None, 6)
    np.testing.assert_allclose(cyclic.stamp([1.5, 4.5, 5, -1]), [4.5, 8.75, 2, 7.5])
    np.testing.assert_allclose(open_.stamp([0, 1.5, 4]), [2, 4.5, 7.5])
    for axis, frame in [(open_, 4.5), (open_, -0.5), (open_, np.nan), (cyclic, np.inf)]:
        with pytest.raises(InputError, match=f"no frame {frame}"):
            axis.basis([1, frame])


@periods
@pytest.mark.parametrize("by_frame", [False, True])
def test_the_knots_are_even_in_time_or_in_frames(period, by_frame):
    axis = TimeAxis(STAMPS, period, 6, *[True] * by_frame)
    frames, stamps = np.arange(0, 4.01, 0.25), np.r_[STAMPS, 10]
    times, ends = (
        (frames, np.arange(6)) if by_frame else (np.interp(frames, range(6), stamps), stamps)
    )
    share = (times - ends[0]) / (ends[5 if period else 4] - ends[0])
    basis = BSpline(np.arange(22.0) - 2, np.eye(18), 3)(6 + 6 * share if period else 7 + 3 * share)
    np.testing.assert_allclose(axis.basis(frames), basis.reshape(-1, 3, 6).sum(axis=1), atol=1e-12)


@periods
def test_means_over_time(period):
    axis, stamps = TimeAxis(STAMPS, period, 6), np.r_[STAMPS, 10]
    times = np.arange(2.005, 10 if period else 7.5, 0.01)
    frames = np.interp(times, stamps, range(6))
    np.testing.assert_allclose(axis.mean_basis(), axis.basis(frames).mean(axis=0), atol=2e-4)
    hats = np.array([np.interp(times, stamps, np.r_[hat, hat[0]]) for hat in np.eye(5)]).T
    np.testing.assert_allclose([axis.neighbours(frame) for frame in frames], hats, atol=1e-12)
    np.testing.assert_allclose(axis.shares(), hats.mean(axis=0), atol=1e-12)


@periods
@pytest.mark.parametrize("even", [False, True])
def test_a_knot_for_every_frame_gives_the_natural_or_periodic_spline(period, even):
    axis = TimeAxis.of_every_frame(2 + 1.6 * np.arange(5) if even else STAMPS, period)
    values, frames = np.array([1.0, -2, 0.5, 3, 0]), np.arange(0, 4, 0.3)
    ends = (np.r_[values, 1], "periodic") if period else (values, "natural")
    expected = CubicSpline(np.arange(len(ends[0])), ends[0], bc_type=ends[1])(frames)
    np.testing.assert_allclose(axis.basis(frames) @ axis.fitting() @ values, expected, atol=1e-4)
    assert axis.by_frame != even


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_stamps_are_even_within_a_thousandth_in_any_unit(unit):
    for last, by_frame in [(3.0009, False), (3.0011, True)]:
        assert TimeAxis.of_every_frame(unit * np.array([0, 1, 2, last]), None).by_frame == by_frame


@pytest.mark.parametrize("centered", [False, True])
@pytest.mark.parametrize("knots", [None, 4, 14])
def test_mixing_is_a_matrix_over_the_frames(knots, centered):
    rng, spline = np.random.default_rng(0), random_spline(oblique_grid(2), frames=knots or 15)
    basis = rng.random((15, knots)) if knots else np.eye(15)
    mixing = Mixing(basis if knots else None, 15, centered)
    matrix = basis - centered * basis.mean(axis=0)
    expected = np.tensordot(matrix, spline.field, 1)
    np.testing.assert_allclose(mixing.at_frames(spline).field, expected, atol=1e-5)
    np.testing.assert_allclose(mixed(spline, AxisFilter.of(matrix)).field, expected, atol=1e-5)
    forces, out = rng.random(expected.shape, "f4"), np.empty_like(spline.field)
    expected = np.tensordot(matrix.T, forces, 1)
    mixing.to_knots(forces, out)
    np.testing.assert_allclose(out, expected, atol=1e-5)
