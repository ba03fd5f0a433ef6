"""The setting `noise`, which every native estimator has."""

from typing import Literal, TypeVar

import numpy as np

from dgps import Dataset, Family
from dgps.settings import Settings
from estimators.regression.columns import Columns
from estimators.regression.covariates import Adjustment
from estimators.regression.dispersion import Rule

Noise = Literal["independent", "serial"]
C = TypeVar("C", bound=Columns)

FEWEST_TIMES, MOST_ROWS = 50, 250_000
_MOST_WORK = 2e9


class NoiseSettings(Settings):
    """With "serial", the linear predictor has a latent autoregression; see `regression.serial`."""

    noise: Noise = "independent"


def under_noise(covariates: C, data: Dataset, noise: Noise, rule: Rule) -> C:
    """The `covariates` of the `data`, with the latent process that the `noise` asks for, if any."""
    if noise == "independent":
        return covariates
    from estimators.regression.serial_estimation import shared_noise

    return covariates.with_noise(shared_noise(data, covariates, rule))


def noise_refusal(data: Dataset, noise: Noise) -> str | None:
    """Why the data cannot have this noise, or None."""
    if noise == "independent":
        return None
    from estimators.regression.serial.envelope import Envelope
    from estimators.regression.serial.process import States

    if data.family is Family.BERNOULLI:
        return (
            "serial noise is not available for a bernoulli outcome, whose estimates it would bias"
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
