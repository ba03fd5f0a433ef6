"""With slope b and n rows, the factor of least mean squared error is b² / (b² + 1 / (n - 2))."""

import json

import numpy as np
import pytest

import harness
from dgps import InputError
from harness.spec.ranges import with_ranges_drawn
from harness.spec.study import read_toml
from harness.storage.references import Suite
from tests.support import HERE, lagbench, read

PLUGIN = HERE / "plugins" / "linear.py"
RAY = {"address": "auto", "quiet": True}
FACTORS = [0.0, 0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 1.75]


def study(factor=FACTORS, replicates=128, **keys):
    """Every scenario has b² n = 1, so the best factor is 0.5."""
    sizes = [{"n": n, "slope": n**-0.5} for n in (100, 144, 256, 400, 625, 1024)]
    return {
        **{"replicates": replicates, "dgps": ["line"], "estimators": ["shrunk"]},
        "dgp": {"line": {"use": f"{PLUGIN}:Linear", "combinations": sizes}},
        "estimator": {"shrunk": {"use": f"{PLUGIN}:Shrunk", "factor": factor}},
        **keys,
    }


def true_score(factor, sizes):
    """The geometric mean of the RMSEs on the grid -1, 0, 1."""
    n = np.array(sizes)
    return np.exp(np.log(2 / 3 * ((1 - factor) ** 2 / n + factor**2 / (n - 2))).mean() / 2)


@pytest.mark.slow
def test_the_known_best_is_found_cheaply_and_scored_on_new_data(tmp_path, shared_ray):
    found = harness.tune(study(), tmp_path, **RAY)
    assert found.settings == {"factor": 0.5}
    search, fresh = read(tmp_path / "search"), read(tmp_path / "fresh")
    assert len(search) == found.fits <= found.grid_fits / 3 and found.grid_fits == 8 * 4 * 128
    assert search.dgp.nunique() == 4 and fresh.dgp.nunique() == 6
    assert not set(search.data) & set(fresh.data)

    record = json.loads((tmp_path / "tune.json").read_text())
    scores = found.scores.set_index(["on", "estimator"])
    for stage, key in (("fresh", "tuned_on"), ("held out", "held_out")):
        sizes = [int(name.split("n=")[1].partition(";")[0]) for name in record[key]]
        winner, untuned = (scores.loc[stage, name] for name in (found.winner, "shrunk, untuned"))
        assert abs(winner.score - true_score(0.5, sizes)) < 3 * winner.mcse < 0.2 * winner.score
        assert abs(untuned.winner_ratio - 0.5**0.5) < 3 * untuned.ratio_mcse

    again = harness.tune(study(), tmp_path, **RAY, report=False)
    assert again.scores.equals(found.scores) and read(tmp_path / "search").equals(search)
    assert "factor = 0.5" in harness.report(tmp_path, quiet=True).read_text()


def test_failing_candidates_and_a_winner_at_the_edge_are_named(tmp_path, shared_ray):
    found = harness.tune(study([-1, 0, 0.1, 0.3], 12), tmp_path, hold_out=[], **RAY, report=False)
    assert found.settings == {"factor": 0.3}
    said = " ".join(found.cautions)
    assert "dropped for a failed fit: shrunk[factor=-1]" in said and "No scenario was held" in said
    assert "The best factor, 0.3, is at an end" in said


def test_ranges_give_distinct_candidates_within_their_ends():
    table = {"df": {"low": 3, "high": 6}, "rate": {"low": 1e-4, "high": 1.0, "log": True}, "x": 1}
    drawn = with_ranges_drawn(table, 32, 0)
    df, rate = np.array([list(x.values()) for x in drawn["combinations"]]).T
    assert drawn["x"] == 1 and set(df) == {3, 4, 5, 6} and len(set(rate)) == 32
    assert rate.min() >= 1e-4 and rate.max() <= 1 and 12 <= (rate < 0.01).sum() <= 20


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (study(1.0), {}, "no estimator has settings to search"),
        (study(), {"hold_out": "line"}, "leaves no scenario"),
        (study(), {"hold_out": "lime"}, "Did you mean 'line'"),
        (study(), {"measure": "coverage"}, "unknown measure"),
        (study(replicates=2), {}, "at least 3 replicates"),
        (study({"low": 2, "high": 1}), {}, "'low' must be below 'high'"),
        *(
            (study(), {"seed": read_toml(suite.file)["seed"]}, f"seed of suite {suite.number}")
            for suite in Suite.all().values()
        ),
    ],
)
def test_refusals_write_nothing(tmp_path, content, options, message):
    with pytest.raises(InputError, match=message):
        harness.tune(content, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_fresh_score_is_unbiased_where_the_search_flatters(tmp_path, shared_ray):
    errors = []
    for seed in range(100, 220):
        content = study(np.linspace(0.1, 0.9, 9).round(1).tolist(), 6, seed=seed)
        content["dgp"]["line"]["combinations"] = [{"n": 100}]
        found = harness.tune(content, tmp_path / str(seed), **RAY, report=False)
        truth = true_score(found.settings["factor"], [100])
        errors.append((found.scores.score[:2].to_numpy() / truth) ** 2 - 1)
    (search, fresh), mcse = np.mean(errors, axis=0), np.std(errors, axis=0, ddof=1) / np.sqrt(120)
    print(f"relative bias of the squared score: {search:.3f}, {fresh:.3f}; MCSEs {mcse}")
    assert abs(fresh) < 2.5 * mcse[1] and search < -2 * mcse[0]


@pytest.mark.slow
def test_on_the_command_line(tmp_path):
    options = ("--dgps", "dgp1,dgp3", "--hold-out", "dgp3", "--replicates", 3)
    done = lagbench("tune", "tuning", "--out", tmp_path, *options)
    assert "Tuned on: dgp1. Held out: dgp3." in done.stdout and "fresh replicates" in done.stdout
