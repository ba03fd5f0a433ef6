"""The estimates from one table, where no truth is known."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from analysis.measures.published import CONTRASTS, MEASURES
from analysis.results import RESIDUALS

MAIN = "main"
"""The name of an estimator's own interval, beside its further named ones."""


class Target(StrEnum):
    """What a stored row is, beside "cumulative", "surface" and "covariate"."""

    LAG_RESPONSE = "lag-response"
    WITH_TAIL = "cumulative with tail"
    LEVEL = "level"
    RATIO = "ratio"
    LEVEL_AT_VALUE = "level at a chosen value"
    RATIO_AT_VALUE = "ratio at a chosen value"
    SUMMARY = "summary"
    # The rest are arrays.
    PREDICTOR = "predictor"
    TEST = "test"
    COEFFICIENTS = "coefficients"
    DRAWS = "draws"

    @classmethod
    def of_modification(cls, is_ratio: bool, is_chosen: bool) -> "Target":
        if is_chosen:
            return cls.RATIO_AT_VALUE if is_ratio else cls.LEVEL_AT_VALUE
        return cls.RATIO if is_ratio else cls.LEVEL


ARRAYS = (Target.PREDICTOR, Target.TEST, Target.COEFFICIENTS, Target.DRAWS)
_EFFECTS = ["cumulative", "surface", Target.WITH_TAIL]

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
            tests = [row for row in self.record.get("tests", ()) if row["outcome"] == name]
            record = {**self.record, "summaries": summaries, "tests": tests, "outcomes": ()}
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
        rows = self._main[self._main.target.isin(_EFFECTS)].rename(columns={"term": "exposure"})
        columns = ["estimator", "exposure", "target", "value", "lag", *_NUMBERS, *_SUBSET]
        return rows[columns].reset_index(drop=True)

    def covariates(self) -> pd.DataFrame:
        rows = self.shown[self.shown.target == "covariate"].rename(columns={"term": "covariate"})
        rows = rows.assign(value=rows.value.where(rows.level.isna()))
        columns = ["estimator", "covariate", "value", "level", *_NUMBERS, *_SUBSET]
        return rows[columns].reset_index(drop=True)

    def intervals(self) -> pd.DataFrame:
        """All the exposures' intervals, of the estimators that give more than one."""
        rows = self._all[self._all.target.isin(_EFFECTS)].rename(columns={"term": "exposure"})
        rows = rows[rows.estimator.isin(rows.estimator[rows.interval != MAIN].unique())]
        labels = ["estimator", "exposure", "target", "interval", "value", "lag"]
        return rows[[*labels, *_NUMBERS, *_SUBSET]]

    def lag_curves(self) -> pd.DataFrame:
        rows = self.shown[self.shown.target == Target.LAG_RESPONSE]
        columns = ["estimator", "exposure", "value", "lag", *_NUMBERS, "outcome"]
        return rows.rename(columns={"term": "exposure"})[columns].reset_index(drop=True)

    def modification(self) -> pd.DataFrame:
        """The curves at a modifier's levels and their ratios: on the grid, and at chosen values."""
        rows = self.shown[self.shown.modifier.notna()].rename(columns={"term": "exposure"})
        rows = rows.assign(
            chosen=rows.target.isin([Target.LEVEL_AT_VALUE, Target.RATIO_AT_VALUE]),
            target=np.where(
                rows.target.isin([Target.RATIO, Target.RATIO_AT_VALUE]), "ratio", "level"
            ),
        )
        labels = ["estimator", "exposure", "modifier", "target", "level", "value", "chosen"]
        return rows[[*labels, *_NUMBERS, "outcome"]].reset_index(drop=True)

    def tests(self) -> pd.DataFrame:
        numbers = ["statistic", "df", "p_value", "i_squared"]
        columns = ["estimator", "exposure", "test", *numbers, "outcome"]
        frame = pd.DataFrame(self.record.get("tests", []), columns=columns)
        return frame.astype(
            dict.fromkeys(numbers, np.float64) | {"df": np.int64, "outcome": "string"}
        )

    def quantities(self, exposure: str, group: str | None = None) -> dict[str, dict[str, Any]]:
        """For each estimator that has any, each quantity's estimate and limits."""
        return self._quantities.get((exposure, group), {})

    @cached_property
    def _quantities(self) -> dict[tuple[str, str | None], dict[str, dict[str, Any]]]:
        nested: dict[tuple[str, str | None], dict[str, dict[str, Any]]] = {}
        for row in self.record.get("summaries", ()):
            numbers = np.array([row[key] for key in ("estimate", "lower", "upper")], np.float64)
            by_estimator = nested.setdefault((row["exposure"], row.get("group")), {})
            by_estimator.setdefault(row["estimator"], {})[row["quantity"]] = numbers
        return nested

    def is_linear(self, estimator: str, exposure: str) -> bool:
        return "increment" in self.quantities(exposure).get(estimator, {})

    def supported(self, estimator: str, exposure: str) -> tuple[float, float]:
        """The range beyond which an estimator's overall curve is extrapolated."""
        quantities = self.quantities(exposure).get(estimator, {})
        if "supported_from" in quantities:
            return quantities["supported_from"][0], quantities["supported_to"][0]
        return self.percentile(exposure, 0), self.percentile(exposure, 100)

    def summaries(self) -> pd.DataFrame:
        """The published quantities. A folder from before they existed has none."""
        numbers = ["estimate", "lower", "upper"]
        columns = ["estimator", "exposure", "quantity", *numbers, *_SUBSET]
        frame = pd.DataFrame(self.record.get("summaries", []), columns=columns)
        return frame.astype(dict.fromkeys(numbers, np.float64) | dict.fromkeys(_SUBSET, "string"))

    def minimum(self) -> pd.DataFrame:
        """The grid value with the lowest cumulative effect, from the 1st to the 99th percentile.

        `at_edge` says that it is the first or last value searched, and so no turning point. A
        linear effect has no row.
        """
        rows = []
        for outcome, fit in self.by_outcome.items():
            for exposure, name in product(self.record["exposures"], self.estimators):
                if fit.is_linear(name, exposure):
                    continue
                curve = fit.part(name, exposure, "cumulative")
                inside = curve.value.between(*(self.percentile(exposure, p) for p in (1, 99)))
                curve = curve[inside] if inside.any() else curve
                at = int(np.argmin(curve.estimate))
                numbers = curve[["value", *_NUMBERS]].iloc[at]
                rows.append((name, exposure, *numbers, at in (0, len(curve) - 1), outcome))
        columns = ["estimator", "exposure", "value", *_NUMBERS, "at_edge", "outcome"]
        return pd.DataFrame(rows, columns=columns)


def contrast_key(fit: TableFit) -> str:
    """The prefix of the effects in summaries.csv: "rr", "or" or "difference"."""
    return CONTRASTS.get(fit.record["model"]["family"], "rr")


def measure(fit: TableFit) -> str:
    """The name of the effect measure for the outcome's family."""
    return MEASURES[contrast_key(fit)]


def natural(fit: TableFit, link: Any) -> Any:
    """Transform effects from the link scale to that of the effect `measure`."""
    return link if measure(fit) == "Difference" else np.exp(np.clip(link, -700, 700))
