"""One figure of a study's report, for a notebook or a script."""

import io
from pathlib import Path

from matplotlib.figure import Figure

from analysis.measures.summary import Summary
from analysis.render.document import Plot
from analysis.render.style import styled
from analysis.study_report.report import sections
from dgps.settings import InputError, unknown
from harness.storage.study_folder import open_results


def plot(folder: str | Path, name: str = "mean-curves") -> Figure:
    """Draw one figure of a study's report. A notebook displays it.

    Parameters
    ----------
    folder : str, Path or RunResult
        The study's results folder.
    name : str, default "mean-curves"
        As in the report's files: such as "rmse-cumulative", "coverage-cumulative", "pointwise",
        "surface-mean", "cost" or "truth". With more than five scenarios a figure has several
        pages; "mean-curves-2" is the second.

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
    report = sections(Summary(open_results(folder)))
    exhibits = (exhibit for section in report for exhibit in section.items)
    plots = {exhibit.slug: exhibit for exhibit in exhibits if isinstance(exhibit, Plot)}
    if not (chosen := plots.get(name) or plots.get(f"{name}-1")):
        raise InputError(unknown("figure", name, plots))
    with styled():
        figure = chosen.draw()

    def as_png() -> bytes:
        with styled():
            figure.savefig(file := io.BytesIO(), format="png", dpi=100)
        return file.getvalue()

    # Without pyplot, a notebook has no other way to show it.
    vars(figure)["_repr_png_"] = as_png
    return figure
