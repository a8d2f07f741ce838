"""One HTML page that needs no other file. All text that is added to it is escaped."""

import base64
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from gravest.reporting.tables._table import Table, unstyled_html

_STYLE = """
body { font: 16px/1.5 Georgia, 'Times New Roman', serif; color: #1a1a1a; background: white;
       max-width: 48em; margin: 2.5em auto; padding: 0 1em; }
h1, h2, h3 { font-family: system-ui, sans-serif; line-height: 1.2; overflow-wrap: anywhere; }
h2 { margin-top: 2em; border-bottom: 1px solid #ccc; padding-bottom: .2em; }
nav a { margin-right: 1.2em; font-family: system-ui, sans-serif; font-size: .9em; color: #0072b2; }
figure { margin: 1.5em 0; break-inside: avoid; overflow-x: auto; }
img { display: block; width: 100%; max-width: 38em; margin: 0 auto; }
figcaption, .note { font-size: .85em; color: #444; margin: .5em auto; max-width: 44em; }
table { border-collapse: collapse; margin: 0 auto; font-variant-numeric: lining-nums tabular-nums;
        border-top: 2px solid; border-bottom: 2px solid; }
caption { font-weight: bold; padding-bottom: .4em; }
th, td { padding: .15em .7em; text-align: center; font-weight: normal; }
td { white-space: nowrap; }
tbody { border-top: 1px solid; }
tbody th { text-align: left; }
li, dd { overflow-wrap: anywhere; }
dl { display: grid; grid-template-columns: fit-content(40%) 1fr; gap: .2em 1.2em; font-size: .9em; }
dt { overflow-wrap: anywhere; } dd { margin: 0; }
pre, .code dd { font: 12.5px/1.9 ui-monospace, Menlo, Consolas, monospace; }
pre { background: #f5f5f5; padding: 1em; white-space: pre-wrap; line-height: 1.4; }
"""


class Page:
    def __init__(self, title: str) -> None:
        self._title, self._sections, self._parts = title, list[str](), list[str]()

    def section(self, heading: str) -> None:
        self._sections.append(heading)
        self._parts.append(f'<h2 id="part-{len(self._sections)}">{escape(heading)}</h2>')

    def subsection(self, heading: str) -> None:
        self._parts.append(f"<h3>{escape(heading)}</h3>")

    def paragraph(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def items(self, texts: Iterable[str]) -> None:
        if listed := "".join(f"<li>{escape(text)}</li>" for text in dict.fromkeys(texts)):
            self._parts.append(f"<ul>{listed}</ul>")

    def facts(self, pairs: Iterable[Sequence[object]], as_code: bool = False) -> None:
        rows = "".join(f"<dt>{escape(str(a))}</dt><dd>{escape(str(b))}</dd>" for a, b in pairs)
        self._parts.append(f'<dl class="{"code" if as_code else "text"}">{rows}</dl>')

    def code(self, text: str) -> None:
        self._parts.append(f"<pre>{escape(text)}</pre>")

    def table(self, table: Table) -> None:
        self._parts.append(f"<figure>{unstyled_html(table)}</figure>")

    def figure(self, png: Path, caption: str) -> None:
        data, text = base64.b64encode(png.read_bytes()).decode(), escape(caption)
        image = f'<img src="data:image/png;base64,{data}" alt="{text}">'
        self._parts.append(f"<figure>{image}<figcaption>{text}</figcaption></figure>")

    def html(self) -> str:
        links = (
            f'<a href="#part-{n}">{escape(name)}</a>' for n, name in enumerate(self._sections, 1)
        )
        return "\n".join(
            [
                '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
                '<meta name="viewport" content="width=device-width, initial-scale=1">',
                f'<link rel="icon" href="data:,">\n<title>{escape(self._title)}</title>',
                f"<style>{_STYLE}</style>\n<body>\n<h1>{escape(self._title)}</h1>",
                f"<nav>{' '.join(links)}</nav>",
                *self._parts,
                "</body>\n</html>\n",
            ]
        )
