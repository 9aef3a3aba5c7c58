"""The code in the README, the manual and the examples runs as written."""

import re
import runpy
import sys
from pathlib import Path

import pytest
from tutorials import follow

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
TUTORIALS = [page for page in PAGES if page.name.startswith("tutorial-")]
EXAMPLES = [path for path in sorted(ROOT.glob("examples/*.py")) if "slicer" not in path.name]


def python_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.name)
def test_tutorials_print_what_they_show(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    _, outputs = follow(page)
    assert len(outputs) == page.read_text("utf-8").count("```text") > 0
    for shown, real in outputs:
        shown, real = (re.split(r" *(\d+\.\d+)", text) for text in (shown, real))
        assert real[::2] == shown[::2]
        numbers = [float(number) for number in real[1::2]]  # another CPU takes another path
        assert numbers == pytest.approx([float(n) for n in shown[1::2]], rel=0.05, abs=0.25)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if python_of(p) and p not in TUTORIALS], ids=lambda page: page.name
)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(python_of(page), page.name, "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_examples_run(example, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [example.name])
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
