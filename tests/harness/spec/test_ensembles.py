"""A user's ensemble is served as the stack is, through the public interface alone."""

import pytest

import harness
from dgps import InputError
from estimators import Ensemble, get_estimator
from harness.spec.study import load_study
from tests.harness.runs.test_runs import run
from tests.harness.spec.test_plugin_files import slopes
from tests.harness.spec.test_provenance import assert_refused
from tests.plugins import several
from tests.plugins.toy import Line, Toy
from tests.support import simulated, write_study

pytestmark = pytest.mark.usefixtures("shared_ray")

SUM = """
import numpy as np
from estimators import Ensemble
from toy import Line

class Sum(Ensemble):
    members: list = ["line", "line-again"]

    def fit(self, data, seed):
        slope = 0.0
        for member in self.named_members():
            with member.home():
                effects = member.method.fit(data, seed).effects("x", np.array([1.0]), 0.0)
            slope += effects.cumulative.value[0]
        return Line(slope, 4, "")
"""


@pytest.mark.slow
@pytest.mark.parametrize("members", ["", "members = ['line', 'method/method.py']"])
def test_a_plug_ins_members_are_the_studys_tables_and_files(members, tmp_path):
    home = several.write(tmp_path / "method", several.PYTHON)
    (tmp_path / "sum.py").write_text(SUM)
    tables = [f"estimator.{name}.use = 'method/method.py'" for name in ("line", "line-again")]
    study = write_study(tmp_path, {"sum": f"use = 'sum.py'\n{members}"}, 2, "\n".join(tables))
    out = run(study, tmp_path / "out").folder
    assert slopes(out) == pytest.approx({"sum": 2 * several.SLOPE})
    (home / "slope.txt").write_text("0.002")
    assert_refused(study, out, r"member 'line': slope\.txt, which it uses, has changed")
    assert (
        harness.replay(
            out, trust=True, dgp="dgp1", estimator="sum", replicate=0, quiet=True
        ).difference
        == 0
    )


class Counting(Ensemble):
    def fit(self, data, seed):
        return Line(sum(member.method.value_df for member in self.named_members()), 4, "")


class Sized(Toy):
    value_df: int


def test_an_objects_members_are_recorded_and_may_be_named_tables(tmp_path):
    study, out = (
        write_study(tmp_path, {"pdlnm": "use = 'pdlnm'\nvalue_df = 7"}, 1),
        tmp_path / "out",
    )
    objects = Counting(members=[get_estimator("pdlnm", value_df=5), Sized(value_df=1)])
    ensembles = {"objects": objects, "names": Counting(members=["pdlnm"])}
    assert slopes(run(study, out, estimators=ensembles).folder) == pytest.approx(
        {"objects": 6, "names": 7}
    )
    members = harness.open_results(out).study["estimators"]["objects"]["members"]
    assert [record["class"] for record in members.values()] == ["PDLNM", "Sized"]
    again = {"dgp": "dgp1", "estimator": {"names": ensembles["names"]}, "replicate": 0}
    assert harness.replay(out, trust=True, **again, quiet=True).difference == 0
    study.write_text(study.read_text().replace("value_df = 7", "value_df = 8"))
    with pytest.raises(InputError, match="member 'pdlnm': value_df: stored 7, now 8"):
        run(study, out, estimators=ensembles)


def test_objects_with_other_members_have_other_names_and_named_members_are_checked():
    ensembles = [Counting(members=[get_estimator(name)]) for name in ("dlnm", "pdlnm")]
    names = [c.name for c in load_study("demo", estimators=ensembles).estimators]
    assert names == ["Counting[members=['dlnm']]", "Counting[members=['pdlnm']]"]
    study = {"replicates": 1, "dgps": ["dgp1"], "estimator": {"pdlnm": {"engine": "r"}}}
    with pytest.raises(InputError, match="the member 'pdlnm' runs in R"):
        load_study(study, estimators=[Counting(members=["pdlnm"])])


def test_a_plug_ins_default_members_may_be_objects(tmp_path):
    code = SUM.replace('["line", "line-again"]', '["pdlnm", Toy()]').replace(
        "t Line", "t Line, Toy"
    )
    (tmp_path / "sum.py").write_text(code)
    study = write_study(tmp_path, {"sum": "use = 'sum.py'"}, 1, "estimator.pdlnm.value_df = 7")
    members = load_study(study).estimators[0].describe()["members"]
    assert list(members) == ["pdlnm", "Toy"] and members["pdlnm"]["settings"]["value_df"] == 7


def test_an_ensemble_refuses_what_a_member_refuses_and_holds_no_ensemble():
    binary = simulated("dgp1", n=200, family="bernoulli")
    ensemble = Counting(members=["dlnm", get_estimator("tdlnm", log1p=True)])
    assert ensemble.refusal(binary).startswith("its member '2: TDLNM' refuses: it does not support")
    assert ensemble.refusal(simulated("dgp1", n=200)) is None
    with pytest.raises(InputError, match="itself a stack or another ensemble"):
        get_estimator("stacked", members=[ensemble])
