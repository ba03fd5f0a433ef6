"""Reading an entry's Parquet files, which may be a stranger's, with checks of size and value."""

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from analysis.measures.fit_scores import RATES
from analysis.results import KEY
from harness.storage import records
from harness.storage.location import Location
from harness.storage.manifest import Manifest
from harness.storage.parts import open_parquet, read_parquet

MOST_BYTES, _MOST_ROWS, _MOST_VALUES, _LONGEST_NAME = 16 << 20, 100_000, 4_000_000, 1000
_SIZES = (
    "mse",
    "interval_score",
    "seconds",
    "tails_mse",
    "surface_mse",
    "lag_hits",
    "lags_flagged",
)
_SHARES = (*RATES, "tails_coverage", "surface_coverage", "lag_recall")


def _is_numeric(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_list(kind) else kind
    return bool(pa.types.is_primitive(kind) or pa.types.is_null(kind))


def read_small(path: Location) -> pd.DataFrame:
    """A few kilobytes of Parquet can unpack to gigabytes, so the sizes are checked first."""
    file = open_parquet(content := records.read_within(path, MOST_BYTES))
    groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
    columns = [group.column(k) for group in groups for k in range(group.num_columns)]
    if (
        file.metadata.num_rows > _MOST_ROWS
        or sum(column.num_values for column in columns) > _MOST_VALUES
        or sum(column.total_uncompressed_size for column in columns) > 4 * MOST_BYTES
    ):
        raise ValueError(f"{path.name} is beyond {_MOST_ROWS:,} rows or {_MOST_VALUES:,} values")
    texts = [field.name for field in file.schema_arrow if not _is_numeric(field.type)]
    if not all(
        file.schema_arrow.field(name).type in (pa.string(), pa.large_string()) for name in texts
    ):
        raise ValueError(f"{path.name} has a column that is neither text nor numbers")
    # A long text that is stored once, in a dictionary, would be spelt out in every row.
    coded = pq.read_table(pa.BufferReader(content), columns=texts, read_dictionary=texts)
    parts = (part.dictionary.to_pylist() for column in coded.columns for part in column.chunks)
    if len(texts) > 3 or any(len(text) > _LONGEST_NAME for part in parts for text in part):
        raise ValueError(f"the text in {path.name} is too long")
    return read_parquet(content).replace_schema_metadata().to_pandas()


def check_scores(rows: pd.DataFrame, study: Manifest) -> None:
    needed = {*KEY, "data", "mse", "interval_score", "seconds", *RATES}
    for name in sorted(needed - set(rows)):
        raise ValueError(f"they lack {name!r}")
    if rows.duplicated(KEY).any() or rows[[*KEY, "mse"]].isna().any(axis=None):
        raise ValueError("a fit is there twice, or is blank")
    if rows.replicate.dtype.kind != "i" or not rows.replicate.between(0, _MOST_ROWS).all():
        raise ValueError("a replicate's number is impossible")
    if not (rows.dgp.isin(study["dgps"]) & rows.estimator.isin(study["estimators"])).all():
        raise ValueError("a fit is of a scenario or a method that is not described")
    for name, most in (dict.fromkeys(_SIZES, 1e300) | dict.fromkeys(_SHARES, 1.0)).items():
        values = rows[name].dropna() if name in rows else pd.Series()
        if len(values) and not (values.dtype.kind in "fi" and values.between(0, most).all()):
            raise ValueError(f"a {name} is impossible")
    if "lag_hits" in rows and (rows.lag_hits > rows["lags_flagged"]).any():
        raise ValueError("more lags are hit than flagged")


def check_curves(curves: pd.DataFrame) -> None:
    for row in curves.itertuples():
        if not len(row.grid) == len(row.truth) == len(row.mean) or len(row.boundary) != 2:
            raise ValueError("a curve does not suit its grid")
