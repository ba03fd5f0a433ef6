"""All the exposures' averaged surfaces, and what a fit says of them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dgps import Dataset
from estimators.averaging.weighing import NO_EFFECT, Average, average
from estimators.interface.soundness import warn_if_unmixed
from estimators.quadratic.likelihood import DRAWS, QuadraticForm
from estimators.quadratic.smooth_fit import SmoothSurface
from estimators.quadratic.tables import Table
from estimators.regression.posterior import Draws


def tables_without_tails(data: Dataset) -> dict[str, Table]:
    """Tables on a log scale where the exposure is skewed."""
    return {name: table.on_log_scale_if_skewed() for name, table in Table.for_each(data).items()}


def wide_tables(data: Dataset) -> dict[str, Table]:
    """Those, with a tail where the exposure is a series."""
    return {name: table.with_tail(data.times) for name, table in tables_without_tails(data).items()}


@dataclass(frozen=True, eq=False)
class Surfaces:
    """The `posterior` of all the tables, and the `df` that it spends.

    Each target has its `averages` given the other exposures' smooth priors. An exposure that is
    only adjusted for keeps its smooth fit.
    """

    tables: Mapping[str, Table]
    averages: Mapping[str, Average]
    posterior: Draws
    df: float

    @classmethod
    def of(
        cls,
        form: QuadraticForm,
        smooth: Mapping[str, SmoothSurface],
        targets: Collection[str],
        families: Collection[str],
        rng: np.random.Generator,
        null_prior: float = NO_EFFECT,
    ) -> "Surfaces":
        averages, means, draws, df = {}, [], [], 0.0
        for name, surface in smooth.items():
            if name in targets:
                averages[name] = average(
                    form.tables[name], surface, form.intercept_se, families, null_prior, rng
                )
                means.append(averages[name].mean)
                draws.append(averages[name].draws)
                df += averages[name].df
            else:
                means.append(surface.posterior.mean)
                draws.append(surface.posterior.draws(DRAWS, rng))
                df += surface.posterior.df.sum()
        return cls(form.tables, averages, Draws(np.hstack(means), np.hstack(draws)), df)

    def null_probabilities(self) -> dict[str, float]:
        return {name: each.no_effect for name, each in self.averages.items()}

    def warn_of_poor_mixing(self) -> None:
        for name, each in self.averages.items():
            warn_if_unmixed(name, each.rhat)

    def record(self) -> dict[str, Any]:
        """The diagnostics. `tail` has each tail's first and last lag."""
        tails = {k: t.exposure.lags[t.window :] for k, t in self.tables.items() if t.tail}
        return {
            "weights": {name: each.weights for name, each in self.averages.items()},
            "rhat": max(each.rhat for each in self.averages.values()),
            "tail": {name: [lags[0], lags[-1]] for name, lags in tails.items()},
            "log_scale": [name for name, table in self.tables.items() if table.log_scale],
        }
