"""What each release offered still works. Its folder holds what that release itself wrote."""

import json
import re
import shutil
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
from public_interface import REQUIRED, interface
from release_files import read

from itk_regopt import InputError, MotionModel, v4
from itk_regopt.cohort.records import read_record
from itk_regopt.images.geometry import Image
from itk_regopt.io.series import as_series

HERE = Path(__file__).parent
releases = pytest.mark.parametrize(
    "release", sorted(p.parent.name for p in HERE.glob("*/case.json"))
)


def on_request(fact):
    """Whether it is a method that an ITK optimizer makes when it is asked for."""
    found = re.fullmatch(r"itk_regopt\.v4\.(\w+Optimizer\w*)\.(\w+)", fact)
    return bool(found) and callable(getattr(getattr(v4, found[1]).New(), found[2], None))


def assert_holds(now, then, tolerance, where):
    """All that was there is there still. A dictionary may have gained keys."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_holds(now[key], value, tolerance, f"{where}.{key}")
    elif isinstance(then, list):
        for two in zip(now, then, strict=True):
            assert_holds(*two, tolerance, where)
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=0, abs=tolerance, nan_ok=True), where
    else:
        assert now == then, where


@releases
def test_names_arguments_flags_presets_and_keys_remain(release):
    then = set((HERE / release / "interface.txt").read_text("utf-8").splitlines())
    now = interface(HERE.parents[1])
    assert [fact for fact in then - now if not (fact.endswith(REQUIRED) or on_request(fact))] == []
    demands = [fact for fact in now - then if fact.endswith(REQUIRED)]
    assert [fact for fact in demands if fact.partition(":")[0] in then] == []


@releases
def test_its_record_of_a_case_opens_whole(release):
    stored = json.loads((HERE / release / "case.json").read_text("utf-8"))
    assert (
        asdict(read_record(HERE / release)).items()
        >= {name: value for name, value in stored.items() if name != "format_version"}.items()
    )


@releases
def test_its_models_lose_nothing_when_saved_again(release, tmp_path):
    for path in (HERE / release).rglob("*.npz"):
        with pytest.warns(match="stopped early") if "unfinished" in path.name else nullcontext():
            MotionModel.load(path).save(tmp_path / "again.npz")
        with np.load(path) as then, np.load(tmp_path / "again.npz") as now:
            headers = (json.loads(one["header"].tobytes()) for one in (now, then))
            assert_holds(*headers, tolerance=0, where=path.name)
            for name in set(then) - {"header"}:
                np.testing.assert_array_equal(now[name], then[name])


def test_the_first_release_s_model_gives_the_answers_that_it_gave():
    model = MotionModel.load(HERE / "b29808e/motion.npz")
    gave = json.loads((HERE / "b29808e/answers.json").read_text("utf-8"))
    np.testing.assert_allclose(model.trajectories(gave["points"], 1.5), gave["paths"], atol=1e-4)
    assert (len(model.history), model.stop_reason) == (gave["iterations"], gave["stop_reason"])
    assert model.cyclic and model.parameter_map["Transform"] == ("SymmetricBSplineTransform",)


def stored_files():
    for listing in sorted(HERE.glob("*/files.json")):
        for one in json.loads(listing.read_text("utf-8")):
            path, marks = (
                listing.parent / one["file"],
                [pytest.mark.slow] * (one["kind"] == "stack"),
            )
            name = f"{listing.parent.name}/{one['file']}"
            yield pytest.param(path, one["kind"], one["gave"], id=name, marks=marks)


@pytest.mark.filterwarnings("ignore:.*was stopped early")
@pytest.mark.parametrize(("path", "kind", "gave"), list(stored_files()))
def test_its_files_give_the_answers_that_they_gave(path, kind, gave, tmp_path):
    if path.is_dir():  # a run writes its stages in order, and a checkout need not
        for file in sorted(path.iterdir()):
            shutil.copyfile(file, tmp_path / file.name)
        path = tmp_path
    assert_holds(read(kind, path), gave, tolerance=1e-4, where=kind)


def test_a_stored_model_knows_the_order_of_its_frames():
    model = MotionModel.load(HERE / "0cb6065/motion.npz")
    slices = as_series(HERE / "0cb6065/exports/frames.seq.nrrd").frames  # volumes of one slice
    frames = [Image(one[0], model._maps.grid) for one in slices]
    model.image_at(frames, 0.5)
    with pytest.raises(InputError, match="--order 3 2 1 0"):
        model.image_at(frames[::-1], 0.5)
