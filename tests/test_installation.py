import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import itk_regopt

KERNEL = """
import numpy as np
from itk_regopt.kernels import similarity
print(similarity.__file__, similarity.moments(*np.float32([[1], [4], [2]]))[:3])
"""


def test_kernels_say_that_they_compile_only_once(tmp_path):
    how = {
        "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
        "capture_output": True,
        "text": True,
    }
    first, second = (
        subprocess.run([sys.executable, "-c", KERNEL], check=True, **how) for _ in range(2)
    )
    assert "compiling" in first.stderr and "compiling" not in second.stderr
    assert second.stdout.strip().endswith("(2.0, 2.0, 8.0)")


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    copy = tmp_path / "itk_regopt"
    shutil.copytree(
        Path(itk_regopt.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__")
    )
    blocked = copy / "kernels" / "__pycache__"
    blocked.touch()  # a file in the folder's place stops even root
    variables = {
        "PYTHONPATH": tmp_path,
        "HOME": blocked,
        "XDG_CACHE_HOME": blocked,
        "NUMBA_CACHE_DIR": "",
    }
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    said = subprocess.check_output(
        [sys.executable, "-c", KERNEL], env=environment, cwd=tmp_path, text=True
    )
    assert said.startswith(str(copy)) and said.strip().endswith("(2.0, 2.0, 8.0)")


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on the size of files")
def test_a_full_disk_leaves_earlier_files_whole(tmp_path):
    code = """
import resource, signal, numpy as np, itk_regopt
from itk_regopt.io.images import as_image, write_image
phantom = itk_regopt.breathing_phantom((64, 64), 2)
result = itk_regopt.register(phantom.series[0], phantom.series[1])
model = itk_regopt.register_sequence(phantom.series)
writers = {"a.mha": lambda p: write_image(phantom.series[0], p), "b.tfm": result.save,
           "c.npz": model.save, "e.txt": result.save,
           "d.csv": lambda p: itk_regopt.write_points(np.ones((900, 3)), p)}
for name, write in writers.items():
    write(name)
before = {name: open(name, "rb").read() for name in writers}
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
for name, write in writers.items():
    try:
        write(name)
    except itk_regopt.InputError:
        print(name, open(name, "rb").read() == before[name])
"""
    said = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert said.split() == [
        word for name in ("a.mha", "b.tfm", "c.npz", "e.txt", "d.csv") for word in (name, "True")
    ]
    assert not list(tmp_path.glob(".*"))
