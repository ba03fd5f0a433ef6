"""Cautions about the model of a fit: dropped columns, and adjustments that may be missing."""

from collections.abc import Sequence

import numpy as np

from dgps import Dataset
from dgps.settings import first_few
from dgps.subsets import determines, group_rows, of_outcome, trend_df_on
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


def model_cautions(prepared: Prepared, model: TableModel, merged: Sequence[str]) -> list[str]:
    """Cautions about aliased columns, a shared intercept, and a lack of seasonal adjustment.

    `merged` names the estimators that fit all groups' rows as one set.
    """
    data = prepared.data
    first_outcome = of_outcome(data, (data.outcomes or [None])[0])
    cautions = _aliasing_notes(first_outcome) if merged or not data.groups else []
    factors = [term for term in data.covariates.values() if term.discrete]
    groups = data.groups if merged and data.groups and np.ptp(data.groups.values) else None
    if groups and not data.strata and not any(determines(factor, groups) for factor in factors):
        cautions.append(
            f"All groups share one intercept in {', '.join(merged)}. If their levels differ, make "
            f"{model.group!r} a categorical covariate in a --model file."
        )
    return [*cautions, *season_cautions(prepared, model)]


def reduced_df_cautions(data: Dataset) -> list[str]:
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
