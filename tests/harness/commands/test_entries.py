"""From `compare` to an entry, onto another's leaderboard, and through `verify`."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import harness
from analysis.measures.fit_scores import OF_LAGS, RATES
from dgps import InputError
from estimators import get_estimator
from harness.commands.verify import judge
from harness.storage import references as stored
from harness.storage.references import Scored, Suite
from tests.support import HERE, lagbench

DGPS, OPTIONS = ["concave", "symptoms", "sealed-2"], {"address": "auto", "quiet": True}
NAME = "<b>Polynomial</b>"


@pytest.fixture(scope="module")
def small_suite(tmp_path_factory):
    """Suite 2's references, cut to three scenarios of four replicates."""
    home, whole = tmp_path_factory.mktemp("references"), Suite.numbered(2).references()
    part = whole.only(DGPS, {name: name for name in whole.names})
    study = part.study | {"dgps": {name: part.study["dgps"][name] for name in DGPS}}
    Scored(study, part.scores.query("replicate < 4"), part.curves).write(home / "suite-2")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stored, "HOME", home)
        yield


@pytest.fixture(scope="module")
def made(tmp_path_factory, small_suite, shared_ray):
    """The starter in two files, its ranking, and its entry. The author's files are then gone."""
    folder = tmp_path_factory.mktemp("entries")
    (source := folder / "private-source").mkdir()
    shutil.copy(HERE.parent / "harness/starter/my_method.py", source / "polynomials.py")
    (source / "mine.py").write_text(
        "from polynomials import Polynomial\nclass Mine(Polynomial): pass"
    )
    result = harness.compare({NAME: source / "mine.py"}, folder / "run", report=False, **OPTIONS)
    harness.entry(folder / "run", folder / "entry", quiet=True)
    shutil.rmtree(source)
    return folder, result.leaderboard


def altered(made, target, change):
    shutil.copytree(made[0] / "entry", target)
    change(Scored.read(target)).write(target)
    return target


@pytest.mark.slow
def test_an_entry_gives_others_the_authors_leaderboard(made, tmp_path):
    folder, board = made
    assert board.iloc[-1][["estimator", "entry", "failures"]].tolist() == [NAME, "outside", 4]
    for given in (folder / "entry", [folder / "run"]):
        pd.testing.assert_frame_equal(harness.leaderboard(given, quiet=True), board)
    assert "private-source" not in (folder / "entry/study.json").read_text()
    with pytest.raises(InputError, match="so does an entry before it"):
        harness.leaderboard([folder / "entry", folder / "run"])
    with pytest.raises(InputError, match="is of suite 2, and not of 1"):
        harness.leaderboard(folder / "entry", suite=1)
    with pytest.raises(InputError, match="holds an entry"):
        harness.report(folder / "entry")
    with pytest.raises(InputError, match="holds an entry already"):
        harness.entry(folder / "run", folder / "entry")


@pytest.mark.slow
def test_its_report_keeps_the_name_as_text(made, tmp_path):
    harness.leaderboard(made[0] / "entry", out=tmp_path, quiet=True)
    page = (tmp_path / "index.html").read_text()
    assert NAME not in page and "&lt;b&gt;Polynomial&lt;/b&gt; refused symptoms" in page
    assert len(pd.read_csv(tmp_path / "leaderboard-surface.csv")) == len(made[1]) - 1


@pytest.mark.slow
def test_an_honest_entry_is_reproduced_and_a_flattered_one_refuted(made, tmp_path):
    honest = harness.verify(made[0] / "entry", seed=1, trust=True, **OPTIONS)
    assert (honest.verdict, honest.exit_status, len(honest.fits)) == ("reproduced", 0, 4)

    def flattered(entry):
        return replace(entry, scores=entry.scores.assign(mse=0.8 * entry.scores.mse))

    caught = harness.verify(altered(made, tmp_path / "entry", flattered), trust=True, **OPTIONS)
    assert (caught.verdict, caught.exit_status) == ("refuted", 1)
    assert "Its mse differs systematically" in caught.problems[0]


@pytest.mark.slow
def test_fits_to_a_scenario_that_was_sealed_anew_count_as_missing(made, tmp_path, capsys):
    def earlier(entry):
        study = json.loads(json.dumps(entry.study))
        study["dgps"]["sealed-2"]["settings"]["number"] += 1
        return replace(entry, study=study)

    board = harness.leaderboard(altered(made, tmp_path / "entry", earlier))
    assert board.failures.iloc[-1] == 8
    assert "to sealed-2 count as missing" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage",
    [lambda s: s.assign(mse=-1.0), lambda s: s.drop(columns="data"), lambda s: pd.concat([s, s])],
)
def test_damaged_scores_are_refused(made, tmp_path, damage):
    entry = altered(made, tmp_path / "entry", lambda e: replace(e, scores=damage(e.scores)))
    with pytest.raises(InputError, match="are damaged or missing"):
        harness.leaderboard(entry)


