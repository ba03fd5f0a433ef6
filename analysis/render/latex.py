"""Text for LaTeX, and a document of a report's tables."""

import re
import unicodedata
from collections.abc import Mapping

_ESCAPED = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "-": "-{}",
    "\N{MINUS SIGN}": r"\ensuremath{-}",
    "≤": r"\ensuremath{\le}",
    "≥": r"\ensuremath{\ge}",
}
_LONE_GREEK = re.compile(
    "(?<![\u0370-\u03ff])[αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ](?![\u0370-\u03ff])"
)
_BEYOND_PDFLATEX = re.compile("[^\0-\u017e\u0218-\u021b\u2013\u2014\u2018\u2019\u201c\u201d…‰€]")

_START = r"""\documentclass{article}
\usepackage[a4paper,landscape,margin=12mm]{geometry}
\usepackage{iftex,booktabs,longtable}
\ifPDFTeX\usepackage[T1]{fontenc}\fi
\setlength{\LTcapwidth}{\linewidth}
"""
_FOR_OTHER_SCRIPTS = r"""\ifLuaTeX
\usepackage{fontspec}
\directlua{luaotfload.add_fallback("names", {%s})}
\setmainfont{Latin Modern Roman}[RawFeature={fallback=names}]
\else
\AtBeginDocument{\noindent Some names need LuaLaTeX. Compile with that to see them.\par}
\ifPDFTeX
%s\fi\fi
"""


def _character(char: str) -> str:
    position = unicodedata.decomposition(char).partition(" ")[0]
    if position in ("<sub>", "<super>") and ord(char) > 0xFF:
        return rf"\text{position[1:-1]}script{{{escaped(unicodedata.normalize('NFKC', char))}}}"
    return _ESCAPED.get(char, char)


def _symbol(letter: re.Match[str]) -> str:
    *_, case, _, name = unicodedata.name(letter[0]).lower().replace("lamda", "lambda").split()
    return rf"\ensuremath{{\{name.title() if case == 'capital' else name}}}"


def escaped(text: str) -> str:
    """Letters stay as they are. The symbols of units, as in μg or NO₂, suit pdfLaTeX too."""
    text = " ".join(unicodedata.normalize("NFC", text).split())
    return _LONE_GREEK.sub(_symbol, "".join(_character(c) for c in text if c.isprintable()))


def document(tables: Mapping[str, str]) -> str:
    """It inputs the `tables`, by their files' names. Beyond the Latin script it needs LuaLaTeX."""
    start = _START
    if others := frozenset(_BEYOND_PDFLATEX.findall("".join(tables.values()))):
        from analysis.render.fonts import covering

        names = (re.sub(r"[^\w ]", "", family) for family in covering(others)[0])
        fallbacks = ", ".join(f'"{name}:mode=harf;"' for name in names)
        marks = "".join(f"\\DeclareUnicodeCharacter{{{ord(c):04X}}}{{?}}\n" for c in sorted(others))
        start = f"% !TeX program = lualatex\n{start}{_FOR_OTHER_SCRIPTS % (fallbacks, marks)}"
    inputs = "".join(f"\\input{{{name}}}\n" for name in tables)
    return f"{start}\\begin{{document}}\n\\footnotesize\n{inputs}\\end{{document}}\n"
