"""A table that can be printed, or saved for a paper or a spreadsheet."""

import html
import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate, groupby, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gravest._base._errors import OptionError, require_choice
from gravest._base._output import PathLike, whole_file
from gravest.reporting._escape import (
    CONTROLS,
    for_latex,
    for_markdown,
    for_markdown_paragraph,
    for_spreadsheet,
    for_typst,
    one_line,
)

_SUFFIXES = (".tex", ".html", ".md", ".txt", ".csv", ".xlsx", ".docx", ".typ")
_LATEX_STYLE = {
    "tabcolsep": "9pt",
    "tab_width": None,
    "data_addlinespace": None,
    "first_row_addlinespace": None,
}
_HTML_STYLE = {"table_font_size_all": "15px", "source_notes_font_size": "12px"}
_SEPARATOR = "\x02"


class Figure(str):
    """A formatted number, perhaps with stars: typeset as one, where other cells are escaped."""


class Row(NamedTuple):
    """Rows of one `block` stand together, with a rule between blocks."""

    block: str
    label: str
    cells: Sequence[str]


@dataclass(frozen=True, repr=False, eq=False)
class Table:
    """Made by `gv.table`. Print it, or `save` it."""

    _headers: Sequence[Sequence[str]]
    _rows: Sequence[Row]
    _numbers: pd.DataFrame
    _notes: str = ""
    _title: str | None = None
    _label: str | None = None

    def to_frame(self) -> pd.DataFrame:
        """The table's numbers at full precision, as in its CSV and Excel files."""
        return self._numbers.copy()

    def to_text(self) -> str:
        """As it is printed."""
        lines = [["", *header] for header in self._headers]
        lines += [[row.label, *row.cells] for row in self._rows]
        lines = [[one_line(cell) for cell in line] for line in lines]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        rule = "-" * (sum(widths) + 3 * (len(widths) - 1))
        texts = (
            "   ".join([first.ljust(widths[0]), *map(str.center, others, widths[1:])]).rstrip()
            for first, *others in lines
        )
        parts = [*filter(None, [self._title]), rule, *(next(texts) for _ in self._headers), rule]
        for _, rows in groupby(self._rows, key=lambda row: row.block):
            parts += [*(next(texts) for _ in rows), rule]
        return "\n".join(parts + textwrap.wrap(self._notes, max(len(rule), 72)))

    def to_markdown(self) -> str:
        """A table with pipes, and the notes below it."""

        def line(cells: Sequence[str]) -> str:
            return "| " + " | ".join(map(for_markdown, cells)) + " |"

        header = [" ".join(column[::-1]) for column in zip(*self._headers, strict=True)]
        parts = [f"**{for_markdown(self._title)}**", ""] if self._title else []
        parts += [line(["", *header]), "|:--|" + ":-:|" * len(header)]
        parts += [line([row.label, *row.cells]) for row in self._rows]
        return "\n".join([*parts, "", for_markdown_paragraph(self._notes)]).rstrip() + "\n"

    def to_latex(self) -> str:
        """Needs the packages booktabs, makecell and threeparttable."""
        if self._label and not re.fullmatch(r"[\w:.-]+", self._label):
            raise OptionError(
                f"A LaTeX label may hold letters, digits and _:.- only: {self._label!r}"
            )
        code = self._typeset(_latex_cell, self._label).make(type="tex", tex_style=_LATEX_STYLE)
        # Room for the stars of the last column.
        code = re.sub(r"(\\begin\{tabular\}\{@\{\}\w+)", r"\1@{\\hspace{1.4em}}", code)
        # threeparttable's own environment sets the notes to the width of the table.
        code = code.replace(
            r"\noindent\begin{minipage}{\linewidth}", r"\begin{tablenotes}[flushleft]"
        )
        code = code.replace("\\footnotesize\n", "\\footnotesize\n\\item ")
        code = code.replace(r"\end{minipage}", "\n\\end{tablenotes}")
        return f"% Needs \\usepackage{{booktabs, makecell, threeparttable}}\n{code}\n"

    def to_html(self) -> str:
        """A self-contained fragment."""
        table = self._typeset(_html_cell).make(type="gt", gt_style=_HTML_STYLE)
        text = table.with_id("gravest-table").as_raw_html().replace(_SEPARATOR, "")
        # The library can still draw an id at random, and two runs should give the same file.
        found = re.match(r'\s*<div id="([a-z]{10})"', text)
        return text.replace(found[1], "gravest-table") if found else text

    def save(self, path: PathLike) -> Path:
        """Write .tex, .html, .md, .txt, .docx or .typ as shown; .csv or .xlsx as numbers."""
        suffix = Path(path).suffix.lower()
        require_choice("The file's ending", suffix, _SUFFIXES)
        with whole_file(path) as draft:
            if suffix in (".csv", ".xlsx"):
                write_spreadsheet(self._numbers, draft)
            elif suffix == ".docx":
                self._typeset(_unicode_cell).make(type="docx").save(str(draft))
            else:
                writers = {
                    ".tex": self.to_latex,
                    ".html": self._to_page,
                    ".md": self.to_markdown,
                    ".txt": self.to_text,
                    ".typ": self._to_typst,
                }
                draft.write_text(writers[suffix](), encoding="utf-8")
        return Path(path)

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()

    def _unstyled_html(self) -> str:
        def line(label: str, cells: Sequence[str], tag: str) -> str:
            first, *others = (html.escape(_unicode_cell(cell)) for cell in (label, *cells))
            return f"<tr><th>{first}</th>{''.join(f'<{tag}>{c}</{tag}>' for c in others)}</tr>"

        parts = [f"<caption>{html.escape(self._title)}</caption>"] if self._title else []
        parts += ["<thead>", *(line("", header, "th") for header in self._headers), "</thead>"]
        for _, rows in groupby(self._rows, key=lambda row: row.block):
            parts += ["<tbody>", *(line(row.label, row.cells, "td") for row in rows), "</tbody>"]
        return f'<table>{"".join(parts)}</table><p class="note">{html.escape(self._notes)}</p>'

    def _to_page(self) -> str:
        title = html.escape(self._title or "Table")
        return (
            f'<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n<title>{title}</title>\n'
            f'<body style="max-width: {16 + 9 * len(self._headers[0])}em; margin: 2em auto">\n'
            f"{self.to_html()}\n</body>\n</html>\n"
        )

    def _to_typst(self) -> str:
        """Written here, as maketables escapes only some of Typst's markup, and any escapes too."""

        def line(cells: Sequence[str]) -> str:
            return " ".join(f"[{for_typst(_unicode_cell(cell))}]," for cell in cells)

        def rule(width: float, extent: str = "") -> str:
            return f"table.hline(stroke: {width}em{extent}),"

        *spanners, columns = self._headers
        lines = [
            f"columns: (auto,{' 1fr,' * len(columns)}), align: (left,{' center,' * len(columns)}),",
            f"column-gutter: {0.5 if spanners else 0}em, row-gutter: 0.2em, stroke: none,",
            rule(0.08),
        ]
        for header in spanners:
            spans = [(text, len(list(same))) for text, same in groupby(header)]
            cells = (f"table.cell(colspan: {width})[{for_typst(text)}]," for text, width in spans)
            lines.append(" ".join(["[],", *cells]))
            edges = accumulate((width for _, width in spans), initial=1)
            lines += [rule(0.03, f", start: {start}, end: {end}") for start, end in pairwise(edges)]
        lines.append(line(["", *columns]))
        for number, (_, rows) in enumerate(groupby(self._rows, key=lambda row: row.block)):
            lines += [rule(0.03 if number else 0.05), *(line([r.label, *r.cells]) for r in rows)]
        lines.append(rule(0.08))
        if self._notes:
            notes = f"text(size: 9pt)[{for_typst(self._notes)}]"
            lines.append(f"table.cell(colspan: {len(columns) + 1}, {notes}),")
        code = "\n  ".join(["#table(", *lines]) + "\n)\n"
        if self._title:
            return f"#figure([\n{code}], caption: [{for_typst(self._title)}])\n"
        return code

    def _typeset(self, convert: Callable[[str], str], label: str | None = None) -> Any:
        from maketables import MTable

        # maketables needs distinct labels; trailing spaces do not show.
        seen: list[str] = []
        for row in self._rows:
            text = convert(row.label)
            while text in seen:
                text += " "
            seen.append(text)
        headers = [list(map(convert, header)) for header in self._headers]
        cells = pd.DataFrame(
            [list(map(convert, row.cells)) for row in self._rows],
            pd.MultiIndex.from_arrays([[row.block for row in self._rows], seen]),
            pd.MultiIndex.from_arrays(headers) if len(headers) > 1 else headers[0],
        )
        caption = convert(self._title) if self._title else None
        return MTable(cells, convert(self._notes), caption, label, rgroup_display=False)


