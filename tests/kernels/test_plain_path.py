"""Without Numba's private parts, registrations give the same bits."""

import os
import subprocess
import sys

import pytest

REGISTER = """
import itk_regopt, hashlib
from itk_regopt.kernels import pool
pool._LEAST_BYTES = 0
scan, digest = itk_regopt.breathing_phantom((24, 24, 16), 3), hashlib.sha256()
how = {"overrides": {"MaximumNumberOfIterations": 4}, "threads": 2}
for preset in ("mi-bspline", "nesterov-elastic"):
    found = itk_regopt.register(scan.series[0], scan.series[1], preset, **how)
    digest.update(found.map_points(scan.landmarks[0]))
digest.update(itk_regopt.register_sequence(scan.series, **how).map_points(scan.landmarks[0], 0, 1))
print(digest.hexdigest())
"""
DOT = """
import numpy as np
from itk_regopt.kernels import arithmetic
print(arithmetic.dot(*np.ones((2, 640), np.float32)))
"""
WITHOUT_LAUNCHER = 'import sys; sys.modules["itk_regopt.kernels.launching"] = None\n'
WITHOUT_HINTS = "from itk_regopt.kernels import caching; caching._known_hints = set\n"


def run(code, launcher=""):
    variables = os.environ | {"ITK_REGOPT_THREADING": launcher}
    how = {"env": variables, "capture_output": True, "text": True, "check": True}
    return subprocess.run([sys.executable, "-c", code], **how)


@pytest.mark.slow
def test_the_plain_path_gives_the_same_bits():
    team, plain = run(REGISTER), run(WITHOUT_LAUNCHER + REGISTER, "plain")
    assert team.stdout == plain.stdout and "stands in" not in team.stderr + plain.stderr


@pytest.mark.parametrize(
    "change",
    [
        WITHOUT_HINTS + WITHOUT_LAUNCHER,
        "from itk_regopt.kernels import team; team._bare = lambda *_: object()\n",
    ],
    ids=["an import fails", "an attribute is gone"],
)
def test_it_is_taken_where_the_team_cannot_be_had(change):
    done = run(change + DOT)
    assert done.stdout.strip() == "640.0" and done.stderr.count("a slower pool stands in") == 1
