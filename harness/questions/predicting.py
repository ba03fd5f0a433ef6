"""One stored estimator's predictions for one exposure and outcome, in each of a table's groups."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from analysis.measures.prediction import Days, attributable, daily_effects
from analysis.measures.published import Attributable, Quantity
from analysis.measures.stored_surface import Beyond
from dgps.families import Array
from dgps.subsets import Subset
from dgps.tables.series import Series
from harness.storage.fit_exports import StoredDraws, StoredModel, day_of_year


def rows_by(labels: pd.Series) -> dict[Any, np.ndarray]:
    """The positions of each label, in order of appearance. Without labels, all are under None."""
    if labels.isna().all():
        return {None: np.arange(len(labels))}
    positions = labels.groupby(labels).indices
    return {label: positions[label] for label in labels.unique()}


def usual_outcome(series: Series, usual: Mapping[Subset, Array], outcome: str | None) -> Array:
    """The fitted table's mean on each row's day of the year, in its group if that was fitted."""
    dates, means = series.labels.date, np.empty(len(series.labels))
    for group, rows in rows_by(series.labels.group).items():
        by_day = usual.get(Subset(group, outcome), usual[Subset(None, outcome)])
        dated = dates.notna().all()
        means[rows] = by_day[day_of_year(dates.to_numpy()[rows])] if dated else np.nanmean(by_day)
    return means


@dataclass(frozen=True, eq=False)
class Prediction:
    """`contrast` is "rr", "or" or "difference". Only the first has attributable figures."""

    draws: StoredDraws
    estimator: str
    exposure: str
    outcome: str | None
    labels: pd.DataFrame
    days: Days
    beyond: Beyond
    contrast: str

    @cached_property
    def groups(self) -> dict[str | None, np.ndarray]:
        return rows_by(self.labels.group)

    def own_model(self, group: str | None) -> StoredModel | None:
        return self.draws.models.get((self.estimator, self.exposure, Subset(group, self.outcome)))

    def model(self, group: str | None) -> StoredModel:
        model = self.own_model(group) or self.own_model(None)
        assert model is not None
        return model

    def _names(self) -> dict[str, Any]:
        return {"estimator": self.estimator, "exposure": self.exposure}

    def daily(self) -> pd.DataFrame:
        frames = []
        for group, rows in self.groups.items():
            surface, days = self.model(group).surface, self.days.take(rows)
            columns = self._names() | {key: self.labels[key].iloc[rows] for key in ("row", "date")}
            columns["value"] = days.values
            for way, link in daily_effects(surface, days, self.beyond).items():
                numbers = link if self.contrast == "difference" else np.exp(link.clip(max=700))
                for part, column in zip(("", "_lower", "_upper"), numbers.T, strict=True):
                    columns[f"{self.contrast}_{way}{part}"] = column
            (low, high), known = surface.fitted_range, np.c_[days.values, days.history]
            columns["extrapolated"] = ((known < low) | (known > high)).any(axis=1)
            subset = {"group": group, "outcome": self.outcome}
            frames.append(
                pd.DataFrame(columns | subset | {"period": self.labels.period.iloc[rows]})
            )
        return pd.concat(frames)

    def tally(self, group: str | None, rows: np.ndarray) -> Array:
        """The numbers of exposure values in all, below the fitted range, and above it."""
        values, (low, high) = self.days.take(rows).exposures, self.model(group).surface.fitted_range
        return np.array([len(values), np.sum(values < low), np.sum(values > high)])

    def _attributable(self, group: str | None, rows: np.ndarray) -> list[Attributable]:
        if self.contrast != "rr":
            return []
        surface, ranges, *_ = self.model(group)
        figures = attributable(surface, self.days.take(rows), ranges, self.beyond)
        return [figures] if figures.numbers else []

    def _quantities(
        self, of_group: str | None, tally: Array, parts: list[Attributable]
    ) -> dict[str, Quantity]:
        shares = tally[1:] / max(tally[0], 1)
        numbers = {
            "values": tally[0],
            "share_below_range": shares[0],
            "share_above_range": shares[1],
        }
        figures = {}
        if parts:
            # Groups that share the overall curve share its draws, which are then added as they are.
            own = [m for group in self.groups if group is not None and (m := self.own_model(group))]
            total = Attributable.total(parts, all(model.independent for model in own))
            numbers |= {f"outcome_{k}": n for k, n in total.counts.items() if k in total.numbers}
            figures = total.quantities(self.model(of_group).may_be_none)
        return {key: Quantity(float(number)) for key, number in numbers.items()} | figures

    def summaries(self) -> Iterator[dict[str, Any]]:
        """For the whole table and then each period: the total, and then each group's figures."""
        periods = {None: np.arange(len(self.labels))} | rows_by(self.labels.period)
        for period, rows in periods.items():
            groups = {k: rows[x] for k, x in rows_by(self.labels.group.iloc[rows]).items()}
            parts = {k: (self.tally(k, x), self._attributable(k, x)) for k, x in groups.items()}
            tallies, figures = zip(*parts.values(), strict=True)
            total = np.sum(tallies, axis=0), [figure for listed in figures for figure in listed]
            for group, part in ({None: total} | parts).items():
                subset = {"group": group, "outcome": self.outcome, "period": period}
                for name, quantity in self._quantities(group, *part).items():
                    yield self._names() | {"quantity": name} | quantity._asdict() | subset