@pytest.mark.slow
@pytest.mark.usefixtures("small_suite", "shared_ray")
def test_part_of_a_suite_or_an_object_makes_no_entry(tmp_path):
    class Wrapped(type(get_estimator("dlm"))):
        pass

    run, entry = tmp_path / "run", tmp_path / "entry"
    harness.compare({"a": Wrapped()}, run, replicates=3, report=False, **OPTIONS)
    with pytest.raises(InputError, match="lacks fits of 'a' to concave, symptoms, sealed-2"):
        harness.entry(run, entry)
    harness.compare({"a": Wrapped()}, run, report=False, **OPTIONS)
    with pytest.raises(InputError, match="must hold its method's code"):
        harness.entry(run, entry)
    assert not entry.exists()


@pytest.mark.slow
def test_the_command_shows_the_references(tmp_path):
    printed = lagbench("leaderboard", cwd=tmp_path).stdout
    assert "Could be" in printed and "usual practice" in printed and "This is suite 2." in printed
    assert not any(tmp_path.iterdir())


class TestJudging:
    @staticmethod
    def sample(rng, noise):
        """42 fits of a method whose refits differ by this much on the log scale."""
        errors = ("mse", "interval_score", "tails_mse", "surface_mse")
        rates = ("tails_coverage", "surface_coverage", *RATES, *OF_LAGS)
        fits = pd.DataFrame({"dgp": "a", "replicate": range(42)})
        for name in (*errors, *rates):
            fits[f"{name}_claimed"] = claimed = rng.lognormal(size=42) if name in errors else 0.9
            fits[name] = claimed * rng.lognormal(0, noise if name in errors else noise / 10, 42)
        return fits

    def test_a_method_that_varies_between_machines_is_seldom_refuted(self):
        rng = np.random.default_rng(0)
        verdicts = [judge(self.sample(rng, 0.3))[0] for _ in range(40)]
        assert verdicts.count("consistent") >= 39 and "reproduced" not in verdicts

    def test_but_it_is_if_it_claims_a_sixth_less_rmse(self):
        fits = self.sample(np.random.default_rng(0), 0.3)
        assert judge(fits.assign(mse_claimed=fits.mse_claimed * 25 / 36))[0] == "refuted"

    @pytest.mark.parametrize(
        ("value", "why"), [(50.0, "exactly, but not a 7"), (np.nan, "have failed: a 7")]
    )
    def test_one_false_fit_among_exact_ones_is_named(self, value, why):
        fits = self.sample(np.random.default_rng(0), 0)
        assert judge(fits) == ("reproduced", [])
        fits.loc[7, "mse"] = value
        verdict, (problem,) = judge(fits)
        assert verdict == "refuted" and why in problem

    @pytest.mark.parametrize("score", [*RATES, *OF_LAGS])
    @pytest.mark.parametrize("claim", [0.5, np.nan])
    def test_every_score_on_a_board_is_checked(self, score, claim):
        fits = self.sample(np.random.default_rng(0), 0).assign(**{f"{score}_claimed": claim})
        assert judge(fits)[0] == "refuted"

    def test_one_false_coverage_among_exact_fits_is_named(self):
        fits = self.sample(np.random.default_rng(0), 0)
        fits.loc[7, "coverage"] = 0.4
        assert judge(fits) == ("refuted", ["Most fits are reproduced exactly, but not a 7."])

    def test_gaps_in_two_scenarios_do_not_cancel(self):
        rng, dgps = np.random.default_rng(0), np.repeat(list("abcdefg"), 6)
        honest = [self.sample(rng, 0.3).assign(dgp=dgps) for _ in range(20)]
        assert {judge(fits)[0] for fits in honest} == {"consistent"}
        fits = self.sample(rng, 0.1).assign(dgp=dgps)
        fits["mse_claimed"] *= fits.dgp.map({"a": 1 / 4, "b": 4}).fillna(1)
        verdict, problems = judge(fits)
        assert verdict == "refuted" and [p[:12] for p in problems] == [
            "Its mse in a",
            "Its mse in b",
        ]
