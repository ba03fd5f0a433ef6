"""What every native estimator does about the outcome's noise: its setting, and its estimates."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Literal

import numpy as np

from dgps import Dataset, Family
from dgps.settings import Settings
from dgps.subsets import end_to_end_times
from estimators.interface.shared_work import shared
from estimators.regression.covariates import Adjustment
from estimators.regression.dispersion import Rule, is_known
from estimators.regression.negative_binomial import pilot_size, with_size

Noise = Literal["independent", "serial"]

FEWEST_TIMES, MOST_ROWS = 50, 250_000
_MOST_WORK, _ROWS_FOR_A_LEVEL = 2e9, 6


class NoiseSettings(Settings):
    """With "serial", the linear predictor has a latent autoregression; see `regression.serial`."""

    noise: Noise = "independent"

    def noise_for(self, data: Dataset) -> Noise:
        """The noise that it takes with these data."""
        return self.noise


def suits_serial_noise(data: Dataset) -> bool:
    """Whether the rows are a series in each group, of an outcome that serial noise would not bias.

    Counts need a mean of at least 1, and of several outcomes the commonest decides.
    """
    if (times := end_to_end_times(data)) is None or len(np.unique(times)) < data.n:
        return False
    is_sparse = data.family.counts and np.nanmean(data.outcome, axis=0).max() < 1
    return not is_sparse and data.family.contrast != "or"


def under_noise(
    data: Dataset, covariates: Adjustment, noise: Noise, rule: Rule, without: str | None = None
) -> tuple[Dataset, Adjustment]:
    """The data with any negative binomial's size, and their covariates with any latent process.

    Estimators of one task that adjust alike share these estimates. The process is that which there
    would be if the exposure `without` had no effect.
    """
    key = (data, covariates.matrix.shape, covariates.fixed, is_known(data.family, rule))
    if data.family == Family.NEGATIVE_BINOMIAL:
        data = with_size(data, shared(("size", *key), partial(pilot_size, data, covariates)))
    if noise == "serial":
        from estimators.regression.serial_estimation import estimate_noise

        estimate = partial(estimate_noise, data, covariates, rule, without)
        process, size = shared(("serial", *key, without), estimate)
        covariates = covariates.with_noise(process)
        data = data if data.family.canonical else with_size(data, size)
    covariates.size = data.family.size
    return data, covariates


def by_part(records: Mapping[str, Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
    """From each group's or outcome's `noise_diagnostics`, each diagnostic's value in each."""
    keys = next(iter(records.values()))
    return {key: {part: record[key] for part, record in records.items()} for key in keys}


def noise_refusal(data: Dataset, noise: Noise) -> str | None:
    """Why the data cannot have this noise, or their family's size be estimated; or None."""
    if data.family == Family.NEGATIVE_BINOMIAL:
        factors = [x for x in data.covariates.values() if x.kind == "categorical"]
        levels = sum(len(np.unique(x.values)) for x in (*factors, data.strata) if x)
        if data.n < _ROWS_FOR_A_LEVEL * levels:
            return (
                f"a negative binomial needs {_ROWS_FOR_A_LEVEL} rows for each stratum or level to "
                f"estimate its size, and {levels:,} have {data.n:,}; use quasipoisson"
            )
    if noise == "independent":
        return None
    from estimators.regression.serial.envelope import Envelope
    from estimators.regression.serial.process import States

    if data.family.contrast == "or":
        return (
            f"serial noise is not available for a {data.family} outcome, "
            "whose estimates it would bias"
        )
    if (times := data.times) is None:
        return "serial noise needs each row's time, and these rows are not a series and have none"
    if np.abs((steps := times - times.min()) - np.round(steps)).max() > 1e-6:
        return "serial noise needs times that are a whole number of lags apart"
    if (count := len(np.unique(times))) < FEWEST_TIMES:
        return f"serial noise needs at least {FEWEST_TIMES} times, and there are {count}"
    if data.n > MOST_ROWS:
        return f"{data.n:,} rows are more than serial noise's limit of {MOST_ROWS:,} in one model"
    if any(covariate.df == "auto" for covariate in data.covariates.values()):
        return None
    if Envelope(Adjustment(data, random_clusters=True).matrix, States.of(times)).work > _MOST_WORK:
        return "too many of the covariates' levels or strata overlap in time for serial noise"
    return None
