"""The search over a cross-basis's dimensions, which both engines follow."""

from functools import partial
from itertools import product

import numpy as np

from dgps import Dataset, Family
from estimators.dlnm.engines import engine_for
from estimators.dlnm.settings import SearchSettings
from estimators.interface.base import Fitted, Needs
from estimators.interface.examples import fit_example
from estimators.interface.shared_work import shared


class DLNM(SearchSettings):
    """A DLNM of natural cubic splines, whose sizes an information `criterion` chooses.

    Each margin has `min_df` to `max_df` degrees of freedom.
    With several exposures, one sweep chooses each in turn, the rest starting from `start_df`.
    A margin has no more columns than the lags, or the exposure's distinct values, identify.
    """

    def needs(self) -> Needs:
        seconds = 3.0 if self.engine == "r" else 0.2
        return Needs(self.required_r_packages, seconds=seconds, shares="cross-basis search")

    def warm_up(self) -> None:
        fit_example(self.replace(min_df=2, max_df=2))

    def refusal(self, data: Dataset) -> str | None:
        lags = [len(exposure.lags) for exposure in data.exposures.values()]
        sizes = [self.min_df] + [self.start_df] * (len(lags) - 1)
        columns = sum(df * min(df, count) for df, count in zip(sizes, lags, strict=True))
        return self.size_refusal(data, columns)

    def fit_checked(self, data: Dataset, seed: int) -> Fitted:
        from estimators.dlnm.sizes import attainable, largest_value_df

        engine = engine_for(self.engine, data, self.noise)
        sizes = range(self.min_df, self.max_df + 1)
        current = {name: attainable(x, self.start_df) for name, x in data.exposures.items()}
        for name, exposure in data.exposures.items():
            most = largest_value_df(exposure, self.max_df)
            value_sizes = sorted({min(size, most) for size in sizes})
            lag_sizes = sorted({min(size, len(exposure.lags)) for size in sizes})
            candidates = tuple(product(value_sizes, lag_sizes))
            others = tuple((other, df) for other, df in current.items() if other != name)
            key = (self.engine, self.noise, data, name, others, candidates)
            search = partial(engine.search, current, name, candidates)
            log_likelihood, dispersion = shared(key, search).T
            if np.isnan(log_likelihood).all():
                raise ValueError(
                    f"no cross-basis for {name!r} has full rank: {data.n} rows are too few, or the "
                    "exposure is constant, or it is collinear with other terms"
                )
            # A Gaussian log-likelihood has its scale in it already.
            scale = 1.0 if data.family is Family.GAUSSIAN else dispersion
            columns = np.prod(candidates, axis=1) + sum(v * lag for _, (v, lag) in others)
            penalty = 2.0 if self.criterion == "qaic" else np.log(data.n)
            current[name] = candidates[np.nanargmin(penalty * scale * columns - 2 * log_likelihood)]
        return engine.fit(current)
