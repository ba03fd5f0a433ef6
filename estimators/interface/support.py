"""The kinds of data that an estimator declares it can fit."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, fields, replace
from typing import Any, get_args

from dgps import Dataset, Family
from dgps.dataset import CovariateKind
from dgps.settings import InputError, unknown

# These defaults are what an estimator that declares nothing was written for. They must never
# grow: a new family, kind or field is refused until an estimator names it.
_FAMILIES = ("poisson", "quasipoisson", "bernoulli", "gaussian")
_COVARIATES = ("linear", "smooth", "trend", "categorical", "cluster")
_FIELDS = ("outcome", "exposures", "family", "covariates", "offset", "adjust")
_OPTIONS = {
    "degree": "a B-spline for {}",
    "knots_on": "knots of {} on all of the table's rows",
    "by": "{} by a factor",
}
DESCRIPTIVE_FIELDS = ("time", "group_variables", "noise")
"""Not terms of the model: they are withheld from an estimator that does not name them."""


@dataclass(frozen=True)
class Support:
    """The kinds of data that an estimator can fit. Other data are refused before any work.

    Parameters
    ----------
    families : collection of str, default ("poisson", "quasipoisson", "bernoulli", "gaussian")
        The outcome families.
    covariates : collection of str, default ("linear", "smooth", "trend", "categorical", "cluster")
        The kinds of covariate; empty for a method that takes none.
    offset : bool, default True
        Whether it uses an offset.
    several_exposures : bool, default True
        Whether one model may have more than one exposure.
    other_fields : collection of str, default ()
        Which of the fields "groups", "strata", "outcomes" and "modifier" of `Dataset` it uses, and
        which of "degree", "knots_on" and "by" of `Covariate`. Without "groups" it is given them
        pooled, and without "outcomes" one at a time. The others, and any term that a later release
        adds, are refused. It is also given "time", "group_variables" and "noise" only if it names
        them.
    advice : str, default ""
        What to do instead, added to a refusal.
    group_variables : collection of str, default ()
        The group variables that it needs. `fit` reads those columns of the table for it.

    Examples
    --------
    >>> import numpy as np
    >>> from dgps import get_dgp
    >>> data = get_dgp("dgp1", family="bernoulli").simulate(np.random.default_rng(1))
    >>> Support(families=["poisson"]).refusal(data)
    'it does not support a bernoulli outcome'
    """

    families: Collection[str] = _FAMILIES
    covariates: Collection[str] = _COVARIATES
    offset: bool = True
    several_exposures: bool = True
    other_fields: Collection[str] = ()
    advice: str = ""
    group_variables: Collection[str] = ()

    def __post_init__(self) -> None:
        known = {
            "families": list(Family),
            "covariates": get_args(CovariateKind),
            "other_fields": None,
            "group_variables": None,
        }
        for key, choices in known.items():
            given = getattr(self, key)
            object.__setattr__(self, key, (given,) if isinstance(given, str) else tuple(given))
            for name in getattr(self, key):
                if choices and name not in choices:
                    raise InputError(f"Support: {key!r}: " + unknown("name", name, choices))

    def _unsupported(self, data: Dataset) -> Iterator[str]:
        if data.family not in self.families:
            yield f"a {data.family} outcome"
        for name, covariate in data.covariates.items():
            if covariate.kind not in self.covariates:
                yield f"the {covariate.kind} covariate {name!r}"
            for option, what in _OPTIONS.items():
                if getattr(covariate, option) is not None and option not in self.other_fields:
                    yield what.format(repr(name))
        if data.offsets.any() and not self.offset:
            yield "an offset"
        if len(data.exposures) > 1 and not self.several_exposures:
            yield "several exposures in one model"
        if data.modifier and "modifier" not in self.other_fields:
            yield f"effect modification by {data.modifier.name!r}"
        accepted = (*_FIELDS, *DESCRIPTIVE_FIELDS, "modifier", *self.other_fields)
        for field in fields(Dataset):
            if field.name not in accepted and getattr(data, field.name) is not None:
                yield f"data with {field.name!r}"

    def given(self, data: Dataset) -> Dataset:
        """The data as the estimator gets them: without descriptive fields that it does not name."""
        withheld: dict[str, Any] = {
            name: None
            for name in DESCRIPTIVE_FIELDS
            if name not in self.other_fields and getattr(data, name) is not None
        }
        return replace(data, **withheld) if withheld else data

    def refusal(self, data: Dataset) -> str | None:
        """Name each part of `data` that is not supported, or return None if there is none."""
        if not (unsupported := " or ".join(self._unsupported(data))):
            return None
        return f"it does not support {unsupported}" + (f"; {self.advice}" if self.advice else "")
