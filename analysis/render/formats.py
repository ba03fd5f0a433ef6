"""A table of text, written for the terminal, CSV, Markdown and LaTeX. Names stay text in each."""

import csv
import io
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from html import escape
from math import isnan

import numpy as np
import pandas as pd

from analysis.measures.metrics import Measure
from analysis.render.latex import escaped

MISSING = "n/a"

_NUMERAL = r"-?\d[\d.,]*(?:e[-+]\d+)?%?"
_NUMBER = re.compile(rf"{_NUMERAL}(?: \((?:{_NUMERAL}(?: to {_NUMERAL})?|{MISSING})\))?")
"""A number, perhaps with its standard error or its limits in brackets."""
_FORMULA = re.compile(r"[\t\r\n]|\s*[-=+@\uff0d\uff1d\uff0b\uff20]")
"""A spreadsheet may take a cell that begins so for a formula, in full-width characters too."""


def measures(column: Sequence[Measure], scale: float = 1.0) -> list[str]:
    """Format as "estimate (MCSE)", with common decimals. No nonzero number is shown as zero."""
    sizes = [abs(m.value * scale) for m in column if np.isfinite(m.value) and m.value]
    decimals = int(np.clip(2 - np.floor(np.log10(np.median(sizes))), 0, 12)) if sizes else 3

    def show(number: float) -> str:
        if not np.isfinite(number):
            return MISSING
        text = f"{number * scale:.{decimals}f}"
        return text if float(text) or not number else f"{number * scale:.0e}"

    return [
        f"{show(m.value)} ({show(m.mcse)})" if np.isfinite(m.value) else MISSING for m in column
    ]


def span(values: Collection[float], form: str = "") -> str:
    """The range as "least to greatest", or as one number if both ends read the same."""
    return " to ".join(dict.fromkeys((format(min(values), form), format(max(values), form))))


def inert(text: str) -> str:
    """Text as a safe CSV cell.

    A spreadsheet would run a cell that begins like a formula; a leading quote stops it.
    """
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def _with_line_feeds(written: str) -> str:
    """Change CSV's row endings from CR LF to LF, leaving quoted cells as they are.

    A writer quotes only the characters of its line ending, so CSV is first written with both.
    """
    pieces = written.split('"')
    pieces[::2] = [outside.replace("\r\n", "\n") for outside in pieces[::2]]
    return '"'.join(pieces)


def _printable(text: str) -> str:
    return "".join(char if char.isprintable() else " " for char in text)


def frame_to_csv(frame: pd.DataFrame, digits: int = 10) -> str:
    safe = frame.copy()
    for name, column in frame.items():
        if column.dtype == np.float64:
            # pandas' own `float_format` is several times slower.
            safe[name] = ["" if isnan(x) else f"{x:.{digits}g}" for x in column.tolist()]
        elif column.dtype.kind not in "biufM":
            safe[name] = column.map({text: inert(text) for text in column.dropna().unique()})
    safe = safe.rename(columns=lambda name: inert(str(name)))
    return _with_line_feeds(safe.to_csv(index=False, float_format="%.10g", lineterminator="\r\n"))


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$!#])", r"\\\1", " ".join(text.split()))


@dataclass(frozen=True)
class TextTable:
    """A table whose cells are text already.

    The first `labels` columns are set left and the rest right. `slug` names its files.
    """

    slug: str
    title: str
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 2

    def text(self) -> str:
        lines = [list(map(_printable, row)) for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        aligned = (
            "  ".join(
                cell.ljust(width) if k < self.labels else cell.rjust(width)
                for k, (cell, width) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in lines
        )
        return "\n".join([_printable(self.title), *aligned])

    def html(self) -> str:
        """For a notebook; the report's page has a style of its own."""

        def row(cells: Sequence[str], tag: str) -> str:
            sides = ("left" if k < self.labels else "right" for k in range(len(cells)))
            tagged = "".join(
                f'<{tag} style="text-align: {side}; white-space: nowrap">{escape(cell)}</{tag}>'
                for cell, side in zip(cells, sides, strict=True)
            )
            return f"<tr>{tagged}</tr>"

        head, body = row(self.header, "th"), "".join(row(cells, "td") for cells in self.rows)
        return (
            f"<h4>{escape(self.title)}</h4><table><thead>{head}</thead><tbody>{body}</tbody>"
            f"</table><p><small>{escape(self.caption)}</small></p>"
        )

    def csv(self) -> str:
        out = io.StringIO()
        csv.writer(out).writerows(map(inert, row) for row in (self.header, *self.rows))
        return _with_line_feeds(out.getvalue())

    def markdown(self) -> str:
        lines = [" | ".join(map(_markdown, row)) for row in (self.header, *self.rows)]
        alignments = (":--" if k < self.labels else "--:" for k in range(len(self.header)))
        lines.insert(1, " | ".join(alignments))
        body = "".join(f"| {line} |\n" for line in lines)
        return f"**{_markdown(self.title)}.** {_markdown(self.caption)}\n\n{body}"

    def latex(self) -> str:
        """The table as LaTeX, for the booktabs and longtable packages. Long text wraps."""
        kinds = [
            r"p{0.3\linewidth}" if max(map(len, column)) > 50 else "l" if k < self.labels else "r"
            for k, column in enumerate(zip(self.header, *self.rows, strict=True))
        ]
        header, *rows = (
            " & ".join(map(escaped, row)) + r" \\" for row in (self.header, *self.rows)
        )
        top = [r"\toprule", header, r"\midrule"]
        lines = [
            rf"\begin{{longtable}}{{{''.join(kinds)}}}",
            rf"\caption{{{escaped(self.title)}. {escaped(self.caption)}}} \\",
            *(*top, r"\endfirsthead", *top, r"\endhead", *rows),
            *(r"\bottomrule", r"\end{longtable}"),
        ]
        return "\n".join(lines) + "\n"
