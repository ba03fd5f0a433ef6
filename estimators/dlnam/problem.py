"""A dataset as DLNAM sees it: additive terms with scaled inputs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dgps import Dataset, Exposure, Family
from dgps.dataset import used_values
from dgps.families import Array
from dgps.subsets import informative
from estimators.adjustment.design import Adjustment
from estimators.adjustment.settings import kinds_to_choose
from estimators.adjustment.smooths import with_chosen_df, with_coarse_trends
from estimators.adjustment.solver import Solver, fit_covariates, starting_level
from estimators.dlnam.settings import Activation, DLNAMSettings, InputLayer
from estimators.splines.bases import quantile_spline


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
class Problem:
    """`unit` is the outcome's scale: for a Gaussian one, what the covariates leave; otherwise 1.

    `start` is the fit of the covariates' columns alone. If `adjusted`, every member begins there
    and keeps those coefficients solved. A plain series has an intercept only, which is trained.
    """

    outcome: Array
    offset: Array
    family: Family
    unit: float
    networks: dict[str, NetworkInput]
    start: Solver
    adjusted: bool
    trend_splines: list[Array]
    """The columns that each trend's network stands in for."""

    @property
    def n(self) -> int:
        return len(self.outcome)

    @cached_property
    def information(self) -> float:
        """The data's information about the intercept."""
        return float(self.family.weights(self.family.mean(self.offset + self.intercept)).sum())

    @property
    def intercept(self) -> float:
        return starting_level(self.outcome, self.offset, self.family)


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


def network_inputs(data: Dataset, settings: DLNAMSettings) -> dict[str, NetworkInput]:
    """The terms that have networks: the exposures, smooth covariates, and perhaps trends."""
    s = settings
    log_weights = (s.exposure_log_weight, s.lag_log_weight)
    layouts = {
        "surface": Layout(s.input_layer, log_weights, s.width, 1, s.activation),
        "smooth": Layout("linear", (0.0,), s.covariate_width, 0, s.activation),
    }
    if s.trend == "network":
        layouts["trend"] = Layout("local-bias", (s.trend_log_weight,), s.width, 2, s.activation)
    networks = {name: _network(layouts["surface"], raw) for name, raw in data.exposures.items()}
    for name, item in data.covariates.items():
        if item.kind in layouts and np.ptp(item.values):
            single_lag = Exposure.from_series(item.values, range(1))
            networks[name] = _network(layouts[item.kind], single_lag)
    return networks


def prepare(
    data: Dataset, settings: DLNAMSettings, scale: tuple[float, float] | None = None
) -> Problem:
    """`scale` is the centre and the unit of a Gaussian outcome, if not its own."""
    data, splines = informative(data), []
    if settings.trend == "network":
        trends = (c for c in data.covariates.values() if c.kind == "trend" and np.ptp(c.values))
        splines = [quantile_spline(item.values, item.df)(item.values) for item in trends]
        data = with_coarse_trends(data)
    adjustment = Adjustment(with_chosen_df(data, kinds_to_choose(settings)), random_clusters=True)
    family = data.family
    outcome, offset, unit = data.outcome, data.offsets, 1.0
    has_columns = bool(data.covariates or data.strata)
    if family is Family.GAUSSIAN:
        net, offset = outcome - offset, np.zeros(data.n)
        centre, unit = scale or (net.mean(), float(net.std()) or 1.0)
        if has_columns and not scale:
            # The networks learn at a fixed rate, which suits effects of about the noise's size.
            solver, rest = fit_covariates(adjustment, (net - centre) / unit, offset, family)
            unit *= solver.dispersion(rest) ** 0.5
        outcome = (net - centre) / unit
    adjusted = has_columns or bool(offset.any())
    start = Solver(adjustment, outcome, family)
    if adjusted:
        start, _ = fit_covariates(adjustment, outcome, offset, family)
    networks = network_inputs(data, settings)
    return Problem(outcome, offset, family, unit, networks, start, adjusted, splines)
