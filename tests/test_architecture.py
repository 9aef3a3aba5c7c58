import ast
import inspect
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pytest

import itk_regopt
from itk_regopt import report

ROOT = Path(itk_regopt.__file__).parent
OUTER = ["cli", "cohort", "report", "v4", "api", "run", "elastix", "settings", "io"]
ENGINE = ["motion", "pair", "plan", "search", "metrics", "transforms", "phantoms", "images"]
LAYERS = [*OUTER, *ENGINE, "optimizers", "kernels", "inputs", "errors"]


def imports_of(layer):
    """The absolute names of all that a package imports, anywhere in its files."""
    for file in (ROOT / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{file} has a relative import"
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_package_has_its_layer():
    assert {file.parent.name for file in ROOT.glob("*/__init__.py")} == set(LAYERS[:-2])


@pytest.mark.parametrize("layer", LAYERS[:-2])
def test_imports_run_downward_only(layer):
    names = [name.split(".") for name in imports_of(layer)]
    ours = {name[1] for name in names if name[0] == "itk_regopt"} - {"__version__"}
    assert ours <= set(LAYERS[LAYERS.index(layer) :])
    assert not {"pair", "motion"} <= ours or layer in OUTER  # the solvers stand side by side
    libraries = {name[0] for name in names} - sys.stdlib_module_names - {"itk_regopt"}
    assert layer == "kernels" or not libraries & {"numba", "llvmlite"}
    assert layer != "optimizers" or (libraries <= {"numpy", "scipy"} and "kernels" not in ours)


def test_every_public_name_exists():
    for module in (itk_regopt, itk_regopt.optimizers):
        assert all(getattr(module, name) for name in module.__all__)


def test_importing_the_package_loads_nothing_heavy():
    code = (
        "import sys, itk_regopt; print({'itk', 'numba', 'scipy', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_no_three_modules_share_a_name():
    names = Counter(file.name for file in ROOT.rglob("*.py") if file.stem != "__init__")
    assert [name for name, count in names.items() if count > 2] == []


def test_public_inputs_have_named_types():
    public = [getattr(module, name) for module in (itk_regopt, report) for name in module.__all__]
    methods = [
        m for one in public if inspect.isclass(one) for n, m in vars(one).items() if n[0] != "_"
    ]
    untyped = [
        f"{function.__name__}({name})"
        for function in filter(inspect.isfunction, public + methods)
        for name, argument in inspect.signature(function).parameters.items()
        if argument.annotation in (Any, "Any") and name != "args"
    ]
    assert untyped == []


def test_a_registration_goes_the_way_that_the_manual_walks():
    page = (Path(__file__).parents[1] / "docs/architecture.md").read_text("utf-8")
    walk = re.findall(r"^\| `([\w/]+\.py)` \| `([\w.]+)` \|", page, re.M)
    fixed, moving = itk_regopt.breathing_phantom((64, 64), 2).series.frames
    called = {}

    def note(frame, event, _):
        if event == "call":
            called.setdefault((frame.f_code.co_filename, frame.f_code.co_qualname))

    itk_regopt.register(fixed, moving)  # compiling under a profiler is slow
    sys.setprofile(note)
    try:
        itk_regopt.register(fixed, np.roll(moving, 7, 1), threads=1)
    finally:
        sys.setprofile(None)
    named = [(str(ROOT / file), function) for file, function in walk]
    assert len(named) > 20 and [one for one in called if one in named] == named
