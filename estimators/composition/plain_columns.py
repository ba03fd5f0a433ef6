"""A season, or a term by a factor, as linear covariates for a method that knows neither."""

from dataclasses import replace

import numpy as np

from dgps import Covariate, Dataset
from estimators.interface.support import Support
from estimators.regression.covariates import Adjustment, column_count

MOST_CELLS = 20_000_000
"""Rows times columns. A larger term stays as it is, and is refused by its name."""


def _is_unknown(term: Covariate, support: Support) -> bool:
    is_season = term.kind == "season" and "season" not in support.covariates
    return is_season or (term.by is not None and "by" not in support.other_fields)


def with_plain_columns(data: Dataset, support: Support) -> Dataset:
    """The same model, in terms that the method supports. Column k of "season" is "season [k]"."""
    if "linear" not in support.covariates:
        return data
    covariates, changed = dict[str, Covariate](), False
    for name, term in data.covariates.items():
        is_known = term.df == "auto" or not _is_unknown(term, support)
        if is_known or data.n * column_count(term) > MOST_CELLS:
            covariates[name] = term
        else:
            alone = replace(data, covariates={name: term}, strata=None)
            columns, changed = np.asarray(Adjustment(alone).matrix[:, 1:].toarray()), True
            covariates |= {f"{name} [{k}]": Covariate(x) for k, x in enumerate(columns.T, start=1)}
    return replace(data, covariates=covariates) if changed else data
