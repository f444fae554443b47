"""A titled set of facts, tables and notes, rendered as text, HTML, LaTeX or Markdown."""

import html
import re
import sys
import textwrap
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import pandas as pd

from penmixed.report.characters import latex, spelled_out

_WIDTH = 78
_USERS_OWN = ("Formula", "Groups", "Kept", "Event")
_LATEX_ROWS = 40  # a tabular cannot break across pages, so a longer one is split


class Section(NamedTuple):
    heading: str
    values: pd.DataFrame  # unrounded, for `Summary.tables`
    header: list[str]
    rows: list[list[str]]
    alignment: str  # "l" or "r" for each column


def numbers(values: list[float], digits: int = 4) -> list[str]:
    """One column's numbers, with common decimals unless their sizes differ too much."""
    sizes = [abs(value) for value in values if value == value and value != 0]
    largest = max(sizes, default=1.0)
    decimals = max(digits - 1 - int(f"{min(largest, 1e300):e}".split("e")[1]), 0)
    decimals = max(decimals, digits) if largest < 1000 else max(decimals, 2)

    def shown(value: float) -> str:
        if value != value:
            return ""
        plain = largest < 1e9 and decimals <= 7 and (value == 0 or abs(value) >= 10.0**-decimals)
        return f"{value:.{decimals}f}" if plain else f"{value:.{digits - 2}e}"

    return [shown(value) for value in values]


class Summary:
    """Prints as text, and shows as HTML in a notebook.

    Examples
    --------
    >>> data = pm.datasets.simulate("L1", seed=0)
    >>> summary = pm.lmm("y ~ . + (1 | group)", data).fit().summary()
    >>> facts, random, fixed = summary.tables
    >>> summary.as_markdown().splitlines()[0]
    '**Penalised linear mixed model**'
    """

    def __init__(
        self, title: str, facts: dict[str, str], sections: list[Section], notes: list[str]
    ) -> None:
        self._title, self._facts, self._sections, self._notes = title, facts, sections, notes

    @property
    def tables(self) -> list[pd.DataFrame]:
        """The facts at the top, then each table with its numbers unrounded."""
        facts = pd.Series(self._facts, name="value").to_frame()
        return [facts, *(section.values.copy() for section in self._sections)]

    def as_text(self) -> str:
        """Plain text, which is ASCII apart from the data's own names."""
        shown = {
            spelled_out(k): v if k in _USERS_OWN else spelled_out(v) for k, v in self._facts.items()
        }
        indent = max(map(len, shown)) + 2
        wrapper = partial(textwrap.fill, subsequent_indent=" " * indent, break_on_hyphens=False)
        facts = [
            wrapper(line, _WIDTH, initial_indent=("" if k else key).ljust(indent))
            for key, value in shown.items()
            for k, line in enumerate(value.split("\n"))
        ]
        parts = ["\n".join([self._title, "=" * _WIDTH, *facts])]
        for section in self._sections:
            table = _tabulated(section, "simple", lambda text: " ".join(text.splitlines()))
            heading = spelled_out(section.heading)
            parts.append(f"{heading}\n{table}" if section.rows else heading)
        if self._notes:
            notes = [
                textwrap.fill(spelled_out(note), _WIDTH, subsequent_indent="  ")
                for note in self._notes
            ]
            parts.append("\n".join(notes))
        return "\n\n".join(parts)

    def as_html(self) -> str:
        """An HTML fragment that takes its colours from the page."""

        def row(cells: list[str], tags: list[str], alignment: str) -> str:
            inside = "".join(
                f'<{tag} style="text-align:{"left" if side == "l" else "right"};'
                f'padding:0.2em 0.8em">{html.escape(cell)}</{tag}>'
                for cell, tag, side in zip(cells, tags, alignment, strict=True)
            )
            return f"<tr>{inside}</tr>"

        def table(caption: str, head: str, body: list[str]) -> str:
            return (
                f'<p style="margin:1em 0 0.3em"><strong>{html.escape(caption)}</strong></p>\n'
                '<table style="margin:0;width:auto;border-collapse:collapse;table-layout:auto;'
                f'font-variant-numeric:tabular-nums">{head}<tbody>{"".join(body)}</tbody></table>'
            )

        facts = [row(list(fact), ["th", "td"], "ll") for fact in self._facts.items()]
        parts = [table(self._title, "", facts)]
        for heading, _, header, rows, alignment in self._sections:
            head = f"<thead>{row(header, ['th'] * len(header), alignment)}</thead>" if rows else ""
            body = [row(cells, ["td"] * len(cells), alignment) for cells in rows]
            parts.append(table(heading, head, body))
        parts += [f'<p style="margin:0.6em 0 0">{html.escape(note)}</p>' for note in self._notes]
        # The classes keep a notebook's MathJax from reading $ in a name as mathematics.
        return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"

    def as_latex(self) -> str:
        """LaTeX that needs no package."""

        facts = [f"{latex(key)} & {latex(value)}" + r" \\" for key, value in self._facts.items()]
        top = [r"\noindent\begin{tabular}{lp{0.7\linewidth}}", r"\hline", *facts, r"\hline"]
        parts = [rf"\noindent\textbf{{{latex(self._title)}}}", "\n".join([*top, r"\end{tabular}"])]
        for section in self._sections:
            parts.append(rf"\medskip\noindent\textbf{{{latex(section.heading)}}}\nopagebreak")
            for first in range(0, len(section.rows), _LATEX_ROWS):
                page = section._replace(rows=section.rows[first : first + _LATEX_ROWS])
                parts.append(r"\noindent" + _tabulated(page, "latex_raw", latex))
        return "\n\n".join(parts + [rf"\noindent {latex(note)}" for note in self._notes])

    def as_markdown(self) -> str:
        """Markdown with pipe tables."""

        def escape(text: str) -> str:
            text = html.escape(" ".join(text.splitlines()), quote=False)
            return re.sub(r"([\\`*_\[\]|$~])", r"\\\1", text)

        facts = "\n".join(f"- {key}: {escape(value)}" for key, value in self._facts.items())
        parts = [f"**{self._title}**", facts]
        for section in self._sections:
            parts.append(f"**{escape(section.heading)}**")
            if section.rows:
                parts.append(_tabulated(section, "pipe", escape))
        return "\n\n".join(parts + [escape(note) for note in self._notes])

    def __str__(self) -> str:
        """A name that the console's code page lacks is escaped, so that printing cannot fail."""
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        return self.as_text().encode(encoding, "backslashreplace").decode(encoding)

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.as_html()


def _tabulated(section: Section, style: str, escape: Callable[[str], str]) -> str:
    from tabulate import tabulate

    return tabulate(
        [[escape(cell) for cell in row] for row in section.rows],
        headers=[escape(cell) for cell in section.header],
        tablefmt=style,
        colalign=["left" if side == "l" else "right" for side in section.alignment]
        if section.rows
        else None,
        disable_numparse=True,
    )


def one_line(formula: str, limit: int = 200) -> str:
    formula = " ".join(formula.split())
    if len(formula) <= limit:
        return formula
    return f"{formula[: limit // 2]} ... {formula[5 - limit // 2 :]}"
