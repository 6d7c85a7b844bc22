"""Text that pdflatex compiles with no package."""

import re
import unicodedata
from collections.abc import Sequence

from jaxlink.escaping import plain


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
