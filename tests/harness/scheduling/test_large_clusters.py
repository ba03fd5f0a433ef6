"""What a run does on many cores, brought about on two: long bundles, and workers that write."""

import shutil

import pytest

from harness.runs import study_state
from harness.scheduling import dispatch
from harness.scheduling.plan import MAX_ATTEMPTS, task_seconds
from harness.spec.seeds import fit_seed
from harness.storage.writer import Writer
from tests.harness.runs.test_runs import run
from tests.support import assert_same_numbers, read, write_study

pytestmark = pytest.mark.usefixtures("shared_ray")


@pytest.mark.slow
def test_bundles_grow_with_the_cluster_and_shrink_at_the_end():
    assert [task_seconds(cores, 1e7) for cores in (2, 250, 10_000)] == [0.3, 10, 120]
    assert task_seconds(10_000, 800) == pytest.approx(2)


@pytest.fixture
def adopted(monkeypatch):
    monkeypatch.setattr(dispatch, "task_seconds", lambda cores, left: 60.0)
    monkeypatch.setattr("harness.scheduling.plan.BLOCK_SECONDS", 0.0)
    monkeypatch.setattr(study_state, "_BLOCK_REPLICATES", 8)
    parts, adopt = [], Writer.adopt
    monkeypatch.setattr(Writer, "adopt", lambda self, part: (parts.append(part), adopt(self, part)))
    return parts


def full_size(folder, settings=""):
    study = write_study(folder, {"a": settings}, 80)
    study.write_text(study.read_text().replace("0:40:4", "0:40:0.1").replace("= 3 }", "= 14 }"))
    return study


@pytest.mark.slow
@pytest.mark.parametrize("shared", [True, False])
def test_workers_write_where_they_see_the_folder(shared, adopted, tmp_path, monkeypatch):
    study, out = full_size(tmp_path), tmp_path / "out"
    (tmp_path / "namesake" / "errors").mkdir(parents=True)
    if not shared:
        elsewhere = type("Lease", (), {"path": tmp_path / "namesake" / ".lease-0"})
        monkeypatch.setattr(study_state, "lease_of", lambda folder: elsewhere)
    assert run(study, out).exit_status == 0
    assert bool(adopted) == shared
    assert not list((tmp_path / "namesake" / "errors").iterdir())
    monkeypatch.undo()
    run(study, tmp_path / "plain")
    assert_same_numbers(out, tmp_path / "plain")
    assert read(out).data.equals(read(tmp_path / "plain").data)


def test_what_a_lost_task_wrote_is_swept_away(adopted, tmp_path, monkeypatch):
    out, adopt = tmp_path / "out", Writer.adopt

    def twice(self, part):
        shutil.copy(out / "errors" / part.name, out / "errors" / "part-lost.parquet")
        adopt(self, part)

    monkeypatch.setattr(Writer, "adopt", twice)
    run(full_size(tmp_path), out)
    assert adopted and len(read(out, "errors")) == 160


@pytest.mark.slow
@pytest.mark.usefixtures("adopted")
def test_a_crash_in_a_long_bundle_is_traced_to_its_fit(tmp_path):
    seed = fit_seed(1, "dgp1", 50, "a")
    assert (
        run(full_size(tmp_path, f"fault = 'crash'\nevery = {seed}"), tmp_path / "out").failed == 1
    )
    failed = read(tmp_path / "out").query("status != 'ok'")
    assert failed[["replicate", "attempts"]].values.tolist() == [[50, MAX_ATTEMPTS]]
