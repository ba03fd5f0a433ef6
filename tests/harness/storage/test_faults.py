"""Whatever fails in a store, a fit that once counted still does."""

import errno
from contextlib import suppress
from pathlib import Path

import pytest

import harness
from harness.storage import manifest
from harness.storage.parts import STUDY, inventory
from tests.harness.storage import faults
from tests.support import write_part


@pytest.mark.slow
@pytest.mark.parametrize("command", faults.COMMANDS)
def test_each_operation_fails_in_each_way(command, tmp_path):
    operations, points = faults.fail_each_operation(tmp_path, tmp_path / "trials", command)
    print(f"{operations} operations, {points} failure points")
    assert points > 4 * operations > 100


@pytest.fixture
def bench(tmp_path):
    with faults.in_one_thread():
        yield faults.Bench(tmp_path, tmp_path / "trials")


@pytest.mark.parametrize("way", faults.WAYS_OF_A_CHANGE)
def test_a_compaction_that_is_repeated_keeps_its_part(bench, way):
    operations = bench.try_once("compaction").operations
    removals = [at for at, name in enumerate(operations) if name == "unlink"]
    for at in removals[-7:]:
        assert bench.try_once("compaction", at, way).counted >= {0, 1, 2}


def test_parts_that_overlap_count_each_fit_once_and_a_success_first(bench):
    folder = bench.new_folder()
    for replicates in ([3, 4, 5], [5, 6]):
        write_part(folder, STUDY, *bench.rows(bench.whole, replicates))
    trial = faults.Trial(bench, folder)
    assert bench.check(trial) == set(range(7))
    bench.take_over(folder)
    assert bench.check(trial) == set(range(7)) and len(inventory(folder, STUDY).sound) == 1


@pytest.mark.parametrize("command", ["run", "merge"])
def test_a_writer_that_lost_its_lease_leaves_the_manifest_and_the_truth(
    bench, command, monkeypatch
):
    folder, theirs = bench.new_folder(), {}

    def taken_over(writer, wanted):
        bench.let_leases_lapse(folder)
        for name in (manifest.NAME, "truth.parquet"):
            theirs[name] = (folder / name).stat().st_ino

    monkeypatch.setattr(faults.writer.Writer, "withdraw", taken_over)
    with suppress(OSError):
        bench.command(command, folder)
    assert theirs == {name: (folder / name).stat().st_ino for name in theirs} != {}


def test_a_read_error_is_not_taken_for_damage(bench, monkeypatch):
    folder, read = bench.new_folder(), Path.read_bytes

    def failing(path):
        if path.parent.name == "fits":
            raise OSError(errno.EIO, "Input/output error")
        return read(path)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="Input/output"):
        patch.setattr(Path, "read_bytes", failing)
        bench.command("compaction", folder)
    assert len(harness.open_results(folder).fits) == 4
