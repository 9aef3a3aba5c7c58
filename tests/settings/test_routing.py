"""Where maps run, and what is said about them."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from itk_regopt.errors import InputError, RegistrationWarning
from itk_regopt.settings import components, presets, stock_keys
from itk_regopt.settings.keys import KEYS
from itk_regopt.settings.output import Output
from itk_regopt.settings.planning import plan, routes, routes_without_images
from itk_regopt.settings.routing import Setup

BASE = {
    "Transform": "BSplineTransform",
    "Metric": "AdvancedMattesMutualInformation",
    "Optimizer": "AdaptiveStochasticGradientDescent",
}
NEED_STOCK = [
    {"Metric": ["AdvancedMeanSquares", "DistancePreservingRigidityPenalty"]},
    {"Transform": "AffineDTITransform"},
    {"Interpolator": "NearestNeighborInterpolator"},
    {"BSplineInterpolationOrder": [1, 1, 5]},
    {"FinalBSplineInterpolationOrder": 5},
    {"MovingImageDerivativeScales": [1, 1, 0.5]},
    {"PassiveEdgeWidth": [0, 1]},
    {"UseCyclicTransform": True},
    {"Metric0NumberOfHistogramBins": 16},
    {"ImageSampler": ["Random", "Grid"]},
]


def routed(**keys):
    (one,) = routes(BASE | keys, {}, Setup(3))
    return one


@pytest.mark.parametrize("keys", NEED_STOCK, ids=lambda keys: next(iter(keys)))
def test_what_the_engine_lacks_goes_to_stock_or_is_refused_by_name(keys):
    (name,) = keys
    assert routed(**keys).stage is None
    assert name in routed(**keys).reason
    with pytest.raises(InputError, match=f'{name}.*Optimizer "Nesterov"'):
        routed(**keys, Optimizer="Nesterov")


def test_neutral_values_stay_on_the_engine():
    one = routed(
        BSplineTransformSplineOrder=3, MovingImageDerivativeScales="1.0", PassiveEdgeWidth=0
    )
    assert one.stage is not None
    assert not one.notes + one.doubts


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"Optimizer": "Nestrov"}, "Did you mean 'Nesterov'"),
        ({"Optimizer": "FulSearch"}, "Did you mean 'FullSearch'"),
        ({"Optimizer": "FullSearch", "Metric": "PCAMetrik2"}, "Did you mean 'PCAMetric2'"),
        ({"HowToCombineTransforms": "compose"}, "Did you mean 'Compose'"),
        ({"ResultImagePixelType": "flaot"}, "Did you mean 'float'"),
        ({"Metric": "MattesMutualInformation"}, 'Write "AdvancedMattesMutualInformation"'),
        ({"NumberOfHistogramBins": 10**6}, "at most 1024"),
    ],
)
def test_wrong_values_are_refused_with_a_remedy(keys, message):
    with pytest.raises(InputError, match=message):
        routed(**keys)


def test_no_key_is_passed_over_in_silence():
    one = routed(
        Metric1Wieght=1, FinalGridSpacing=4, NoiseCompensation=False, ShowExactMetricValue=True
    )
    said = " ".join(one.notes + one.doubts)
    for part in (
        "mean 'Metric1Weight'",
        "FinalGridSpacing: obsolete",
        "NoiseCompensation",
        "ShowExact",
    ):
        assert part in said
    with pytest.raises(InputError, match="Did you mean 'NumberOfResolutions'"):
        plan(BASE, {"NumberOfResolution": 2}, 3)
    with pytest.warns(RegistrationWarning, match="NesterovScheme: no effect"):
        plan(BASE, {"NesterovScheme": "1983"}, 3)


def test_defaults_are_those_of_elastix():
    stage = routed().stage
    assert (stage.grid_spacing.values, stage.grid_spacing.unit) == ((8, 8, 8), "physical")
    assert (stage.levels[0].view.erosion, stage.levels[0].moving.erosion) == ((5, 5, 5), (9, 9, 9))
    short = routed(ImagePyramidSchedule=[8, 8, 8, 2, 2, 2])
    assert short.stage == stage
    assert "needs 9 values" in short.doubts[0]


def test_a_key_has_one_class():
    assert not stock_keys.NAMES & KEYS.keys()
    assert not components.NEW & {"ConjugateGradient", "TransformBendingEnergyPenalty"}
    assert {"AdaptiveStochasticConjugateGradient", "ElasticPenalty"} <= components.NEW


WORDS = st.sampled_from(["0", "1", "2", "-1", "0.5", "1e99", "nan", "true", "false", "x", "Grid"])


@given(
    st.dictionaries(
        st.sampled_from(sorted(name.replace("MetricN", "Metric0") for name in KEYS)),
        st.lists(WORDS, max_size=4),
        max_size=3,
    )
)
def test_any_map_is_routed_or_refused_as_input(keys):
    try:
        one = routed(**keys)
    except InputError as error:
        assert str(error)
    else:
        assert (one.stage is None) == bool(one.reason)


@pytest.mark.parametrize("name", presets.preset_names())
def test_presets_run_on_the_engine_without_remark(name):
    for one in routes_without_images(name, {}):
        assert one.stage is not None
        assert not one.notes + one.doubts


def test_most_published_maps_run_on_the_engine_and_all_their_keys_are_known(data):
    files = [path for path in (data / "elastix-maps").rglob("*") if path.is_file()]
    on_engine = 0
    for path in files:
        try:
            (one,) = routes_without_images(path, {})
        except InputError as error:
            assert "elastix no longer has" in str(error) or ", line " in str(error)
            continue
        on_engine += one.stage is not None
        assert not [doubt for doubt in one.doubts if "unknown" in doubt]
    assert on_engine >= 0.6 * len(files) > 100


def test_result_images_are_rounded_and_clipped_and_lose_nothing_by_default():
    values = np.array([-3.2, 1.6, 300], np.float32)
    assert Output(pixel_type=np.dtype("u1")).cast(values).tolist() == [0, 2, 255]
    assert Output().typed(np.dtype("u1")).pixel_type == np.int16
    assert Output().typed(values.dtype).pixel_type == np.float32


def test_the_page_of_keys_is_current():
    docs = Path(__file__).parents[2] / "docs"
    page = runpy.run_path(str(docs / "make_keys.py"))["page"]()
    assert page == (docs / "keys.md").read_text("utf-8"), "run: python docs/make_keys.py"
