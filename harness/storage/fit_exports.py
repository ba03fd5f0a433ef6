"""The files that take a fit further: its coefficients for R, and its draws for `predict`."""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from analysis.fit_report.estimates import Target
from analysis.measures.published import Ranges
from analysis.measures.stored_surface import StoredSurface
from analysis.render.formats import frame_to_csv
from analysis.results import DRAWS
from dgps.families import Array
from dgps.subsets import Subset, group_rows
from dgps.tables.building import Prepared
from harness.storage.parts import encode

DRAWS_FILE = "draws.parquet"
FILES = (DRAWS_FILE, "bases.csv", "coefficients.csv", "covariance.csv")
USUAL_OUTCOME = "usual outcome"
MAX_COVARIANCES = 2_000_000
"""Beyond this many in all, only the overall models' coefficients are written."""

_FURTHEST_DAY = 16


def day_of_year(dates: np.ndarray) -> np.ndarray:
    """From 0 to 365, with each date of the calendar in the same place every year."""
    index = pd.DatetimeIndex(dates)
    return np.asarray(index.day_of_year - 1 + (~index.is_leap_year & (index.month > 2)))


def _usual(outcome: Array, dates: np.ndarray | None) -> Array:
    """The mean on each day of the year; or that of the nearest day with data, within 16."""
    known = ~np.isnan(outcome)
    if dates is None or not known.any():
        return np.full(366, outcome[known].mean() if known.any() else np.nan)
    means = pd.Series(outcome[known]).groupby(day_of_year(dates[known])).mean()
    distances = np.abs((np.arange(366)[:, None] - means.index.to_numpy() + 183) % 366 - 183)
    nearest = means.to_numpy()[distances.argmin(axis=1)]
    return np.where(distances.min(axis=1) <= _FURTHEST_DAY, nearest, np.nan)


def _usual_outcomes(prepared: Prepared) -> Iterator[dict[str, Any]]:
    data, dates = prepared.data, prepared.dates
    everything: dict[str | None, Any] = {None: slice(None)}
    for outcome, column in zip(
        data.outcomes or [None], (data.outcome.reshape(data.n, -1) / prepared.scales).T, strict=True
    ):
        for group, rows in (everything | group_rows(data)).items():
            numbers = _usual(column[rows], None if dates is None else dates[rows])
            yield {"part": USUAL_OUTCOME, "numbers": numbers, "group": group, "outcome": outcome}


def _coefficient_tables(rows: pa.Table) -> dict[str, pd.DataFrame]:
    if pc.sum(pc.list_value_length(rows["numbers"])).as_py() > MAX_COVARIANCES:
        rows = rows.filter(pc.field("group").is_null())
    bases, coefficients, covariances = [], [], []
    for row, array in zip(rows.drop_columns("numbers").to_pylist(), rows["numbers"], strict=True):
        about, numbers = json.loads(row["level"]), array.values.to_numpy()
        names, first = (
            np.array(about["names"]),
            {"estimator": row["estimator"], "exposure": row["term"]},
        )
        last = {key: row[key] for key in ("group", "outcome", "modifier")} | {
            "level": about["level"]
        }
        mean, covariance = np.split(numbers, [len(names)])
        bases.append(
            pd.DataFrame([first | {key: about[key] for key in ("argvar", "arglag")} | last])
        )
        coefficients.append(pd.DataFrame(first | {"name": names, "estimate": mean} | last))
        pairs = {"row": np.repeat(names, len(names)), "column": np.tile(names, len(names))}
        covariances.append(pd.DataFrame(first | pairs | {"covariance": covariance} | last))
    tables = (bases, coefficients, covariances)
    return dict(zip(FILES[1:], map(pd.concat, tables), strict=True)) if bases else {}


def export_files(stored: pa.Table, prepared: Prepared) -> dict[str, bytes | memoryview]:
    """The content of each of `FILES` for which the `stored` rows have anything."""
    files: dict[str, bytes | memoryview] = {}
    if len(draws := stored.filter(pc.field("target") == Target.DRAWS.value)):
        draws = draws.rename_columns({"term": "exposure", "level": "part"}).select(DRAWS.names)
        usual = pa.Table.from_pylist(list(_usual_outcomes(prepared)), DRAWS)
        files[DRAWS_FILE] = encode(pa.concat_tables([draws.cast(DRAWS), usual]))
    if len(rows := stored.filter(pc.field("target") == Target.COEFFICIENTS.value)):
        # A curve is a small difference of such terms, so they keep all their digits.
        tables = _coefficient_tables(rows).items()
        files |= {name: frame_to_csv(table, digits=17).encode() for name, table in tables}
    return files


class StoredModel(NamedTuple):
    """`independent` says that the groups' draws may be added as they are, for a total.

    `may_be_none` is as in `Attributable.quantities`.
    """

    surface: StoredSurface
    ranges: Ranges
    independent: bool
    may_be_none: bool


class StoredDraws(NamedTuple):
    """The `models` by estimator, exposure and subset; and the `usual` outcome by `day_of_year`."""

    models: dict[tuple[str, str, Subset], StoredModel]
    usual: dict[Subset, Array]


def stored_draws(table: pa.Table) -> StoredDraws:
    parts: dict[tuple[str, str, Subset], dict[str, Array]] = {}
    draws = StoredDraws({}, {})
    for row, array in zip(table.drop_columns("numbers").to_pylist(), table["numbers"], strict=True):
        subset, numbers = Subset(row["group"], row["outcome"]), array.values.to_numpy()
        if row["part"] == USUAL_OUTCOME:
            draws.usual[subset] = numbers
        else:
            parts.setdefault((row["estimator"], row["exposure"], subset), {})[row["part"]] = numbers
    for key, arrays in parts.items():
        ranges = {
            name.removeprefix("range "): (ends[0], ends[1])
            for name, ends in arrays.items()
            if name.startswith("range ")
        }
        surface = StoredSurface.from_flat(arrays)
        flags = (bool(np.any(arrays.get(flag, 0))) for flag in ("independent", "may be none"))
        draws.models[key] = StoredModel(surface, ranges, *flags)
    return draws
