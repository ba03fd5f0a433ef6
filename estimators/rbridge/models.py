"""Datasets on their way to R, and models that live there."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from dgps import Dataset
from dgps.families import Array
from estimators.base import Effects, Estimate, Fitted
from estimators.rbridge.session import RError, Script, from_value, set_seed, to_value


@cache
def load(path: Path) -> Script:
    """A built-in method's R file, after the terms that they all share."""
    files = (Path(__file__).with_name("terms.R"), path)
    return Script("\n".join(file.read_text(encoding="utf-8") for file in files))


def to_r(data: Dataset) -> Any:
    exposures = {
        name: {"history": x.history, "lags": x.lags, "series": x.series, "ends": x.ends + 1}
        for name, x in data.exposures.items()
    }
    covariates = {
        name: {"values": item.values, "kind": item.kind, "df": item.df}
        for name, item in data.covariates.items()
    }
    return to_value(
        {
            "outcome": data.outcome,
            "family": data.family.value,
            "offset": data.offsets,
            "exposures": exposures,
            "covariates": covariates,
        }
    )


def _estimate(parts: Any, what: str) -> Estimate:
    parts = parts if isinstance(parts, dict) else {}
    if {"estimate", "lower", "upper"} <= parts.keys():
        return Estimate(parts["estimate"], parts["lower"], parts["upper"], parts.get("se"))
    if {"estimate", "se"} <= parts.keys():
        return Estimate.normal(parts["estimate"], parts["se"])
    raise RError(f"{what} must be a list with estimate and se, or estimate, lower and upper")


class RFitted(Fitted):
    """A fitted model that lives in R.

    Its script has `effects`, and may have `surface_draws`, `covariate_effect` and `diagnostics`.

    They receive the model, and the position of the exposure or covariate in the data.
    """

    def __init__(
        self, script: Script, model: Any, data: Dataset, record: Mapping[str, Any] | None = None
    ) -> None:
        self.script, self.model, self.record = script, model, dict(record or {})
        self.positions = {
            name: position
            for names in (data.exposures, data.covariates)
            for position, name in enumerate(names, start=1)
        }

    def _ask(self, function: str, *args: Any) -> Any:
        return from_value(self.script.call(function, self.model, *args))

    def effects(self, exposure: str, grid: Array, reference: float) -> Effects:
        result = self._ask("effects", self.positions[exposure], grid, reference)
        result = result if isinstance(result, dict) else {}
        targets = ("cumulative", "surface")
        cumulative, surface = (_estimate(result.get(key), f"effects()${key}") for key in targets)
        return Effects(cumulative, surface)

    def surface_draws(
        self, exposure: str, values: Array, reference: float, count: int, rng: np.random.Generator
    ) -> Array | None:
        if not self.script.defines("surface_draws"):
            return None
        set_seed(int(rng.integers(2**31 - 1)))
        return self._ask("surface_draws", self.positions[exposure], values, reference, count)

    def covariate_effect(self, name: str, values: Array, reference: float) -> Estimate | None:
        if not self.script.defines("covariate_effect"):
            return None
        result = self._ask("covariate_effect", self.positions[name], values, reference)
        return None if result is None else _estimate(result, "covariate_effect()")

    def diagnostics(self) -> dict[str, Any]:
        found = self._ask("diagnostics") if self.script.defines("diagnostics") else None
        return self.record | {k: np.squeeze(v).tolist() for k, v in (found or {}).items()}
