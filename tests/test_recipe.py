"""The recipe of docs/architecture.md, followed in a copy of the package."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import itk_regopt
from itk_regopt.settings.presets import FOLDER

TESTS = Path(__file__).parent
USE = """
import sys
from wrapping.itk.Configuration import RegOptConfig
sys.modules["itk.Configuration.RegOptConfig"] = RegOptConfig  # as if it were installed
import itk, itk_regopt, numpy as np, scipy.optimize
from itk_scenes import Float2, error, registration, rigid_pair

def bowl(x):
    return np.sum([1, 9] * (x - 2) ** 2)

how = {"method": "heavy-ball"}
found = [itk_regopt.minimize(bowl, [0, 0], **how, options={"momentum": m}) for m in (0, 0.4)]
found.append(scipy.optimize.minimize(bowl, [0, 0], method=itk_regopt.optimizers.heavy_ball))
assert all(np.allclose(one.x, 2, atol=1e-3) for one in found) and found[0].nit != found[1].nit

fixed, moving, truth, _ = rigid_pair()
keys = {"Optimizer": "HeavyBall", "Metric": "AdvancedMeanSquares", "Transform": "EulerTransform"}
results = [itk_regopt.register(fixed, moving, keys | {"HeavyBallMomentum": m}) for m in (0, 0.4)]
assert all(error(one.transform, truth) < 0.05 for one in results)
assert results[0].history[1].value != results[1].history[1].value

values = []
for momentum in (0, 0.4):
    start, optimizer = rigid_pair()[3], itk.HeavyBallOptimizerv4.New(Momentum=momentum)
    metric = itk.MeanSquaresImageToImageMetricv4[Float2, Float2].New()
    registration(fixed, moving, metric, optimizer, start).Update()
    assert error(start, truth) < 0.05
    values.append(optimizer.GetValue())
assert values[0] != values[1] and itk.HeavyBallOptimizer.New().GetMomentum() == 0.5
"""


@pytest.mark.slow
def test_an_optimizer_reaches_all_interfaces_with_one_file_and_two_edits(tmp_path):
    package = shutil.copytree(Path(itk_regopt.__file__).parent, tmp_path / "itk_regopt")
    shutil.copytree(FOLDER, package / "parameter_maps", dirs_exist_ok=True)
    shutil.copytree(TESTS.parent / "wrapping", tmp_path / "wrapping")
    page = (TESTS.parent / "docs" / "architecture.md").read_text("utf-8")
    name, code = re.search(r"such as `(\S+)`:\n\n```python\n(.*?)```", page, re.S).groups()
    (tmp_path / name).write_text(code, "utf-8")
    edits = re.findall(r"^\d\. Add `(.*)` to `(\w+)` in `(\S+)`", page, re.M)
    assert len(edits) == 2
    for entries, table, path in edits:
        text = (tmp_path / path).read_text("utf-8")
        at = re.search(table + r' = .*?\(\n +(?=")', text, re.S).end()
        (tmp_path / path).write_text(f"{text[:at]}{entries}, {text[at:]}", "utf-8")
    variables = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(TESTS)])}
    subprocess.run([sys.executable, "-c", USE], cwd=tmp_path, env=variables, check=True)
