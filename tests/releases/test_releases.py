"""What each release offered still works. Its folder holds what that release itself wrote."""

import json
import re
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
from public_interface import REQUIRED, interface

from itk_regopt import MotionModel, v4
from itk_regopt.cohort.records import read_record

HERE = Path(__file__).parent
releases = pytest.mark.parametrize(
    "release", sorted(p.parent.name for p in HERE.glob("*/case.json"))
)


def on_request(fact):
    """Whether it is a method that an ITK optimizer makes when it is asked for."""
    found = re.fullmatch(r"itk_regopt\.v4\.(\w+Optimizer\w*)\.(\w+)", fact)
    return bool(found) and callable(getattr(getattr(v4, found[1]).New(), found[2], None))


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
def test_its_model_gives_the_answers_that_it_gave(release):
    model = MotionModel.load(HERE / release / "motion.npz")
    gave = json.loads((HERE / release / "answers.json").read_text("utf-8"))
    np.testing.assert_allclose(model.trajectories(gave["points"], 1.5), gave["paths"], atol=1e-4)
    assert (len(model.history), model.stop_reason) == (gave["iterations"], gave["stop_reason"])
    assert model.cyclic and model.parameter_map["Transform"] == ("SymmetricBSplineTransform",)
