"""A dataset as DLNAM sees it: additive terms with scaled inputs."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dgps import Covariate, Dataset, Exposure, Family
from dgps.dataset import used_values
from dgps.families import Array
from estimators.dlnam.estimator import DLNAM, Activation, InputLayer


@dataclass(frozen=True)
class Layout:
    """The architecture of a term's subnetworks."""

    input_layer: InputLayer
    log_weights: tuple[float, ...]
    """The mean starting ExU log-weight of each input: (value,) or (value, lag)."""
    width: int
    hidden_layers: int
    activation: Activation

    @property
    def is_surface(self) -> bool:
        return len(self.log_weights) == 2

    @property
    def is_trend(self) -> bool:
        return not self.is_surface and self.input_layer != "linear"


@dataclass(frozen=True, eq=False)
class NetworkInput:
    """What a network term reads. A covariate is an exposure with a single lag."""

    layout: Layout
    scaled: Exposure
    centre: float
    spread: float

    @property
    def lags(self) -> Array:
        return np.linspace(0, 1, len(self.scaled.lags))

    def scale(self, values: Array) -> Array:
        return (values - self.centre) / self.spread


@dataclass(frozen=True, eq=False)
class LookupInput:
    """A term weight[codes] * factor: one number per level, or one slope on a z-score."""

    codes: NDArray[np.intp]
    factor: Array
    levels: int
    covariate: Covariate


@dataclass(frozen=True, eq=False)
class Problem:
    """`unit` is the outcome's scale: a Gaussian outcome is standardised, and no other."""

    outcome: Array
    offset: Array
    family: Family
    unit: float
    networks: dict[str, NetworkInput]
    lookups: dict[str, LookupInput]

    @property
    def n(self) -> int:
        return len(self.outcome)

    @property
    def intercept(self) -> float:
        """The link of the mean outcome, net of the offset."""
        if self.family.counts:
            return float(np.log(max(self.outcome.sum(), 0.5) / np.exp(self.offset).sum()))
        mean = self.outcome.mean()
        if self.family is Family.BERNOULLI:
            mean = np.clip(mean, 0.5 / self.n, 1 - 0.5 / self.n)
        return float(self.family.link(mean) - self.offset.mean())


def _network(layout: Layout, raw: Exposure) -> NetworkInput:
    values = used_values(raw)
    if layout.is_surface or layout.is_trend:
        centre, spread = float(values.min()), float(np.ptp(values))
    else:
        centre, spread = float(values.mean()), float(values.std())
    spread = spread or 1.0
    # Values in no row's history are never read, and must not stretch the nodes.
    series = (np.clip(raw.series, values.min(), values.max()) - centre) / spread
    return NetworkInput(layout, Exposure(series, raw.ends, raw.lags), centre, spread)


def prepare(data: Dataset, settings: DLNAM) -> Problem:
    s = settings
    log_weights = (s.exposure_log_weight, s.lag_log_weight)
    layouts = {
        "surface": Layout(s.input_layer, log_weights, s.width, 1, s.activation),
        "trend": Layout("local-bias", (s.trend_log_weight,), s.width, 2, s.activation),
        "smooth": Layout("linear", (0.0,), s.covariate_width, 0, s.activation),
    }
    networks = {name: _network(layouts["surface"], raw) for name, raw in data.exposures.items()}
    lookups = {}
    for name, item in data.covariates.items():
        if item.discrete:
            lookups[name] = LookupInput(item.codes, np.ones(data.n), len(item.levels), item)
        elif item.kind == "linear":
            scores = (item.values - item.values.mean()) / (item.values.std() or 1.0)
            lookups[name] = LookupInput(np.zeros(data.n, dtype=np.intp), scores, 1, item)
        else:
            single_lag = Exposure.from_series(item.values, range(1))
            networks[name] = _network(layouts[item.kind], single_lag)

    outcome, offset, unit = data.outcome, data.offsets, 1.0
    if data.family is Family.GAUSSIAN:
        net = outcome - offset
        unit = float(net.std()) or 1.0
        outcome, offset = (net - net.mean()) / unit, np.zeros(data.n)
    return Problem(outcome, offset, data.family, unit, networks, lookups)
