"""Names beyond ASCII stay themselves, in LaTeX and in figures."""

import subprocess
import warnings
from functools import partial

import pytest
from matplotlib.figure import Figure

from analysis.render import fonts
from analysis.render.document import Plot, Section, write_document
from analysis.render.formats import TextTable
from analysis.render.latex import escaped
from analysis.render.style import styled
from tests.support import need, need_tools


def titled(title):
    (figure := Figure()).add_subplot().set_yticks([0], [title])
    return figure


def compiled(folder, program, *names):
    need_tools(program)
    table = TextTable("a", "Title", "Caption", ["name"], [[name] for name in names])
    write_document(folder, "Title", "", [Section("Section", [table])])
    command = [program, "-interaction=nonstopmode", "-halt-on-error", "tables.tex"]
    return subprocess.run(command, cwd=folder, capture_output=True).returncode == 0


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("Łódź", "Łódź"),
        ("μg/m³", r"\ensuremath{\mu}g/m³"),
        ("NO₂ ≥ Δ", r"NO\textsubscript{2} \ensuremath{\ge} \ensuremath{\Delta}"),
        ("Αθήνα 東京 50%", r"Αθήνα 東京 50\%"),
    ],
)
def test_letters_stay_letters(text, latex):
    assert escaped(text) == latex


def test_pdflatex_sets_latin_names_and_units(tmp_path):
    assert compiled(tmp_path, "pdflatex", "Łódź", "İzmir", "μg/m³", "NO₂ ≤ λ", "20 °C")


@pytest.mark.slow
def test_other_scripts_ask_for_lualatex_which_loses_no_character(tmp_path):
    need(not fonts.covering(frozenset("東京"))[1], "needs a Japanese font")
    assert compiled(tmp_path, "pdflatex", "東京")
    assert (tmp_path / "tables.tex").read_text().startswith("% !TeX program = lualatex")
    assert compiled(tmp_path, "lualatex", "東京", "Київ", "Łódź μg")
    assert "Missing character" not in (tmp_path / "tables.log").read_text(errors="replace")


def test_a_figure_finds_a_font_for_japanese():
    need(not fonts.covering(frozenset("東京"))[1], "needs a Japanese font")
    with styled(), warnings.catch_warnings(action="error"):
        figure, lacking = fonts.drawn_legibly(partial(titled, "東京 Łódź"))
        figure.draw_without_rendering()
    assert not lacking


def test_a_report_says_which_characters_have_no_font(tmp_path, capsys):
    rare = "\N{CUNEIFORM SIGN A}"
    if not fonts.covering(frozenset(rare))[1]:
        pytest.skip("even cuneiform has a font here")
    page = write_document(tmp_path, "T", "", [Section("S", [Plot("a", "", partial(titled, rare))])])
    assert f"No installed font has {rare}" in capsys.readouterr().err
    assert f"No installed font has {rare}" in page.read_text()
