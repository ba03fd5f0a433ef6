"""A report as one self-contained HTML page, with its tables and figures as files beside it."""

import base64
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from analysis.render import latex
from analysis.render.formats import TextTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Plot:
    """A figure that is drawn when the report is written. `slug` names its files."""

    slug: str
    caption: str
    draw: Callable[[], "Figure"]


@dataclass(frozen=True)
class Section:
    """A titled part of a page.

    Text is a paragraph. A table without rows is left out.
    """

    title: str
    items: Sequence[str | TextTable | Plot] = ()
    points: Sequence[str] = ()
    cautions: Sequence[str] = ()
    details: Sequence[TextTable] = field(default=(), kw_only=True)
    """Tables that the page shows on request."""


def document_files(folder: Path) -> list[Path]:
    """The files of the report that was last written to `folder`, its page first."""
    record = folder / ".files"
    listed = record.read_text(encoding="utf-8").split("\n") if record.is_file() else []
    names = dict.fromkeys(["index.html", "tables.tex", *filter(None, listed)])
    return [folder / Path(name).name for name in names]


def write_document(
    folder: Path, title: str, lead: str, sections: Sequence[Section], downloads: Sequence[str] = ()
) -> Path:
    """Write the page, which links to every file. `downloads` are paths from it to further ones."""
    import jinja2

    from analysis.render.helpers import render_all

    folder.mkdir(parents=True, exist_ok=True)
    images, written, tables, lacking = {}, set(), {}, set[str]()
    blocks = [block for section in sections for block in (*section.items, *section.details)]
    for block in blocks:
        if isinstance(block, TextTable) and block.rows:
            texts = {"csv": block.csv(), "md": block.markdown(), "tex": block.latex()}
            tables[f"table-{block.slug}"] = texts["tex"]
            for suffix, text in texts.items():
                written.add(path := folder / f"table-{block.slug}.{suffix}")
                path.write_text(text, encoding="utf-8")
    plots = [block for block in blocks if isinstance(block, Plot)]
    for plot, files in zip(plots, render_all([plot.draw for plot in plots]), strict=True):
        for suffix, image in (("png", files.png), ("pdf", files.pdf)):
            written.add(path := folder / f"figure-{plot.slug}.{suffix}")
            path.write_bytes(image)
        images[plot.slug] = base64.b64encode(files.png).decode()
        lacking |= set(files.lacking)
    if lacking:
        from analysis.render.fonts import advice

        lead = f"{lead} {(said := advice(''.join(sorted(lacking))))}"
        print(f"warning: {said}", file=sys.stderr)
    written.add(path := folder / "tables.tex")
    path.write_text(latex.document(tables), encoding="utf-8")

    # What an earlier report wrote would otherwise pass for part of this one.
    for stale in set(document_files(folder)[1:]) - written:
        stale.unlink(missing_ok=True)
    names = "".join(f"{path.name}\n" for path in sorted(written))
    (folder / ".files").write_text(names, encoding="utf-8")

    source = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    page = folder / "index.html"
    content = {"title": title, "lead": lead, "sections": sections, "images": images}
    html = template.render(content, downloads=[*downloads, "tables.tex"])
    page.write_text(html, encoding="utf-8")
    return page
