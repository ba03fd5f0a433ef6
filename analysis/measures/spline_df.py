"""The df that estimators gave the covariates' splines, read from their diagnostics."""

from collections.abc import Iterator, Mapping
from typing import Any

PREFIX = "df of "
AUTO_DF = "auto_df"
"""The diagnostic that has the df chosen for each covariate with df = "auto"."""


def df_used(diagnostics: Any) -> Iterator[tuple[str, int]]:
    """Each covariate with its df; several times, if groups, outcomes or members have their own."""
    for key, value in diagnostics.items() if isinstance(diagnostics, Mapping) else ():
        if key.startswith(PREFIX) and not isinstance(value, Mapping):
            values = value if isinstance(value, list) else [value]
            yield from ((key.removeprefix(PREFIX), df) for df in values if isinstance(df, int))
        else:
            yield from df_used(value)


def chooses_df(record: Mapping[str, Any], kind: str) -> bool:
    """Whether an estimator, or a member of it, was set to choose this kind of covariate's df."""
    members = record.get("members", {}).values()
    asked = record["settings"].get(kind) == "adaptive"
    return asked or any(chooses_df(member, kind) for member in members)
