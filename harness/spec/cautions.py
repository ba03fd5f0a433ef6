"""What is said of a fit's model: columns that are dropped, and adjustments that may be missing."""

from collections.abc import Iterator

import numpy as np

from dgps import Covariate, Dataset
from dgps.settings import first_few
from dgps.subsets import determines, group_rows, of_outcome, pooled, trend_df_on
from dgps.tables.building import Prepared
from dgps.tables.model import TableModel
from dgps.tables.seasons import season_cautions
from estimators.regression.covariates import Adjustment
from estimators.regression.limits import dense_size_refusal, sparse_size_refusal


def _aliasing_notes(data: Dataset) -> list[str]:
    """Notes on the covariates' columns that the built-in estimators drop as aliased."""
    notes = [] if sparse_size_refusal(data) else Adjustment(data, random_clusters=True).notes()
    if any(c.kind == "cluster" for c in data.covariates.values()) and not dense_size_refusal(
        data, 0
    ):
        extra = (note for note in Adjustment(data).notes() if note not in notes)
        notes += [f"{note} That is where clusters are fitted as fixed effects." for note in extra]
    return notes


def _shared_by_levels(data: Dataset) -> Iterator[str]:
    """Where the groups are a modifier's levels, a difference in season passes for its effect."""
    if not (data.groups and data.modifier and data.modifier.levels):
        return
    in_time = {k: x for k, x in data.covariates.items() if x.kind in ("season", "trend")}
    is_of_groups = determines(data.groups, Covariate(data.modifier.values, "categorical"))
    if is_of_groups and in_time and not any(term.by for term in in_time.values()):
        name = data.modifier.name
        yield (
            f"The levels of {name!r} share {first_few(list(map(repr, in_time)))}, since the "
            "model's covariates are taken as written. Any difference in their seasons then passes "
            f'for modification: give those by = "{name}".'
        )


def model_cautions(prepared: Prepared, model: TableModel) -> list[str]:
    """Remarks on what the user's own covariates leave out. The default ones get none."""
    data = prepared.data
    if prepared.has_default_covariates and prepared.dates is not None:
        return []
    return [
        *_aliasing_notes(pooled(of_outcome(data, (data.outcomes or [None])[0]))),
        *_shared_by_levels(data),
        *season_cautions(data, prepared.dates, prepared.step or "", model),
        *_reduced_df(data),
    ]


def _reduced_df(data: Dataset) -> list[str]:
    """A caution for each trend whose df are reduced in the groups that span less time."""
    cautions, groups = [], group_rows(data)
    for name, term in data.covariates.items():
        if term.kind == "trend" and np.ptp(term.values):
            dfs = {group: trend_df_on(term, rows) for group, rows in groups.items()}
            if fewer := [f"{df} in {group!r}" for group, df in dfs.items() if df < term.fixed_df]:
                cautions.append(
                    f"The {term.df} df of {name!r} are for the table's whole span. Where groups "
                    f"have trends of their own, shorter ones get their share: {first_few(fewer)}."
                )
    return cautions
