import subprocess
import sys

import pytest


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
