"""The suites are frozen, their references are current, and the docs show their boards."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from analysis.study_report import board_tables
from analysis.study_report.leaderboard import sections
from dgps import InputError, get_dgp
from harness.commands.ranking import rank
from harness.commands.rebuild import rebuild
from harness.spec.checksums import data_hash
from harness.spec.scenarios import build_scenario
from harness.spec.study import load_study, read_toml
from harness.storage.manifest import differences
from harness.storage.references import Suite
from harness.workers.tasks import draw
from tests.support import HERE

SUITES = Suite.all()
STUDIES = {number: load_study(suite.file) for number, suite in SUITES.items()}
PAGES = {1: "docs/suite.md", 2: "README.md"}
REBUILD = "the references are out of date; run `make references`"


@cache
def references(number):
    return SUITES[number].references()


def standings(number):
    scored = references(number)
    return rank(SUITES[number], [], list(scored.study["dgps"]), range(50)).standings


def each(kind):
    pairs = [(number, part) for number, study in STUDIES.items() for part in getattr(study, kind)]
    return pytest.mark.parametrize(
        ("number", "component"), pairs, ids=[f"{number}-{part.name}" for number, part in pairs]
    )


@each("estimators")
def test_no_estimator_has_outrun_its_references(number, component):
    if stored := references(number).study["estimators"].get(component.name):
        assert differences(stored, component.with_engine("native").describe()) == [], REBUILD
    else:
        # References are saved one at a time, and the board must own up to any that it lacks.
        page = (HERE.parent / PAGES[number]).read_text()
        assert re.search(rf"^Still to run: .*`{component.name}`", page, re.M), REBUILD


@each("dgps")
def test_the_scenarios_are_frozen(number, component):
    file, scored = STUDIES[number].file, references(number)
    now = build_scenario(component, file)[0].describe()
    assert differences(scored.study["dgps"][component.name], now) == [], REBUILD
    np.testing.assert_allclose(
        *(list(r["boundary"].values()) for r in (now, scored.study["dgps"][component.name]))
    )
    rows = scored.scores.query("dgp == @component.name and replicate == 49")
    assert set(rows.data) == {data_hash(draw(component, file.seed, 49))}


@pytest.mark.parametrize("number", SUITES)
def test_the_references_are_whole_and_small(number):
    study, scores = STUDIES[number], references(number).scores
    assert len(scores) == len(study.dgps) * len(references(number).names) * study.file.replicates
    assert study.file.replicates >= 50 and scores.mse.notna().all()
    assert list(SUITES[number].scenarios) == study.file.dgps
    assert sum(path.stat().st_size for path in SUITES[number].folder.iterdir()) < 5e6


@pytest.mark.parametrize(("number", "page"), PAGES.items())
def test_the_docs_show_the_references_leaderboard(number, page):
    text = (HERE.parent / page).read_text().replace("`", "")
    rows = re.findall(r"^\| (\d+=? \| \d.*) \|$", text, re.M)
    shown = board_tables.main(standings(number).board).rows
    assert [tuple(row.split(" | ")) for row in rows] == [(*row[:-2], row[-1]) for row in shown]


def test_times_are_drawn_only_where_the_clock_has_fits():
    def slugs(standings):
        return [item.slug for item in sections(standings, [], [])[0].items]

    whole = rank(SUITES[1], [], ["dgp1"], range(2)).standings
    untimed = replace(whole, field=replace(whole.field, clock="absent"))
    assert set(slugs(whole)) - set(slugs(untimed)) == {"leaderboard-time"}


def test_suite_2_has_the_mixture_that_it_is_meant_to():
    second, study = standings(2), STUDIES[2]
    origins, count = second.scenarios.origin, len(study.dgps)
    assert origins.isin(["other authors", "fitted"]).mean() >= 0.5
    assert list(origins.index[origins == "sealed"]) == study.file.sealed
    assert sum(bool(draw(dgp, 0, 0).noise) for dgp in study.dgps) >= count // 3
    assert not set(origins.index) & set(SUITES[1].scenarios)
    assert set(second.field.apart) == {"null-city", "null-pollutant"}
    power = second.board.rates.power.unstack("estimator")
    holding = second.board.table.query("holds_size").estimator
    assert power[holding].max(axis=1).between(0.3, 0.9).sum() >= count // 4


class TestSeals:
    @staticmethod
    def numbers(change=lambda content: None, **overrides):
        change(content := read_toml(SUITES[2].file))
        dgps = load_study(content, **overrides).dgps
        return [dgp.settings["number"] for dgp in dgps if dgp.name.startswith("sealed")]

    def test_retuning_or_adding_an_entry_draws_them_all_anew(self, monkeypatch):
        first = self.numbers()
        retuned = self.numbers(lambda content: content["estimator"]["pdlnm"].update(lag_df=9))
        added = self.numbers(lambda content: content["estimators"].append("dlnam-adaptive"))
        monkeypatch.setattr("estimators.averaging.estimator.AveragedDLNM.version", 99)
        assert len({*first, *retuned, *added, *self.numbers()}) == 12
        grid, lags = np.array([[5.0], [25.0]]), np.arange(15.0)
        surfaces = [
            get_dgp("drawn", shape="any", number=k[0]).surface("x", grid, lags)
            for k in (first, retuned)
        ]
        assert not np.allclose(*surfaces)

    def test_a_default_cannot_be_retuned_under_the_same_seal(self, tmp_path):
        scored = SUITES[2].references()
        scored.study["estimators"]["pdlnm"]["settings"]["lag_df"] = 9
        scored.write(tmp_path / "references")
        with pytest.raises(InputError, match="a default of pdlnm has changed: raise its version"):
            rebuild(SUITES[2], tmp_path / "runs", into=tmp_path / "references")

    def test_nothing_else_does(self):
        first = self.numbers()
        assert first == self.numbers(estimators=["dlnm"], replicates=3)
        assert first == self.numbers(lambda content: content["estimators"].reverse())
        assert first == self.numbers(
            lambda content: content["estimator"]["pdlnm"].update(lag_df=10)
        )

    @pytest.mark.parametrize(
        ("change", "why"),
        [
            (lambda content: content["sealed"].append("seeled"), "unknown table of a DGP 'seeled'"),
            (lambda content: content["dgp"]["sealed-1"].update(number=3), "cannot set its own"),
            (lambda content: content["sealed"].append("london"), "unknown key 'number'"),
        ],
    )
    def test_a_mistake_is_named(self, change, why):
        with pytest.raises(InputError, match=why):
            self.numbers(change)
