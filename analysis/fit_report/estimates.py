"""The estimates from one table, where no truth is known."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from analysis.results import RESIDUALS

MAIN = "main"
"""The name of an estimator's own interval, beside its further named ones."""

SUMMARY = "summary"
"""The `target` of a published quantity in the store."""

PREDICTOR = "predictor"
"""The `target` of a linear predictor in the store."""

PERCENTILES = (0, 1, 10, 50, 90, 99, 100)

_NUMBERS = ["estimate", "se", "lower", "upper"]
_SUBSET = ["group", "outcome"]


def diagnosed(diagnostics: Any, key: str) -> Iterator[Any]:
    """The values of a diagnostic: the fit's own, or those of its outcomes, groups or targets."""
    if isinstance(diagnostics, Mapping):
        for name, value in diagnostics.items():
            if name == key and not isinstance(value, Mapping):
                yield value
            else:
                yield from diagnosed(value, key)


@dataclass(frozen=True, eq=False)
class TableFit:
    """The estimates of all the estimators that were fitted to one table.

    `record` is the content of fit.json. `table` has the schema `ESTIMATES`, and `residuals` has
    `RESIDUALS`.
    """

    record: Mapping[str, Any]
    table: pa.Table
    residuals: pa.Table = field(default_factory=RESIDUALS.empty_table)

    @property
    def checks(self) -> list[Mapping[str, Any]]:
        """What the residuals show, for each estimator and outcome that was asked for them."""
        return list(self.record.get("residual_checks") or ())

    @property
    def estimators(self) -> list[str]:
        """The names of the estimators that succeeded."""
        return [name for name, fit in self.record["estimators"].items() if not fit["error"]]

    @cached_property
    def by_outcome(self) -> dict[str | None, "TableFit"]:
        """A `TableFit` for each of several outcomes; with one outcome, this one under None."""
        fits: dict[str | None, TableFit] = {}
        for name in self.record.get("outcomes", ()):
            summaries = [row for row in self.record["summaries"] if row["outcome"] == name]
            record = {**self.record, "summaries": summaries, "outcomes": ()}
            if self.checks:
                record["residual_checks"] = [c for c in self.checks if c["outcome"] == name]
            chosen = pc.field("outcome") == name
            fits[name] = TableFit(record, self.table.filter(chosen), self.residuals.filter(chosen))
        return fits or {None: self}

    @cached_property
    def _all(self) -> pd.DataFrame:
        return self.table.to_pandas().astype({"lag": "Int64"})

    @cached_property
    def _main(self) -> pd.DataFrame:
        return self._all[self._all.interval == MAIN]

    @cached_property
    def shown(self) -> pd.DataFrame:
        """Each overall estimate with its estimator's main interval."""
        return self._main[self._main.group.isna()]

    def group_curves(self, exposure: str) -> pd.DataFrame:
        rows = self._main[self._main.group.notna()]
        return rows[(rows.term == exposure) & (rows.target == "cumulative")]

    @property
    def with_surfaces(self) -> list[str]:
        names = set(self.shown.estimator[self.shown.target == "surface"])
        return [name for name in self.estimators if name in names]

    def percentile(self, exposure: str, which: int) -> float:
        return float(self.record["exposures"][exposure]["percentiles"][PERCENTILES.index(which)])

    def part(self, estimator: str, term: str, target: str) -> pd.DataFrame:
        rows = self.shown
        return rows[(rows.estimator == estimator) & (rows.term == term) & (rows.target == target)]

    def effects(self) -> pd.DataFrame:
        rows = self._main[self._main.target != "covariate"].rename(columns={"term": "exposure"})
        columns = ["estimator", "exposure", "target", "value", "lag", *_NUMBERS, *_SUBSET]
        return rows[columns].reset_index(drop=True)

    def covariates(self) -> pd.DataFrame:
        rows = self.shown[self.shown.target == "covariate"].rename(columns={"term": "covariate"})
        rows = rows.assign(value=rows.value.where(rows.level.isna()))
        columns = ["estimator", "covariate", "value", "level", *_NUMBERS, *_SUBSET]
        return rows[columns].reset_index(drop=True)

    def intervals(self) -> pd.DataFrame:
        """All the exposures' intervals, of the estimators that give more than one."""
        rows = self._all[self._all.target != "covariate"].rename(columns={"term": "exposure"})
        rows = rows[rows.estimator.isin(rows.estimator[rows.interval != MAIN].unique())]
        labels = ["estimator", "exposure", "target", "interval", "value", "lag"]
        return rows[[*labels, *_NUMBERS, *_SUBSET]]

    def summaries(self) -> pd.DataFrame:
        """The published quantities. A folder from before they existed has none."""
        numbers = ["estimate", "lower", "upper"]
        columns = ["estimator", "exposure", "quantity", *numbers, *_SUBSET]
        frame = pd.DataFrame(self.record.get("summaries", []), columns=columns)
        return frame.astype(dict.fromkeys(numbers, np.float64) | dict.fromkeys(_SUBSET, "string"))

    def overall_summaries(self) -> pd.DataFrame:
        rows = self.summaries()
        return rows[rows.group.isna()]

    def reference(self, exposure: str) -> str:
        """What the exposure's effects are against, in words."""
        value = self.record["exposures"][exposure]["reference"]
        return "each estimator's minimum" if value == "minimum" else f"{value:.6g}"

    def minimum(self) -> pd.DataFrame:
        """The grid value with the lowest cumulative effect, from the 1st to the 99th percentile.

        `at_edge` says that it is the first or last value searched, and so no turning point.
        """
        rows = []
        for outcome, fit in self.by_outcome.items():
            for exposure, name in product(self.record["exposures"], self.estimators):
                curve = fit.part(name, exposure, "cumulative")
                inside = curve.value.between(*(self.percentile(exposure, p) for p in (1, 99)))
                curve = curve[inside] if inside.any() else curve
                at = int(np.argmin(curve.estimate))
                numbers = curve[["value", *_NUMBERS]].iloc[at]
                rows.append((name, exposure, *numbers, at in (0, len(curve) - 1), outcome))
        columns = ["estimator", "exposure", "value", *_NUMBERS, "at_edge", "outcome"]
        return pd.DataFrame(rows, columns=columns)


def measure(fit: TableFit) -> str:
    """The name of the effect measure for the outcome's family."""
    names = {"bernoulli": "Odds ratio", "gaussian": "Difference"}
    return names.get(fit.record["model"]["family"], "Relative risk")


def natural(fit: TableFit, link: Any) -> Any:
    """Transform effects from the link scale to that of the effect `measure`."""
    return link if measure(fit) == "Difference" else np.exp(np.clip(link, -700, 700))
