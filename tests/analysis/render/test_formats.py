"""Users' text stays text, and stays in its own cell."""

import csv
import io

import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from analysis.render.formats import TextTable, frame_to_csv, inert


@given(st.text('ab \t\r\n",=+-@(', min_size=1, max_size=8))
@example("Leeds\r=1+1")
@example('"\r\n"\r\n')
def test_any_name_is_one_cell_that_is_no_formula(name):
    table = TextTable("t", name, "", ("name", name), [(name, "1"), ("next", "2")])
    for text in (table.csv(), frame_to_csv(pd.DataFrame(table.rows, columns=table.header))):
        header, first, second = csv.reader(io.StringIO(text, newline=""))
        assert header[1] == first[0] and first[0].removeprefix("'") == name
        assert second == ["next", "2"] and text.endswith("\nnext,2\n")
        assert first[0][0] not in "\t\r\n" and not first[0].lstrip().startswith(tuple("=+-@"))
    assert len(table.text().splitlines()) == 5


@pytest.mark.parametrize("text", ["-1 (=HYPERLINK)", "-1 (A1)", "-1+A1", "\uff1d1+1", "\r1"])
def test_what_only_looks_like_a_number_is_guarded(text):
    assert inert(text) == f"'{text}"


@pytest.mark.parametrize(
    "text", ["-1", "-0.12 (0.03)", "-2e-05 (n/a)", "-1,200 (-2,400 to 31)", "-1.2% (-3.0% to 0.5%)"]
)
def test_numbers_are_left_as_they_are(text):
    assert inert(text) == text
