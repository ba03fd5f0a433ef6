"""Columns whose roles in a model conflict, and the family that an outcome seems to call for."""

import shlex
from collections.abc import Iterator

import numpy as np
import pandas as pd

from dgps.dataset import Covariate, Dataset
from dgps.families import FEWEST_BINARY_ROWS, Array
from dgps.ranges import parse_lags
from dgps.settings import InputError
from dgps.tables.flaws import Flaw
from dgps.tables.layout import Layout
from dgps.tables.model import TableModel, between_commas
from dgps.tables.table import Table, key

_FEWEST_SETS, _MOST_TRIED = 20, 50


def refuse_outcome_as_term(table: Table, model: TableModel, outcomes: list[str]) -> None:
    """An outcome's own value must not explain it. Its earlier values may."""
    terms = dict.fromkeys(between_commas(model.strata), "among the --strata")
    terms |= {name: "an offset" for name in (model.offset, model.log_offset) if name}
    terms |= {model.group: "the --group"} if model.group else {}
    terms |= {model.modifier.column: "the --modifier"} if model.modifier else {}
    for name, exposure in model.exposure.items():
        if parse_lags(exposure.lags)[0] == 0 and not exposure.columns:
            terms[exposure.column or name] = "an exposure at lag 0"
    for name, covariate in model.covariate.items():
        if parse_lags(covariate.lags)[0] == 0 and not covariate.calendar:
            terms[covariate.column or name] = "a covariate at lag 0"
        terms |= {covariate.by: "the factor of a covariate"} if covariate.by else {}
    places = {table.find(name) for name in outcomes} - {None}
    for name, role in terms.items():
        if table.find(name) in places:
            raise InputError(f"the outcome {name!r} is also {role}, so it would explain itself.")


def refuse_constant_strata(data: Dataset) -> None:
    if data.strata is None:
        return
    outcomes, codes = data.outcome.reshape(data.n, -1), data.strata.codes
    first = np.unique(codes, return_index=True)[1]
    if not (np.abs(outcomes - outcomes[first[codes]]) > 0).any():
        raise InputError(
            "the outcome never varies within a stratum, so there is nothing to compare. The "
            "--strata are too fine, or one of them follows from the outcome."
        )


def _one_case_each(outcome: Array, sets: np.ndarray) -> bool:
    """Whether these codes make matched sets. A few may have lost their case."""
    sizes, cases = np.bincount(sets), np.bincount(sets, outcome)
    cases, sizes = cases[sizes > 0], sizes[sizes > 0]
    return bool(cases.max() == 1 and np.mean(cases) > 0.9 and np.median(sizes) > 1)


def _is_binary(outcome: Array) -> bool:
    return bool(outcome.max() == 1 and np.isin(outcome, (0, 1)).all())


def are_matched_sets(outcome: Array, strata: Covariate) -> bool:
    """Then a count's estimates are those of conditional logistic regression, but not its limits."""
    columns = np.nan_to_num(outcome).reshape(len(outcome), -1).T
    return all(_is_binary(x) and _one_case_each(x, strata.codes) for x in columns)


def unstated_sets(outcome: pd.Series, layout: Layout) -> Iterator[Flaw]:
    """Whether cases and controls are matched, by a column that the model lacks or in turn."""
    values, model, rows = layout.values, layout.model, layout.kept_rows()
    if model.strata or outcome.max() != 1:
        return
    if (cases := np.nan_to_num(outcome.to_numpy()[rows])).sum() < _FEWEST_SETS or not _is_binary(
        cases
    ):
        return
    why = "Rows must be compared within their sets, or the effect is biased towards none."
    table = values.table
    for position in table.others([*model.names(), *model.label_columns()])[:_MOST_TRIED]:
        if "lag" in key(name := table.title(position)):
            continue
        if _one_case_each(cases, values.distinct(table.at([position])[0])[0][rows] + 1):
            yield Flaw(
                outcome.name,
                f"{outcome.name!r} has one case for each {name!r}, as matched sets do. {why} Give "
                f"--strata {shlex.quote(name)}.",
            )
            return
    gaps = np.diff(np.flatnonzero(outcome.to_numpy() == 1))
    if (
        not (layout.times or (layout.lagging and model.last_lag))
        and gaps[0] > 1
        and (gaps == gaps[0]).all()
    ):
        yield Flaw(
            outcome.name,
            f"{outcome.name!r} has one case in every {gaps[0]} rows, as matched sets do. {why} "
            "Number the sets in a column, and give that as --strata.",
        )


def family_notes(data: Dataset) -> Iterator[str]:
    """A better family for each count that is all 0 or 1."""
    columns = np.nan_to_num(data.outcome).reshape(data.n, -1).T
    is_possible = not data.strata or data.n >= FEWEST_BINARY_ROWS * len(data.strata.levels)
    for name, outcome in zip(data.outcomes or [None], columns, strict=True):
        if data.family.contrast == "rr" and is_possible and _is_binary(outcome):
            whose = f"The outcome {name!r}" if name else "The outcome"
            yield f"{whose} is all 0 or 1: --family bernoulli may be what is meant."
