import numpy as np
import pytest
from experiments import fair_case
from scipy import ndimage

pytestmark = pytest.mark.slow

both = pytest.mark.parametrize("optimizer", ["nesterov-constant-1", "gauss-newton"])


@both
@pytest.mark.parametrize(
    ("name", "transform", "bound"),
    [("hands", "EulerTransform", 0.34), ("hnsp", "AffineTransform", 0.032)],
)
def test_linear_cases(data, optimizer, name, transform, bound):
    assert fair_case(name, optimizer, transform)[0] <= bound


@both
@pytest.mark.parametrize(
    ("name", "alpha", "bound"), [("hands", 1000, 0.05), ("hnsp", 500, 0.01), ("brain", 1000, 0.34)]
)
def test_elastic_cases(data, optimizer, name, alpha, bound):
    ratio, determinant, image = fair_case(name, optimizer, alpha=alpha)
    assert ratio <= bound and determinant > 0
    if name == "hands":  # fingers are the large parts that a wide disk cannot reach
        hand, disk = image > 40, np.hypot(*np.mgrid[-7:8, -7:8]) <= 7
        parts, _ = ndimage.label(
            hand & ~ndimage.binary_dilation(ndimage.binary_opening(hand, disk))
        )
        assert (np.bincount(parts.ravel())[1:] > 60).sum() == 5
