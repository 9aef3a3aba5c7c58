"""Mutual information against a histogram of SciPy's B-splines, and differences of its entropies."""

import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.stats import entropy
from support import oblique_grid, points_in

from itk_regopt.images.cloud import Cloud, padded
from itk_regopt.metrics.mutual_information import HistogramAxis, MutualInformation, robust_range
from itk_regopt.metrics.terms import InformationTerm
from itk_regopt.transforms.linear import Linear

_rng = np.random.default_rng(0)
F = _rng.normal(50, 10, 600).astype(np.float32)
M = (F + _rng.normal(5, 6, 600)).astype(np.float32)
W = _rng.uniform(0.1, 1, 600).astype(np.float32)
CHANGES = (_rng.normal(size=(2, 600)) + np.array([M - F, M - 50]) / 9).astype(np.float32)
AXES = (30, 75, 10), (25, 90, 8)

forms = pytest.mark.parametrize("normalized", [False, True])


def windows(values, low, high, bins, degree):
    bump = BSpline.basis_element(np.arange(degree + 2) - (degree + 1) / 2, extrapolate=False)
    places = np.interp(values, [low, high], [0, bins - 1])
    return np.nan_to_num(bump(places[:, None] - np.arange(-2, bins + 2)))


class Definition:
    def __init__(self, normalized, degrees=(3, 3), axes=AXES):
        self.axes = [(*axis, degree) for axis, degree in zip(axes, degrees, strict=True)]
        self.normalized, self.fixed = normalized, windows(F, *self.axes[0])
        self.p = self.histogram(M)

    def ours(self):
        axes = [HistogramAxis(*axis) for axis in self.axes]
        return MutualInformation(*axes, True) if self.normalized else MutualInformation(*axes)

    def histogram(self, m):
        return (self.fixed.T * W) @ windows(m, *self.axes[1]) / W.sum(dtype=float)

    def value(self, p, normalized=None):
        joint, marginals = entropy(p.ravel()), entropy(p.sum(axis=0)) + entropy(p.sum(axis=1))
        if self.normalized if normalized is None else normalized:
            return -marginals / joint
        return joint - marginals

    def along(self, change, step=1e-4):
        """The value's slope along a change of the intensities, and the curvature of the mutual
        information along the straight line in which that change moves the histogram."""
        ahead, behind = (self.histogram(M + s * change.astype(float)) for s in (step, -step))
        dp, t = (ahead - behind) / (2 * step), 1e-3
        values = [self.value(np.maximum(self.p + s * dp, 0), False) for s in (-t, 0, t)]
        scale = 1 / entropy(self.p.ravel()) if self.normalized else 1
        slope = (self.value(ahead) - self.value(behind)) / (2 * step)
        return slope, -scale * np.diff(values, 2)[0] / t**2


@forms
@pytest.mark.parametrize("degrees", [(0, 3), (1, 1), (2, 2), (3, 3)])
def test_the_value_its_slope_and_the_hessian(degrees, normalized):
    definition = Definition(normalized, degrees)
    match = definition.ours()(F, M, W)
    assert match.value == pytest.approx(definition.value(definition.p), 1e-5)
    for change in CHANGES:
        found = match.forces() @ change, match.curvature(change) @ change
        assert found == pytest.approx(definition.along(change), 2e-3)


@forms
def test_a_samples_own_curvature_is_its_squared_score(normalized):
    definition, weights = Definition(normalized), W.copy()
    match = definition.ours()(F, M, W)
    scale = entropy(definition.p.ravel()) if normalized else 1
    for k in (3, 100):
        share = W[k] / W.sum()
        score = scale * definition.along(np.eye(600)[k])[0] / share
        assert match.local_curvature(CHANGES[0])[k] == pytest.approx(
            share * score**2 / scale * CHANGES[0, k], 2e-3
        )
    weights[0] = 0
    assert definition.ours()(F, M, weights).local_curvature(CHANGES[0])[0] == 0


@forms
@pytest.mark.parametrize("dim", [2, 3])
def test_the_single_pass_for_a_linear_transform(dim, normalized):
    grid, definition = oblique_grid(dim), Definition(normalized)
    points, rng = points_in(grid, 600), np.random.default_rng(1)
    gradients = rng.normal(0, 0.3, points.shape) + CHANGES[1][:, None]
    cloud, linear = Cloud.of(points, grid), Linear.start("affine", grid.center)
    pivot, slopes = linear.entry_slopes(cloud)
    geometry = cloud.array, pivot, padded(gradients)
    value, gradient, hessian = definition.ours().of_linear((F, M, W), geometry, slopes)
    assert value == pytest.approx(definition.value(definition.p), 1e-5)
    for direction in rng.normal(size=(3, len(gradient))) * np.r_[[0.03] * dim**2, [1] * dim]:
        moves = linear.with_parameters(linear.values + direction).map_points(points) - points
        expected = definition.along((moves * gradients).sum(axis=1))
        found = gradient @ direction, direction @ hessian @ direction
        assert found == pytest.approx(expected, 2e-3)


@forms
def test_the_term_spans_each_images_range(normalized):
    axes = (F.min(), F.max(), 9), (M.min(), M.max(), 12)
    definition = Definition(normalized, (0, 3), axes)
    term = InformationTerm(bins=(9, 12), **{"normalized": True} if normalized else {})
    assert term.build(F, M)(F, M, W).value == pytest.approx(definition.value(definition.p), 1e-5)


@forms
def test_constant_images_share_no_information(normalized):
    axis, flat = HistogramAxis(5, 5, 8, 0), np.full_like(F, 5)
    assert MutualInformation(axis, axis, normalized)(flat, flat, W).value == 0


def test_the_range_leaves_out_what_lies_half_its_width_beyond_the_percentiles():
    values = np.r_[-1e5, -61, -59, np.linspace(-10, 90, 1995), 139, 141, 1e6]
    values[3:6], values[-6:-3] = -10, 90
    assert robust_range(values) == (-59, 139)
    assert robust_range(np.r_[-1e3, -9, -8, -7, np.zeros(993), 1, 2, 3, 1e3]) == (-9, 3)
    assert robust_range(np.r_[np.zeros(999), 7]) == (0, 7)
