"""Fonts for names in scripts that the usual font lacks, such as Japanese."""

import logging
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache

import matplotlib as mpl
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text


def _lacked_by(file: str, characters: Iterable[str]) -> frozenset[str]:
    font = font_manager.get_font(file)
    return frozenset(c for c in characters if not font.get_char_index(ord(c)))


@cache
def covering(characters: frozenset[str]) -> tuple[tuple[str, ...], str]:
    """Installed families for these characters, the fullest first; and any that none has.

    The system is asked, since matplotlib's own list is of the day when it was first used.
    """
    lacking: dict[str, frozenset[str]] = {}
    for file in sorted(font_manager.findSystemFonts()):
        with suppress(OSError, RuntimeError):
            if (font := FT2Font(file)).scalable and font.style_name in ("Regular", "Book"):
                lacking[file] = _lacked_by(file, characters)
    families, left = [], characters
    while lacking and left - lacking[file := min(lacking, key=lambda x: len(lacking[x] & left))]:
        font_manager.fontManager.addfont(file)
        families.append(FT2Font(file).family_name)
        left &= lacking[file]
    return tuple(families), "".join(sorted(left))


def drawn_legibly(draw: Callable[[], Figure]) -> tuple[Figure, str]:
    """The figure, with any further fonts that its text needs; and the characters that have none.

    Call it within `style.styled`, which undoes its change to the fonts.
    """
    figure = draw()
    texts = (text.get_text() for text in figure.findobj(Text))
    unusual = {c for text in texts for c in text if c.isprintable() and not c.isascii()}
    if not (lacking := _lacked_by(font_manager.findfont(font_manager.FontProperties()), unusual)):
        return figure, ""
    families, left = covering(lacking)
    # Such a font may have no bold, which matplotlib would log for each figure.
    logging.getLogger(font_manager.__name__).setLevel(logging.ERROR)
    mpl.rcParams["font.family"] = [*mpl.rcParams["font.family"], *families]
    return draw(), left


def advice(characters: str) -> str:
    return (
        f"No installed font has {characters[:20]}, so figures show boxes there. Install one, such "
        "as Noto Sans CJK, and run `lagbench report` again."
    )
