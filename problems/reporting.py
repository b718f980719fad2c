"""Summaries and tables. Labels stay text in every format."""

import html
import math
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import pandas as pd

from .checks import choice

TABLE_FORMATS = ("text", "markdown", "latex", "html", "csv")
_TABULATE_NAMES = {"text": "simple", "markdown": "pipe", "latex": "latex_booktabs", "html": "html"}
_WIDTH = 88


class Summary(str):
    """Text that a notebook shows as HTML."""

    html: str

    @staticmethod
    def of(title: str, sections: Sequence[str | pd.DataFrame]) -> "Summary":
        """A section is a table, or text with one statement a line."""
        text, markup = [f"{title}\n{'=' * len(title)}"], [f"<h4>{html.escape(title)}</h4>"]
        for section in sections:
            if isinstance(section, pd.DataFrame):
                text.append(render(section, "text"))
                markup.append(render(section, "html"))
            elif section:
                lines = section.split("\n")
                text.append(
                    "\n".join(textwrap.fill(s, _WIDTH, subsequent_indent="  ") for s in lines)
                )
                markup.append(f"<p>{'<br>'.join(map(html.escape, lines))}</p>")
        summary = Summary("\n\n".join(text))
        summary.html = "\n".join(markup)
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


def render(table: pd.DataFrame, format: str, notes: Sequence[str] = ()) -> str:
    """The table's columns, without its index, and below it any notes, unless it is CSV."""
    from tabulate import tabulate

    choice("format", format, TABLE_FORMATS)
    if format == "csv":
        guarded = table.astype(object).map(_inert).rename(columns=_inert)
        return guarded.to_csv(index=False, lineterminator="\n")
    rows = [[_cell(value, format) for value in row] for row in table.itertuples(index=False)]
    headers = [_cell(name, format) for name in table.columns]
    align = ["left", *["right"] * (len(headers) - 1)] if rows else None
    style = _TABULATE_NAMES[format]
    body = str(tabulate(rows, headers, style, disable_numparse=True, colalign=align))
    return "\n\n".join([body, *(_paragraph(note, format) for note in notes)])


def _paragraph(text: str, format: str) -> str:
    from tabulate import LATEX_ESCAPE_RULES

    if format == "html":
        return f"<p>{html.escape(text)}</p>"
    if format == "latex":
        return rf"{{\footnotesize {text.translate(str.maketrans(LATEX_ESCAPE_RULES))}\par}}"
    return textwrap.fill(text, _WIDTH) if format == "text" else _cell(text, format)


def number(value: float, digits: int = 4) -> str:
    """Fixed decimals, with more of them where a value would show under two digits."""
    if math.isnan(value):
        return ""
    if value == 0 or 10.0 ** (1 - digits) <= abs(value) < 1e7:
        return f"{value:.{digits}f}"
    return f"{value:#.2g}" if abs(value) < 1 else f"{value:.{digits}e}"


def some_of(labels: Sequence[Any], most: int = 60) -> str:
    rest = f" and {len(labels) - most} more" if len(labels) > most else ""
    return ", ".join(map(str, labels[:most])) + rest


def _cell(value: Any, format: str) -> str:
    text = number(value) if isinstance(value, float) else " ".join(str(value).split())
    if format == "markdown" and not re.fullmatch(r"[-+.\de]+\**", text):
        return re.sub(r"([\\|*_`<>\[\]])", r"\\\1", text)
    return text


def _inert(value: Any) -> Any:
    """A spreadsheet runs a cell that starts like a formula; an apostrophe keeps it text."""
    if isinstance(value, str) and re.match(r"[=+\-@\t\r]", value):
        return value if re.fullmatch(r"[-+]?[\d.]+", value) else f"'{value}"
    return value
