"""The habits of scanners in naming phases, and what must not pass for one scan."""

import numpy as np
import pytest
from dicom_files import ct, enhanced, item, rtdose, rtstruct, square

from itk_regopt import InputError, RegistrationWarning, read_image, read_series

pytestmark = pytest.mark.filterwarnings("error::itk_regopt.RegistrationWarning")
PERCENTS = 0, 5, 20, 40, 100


def write(folder, phases, one_series=False, slices=3):
    """Each phase is filled with its place in the list. The series' numbers run against that."""
    for t, tags in enumerate(phases):
        ct(folder, np.full((slices, 4, 4), t), 1 if one_series else 50 - t, **tags)
    return folder


def order(source, **options):
    return [int(np.asarray(frame).flat[0]) for frame in read_series(source, **options)]


def named(*descriptions):
    return [{"SeriesDescription": text} for text in descriptions]


HABITS = {
    "Philips": named(*(f"Gated, {p}.0%" for p in PERCENTS)),
    "GE": named(*(f"T={p}%,PR={(p + 95) % 100}% -> {p + 4}%,AR()=1 -> 2" for p in PERCENTS)),
    "bins": named("0% Ex", "20% In", "60% In", "100% In", "80% Ex", "40% Ex"),
    "equal bins": named(
        *(f"Resp 3.0 {n}" for n in ("0% In", "50% In", "100% Ex", "50% Ex", "0% Ex"))
    ),
    "bins by word": named(
        "Exhale 0%", "Inhale 25%", "Inhale 75%", "100%", "Exhale 75%", "Exhale 25%"
    ),
    "named ends": named("0% inhale", "25%", "50% exhale", "75%"),
    "named directions": named("0% In", "20% Ex", "40% Ex", "60% In", "80% In"),
    "after a range": named(*(f"Heart 0% - 90% {p} %" for p in PERCENTS)),
    "in comments": [
        {"SeriesDescription": "0 - 80 %", "ImageComments": f"70bpm, {p} %"} for p in PERCENTS
    ],
    "cardiac tag": [{"NominalPercentageOfCardiacPhase": p} for p in PERCENTS],
    "breathing tag": [{"NominalPercentageOfRespiratoryPhase": p} for p in PERCENTS],
    "Siemens": [{"ScanOptions": [f"TP{p}PC0965", "PULSTART_P0020PC"]} for p in PERCENTS],
    "temporal position": [{"TemporalPositionIdentifier": p} for p in PERCENTS],
    "over midnight": [
        {"AcquisitionDate": day, "AcquisitionTime": time}
        for day, time in (("20240228", "235958.5"), ("20240229", "000001"), ("20240229", "0001"))
    ],
    "rounded places": [
        {
            "TriggerTime": t,
            "ImagePositionPatient": lambda z, t=t: [0, 0, f"{3 * z + 5e-5 + (t - 1) * 2e-6:.6f}"],
        }
        for t in range(3)
    ],
}


@pytest.mark.parametrize("one_series", [False, True])
@pytest.mark.parametrize("habit", HABITS)
def test_the_phases_are_in_the_order_of_time(tmp_path, habit, one_series):
    assert order(write(tmp_path, HABITS[habit], one_series)) == list(range(len(HABITS[habit])))


@pytest.mark.parametrize(
    ("habit", "times"), [("Siemens", PERCENTS), ("over midnight", (0, 2.5, 61.5)), ("bins", None)]
)
def test_only_times_are_times(tmp_path, habit, times):
    found = read_series(write(tmp_path, HABITS[habit])).times
    assert found is None if times is None else tuple(found) == times


def test_a_cine_with_a_series_for_each_slice(tmp_path):
    for t, z in np.ndindex(3, 2):
        ct(
            tmp_path,
            np.full((1, 4, 4), t),
            z + 1,
            TriggerTime=40 * t + z,
            ImagePositionPatient=[0, 0, 8 * z],
        )
    assert order(tmp_path) == [0, 1, 2]


@pytest.mark.parametrize(
    "tags",
    [
        *named("Average 0-100%", "Ave-IP(10) 55%", "T-MIP 95%", "t-MinIP", "Thorax 0-90%", "AvgCT"),
        {"SeriesDescription": "55%", "ImageType": ["DERIVED", "SECONDARY", "MIP"]},
        {"ImageType": ["ORIGINAL", "PRIMARY", "LOCALIZER"], "PixelSpacing": [3, 3]},
    ],
    ids=str,
)
def test_averages_and_projections_are_left_out_with_a_note(tmp_path, tags):
    write(tmp_path, [*named("Maximum inhale 0%", "30%", "60%"), tags])
    with pytest.warns(RegistrationWarning, match="Left out the averages.* 47"):
        assert order(tmp_path) == [0, 1, 2]
    assert np.asarray(read_image(tmp_path, series=47)).max() == 3


def test_plans_and_doses_beside_the_slices_are_named(tmp_path):
    write(tmp_path, named("0%", "50%"))
    rtdose(tmp_path / "a.dcm", np.ones((1, 4, 4)), [0])
    rtstruct(tmp_path / "b.dcm", {"GTV": [square(0, 2, 0)]})
    with pytest.warns(RegistrationWarning, match="RTDOSE.*RTSTRUCT"):
        assert order(tmp_path) == [0, 1]


