"""One self-contained HTML page. Every text is escaped on its way in."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files

from itk_regopt import __version__
from itk_regopt.inputs import FilePath
from itk_regopt.io.files import write_bytes


def _asset(name: str) -> str:
    return files("itk_regopt.report").joinpath(name).read_text("utf-8")


def text(words: str) -> str:
    return f"<p>{escape(words)}</p>"


def picture(data: bytes, description: str) -> str:
    """A PNG or JPEG file, held in the page."""
    kind = "png" if data.startswith(b"\x89PNG") else "jpeg"
    source = f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
    return f'<img alt="{escape(description)}" src="{source}">'


def player(frames: Mapping[str, bytes]) -> str:
    """Pictures shown in turn, by their names, with a slider."""
    pictures = "".join(picture(data, name) for name, data in frames.items())
    return (
        f'<div id="film">{pictures}</div><div id="controls"><button>Pause</button>'
        f'<input type="range" aria-label="Frame" min="0" max="{len(frames) - 1}" value="0">'
        f"<output></output></div><script>{_asset('player.js')}</script>"
    )


def table(head: Sequence[str], rows: Iterable[Sequence[object]], numbers: bool = True) -> str:
    """A table. With `numbers`, all columns but the first are set to the right."""

    def line(cells: Sequence[object], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(c))}</{tag}>" for c in cells) + "</tr>"

    lines = [line(head, "th")] * bool(head) + [line(row, "td") for row in rows]
    kind = "numbers" if numbers else "words"
    return f'<div class="wide"><table class="{kind}">{"".join(lines)}</table></div>'


def collapsible(title: str, content: str) -> str:
    """Content that opens on a click."""
    return f"<details><summary>{escape(title)}</summary>{content}</details>"


def write_page(
    path: FilePath,
    title: str,
    doubts: Mapping[str, str],
    headlines: Sequence[tuple[str, str, str]],
    sections: Mapping[str, Sequence[str]],
) -> list[str]:
    """Write the page, and return its warnings. A headline is a name, a value and a remark."""
    notices = [
        f'<p class="warning"><b>{escape(doubt)}.</b> {escape(detail)}</p>'
        for doubt, detail in doubts.items()
    ] or [
        '<p class="passed"><b>No warnings.</b> The checks cannot replace a look at the images.</p>'
    ]
    cards = "".join(
        "<div><span>{}</span><b>{}</b><span>{}</span></div>".format(*map(escape, headline))
        for headline in headlines
    )
    links = "".join(f'<a href="#s{k}">{escape(name)}</a>' for k, name in enumerate(sections))
    body = "\n".join(
        f'<section id="s{k}"><h2>{escape(name)}</h2>{"".join(parts)}</section>'
        for k, (name, parts) in enumerate(sections.items())
    )
    page = f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}</title><style>{_asset("page.css")}</style></head>
<body><header><h1>{escape(title)}</h1><nav>{links}</nav></header>
<main>{"".join(notices)}<div class="cards">{cards}</div>
{body}</main>
<footer>itk-regopt {__version__} · Research software, not a medical device.</footer></body></html>
"""
    write_bytes(path, page.encode(errors="backslashreplace"))
    return [f"{doubt}. {detail}" for doubt, detail in doubts.items()]
