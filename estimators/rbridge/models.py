"""Converting datasets for R, and wrapping the models that R fits."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from dgps import Dataset, InputError
from dgps.families import Array
from estimators.interface.base import Effects, Estimate, Fitted
from estimators.interface.support import Support
from estimators.rbridge.session import RError, Script, from_value, in_r, set_seed, to_value
from estimators.regression.covariates import Adjustment, knot_values


@cache
def load(path: Path) -> Script:
    """A built-in method's R file, after the terms that they all share."""
    files = (Path(__file__).with_name("terms.R"), path)
    return Script("\n".join(file.read_text(encoding="utf-8") for file in files))


def to_r(data: Dataset) -> Any:
    support = Support(other_fields=("degree", "knots_on"))
    if reason := support.refusal(replace(data, groups=None) if data.groups else data):
        raise InputError(f"R cannot be given these data: {reason}.")
    exposures = {
        name: {"history": x.history, "lags": x.lags, "series": x.series, "ends": x.ends + 1}
        for name, x in data.exposures.items()
    }
    covariates = {
        name: {"values": term.values, "kind": term.kind, "df": term.df}
        | ({"degree": term.degree} if term.degree else {})
        | ({"knots_on": knot_values(term)} if term.knots_on else {})
        for name, term in data.covariates.items()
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


def for_users(data: Dataset) -> Any:
    """`to_r`, with the table that a model formula and dlnm's `crossbasis` take."""
    levels = {
        name: {"names": term.levels} for name, term in data.covariates.items() if term.discrete
    }
    return in_r("with_table", to_r(data), levels)


def _estimate(parts: Any, what: str) -> Estimate:
    parts = parts if isinstance(parts, dict) else {}
    if "estimate" not in parts:
        raise RError(f"{what} must be a list with estimate, and perhaps se, or lower and upper")
    estimate = Estimate(*(parts.get(key) for key in ("estimate", "lower", "upper", "se")))
    if estimate.lower is None and estimate.se is not None and not np.isnan(estimate.se).all():
        return Estimate.normal(estimate.value, estimate.se)
    return estimate


def _from_prediction(result: dict[str, Any], grid: Array) -> dict[str, Any]:
    """The targets of a list like that of dlnm's `crosspred`, which sorts its values."""
    rows: Any = slice(None)
    if (values := result.get("predvar")) is not None:
        rows = np.abs(grid[:, None] - values).argmin(axis=1)
        if not np.allclose(values[rows], grid, rtol=1e-9, atol=0):
            raise RError("effects() must predict at every value of the grid: use at = grid")
    targets = {}
    for target, prefix in (("cumulative", "all"), ("surface", "mat")):
        given = {"estimate": result.get(f"{prefix}fit"), "se": result.get(f"{prefix}se")}
        if given["estimate"] is not None:
            targets[target] = {k: value[rows] for k, value in given.items() if value is not None}
    return targets


def _simplified(value: Any) -> Any:
    """Turn vectors of length one into scalars, which R does not have."""
    if isinstance(value, dict):
        return {key: _simplified(element) for key, element in value.items()}
    if isinstance(value, list):
        return _simplified(value[0]) if len(value) == 1 else list(map(_simplified, value))
    return np.squeeze(value).tolist() if isinstance(value, np.ndarray) else value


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
        result = _from_prediction(result, grid) if "allfit" in result else result
        cumulative = _estimate(result.get("cumulative"), "effects()$cumulative")
        surface = result.get("surface")
        return Effects(
            cumulative, None if surface is None else _estimate(surface, "effects()$surface")
        )

    def surface_draws(
        self, exposure: str, values: Array, reference: float, count: int, rng: np.random.Generator
    ) -> Array | None:
        if not self.script.defines("surface_draws"):
            return None
        set_seed(int(rng.integers(2**31 - 1)))
        return self._ask("surface_draws", self.positions[exposure], values, reference, count)

    def covariate_effect(self, name: str, values: Array, reference: float) -> Estimate | None:
        if name not in self.positions or not self.script.defines("covariate_effect"):
            return None
        result = self._ask("covariate_effect", self.positions[name], values, reference)
        return None if result is None else _estimate(result, "covariate_effect()")

    def diagnostics(self) -> dict[str, Any]:
        from_r = self._ask("diagnostics") if self.script.defines("diagnostics") else None
        return self.record | _simplified(from_r or {})


def fit_built_in(path: Path, data: Dataset, *settings: Any) -> RFitted:
    """The model that the function `fit` of a built-in method's R file gives."""
    script = load(path)
    model = script.call("fit", to_r(data), *settings)
    return RFitted(script, model, data, Adjustment(data).diagnostics())
