"""Small files that would unpack to gigabytes. The command must end within a cap on its memory."""

import gzip
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dgps import InputError
from tests.dgps.tables.forms import DAYS, expected_rows, read, rows_of, series

HEADER, ROW = b"date,x,y,note\n", b"2001-01-01,1.5,30,"
DAILY = series(DAYS)
TABLE = pa.Table.from_pandas(DAILY)


def packed(block, times):
    return gzip.compress(HEADER) + gzip.compress(block) * times


def test_what_is_beyond_a_limit_is_refused_within_2_gb(tmp_path):
    (tmp_path / "rows").write_bytes(packed((ROW + b"\n") * 10**6, 50))
    (tmp_path / "line").write_bytes(packed(b"1," * 10**6, 150))
    (tmp_path / "bytes").write_bytes(packed((ROW + b"a" * 1000 + b"\n") * 10**4, 300))
    (tmp_path / "columns").write_bytes(b"x,y" + b",a" * 30_000 + b"\n1,2\n")
    pq.write_table(
        pa.table({"x": pa.nulls(6 * 10**6), "y": pa.nulls(6 * 10**6)}), tmp_path / "parquet"
    )
    with (tmp_path / "sparse").open("wb") as file:
        file.truncate(2 << 30)
    limits = {
        "rows": "5,000,000 rows",
        "line": "row 2 is longer than the limit of 1 MiB",
        "bytes": "1 GiB",
        "columns": "20,000 columns",
        "parquet": "5,000,000 rows",
        "sparse": "1 GiB",
    }
    script = """
import resource, sys
from tests.dgps.tables.forms import InputError, read
resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
for path in sys.argv[1:]:
    try:
        read(path)
    except InputError as error:
        print(error)
"""
    command = [sys.executable, "-c", script, *(tmp_path / name for name in limits)]
    errors = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    for limit, error in zip(limits.values(), errors, strict=True):
        assert limit in error


BULKY = {
    "one text": pa.DictionaryArray.from_arrays(np.zeros(200, "i4"), ["a" * 2_000_000]),
    "texts": pa.chunked_array([pa.array(["a" * 2_000_000] * 10)] * 20),
    "lists": pa.chunked_array([pa.FixedSizeListArray.from_arrays(np.zeros(10**6), 10**5)] * 20),
}


@pytest.mark.parametrize("kind", BULKY)
def test_a_bulky_parquet_column_is_not_read_unless_it_is_used_and_then_is_refused(tmp_path, kind):
    options = {"store_schema": False, "use_dictionary": kind == "one text", "compression": "zstd"}
    options |= {} if kind == "one text" else {"row_group_size": 10}
    pq.write_table(TABLE.add_column(0, "note", BULKY[kind]), path := tmp_path / "a", **options)
    usual, counted = pa.default_memory_pool(), pa.proxy_memory_pool(pa.default_memory_pool())
    pa.set_memory_pool(counted)
    try:
        rows = rows_of(read(path))
    finally:
        pa.set_memory_pool(usual)
        POOLS.append(counted)
    np.testing.assert_array_equal(rows, expected_rows(DAILY))
    assert counted.max_memory() < 1_000_000
    with pytest.raises(InputError, match="unknown column" if kind == "lists" else "limit"):
        read(path, group="note")


POOLS = []
"""A pool must outlive what it has allocated."""
