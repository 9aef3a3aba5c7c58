"""Follow a tutorial as its reader would. The figures of the manual are drawn from this too."""

import contextlib
import io
import re
import runpy
import shlex
from pathlib import Path

from itk_regopt.cli import main

ROOT = Path(__file__).parents[1]


def _typed(line):
    program, *words = shlex.split(line)
    if program == "python":
        runpy.run_path(str(ROOT / words[0]), run_name="__main__")
    else:
        assert program == "itk-regopt" and main(words) == 0


def follow(page):
    """In the current folder. Returns the Python names, and each shown output with the real one."""
    names, outputs, said = {"__name__": "__main__"}, [], io.StringIO()
    blocks = re.findall(r"([^\n]*)\n\n```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    for before, kind, text in blocks:
        if kind == "text":
            outputs.append((text, said.getvalue()))
        elif kind == "lisp":
            Path(re.search(r"`(\S+)`:$", before)[1]).write_text(text)
        else:
            with contextlib.redirect_stdout(said := io.StringIO()):
                if kind == "python":
                    exec(compile(text, page.name, "exec"), names)
                for line in text.splitlines() if kind == "sh" else ():
                    _typed(line)
    return names, outputs
