import csv
import re
import subprocess
from html.parser import HTMLParser

import pytest
from matplotlib.figure import Figure

from analysis.measures.metrics import Measure
from analysis.measures.summary import Summary
from analysis.render import style
from analysis.render.formats import inert, measures
from analysis.study_report import figures, findings, tables
from analysis.study_report.report import write_report
from tests.analysis.toy_results import toy_results
from tests.support import need_tools

NASTY = [
    "<script>alert(1)</script>",
    r"\input{x} $a_b^2$ 5% #&~",
    "=cmd|' /c'!A0",
    "../[*é漢",
    "_hidden",
]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.sources = set(), "", []
        self.feed(path.read_text())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for key, value in attrs if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    scales = {name: 0.01 * k for k, name in enumerate(NASTY, start=1)}
    results = toy_results(
        scales, 8, dgps=NASTY[1:2], failed=lambda name, r: name == NASTY[4] or r == 0
    )
    write_report(Summary(results), folder)
    return folder


def test_the_page_stands_alone_and_names_stay_text(folder):
    page = Page(folder / "index.html")
    assert not {"script", "b", "link"} & page.tags
    links = {source for source in page.sources if not source.startswith(("data:image/png", "#"))}
    assert links == {path.name for path in folder.iterdir()} - {"index.html", ".files"}
    assert all(name in page.text for name in NASTY)
    assert "7 (1 failed)" in page.text
    assert "No replicate succeeded, so there are no results, for _hidden" in page.text
    assert page.text.index("has the lowest cumulative RMSE") < page.text.index("Mean estimates")


def test_every_table_and_figure_has_its_files(folder):
    names = {path.name for path in folder.iterdir()}
    assert all(re.fullmatch(r"[a-z0-9.-]+", name) for name in names)
    for stem in (
        "accuracy-cumulative",
        "paired-surface",
        "intervals-cumulative",
        "failures",
        "timings",
    ):
        assert {f"table-{stem}.{suffix}" for suffix in ("csv", "md", "tex")} <= names
    for stem in (
        "mean-curves",
        "rmse-surface",
        "coverage-cumulative",
        "pointwise",
        "truth",
        "cost",
    ):
        assert {f"figure-{stem}.{suffix}" for suffix in ("png", "pdf")} <= names


def test_no_csv_cell_is_a_formula(folder):
    for path in folder.glob("*.csv"):
        cells = [cell for row in csv.reader(path.read_text().splitlines()) for cell in row]
        assert not any(cell.startswith("=") for cell in cells), path
    assert [inert(text) for text in ("-0.5 (0.1)", "-1+2", "@a")] == ["-0.5 (0.1)", "'-1+2", "'@a"]


def test_latex_compiles(folder, tmp_path):
    need_tools("pdflatex")
    command = [
        "pdflatex",
        "-halt-on-error",
        "-interaction=nonstopmode",
        f"-output-directory={tmp_path}",
        "tables.tex",
    ]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-2000:]


@pytest.mark.parametrize(
    ("count", "says"), [(0, "No replicate succeeded"), (1, "One replicate gives no standard error")]
)
def test_too_few_replicates_are_said(count, says, tmp_path):
    (tmp_path / "notes.txt").touch()
    (tmp_path / "figure-old.png").touch()
    (tmp_path / ".files").write_text("figure-old.png\n")
    page = write_report(
        Summary(toy_results({"a": 0.01}, 1, failed=lambda name, r: r >= count)), tmp_path
    )
    text = Page(page).text
    assert says in text
    assert not re.search(r"\(0\.0*\)|\bnan\b", text)
    assert (tmp_path / "notes.txt").exists()
    assert not (tmp_path / "figure-old.png").exists()


@pytest.mark.parametrize("limits", [(200, 320), (1, 1), (0.4, 2.5), (0.09, 3), (0.01, 9000)])
def test_a_log_axis_has_a_few_round_ticks(limits):
    ax = Figure().subplots()
    ax.plot(limits, (0, 1))
    style.log_axis(ax, "x")
    low, high = ax.get_xlim()
    shown = [f"{tick:.1e}"[:3] for tick in ax.get_xticks() if low <= tick <= high]
    assert 2 <= len(shown) <= 7 and set(shown) <= {"1.0", "3.0"}


def test_long_variants_stay_distinct_in_figures():
    assert style.short("dlnam[epochs=100;learning_rate=0.0008]") == "dlnam[100;0.0008]"


def test_cells_never_round_to_a_false_zero():
    column = [Measure(0.0167, 0.0005), Measure(0.02, 2e-6), Measure(0.03), Measure()]
    assert measures(column) == ["0.0167 (0.0005)", "0.0200 (2e-06)", "0.0300 (n/a)", "n/a"]


def test_few_replicates_are_named_as_the_reason_and_bars_stay_possible():
    summary = Summary(toy_results({"good": 0.01, "poor": 0.04}, 3))
    assert [row[-1] for row in tables.paired(summary, "cumulative").rows] == ["too few replicates"]
    assert "too few replicates to rank" in next(findings.findings(summary, None))
    for cell in summary.cells.values():
        cell.measures["total", "coverage"] = Measure(0.9, 0.6)
    (ax, *_) = figures.coverage(summary, summary.panels, "cumulative").axes
    assert [list(bars.get_segments()[0][:, 0]) for bars in ax.collections] == [[0, 1]] * 2
