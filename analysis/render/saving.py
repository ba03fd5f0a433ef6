"""A figure as PNG and PDF files, without matplotlib's repeated work."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from io import BytesIO
from typing import Any, NamedTuple

import matplotlib as mpl
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from analysis.render.fonts import drawn_legibly
from analysis.render.style import styled

_LAYOUT_TABLES = ("GDEF", "GPOS", "GSUB", "MATH", "kern")


class Files(NamedTuple):
    """`lacking` are the characters for which no font is installed."""

    png: bytes
    pdf: bytes
    lacking: str


def _remember_ticks(axis: Axis) -> None:
    """matplotlib places an axis's ticks some twenty times. Only a change of its room moves them."""
    if place := getattr(axis, "_update_ticks", None):
        latest: Any = lru_cache(1)(lambda *room: place())
        vars(axis)["_update_ticks"] = lambda: latest(axis.get_tick_space())


def _lay_out(figure: Figure) -> None:
    """Do the layout once, for both files."""
    FigureCanvasAgg(figure)
    figure.set_dpi(mpl.rcParams["savefig.dpi"])
    for ax in figure.axes:
        for spine in ax.spines.values():
            spine.set_in_layout(False)
        for axis in (ax.xaxis, ax.yaxis):
            _remember_ticks(axis)
            if not axis.get_label_text():
                axis.set_label_coords(0.5, 0.5)
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    # With these set, saving would first draw the whole figure unseen. `styled` restores them.
    mpl.rcParams.update({"figure.constrained_layout.use": False, "figure.autolayout": False})
    figure.set_layout_engine(None)


@contextmanager
def _without_layout_tables() -> Iterator[None]:
    """A PDF has its glyphs placed already, and most of embedding a font is in these tables."""
    from fontTools.subset import Options

    dropped = getattr(Options, "_drop_tables_default", [])
    dropped.extend(_LAYOUT_TABLES)
    try:
        yield
    finally:
        del dropped[-len(_LAYOUT_TABLES) :]


def render(draw: Callable[[], Figure]) -> Files:
    png, pdf = BytesIO(), BytesIO()
    with styled(), _without_layout_tables(), warnings.catch_warnings():
        # The report says so once, and not for each character of each figure.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure, lacking = drawn_legibly(draw)
        _lay_out(figure)
        figure.savefig(png, format="png", pil_kwargs={"compress_level": 3})
        figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    return Files(png.getvalue(), pdf.getvalue(), lacking)
