"""A stack's members may be the study's own tables, plug-ins and objects."""

import json
import shutil

import pytest

import harness
from dgps import InputError
from estimators import get_estimator
from estimators.stacked.estimator import DEFAULT_PRIORS
from harness.spec.study import load_study
from harness.storage.manifest import differences
from tests.estimators.stacked.test_stacked import Scaled
from tests.support import HERE, lagbench, read

STUDY = """
replicates = 2
dgps = ["dgp1"]
estimators = ["mix"]
data = { n = 400, max_lag = 3 }
[estimator.mix]
use = "stacked"
members = ["small", "my_method.py:Polynomial", "dlnm"]
[estimator.small]
use = "pdlnm"
value_df = 5
"""
OPTIONS = {"address": "auto", "report": False, "quiet": True}


def members(folder):
    return list(json.loads(read(folder).diagnostics[0])["weights"]["x"])


@pytest.mark.usefixtures("shared_ray")
@pytest.mark.slow
def test_tables_and_plug_ins_are_members_and_an_edit_to_one_is_noticed(tmp_path):
    shutil.copy(HERE.parent / "harness/starter/my_method.py", tmp_path)
    (study := tmp_path / "study.toml").write_text(STUDY)
    assert harness.run(study, tmp_path / "out", **OPTIONS).exit_status == 0
    assert members(tmp_path / "out") == ["small", "Polynomial", "dlnm"]
    study.write_text(STUDY.replace("value_df = 5", "value_df = 6"))
    with pytest.raises(InputError, match=r"member 'small': .*value_df"):
        harness.run(study, tmp_path / "out", **OPTIONS)
    (tmp_path / "my_method.py").unlink()
    replayed = lagbench(
        "replay",
        "--trust",
        tmp_path / "out",
        "--dgp",
        "dgp1",
        "--estimator",
        "mix",
        "--replicate",
        1,
    )
    assert "The estimates are identical" in replayed.stdout


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
def test_objects_are_members(tmp_path):
    mix = get_estimator(
        "stacked", members=["dlnm", Scaled(draws=True), get_estimator("pdlnm", value_df=5)]
    )
    study = {"replicates": 1, "dgps": ["dgp1"], "data": {"n": 400, "max_lag": 3}}
    assert harness.run(study, tmp_path, estimators=[mix], **OPTIONS).exit_status == 0
    assert len(members(tmp_path)) == 3 and members(tmp_path)[0] == "dlnm"


@pytest.mark.parametrize(
    ("names", "why"), [(["nothing"], "'members'.*nothing"), (["mix"], "itself a stack")]
)
def test_bad_members_are_refused_before_anything_is_written(tmp_path, names, why):
    study = {"replicates": 1, "dgps": ["dgp1"], "estimators": ["mix"]}
    study["estimator"] = {"mix": {"use": "stacked", "members": names}}
    with pytest.raises(InputError, match=why):
        harness.run(study, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_stack_of_the_usual_members_does_not_become_the_default_of_its_name():
    as_object = get_estimator("stacked", members=list(DEFAULT_PRIORS))
    tables = {"replicates": 1, "dgps": ["dgp1"], "estimator": {"stacked": {"priors": [1, 1, 1]}}}
    for study in (
        load_study("demo", estimators=[as_object]),
        load_study(tables | {"estimators": ["stacked"]}),
    ):
        record = study.estimators[0].describe()
        assert record["class"] == "Stacked" and list(record["members"]) == list(DEFAULT_PRIORS)
        assert study.estimators[0].name.startswith("stacked") and len(study.estimators) == 1
    assert load_study("demo", estimators=[as_object]).estimators[0].name == "stacked"
    (default,) = load_study("demo", estimators=[get_estimator("stacked")]).estimators
    assert (default.name, default.describe()["class"]) == ("stacked", "AveragedDLNM")
    assert 'set members = ["dlnm-shapes", ' in differences(record, default.describe())[-1]


@pytest.mark.parametrize("last", ["pdlnm-ridge", "pdlnm"])
def test_members_have_the_same_priors_directly_and_in_a_study(last):
    members = [get_estimator("dlnam-adaptive"), "dlnm-shapes", get_estimator(last)]
    direct = get_estimator("stacked", members=members)
    (in_study,) = load_study("demo", estimators=[direct]).estimators
    for stack in (direct, in_study.build()):
        priors = list(stack.prior_weights().values())
        assert priors == ([4, 15, 1] if last == "pdlnm-ridge" else [1, 1, 1])
