"""The Arrow tables that a study or a fit produces, and that every analysis starts from."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import Any

import pyarrow as pa

from analysis.row_index import RowIndex

_NUMBERS = pa.list_(pa.float64())
_KEY = [("dgp", pa.string()), ("estimator", pa.string()), ("replicate", pa.int32())]
KEY = [name for name, _ in _KEY]
"""The columns that identify a fit."""
_SUBSET = [("group", pa.string()), ("outcome", pa.string())]
"""Null for the effect over all groups, and for the only outcome."""

MEAN = "mean"
"""The `group` of measures that are averaged over the groups."""


class Status(StrEnum):
    OK = "ok"
    FAILED = "failed"
    TIMEOUT = "timeout"


FITS = pa.schema(
    [
        *_KEY,
        ("status", pa.string()),
        ("seconds", pa.float64()),
        ("engine", pa.string()),
        ("device", pa.string()),
        ("node", pa.string()),
        ("attempts", pa.int32()),
        ("finished", pa.timestamp("us", tz="UTC")),
        ("warnings", pa.list_(pa.string())),
        ("error", pa.string()),
        ("traceback", pa.string()),
        ("diagnostics", pa.string()),
        ("fingerprint", pa.string()),
        ("data", pa.string()),
        ("output", pa.string()),
        ("inputs", pa.string()),
        ("cpu_seconds", pa.float64()),
    ]
)

_INTERVAL = pa.struct([("name", pa.string()), ("lower", _NUMBERS), ("upper", _NUMBERS)])
ERRORS = pa.schema(
    [
        *_KEY,
        ("exposure", pa.string()),
        ("target", pa.string()),
        ("error", _NUMBERS),
        ("lower", _NUMBERS),
        ("upper", _NUMBERS),
        ("se", _NUMBERS),
        ("intervals", pa.list_(_INTERVAL)),
        ("parts", pa.list_(pa.struct([("name", pa.string()), ("values", _NUMBERS)]))),
        *_SUBSET,
        ("applied", pa.list_(pa.struct([("name", pa.string()), ("value", pa.float64())]))),
    ]
)

ESTIMATES = pa.schema(
    [
        *((name, pa.string()) for name in ("estimator", "term", "target", "interval", "level")),
        ("value", pa.float64()),
        ("lag", pa.int32()),
        *((name, pa.float64()) for name in ("estimate", "se", "lower", "upper")),
        *_SUBSET,
        ("modifier", pa.string()),
    ]
)
STORED_ESTIMATES = pa.schema([*_KEY, *ESTIMATES.remove(0), ("numbers", _NUMBERS)])
"""A published quantity is stored among the estimates, with its name as the `level`.

So is each array, such as a linear predictor, as the `numbers` of one row.
"""

DRAWS = pa.schema(
    [
        *((name, pa.string()) for name in ("estimator", "exposure", "part")),
        ("numbers", _NUMBERS),
        *_SUBSET,
    ]
)

_LABEL = pa.dictionary(pa.int32(), pa.string())
RESIDUALS = pa.schema(
    [
        ("estimator", _LABEL),
        ("row", pa.int64()),
        ("date", pa.date32()),
        ("time", pa.int64()),
        *((name, pa.float64()) for name in ("observed", "fitted", "residual")),
        ("group", _LABEL),
        ("outcome", _LABEL),
    ]
)

TRUTH = pa.schema(
    [
        ("dgp", pa.string()),
        ("exposure", pa.string()),
        ("grid", _NUMBERS),
        ("lags", pa.list_(pa.int32())),
        ("reference", pa.float64()),
        ("boundary", _NUMBERS),
        ("surface", _NUMBERS),
        *_SUBSET,
    ]
)


def upgraded(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """A table of an earlier format, with nulls in the columns that have been added to its end."""
    of_fits = ("output", "inputs", "cpu_seconds")
    for name in (*of_fits, "group", "outcome", "modifier", "applied", "numbers"):
        if name in schema.names and name not in table.schema.names:
            field = schema.field(name)
            table = table.append_column(field, pa.nulls(len(table), field.type))
    return table.cast(schema)


def asked_for(study: Mapping[str, Any], dgp: str, estimator: str) -> range:
    """The replicates that were last asked for, given the content of study.json."""
    index, count = study.get("shard") or (1, 1)
    return range(index - 1, study["replicates"][dgp][estimator], count)


@dataclass(frozen=True, repr=False)
class Results:
    """The contents of a study's folder, from `harness.open_results`.

    Attributes
    ----------
    study : mapping
        The content of study.json: settings, plug-ins' source and software versions.
    truth : pyarrow.Table
        A row for each DGP, exposure, group and outcome, with its grid, lags and true surface.
    fits : pyarrow.Table
        A row for each fit, with its status, time, warnings, output and diagnostics.
    errors : pyarrow.dataset.Dataset
        A row for each successful fit, row of `truth` and target, with its errors and limits.
    unreadable : tuple of str
        A sentence about each file that had to be left out.

    Examples
    --------
    >>> import harness
    >>> small = {"replicates": 2, "dgps": ["dgp1"], "estimators": ["pdlnm"], "engine": "native"}
    >>> done = harness.run("main", "results/small", **small, report=False, quiet=True)
    >>> results = harness.open_results(done.folder)
    >>> len(results.fits), results.errors.count_rows()
    (2, 4)
    """

    study: Mapping[str, Any]
    truth: pa.Table
    fits: pa.Table
    errors: Any
    unreadable: tuple[str, ...] = ()

    @cached_property
    def _index(self) -> RowIndex:
        return RowIndex(self.errors)

    def __repr__(self) -> str:
        return f"<Results of {self.study['name']!r}: {len(self.fits):,} fits>"


def error_fragments(results: Results, dgp: str, estimator: str) -> Iterator[Any]:
    """The pieces of `results.errors` that may hold rows of this pair."""
    return results._index.fragments(dgp, estimator)
