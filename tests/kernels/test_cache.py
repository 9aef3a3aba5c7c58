"""The kernels' cache, in fresh processes on a copy of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import itk_regopt

DOT = """
import numpy as np
from itk_regopt.kernels import arithmetic
print(arithmetic.dot(*np.ones((2, 640), np.float32)))
"""
MOMENTS = """
import sys, numpy as np
from itk_regopt.kernels import similarity
for kind in sys.argv[1:] or ["f4"]:
    print(similarity.moments(*np.array([[1], [4], [2]], kind))[2])
"""


class Installed:
    def __init__(self, folder):
        self.folder, self.kernels = folder, folder / "itk_regopt" / "kernels"
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(Path(itk_regopt.__file__).parent, folder / "itk_regopt", ignore=ignored)

    def start(self, code, *arguments, **variables):
        variables = {"PYTHONPATH": str(self.folder), "NUMBA_CACHE_DIR": ""} | variables
        return subprocess.Popen(
            [sys.executable, "-B", "-c", code, *arguments],
            env=os.environ | variables,
            cwd=self.folder,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def run(self, *words, **variables):
        """The numbers that a script prints, and whether it said that it compiles."""
        return answer_of(self.start(*words, **variables))

    def cached(self):
        return sorted(self.kernels.glob("__pycache__/*.nb?"))


def answer_of(process):
    out, errors = process.communicate()
    assert process.returncode == 0, errors
    return [float(word) for word in out.split()], "compiling" in errors


@pytest.fixture
def installed(tmp_path):
    return Installed(tmp_path)


def test_an_upgrade_of_a_shared_piece_replaces_the_machine_code(installed):
    assert [installed.run(DOT), installed.run(DOT)] == [([640], True), ([640], False)]
    before, shared = installed.cached(), installed.kernels / "vectors.py"
    text = shared.read_text("utf-8")
    shared.write_text(text.replace('operator.mul, "fmul"', 'operator.mul, "fadd"'), "utf-8")
    assert installed.run(DOT) == ([1280], True)
    assert len(installed.cached()) == len(before) and not set(installed.cached()) & set(before)


def test_processes_that_compile_at_once_keep_their_variants_apart(installed):
    kinds = ["f4", "f8", "i2", "i8"]
    processes = [installed.start(MOMENTS, *order) for order in (kinds, kinds[::-1], kinds)]
    assert [answer_of(process)[0] for process in processes] == [[8] * 4] * 3
    assert installed.run(MOMENTS, *kinds) == ([8] * 4, False)
    # Numba's numbering of variants is what two processes can get wrong: it must not come into use.
    assert [file.name[-6:] for file in installed.cached() if file.suffix == ".nbc"] == [
        ".1.nbc"
    ] * 4


@pytest.mark.slow
def test_a_damaged_cache_mends_itself(installed):
    installed.run(MOMENTS)
    for file in installed.cached():
        file.write_bytes(file.read_bytes()[:40])
    assert [installed.run(MOMENTS)[0] for _ in range(2)] == [[8], [8]]
    assert installed.run(MOMENTS) == ([8], False)


def test_kernels_run_where_no_cache_can_be_written(installed):
    blocked = installed.kernels / "__pycache__"
    blocked.touch()  # a file in the folder's place stops even root
    for _ in range(2):
        assert installed.run(MOMENTS, HOME=str(blocked), XDG_CACHE_HOME=str(blocked)) == ([8], True)
