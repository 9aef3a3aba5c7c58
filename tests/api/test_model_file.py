"""The file of a motion model."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from known_motion import KnownMotion

from itk_regopt import InputError, MotionModel

VERSION_1 = Path(__file__).with_name("motion_v1.npz")
VERSION_2 = Path(__file__).with_name("motion_v2.npz")


def changed(path, source=VERSION_1, **arrays):
    with np.load(source) as archive:
        np.savez(path, **{**archive, **arrays})
    return path


def test_version_1_maps_points_as_it_did_when_it_was_written():
    """Neither this file nor these numbers may ever change."""
    model, points = MotionModel.load(VERSION_1), [[-20, 0, 30], [-60, 40, 90]]
    expected = {
        (0, 2): [[-19.1306, 0.2697, 27.1087], [-59.1569, 40.3139, 87.139]],
        (3.5, 1.25): [[-18.8599, -1.1019, 28.6483], [-58.9284, 39.0063, 88.6822]],
    }
    for times, places in expected.items():
        np.testing.assert_allclose(model.map_points(points, *times), places, atol=1e-3)
    assert (model.frame_count, model.cyclic, model.finished) == (4, True, True)
    assert [step.iteration for step in model.history] == [0, 1, 2, 3]


def test_version_2_maps_points_as_it_did_when_it_was_written():
    """Neither this file nor these numbers may ever change."""
    model = MotionModel.load(VERSION_2)
    for times, places in {
        (0, 2): [[40.8583, -65.8602, 19.9589]],
        (1.5, "mean"): [[41.0223, -65.6535, 21.1141]],
    }.items():
        np.testing.assert_allclose(
            model.map_points([[41.0, -66.0, 21.0]], *times), places, atol=1e-3
        )
    assert len(model.parameter_maps) == 2 and model.notes == ["A note."]


@pytest.mark.parametrize("values", [np.zeros((2, 6)), np.zeros((3, 5)), np.full((3, 6), np.nan)])
def test_linear_transforms_that_do_not_fit_are_refused(tmp_path, values):
    with pytest.raises(InputError, match="do not fit its frames"):
        MotionModel.load(changed(tmp_path / "motion.npz", VERSION_2, linear=values))


@pytest.mark.parametrize(("dim", "cyclic"), [(2, False), (3, True)])
def test_a_round_trip_keeps_the_maps(tmp_path, dim, cyclic):
    known = KnownMotion(dim, cyclic, [0, 0.7, 1.4, 3, 4.5, 5.3])
    known.model.save(tmp_path / "a model")
    models = known.model, MotionModel.load(tmp_path / "a model")
    np.testing.assert_array_equal(*(one.map_points(known.points(), 1.5, 4.25) for one in models))
    assert repr(models[0]) == repr(models[1])


def test_a_round_trip_keeps_the_record(tmp_path):
    model = MotionModel.load(VERSION_1)
    model.save(tmp_path / "motion.npz")
    again = MotionModel.load(tmp_path / "motion.npz")
    np.testing.assert_equal(again.history, model.history)
    assert again.stop_reason == model.stop_reason
    assert again.parameter_map == model.parameter_map != {}
    with np.load(tmp_path / "motion.npz", allow_pickle=False) as archive:
        assert {array.dtype.kind for array in archive.values()} <= set("Uiuf")


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.999])
def test_a_truncated_file_is_refused(tmp_path, share):
    content = VERSION_1.read_bytes()
    (tmp_path / "motion.npz").write_bytes(content[: int(share * len(content))])
    with pytest.raises(InputError, match="damaged"):
        MotionModel.load(tmp_path / "motion.npz")


def test_a_changed_byte_is_refused(tmp_path):
    content = bytearray(VERSION_1.read_bytes())
    content[len(content) // 2] ^= 1
    (tmp_path / "motion.npz").write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        MotionModel.load(tmp_path / "motion.npz")


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"format_version": 3}, "version 3.*Upgrade"),
        ({"format_version": 0}, "damaged"),
        ({"format": "a table"}, "something else"),
        ({"inverse": np.zeros((4, 3))}, "do not fit"),
        ({"header": np.frombuffer(b"[]", np.uint8)}, "damaged"),
    ],
)
def test_other_content_is_refused(tmp_path, arrays, message):
    with pytest.raises(InputError, match=message):
        MotionModel.load(changed(tmp_path / "motion.npz", **arrays))


def test_nothing_is_unpickled(tmp_path, monkeypatch):
    path = changed(tmp_path / "motion.npz", forward=np.array([{}], object))
    monkeypatch.setattr(pickle, "load", lambda *_, **__: pytest.fail("a pickle was read"))
    with pytest.raises(InputError, match="no motion model"):
        MotionModel.load(path)