def format_value(value: object, digits: int) -> str:
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        return Figure(f"{value:,}")
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else Figure(f"{value:z,.{digits}f}")
    return "" if value is None else str(value)


def _latex_cell(cell: str) -> str:
    if not isinstance(cell, Figure):
        return for_latex(cell)
    signed = re.sub(r"(?<!e)-", "$-$", cell.replace("%", r"\%").replace("[", "{[}"))
    # The stars take no width, so that the digits of a column stay aligned.
    return re.sub(r"(\*+)$", r"\\rlap{$^{\1}$}", signed)


def unstyled_html(table: Table) -> str:
    """For a page that has its own style for tables."""
    return table._unstyled_html()  # noqa: SLF001 (the one way behind `Table`)


def _unicode_cell(cell: str) -> str:
    return cell.replace("-", "−") if isinstance(cell, Figure) else one_line(cell)


def _html_cell(cell: str) -> str:
    """great_tables would read {{m^2}} in a heading as its notation for units."""
    return _unicode_cell(cell).replace("{", "{" + _SEPARATOR)


def write_spreadsheet(frame: pd.DataFrame, path: Path) -> None:
    """Write a .csv or .xlsx file in which no text can act as a formula."""
    if path.suffix.lower() == ".csv":
        for_spreadsheet(frame).to_csv(path, index=False)
        return

    def storable(cell: object) -> object:
        return re.sub(f"[{CONTROLS}]", " ", cell) if isinstance(cell, str) else cell

    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        frame.map(storable).rename(columns=storable).to_excel(writer, index=False)
        for row in writer.book.active.iter_rows():
            for cell in row:
                if cell.data_type in ("f", "e"):
                    cell.data_type = "s"
