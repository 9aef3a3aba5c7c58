import re
import subprocess
import sys

from PIL import Image

SCRIPT = """
import sys
from itk_regopt.cli import main
assert main(["demo"]) == 0
assert not {"itk", "matplotlib.pyplot"} & set(sys.modules)
"""


def test_the_demo_finds_the_motion_without_loading_itk_or_pyplot(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    before, after = map(float, re.findall(r"([\d.]+) mm", done.stdout))
    assert after < 1 < 5 < before
    assert Image.open(tmp_path / "itk-regopt-demo" / "demo.png").width > 1000
    assert "No warnings" in (tmp_path / "itk-regopt-demo" / "report.html").read_text("utf-8")