@pytest.mark.parametrize(
    ("key", "values", "said"),
    [
        ("PatientID", "AB", "2 patients"),
        ("PatientName", "AB", "2 patients"),
        ("StudyInstanceUID", ("1.5", "1.6"), "2 studies"),
        ("FrameOfReferenceUID", ("1.5", "1.6"), "2 frames of reference"),
    ],
)
def test_strangers_are_never_merged(tmp_path, key, values, said):
    for t in range(4):
        ct(
            tmp_path / str(t),
            np.full((3, 4, 4), t),
            t + 1,
            SeriesDescription=f"{25 * t}%",
            **{key: values[t % 2]},
        )
    with pytest.raises(InputError, match=said):
        read_series(tmp_path)
    assert order(tmp_path, series=[1, 3]) == [0, 2]
    listed = (
        pytest.raises(InputError, match=said)
        if "Patient" in key
        else pytest.warns(RegistrationWarning, match=said)
    )
    with listed:
        read_series(sorted(tmp_path.iterdir()))


def test_two_runs_of_one_slice_are_not_interleaved(tmp_path):
    for run, k in np.ndindex(2, 4):
        ct(tmp_path, np.full((1, 4, 4), k), run + 1, TriggerTime=run + k * (40 + run))
    with pytest.raises(InputError, match="2 DICOM series"):
        read_series(tmp_path)
    assert order(tmp_path, series=2) == [0, 1, 2, 3]


def test_unlike_scans_are_no_series_by_their_times(tmp_path):
    write(
        tmp_path, [{"SeriesDescription": f"T{n}", "AcquisitionTime": f"120{n}00"} for n in (1, 2)]
    )
    with pytest.raises(InputError, match="--series"):
        read_series(tmp_path)
    assert order(tmp_path, series=["t2", "T1"], order="series") == [1, 0]
    assert order(tmp_path, order="SeriesNumber") == [1, 0]


def test_the_user_overrides_the_order(tmp_path):
    write(tmp_path, [*HABITS["Philips"], *named("Free breathing")])
    assert order(tmp_path, series="%", order=[3, 4, 0]) == [3, 4, 0]
    assert read_series(tmp_path, series="%", order=[3, 4, 0]).times is None
    assert list(read_series(tmp_path, series="%", order=[0, 2]).times) == [0, 20]
    for options, said in (
        ({"series": "Gates"}, "no series 'Gates'.*Free breathing"),
        ({"series": "%", "order": [0, 0]}, "at most once"),
        ({"order": "SeriesNumbr"}, "SeriesNumber"),
        ({"order": "EchoTime"}, "does not tell them apart"),
    ):
        with pytest.raises(InputError, match=said):
            read_series(tmp_path, **options)


def test_orders_that_disagree_are_named(tmp_path):
    tags = [{"TriggerTime": time, "AcquisitionNumber": n} for n, time in enumerate((302, 300, 305))]
    with pytest.warns(RegistrationWarning, match="--order AcquisitionNumber"):
        read_series(write(tmp_path / "beats", tags, True))
    for t, name in enumerate(["0% Ex", "100% In", "50% Ex", "50% In"]):
        ct(tmp_path / "list" / str(t), np.full((3, 4, 4), t), t + 1, SeriesDescription=name)
    with pytest.warns(RegistrationWarning, match=r"\[0, 3, 1, 2\]"):
        assert order(sorted((tmp_path / "list").iterdir())) == [0, 1, 2, 3]


def test_a_mosaic_is_refused_by_name(tmp_path):
    with pytest.raises(InputError, match="mosaic"):
        read_image(ct(tmp_path, np.ones((1, 4, 4)), ImageType=["ORIGINAL", "PRIMARY", "MOSAIC"]))


FRAMES = np.random.default_rng(0).integers(0, 999, (4, 3, 5, 6))


@pytest.mark.parametrize(
    ("group", "key"),
    [
        ("FrameContentSequence", "TemporalPositionIndex"),
        ("CardiacSynchronizationSequence", "NominalCardiacTriggerDelayTime"),
        ("RespiratorySynchronizationSequence", "NominalPercentageOfRespiratoryPhase"),
    ],
)
def test_an_enhanced_file_has_phases_and_a_scale_for_each_frame(tmp_path, group, key):
    def groups(t, z):
        scale = item(RescaleSlope=1 + z / 2, RescaleIntercept=-100 * t)
        return {group: [item(**{key: 10 * t + 1})], "PixelValueTransformationSequence": [scale]}

    path = enhanced(tmp_path / "all.dcm", FRAMES, groups)
    right = FRAMES * np.array([1, 1.5, 2])[:, None, None] - np.arange(4)[:, None, None, None] * 100
    for source in (path, tmp_path):
        series = read_series(source)
        np.testing.assert_array_equal([np.asarray(one) for one in series], right)
        assert tuple(series[0].GetSpacing()) == (1, 2, 3)
    with pytest.raises(InputError, match="4 DICOM volumes"):
        read_image(path)


def test_a_folder_with_an_enhanced_file_for_each_phase(tmp_path):
    files = [enhanced(tmp_path / f"{-t % 4}.dcm", FRAMES[t : t + 1], first=t) for t in range(4)]
    for source in (tmp_path, files):
        np.testing.assert_array_equal([np.asarray(one) for one in read_series(source)], FRAMES)
