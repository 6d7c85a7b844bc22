"""A table of results, as text, Markdown, LaTeX, CSV or HTML."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import (
    html_text,
    markdown_paragraph,
    markdown_text,
    plain,
    quoted,
    spreadsheet_text,
)

# Text that pdflatex compiles with no package.


def _commands(characters: str, names: str, template: str) -> dict[str, str]:
    return {char: template % name for char, name in zip(characters, names.split(), strict=True)}


_SPELLINGS = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    # After the \\ that ends a row, a bare [ or * would be read as its argument.
    | {char: f"{{{char}}}" for char in "[]*"}
    | _commands(
        "\\~^<>|`", "backslash asciitilde asciicircum less greater bar asciigrave", r"\text%s{}"
    )
    | _commands(
        "αβγδεζηθικλμνξπρςστυφχψωΓΔΘΛΞΠΣΥΦΨΩ",
        "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho "
        "varsigma sigma tau upsilon varphi chi psi omega "
        "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega",
        r"$\%s$",
    )
    | _commands(
        "×≤≥≠≈∞√∂∝∈→←ℓ",
        "times leq geq neq approx infty surd partial propto in rightarrow leftarrow ell",
        r"$\%s$",
    )
    | {"−": "$-$", "–": "--", "—": "---", "‘": "{`}", "’": "'", "“": "``", "”": "''"}
    | _commands("₀₁₂₃₄₅₆₇₈₉₊₋", "0 1 2 3 4 5 6 7 8 9 + -", "$_%s$")
    | _commands("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0 1 2 3 4 5 6 7 8 9 + -", "$^%s$")
    # The default font encoding lacks these, and the ogonek.
    | _commands(
        '"«»‹›‚„ÐðÞþĐđŊŋ',
        "textquotedbl guillemotleft guillemotright guilsinglleft guilsinglright quotesinglbase "
        "quotedblbase DH dh TH th DJ dj NG ng",
        r"\UseTextSymbol{T1}{\%s}",
    )
    | _commands("ĄąĘęĮįǪǫŲų˛", "A a E e I i O o U u {}", r"\UseTextAccent{T1}{\k}{%s}")
)


# Widths are in the em of a standard article's own font.
_PAGE_WIDTH, _USUAL_GAP, _NARROW_GAP = 34.5, 1.2, 0.7
_FONTS = {"normalsize": 1, "small": 0.925, "footnotesize": 0.85, "scriptsize": 0.8}  # by their em
_FIRST_STOOD_IN = "\u0250"  # From about here on, pdflatex prints a stand-in such as [U+5E74].
_LIMITS = re.compile(r"(?<= \()(\S+) to (\S+)(?=\)$)")


def fitted_to_a_page(
    columns: Sequence[tuple[list[str], bool]],
) -> tuple[list[list[str]], str, str]:
    """From each column's cells and whether they are numbers: cells, alignment and any font.

    A table that is too wide has its limits beneath their estimates, and a smaller font.
    """
    cells, kinds = [own for own, _ in columns], ["r" if numeric else "l" for _, numeric in columns]
    widths = [max(map(_printed_width, own)) for own in cells]
    if sum(widths) + _USUAL_GAP * len(widths) <= _PAGE_WIDTH:
        return cells, "".join(kinds), ""
    for at, own in enumerate(cells):
        if any(map(_LIMITS.search, own)):
            cells[at] = [_LIMITS.sub(r"\1~to~\2", cell) for cell in own]
            widths[at] = max(_printed_width(word) for cell in cells[at] for word in cell.split(" "))
            kinds[at] = f"p{{{widths[at] + 0.1:.1f}em}}"
    needed = sum(widths) + _NARROW_GAP * len(widths)
    font = next((name for name, em in _FONTS.items() if em * needed <= _PAGE_WIDTH), "tiny")
    return cells, "".join(kinds), rf"\{font}\tabcolsep={_NARROW_GAP / 2}em\hyphenpenalty=10000"


def _printed_width(latex: str) -> float:
    def width(char: str) -> float:
        if char >= _FIRST_STOOD_IN:
            return 4.7
        if char in " ~.,:()[]fijlrt":
            return 0.34
        return 0.78 if char.isupper() or char in "%mw" else 0.51

    return sum(map(width, re.sub(r"[{}$\\]", "", re.sub(r"\\[a-zA-Z]+", "M", latex))))


def latex_text(text: object) -> str:
    return unicodedata.normalize("NFC", plain(text)).translate(_SPELLINGS)


def stand_ins(latex: str) -> list[str]:
    """Lines that make pdflatex print [U+5E74] for a character that the document cannot set.

    The character itself stays, for XeLaTeX, LuaLaTeX or a package that knows it.
    """
    lines = []
    for char in sorted(char for char in set(latex) if char > "\xff"):
        name = rf"u8:\detokenize{{{char}}}\endcsname"
        lines.append(
            rf"\ifcsname {name}\else\expandafter\def\csname {name}{{[U+{ord(char):04X}]}}\fi"
        )
    return lines


# A table of results


FORMATS = ("text", "markdown", "latex", "csv", "html")


class _Column(NamedTuple):
    cells: list[str]  # the heading first
    numeric: bool


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """A table of results. It prints as text, and a notebook shows it as HTML.

    Attributes:
        title: Its heading.
        facts: Pairs of a label and a value, which stand above the table.
        frame: The numbers, at full precision.
        notes: The lines beneath.
    """

    title: str
    facts: list[tuple[str, str]]
    frame: pd.DataFrame
    notes: list[str] = field(default_factory=list)

    def render(self, format: str = "text") -> str:
        """The table in one of `FORMATS`. Only CSV ends with a line break."""
        if format not in FORMATS:
            raise JaxlinkError(f"Unknown format {quoted(format)}. Use {', '.join(FORMATS)}.")
        return str(getattr(self, f"to_{format}")())

    def to_text(self) -> str:
        """Aligned for a terminal, with four significant digits."""
        columns = [_padded(_on_decimal_point(column)) for column in self._columns(plain)]
        rows = ["  ".join(row) for row in zip(*columns, strict=True)]
        if rows:
            rows.insert(1, "-" * _width(rows[0]))
        keys = _padded(_Column([plain(key) for key, _ in self.facts], numeric=False))
        facts = [f"{key}  {plain(value)}" for key, (_, value) in zip(keys, self.facts, strict=True)]
        return _paragraphs([plain(self.title)], facts, rows, [plain(note) for note in self.notes])

    def to_markdown(self) -> str:
        """With a heading, a list of the facts and a pipe table."""
        columns = []
        for column in self._columns(markdown_text):
            heading, *cells = _padded(column, least=3)
            rule = "-" * (_width(heading) - 1)
            columns.append([heading, rule + ":" if column.numeric else ":" + rule, *cells])
        return _paragraphs(
            [f"### {markdown_text(self.title)}" if self.title else ""],
            [f"- {markdown_paragraph(key)}: {markdown_text(value)}" for key, value in self.facts],
            [f"| {' | '.join(row)} |" for row in zip(*columns, strict=True)],
            *([markdown_paragraph(note)] for note in self.notes),
        )

    def to_latex(self) -> str:
        """A `table` environment that needs no package."""
        columns = self._columns(latex_text, lambda number: latex_text(number.replace("-", "−")))
        cells, alignment, font = fitted_to_a_page(columns)
        padded = (_padded(own._replace(cells=new)) for own, new in zip(columns, cells, strict=True))
        rows = [" & ".join(row) + r" \\" for row in zip(*padded, strict=True)]
        notes = [f"{key}: {value}" for key, value in self.facts] + self.notes
        lines = [r"\centering"]
        if self.title:
            lines.append(rf"\caption{{{latex_text(self.title)}}}")
        if columns:
            tabular = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", rows[0], r"\hline"]
            tabular += [*rows[1:], r"\hline", r"\end{tabular}"]
            lines += ["{" + font, *tabular, "}"] if font else tabular
        lines += [rf"\par{{\footnotesize {latex_text(note)}}}" for note in notes]
        return "\n".join([r"\begin{table}", *stand_ins("".join(lines)), *lines, r"\end{table}"])

    def to_csv(self) -> str:
        """The frame alone, at full precision."""
        out = io.StringIO()
        writer = csv.writer(out, lineterminator="\n")
        writer.writerow(_csv_cell(name) for name in self.frame.columns)
        writer.writerows(map(_csv_cell, row) for row in self.frame.itertuples(index=False))
        return out.getvalue()

    def to_html(self) -> str:
        """A fragment for a page or a notebook."""
        columns = []
        for cells, numeric in self._columns(html_text, html_text):
            style = f'style="text-align: {"right" if numeric else "left"}"'
            body = [f"<td {style}>{cell}</td>" for cell in cells[1:]]
            columns.append([f'<th scope="col" {style}>{cells[0]}</th>', *body])
        rows = [f"<tr>{''.join(row)}</tr>" for row in zip(*columns, strict=True)]
        # The classes keep MathJax 2 and 3 from typesetting names.
        lines = ['<div class="jaxlink tex2jax_ignore mathjax_ignore">']
        if self.title:
            lines.append(f"<p><strong>{html_text(self.title)}</strong></p>")
        if self.facts:
            facts = (f"{html_text(key)}: {html_text(value)}" for key, value in self.facts)
            lines.append(f"<p>{'<br>'.join(facts)}</p>")
        lines += ["<table>", "<thead>", *rows[:1], "</thead>", "<tbody>", *rows[1:], "</tbody>"]
        lines += ["</table>", *(f"<p>{html_text(note)}</p>" for note in self.notes), "</div>"]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()

    def _columns(
        self, escape_text: Callable[[object], str], escape_number: Callable[[str], str] = str
    ) -> list[_Column]:
        columns = []
        for name, series in self.frame.items():
            cells, numeric = [escape_text(name)], True
            for value in series:
                if _is_missing(value):
                    cells.append("")
                elif _is_number(value):
                    cells.append(
                        escape_number(
                            _p_value(value) if name in ("p", "naive p") else _number(value)
                        )
                    )
                else:
                    cells.append(escape_text(value))
                    numeric = False
            columns.append(_Column(cells, numeric))
        return columns


def _is_missing(value: object) -> bool:
    return pd.api.types.is_scalar(value) and bool(pd.isna(value))


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool | np.bool_)


def _number(value: float) -> str:
    """Four significant digits, and every digit before the point up to a billion."""
    if isinstance(value, Integral) or not math.isfinite(value):
        return str(value)
    if value == 0:
        return "0"
    scientific = f"{value:.3e}"
    exponent = int(scientific.partition("e")[2])
    return f"{value:.{max(3 - exponent, 0)}f}" if -4 <= exponent < 9 else scientific


def _p_value(value: float) -> str:
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def _csv_cell(value: Any) -> str:
    if _is_missing(value):
        return ""
    if _is_number(value):
        return str(value) if isinstance(value, Integral) else repr(float(value))
    return spreadsheet_text(plain(value))


def _width(text: str) -> int:
    """The number of terminal cells that the text takes."""
    return sum(
        2 if unicodedata.east_asian_width(char) in "WF" else 1
        for char in text
        if not unicodedata.combining(char)
    )


def _on_decimal_point(column: _Column) -> _Column:
    if not column.numeric:
        return column
    heading, *cells = column.cells
    tails = [len(cell) - cell.index(".") if "." in cell else 0 for cell in cells]
    longest = max(tails, default=0)
    cells = [cell + " " * (longest - tail) for cell, tail in zip(cells, tails, strict=True)]
    return _Column([heading, *cells], numeric=True)


def _padded(column: _Column, least: int = 0) -> list[str]:
    widths = [_width(cell) for cell in column.cells]
    widest = max([least, *widths])
    return [
        " " * (widest - width) + cell if column.numeric else cell + " " * (widest - width)
        for cell, width in zip(column.cells, widths, strict=True)
    ]


def _paragraphs(*blocks: list[str]) -> str:
    return "\n\n".join("\n".join(line.rstrip() for line in block) for block in blocks if any(block))
