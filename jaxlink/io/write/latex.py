"""Text that pdflatex compiles with no package."""

import unicodedata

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
