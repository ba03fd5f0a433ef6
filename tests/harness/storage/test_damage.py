"""A damaged or edited file gives a message or the right numbers, and never a traceback."""

import copy
import errno
import json
import shutil
from unittest.mock import patch

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import harness
from analysis.render.saving import Files
from dgps import InputError
from harness.storage.fit_folder import read_folder
from tests.support import HERE, contents


@pytest.fixture
def home(tmp_path):
    return shutil.copytree(HERE / "data/format-3", tmp_path / "home")


def predicted(home):
    return harness.predict(home / "fit", home / "warmer.csv", quiet=True).summaries


def scores(home):
    return harness.leaderboard(home / "entry", quiet=True)


@pytest.mark.parametrize(
    ("file", "read"),
    [
        ("fit/draws.parquet", predicted),
        ("fit/estimates.parquet", lambda home: read_folder(home / "fit").effects()),
        ("fit/residuals.parquet", lambda home: read_folder(home / "fit").residuals.to_pandas()),
        (
            "study/truth.parquet",
            lambda home: harness.open_results(home / "study").truth.to_pandas(),
        ),
        ("entry/scores.parquet", scores),
    ],
)
def test_zeroed_bytes_never_change_a_number(home, file, read):
    right, whole, refused = read(home), (home / file).read_bytes(), 0
    for start in np.linspace(4, len(whole) - 600, 24).astype(int):
        (home / file).write_bytes(whole[:start] + bytes(512) + whole[start + 512 :])
        try:
            pd.testing.assert_frame_equal(read(home), right)
        except InputError as error:
            refused += "damaged" in str(error)
    assert refused > 12


def test_any_changed_byte_of_a_new_fit_is_noticed(home):
    options = {"model": home / "fit.toml", "estimators": "dlm", "report": False, "quiet": True}
    harness.fit(home / "daily.csv", home / "fit", replace=True, **options)
    content = bytearray((path := home / "fit/draws.parquet").read_bytes())
    content[-20] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"draws.parquet is damaged"):
        predicted(home)


@pytest.mark.parametrize(
    ("column", "value"),
    [
        *[("coverage", 7.0), ("tails_coverage", -0.1), ("interval_score", -1.0), ("mse", np.inf)],
        *[("seconds", -1.0), ("replicate", -1), ("dgp", "other"), ("power", "high")],
    ],
)
def test_an_entry_with_an_impossible_score_is_not_ranked(home, column, value):
    rows = pd.read_parquet(path := home / "entry/scores.parquet")
    rows.assign(**{column: value}).to_parquet(path)
    with pytest.raises(InputError, match=r"scores in .* are damaged"):
        scores(home)


@pytest.mark.parametrize(
    ("rows", "text"), [(2_000_000, "a"), (90_000, "a" * 100_000)], ids=["rows", "text"]
)
def test_a_small_file_that_unpacks_to_a_huge_table_is_not_read(home, rows, text):
    column = pa.DictionaryArray.from_arrays(np.zeros(rows, np.int32), [text])
    pq.write_table(pa.table({"dgp": column}), home / "entry/scores.parquet", store_schema=False)
    with pytest.raises(InputError, match=r"beyond 100,000 rows|is too long"):
        scores(home)


RECORDS = {
    "entry/study.json": scores,
    "entry/compare.json": scores,
    **{
        f"{kind}/{kind}.json": lambda home, kind=kind: harness.report(home / kind)
        for kind in ("power", "tune", "sensitivity", "fit", "study")
    },
}


@pytest.mark.parametrize("file", RECORDS)
@pytest.mark.parametrize(
    "text", ["[" * 100_000, '{"a":' * 5000 + "1" + "}" * 5000, "null", "\0"], ids=len
)
def test_what_is_no_record_is_named(home, file, text):
    (home / file).write_text(text)
    with pytest.raises(InputError, match="json is damaged"):
        RECORDS[file](home)


def places(value, path=()):
    """The path of each value in a record. Of a list, only the first is taken."""
    if isinstance(value, dict | list):
        keys = (
            list(value)[: 30 if len(path) != 1 else 2]
            if isinstance(value, dict)
            else range(len(value))[:1]
        )
        for key in keys:
            yield (*path, key)
            yield from places(value[key], (*path, key))


def spoilt(record, path, wrong):
    changed = inner = copy.deepcopy(record)
    for key in path[:-1]:
        inner = inner[key]
    if wrong == "absent":
        del inner[path[-1]]
    else:
        inner[path[-1]] = wrong
    return changed


NO_IMAGE = Files(b"", b"", "")
WRONG = ["absent", None, "text", -1, 0, 1e308, [], [[1]], {}, {"a": 1}]


@pytest.mark.slow
@pytest.mark.parametrize("file", RECORDS)
def test_a_wrong_value_anywhere_in_a_record_gives_no_traceback(home, file):
    record, rng, refused = json.loads((home / file).read_text()), np.random.default_rng(0), 0
    edits = [(path, wrong) for path in places(record) for wrong in WRONG]
    with patch("analysis.render.helpers.render_all", lambda drawings: [NO_IMAGE] * len(drawings)):
        for index in rng.permutation(len(edits))[:120]:
            (home / file).write_text(json.dumps(spoilt(record, *edits[index])))
            try:
                RECORDS[file](home)
            except InputError:
                refused += 1
    assert refused > 10


@pytest.mark.parametrize("successes", [0, 1, 3])
def test_a_full_disk_leaves_no_part_of_an_entry_and_it_can_be_tried_again(home, successes):
    full = [None] * successes + [OSError(errno.ENOSPC, "No space left on device")] * 9
    with patch("os.fsync", side_effect=full), pytest.raises(OSError, match="No space"):
        harness.entry(home / "compare", home / "new", quiet=True)
    assert {path.name for path in contents(home / "new")} <= {".lagbench"}
    harness.entry(home / "compare", home / "new", quiet=True)
    assert harness.leaderboard(home / "new", quiet=True).equals(scores(home))
