"""For MkDocs: the repository's own pages join the site, and formulas are typeset as it is built."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).parents[1]
PAGES = {
    "index.md": "README.md",
    "CHANGELOG.md": "CHANGELOG.md",
    "CONTRIBUTING.md": "CONTRIBUTING.md",
}


def on_files(files, config):
    for name, source in PAGES.items():
        text = (ROOT / source).read_text("utf-8").replace("](docs/", "](")
        files.append(File.generated(config, name, content=text))
    for path in sorted(ROOT.glob("examples/*.py")):
        text = f"# {path.name}\n\n```python\n{path.read_text('utf-8')}```\n"
        files.append(
            File.generated(
                config,
                f"examples/{path.stem}.md",
                content=text,
                inclusion=InclusionLevel.NOT_IN_NAV,
            )
        )
    return files


def on_page_markdown(markdown, **_):
    return re.sub(r"\]\((?:\.\./)?(examples/\w+)\.py\)", r"](\1.md)", markdown).replace(
        "](../", "]("
    )


def on_page_content(page_html, **_):
    """As MathML, which needs no script and no network."""

    def typeset(found):
        display = "block" if found[1] == "[" else "inline"
        return f'class="arithmatex">{convert(html.unescape(found[2]), display=display)}'

    return re.sub(r'class="arithmatex">\\([(\[])(.*?)\\[)\]](?=</)', typeset, page_html, flags=re.S)
