"""One figure of a report, for a notebook or a script."""

import io
from pathlib import Path

from matplotlib.figure import Figure

from analysis.fit_report import report as fit_report
from analysis.measures.design import Design
from analysis.measures.summary import Summary
from analysis.render.document import Plot, Section
from analysis.render.fonts import drawn_legibly
from analysis.render.style import styled
from analysis.study_report import factorial
from analysis.study_report import report as study_report
from dgps.settings import InputError, unknown
from harness.storage import fit_folder
from harness.storage.location import locate
from harness.storage.study_folder import open_results


def plot(folder: str | Path, name: str | None = None) -> Figure:
    """Draw one figure of the report of a study or of a fit. A notebook displays it.

    Parameters
    ----------
    folder : str, Path or RunResult
        The results folder.
    name : str, optional
        As in the report's files. A study has "mean-curves" (the default), "rmse-cumulative",
        "coverage-cumulative", "pointwise", "surface-mean", "cost", "truth" and others; with more
        than five scenarios, "mean-curves-2" is a second page. A factorial study has "nested-loop",
        and any measure against a numeric factor, such as "width-by-n". A fit has "cumulative" (the
        default),
        "lag-response", "surface", "modification", "group-curves", "group-forest", "covariates" and
        others; "cumulative-2" is of its second exposure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import harness
    >>> small = {"replicates": 2, "dgps": ["dgp1"], "estimators": ["pdlnm"], "engine": "native"}
    >>> done = harness.run("main", "results/small", **small, report=False, quiet=True)
    >>> harness.plot(done, "rmse-cumulative").savefig("rmse.png")
    """
    location = locate(folder)
    if isinstance(location, Path) and (location / fit_folder.RECORD).exists():
        report, default = fit_report.sections(fit_folder.read_folder(location)), "cumulative"
    else:
        summary, default = Summary(open_results(folder)), "mean-curves"
        further = Section("", factorial.every_line_plot(Design(summary)))
        report = [further, *study_report.sections(summary, in_full=True)]
    exhibits = (exhibit for section in report for exhibit in section.items)
    plots = {exhibit.slug: exhibit for exhibit in exhibits if isinstance(exhibit, Plot)}
    name = default if name is None else name
    slugs = (f"{outcome}{name}{'-1' * k}" for outcome in ("", "outcome-1-") for k in range(3))
    if not (chosen := next((plots[slug] for slug in slugs if slug in plots), None)):
        raise InputError(unknown("figure", name, plots))
    with styled():
        figure, _ = drawn_legibly(chosen.draw)

    def as_png() -> bytes:
        with styled():
            figure.savefig(file := io.BytesIO(), format="png", dpi=100)
        return file.getvalue()

    # Without pyplot, a notebook has no other way to show it.
    vars(figure)["_repr_png_"] = as_png
    return figure
