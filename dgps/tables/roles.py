"""Columns whose roles in a model conflict, and the family that an outcome seems to call for."""

from collections.abc import Iterator

import numpy as np

from dgps.dataset import Dataset
from dgps.families import FEWEST_BINARY_ROWS
from dgps.ranges import parse_lags
from dgps.settings import InputError
from dgps.tables.model import TableModel, between_commas
from dgps.tables.table import Table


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


def family_advice(data: Dataset) -> Iterator[tuple[bool, str]]:
    """For each count that is all 0 or 1: whether the fit would mislead, and a better family."""
    columns = np.nan_to_num(data.outcome).reshape(data.n, -1).T
    for name, outcome in zip(data.outcomes or [None], columns, strict=True):
        if data.family.contrast != "rr" or outcome.max() != 1:
            continue
        whose, strata = f"The outcome {name!r}" if name else "The outcome", data.strata
        if strata and np.bincount(strata.codes, outcome).max() == 1:
            yield (
                True,
                (
                    f"{whose} has one case in each stratum, as matched sets do. A count's "
                    "dispersion "
                    "is estimated, which can make their limits far too wide or too narrow. Give "
                    "--family conditional-logistic."
                ),
            )
        elif not strata or data.n >= FEWEST_BINARY_ROWS * len(strata.levels):
            yield False, f"{whose} is all 0 or 1: --family bernoulli may be what is meant."
