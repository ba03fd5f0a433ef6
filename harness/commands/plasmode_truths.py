"""The truths of a plasmode study, from the estimators' fits to the table."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dgps import Dataset, Family, InputError
from dgps.families import Array
from dgps.scenarios.plasmode import Plasmode, Surfaces, Tabulated
from dgps.subsets import group_rows, histories, pooled
from estimators.interface.soundness import warn_unconverged
from estimators.regression.covariate_fit import fit_covariates
from estimators.regression.covariates import Adjustment
from estimators.regression.dispersion import Rule
from estimators.regression.negative_binomial import best_size
from estimators.regression.noise import noise_refusal, suits_serial_noise, under_noise
from harness.commands.fit import FitResult
from harness.spec.model import FitModel
from harness.spec.scenarios import Points

SOURCES = ("dlnm", "pdlnm-rich", "tdlnm", "dlnam")
"""The estimators whose fits are the truths: each is of another kind."""
GROUP_SOURCE = "dlnam-hierarchical"
"""A further source for data with groups. Its shrunken estimates say how far they truly differ."""


def source_tables(spec: FitModel, data: Dataset) -> dict[str, dict[str, Any]]:
    """Each source of a truth, with the settings that the model gives the built-in of that name."""
    given = {name: table for name, table in spec.estimator.items() if "use" not in table}
    tables = {name: given.get(name, {}) for name in SOURCES}
    if data.groups:
        tables[GROUP_SOURCE] = given.get(GROUP_SOURCE, tables["dlnam"])
    return tables


def fitted_surfaces(
    effects: pd.DataFrame, source: str, data: Dataset, scoring: Mapping[str, Points]
) -> Surfaces:
    """Each exposure's surface as `source` fitted it, or as zero if that is "".

    A group's is that plus its deviation in the fit of `GROUP_SOURCE`. Truths in which all groups
    were alike would favour complete pooling, however far the real ones differ.
    """
    surfaces: dict[str | tuple[str, str], Tabulated] = {}
    groups = group_rows(data)
    for name, exposure in data.exposures.items():
        points = scoring.get(name, Points(np.zeros(1), 0.0, exposure.lags))
        if not source:
            zero = np.zeros((1, len(exposure.lags)))
            surfaces[name] = Tabulated(np.zeros(1), zero, points.grid, points.reference)
            continue
        rows = effects[(effects.exposure == name) & (effects.target == "surface")]
        surfaces[name] = overall = _tabulated(rows[rows.estimator == source], None, points)
        partly_pooled = rows[rows.estimator == GROUP_SOURCE]
        centre = np.array([points.reference if name in scoring else np.median(exposure.series)])
        for group in partly_pooled.group.dropna().unique():
            shared, local = (_tabulated(partly_pooled, key, points) for key in (None, group))
            deviation = _quadratic_difference(
                local, shared, histories(exposure, groups[group]).series
            )
            # Each fit may be centred on its own minimum, which must not shift a group's level.
            table = overall.table + deviation.at(overall.values) - deviation.at(centre)
            surfaces[name, group] = replace(overall, table=table)
    return surfaces


def _quadratic_difference(local: Tabulated, shared: Tabulated, exposure: Array) -> Tabulated:
    """The least-squares quadratic in the group's `exposure` to `local` - `shared`, at each lag.

    Finer detail is mostly the networks' noise. Every method can follow a quadratic, so the
    deviations test how it pools, and not its basis.
    """
    values = np.quantile(exposure, np.linspace(0, 1, 201))
    design = np.vander((values - values.mean()) / (values.std() or 1.0), 3)
    coefficients = np.linalg.lstsq(design, local.at(values) - shared.at(values))[0]
    return replace(local, values=values, table=design @ coefficients)


def _tabulated(rows: pd.DataFrame, group: str | None, points: Points) -> Tabulated:
    rows = rows[rows.group.isna() if group is None else rows.group == group]
    wide = rows.pivot(index="value", columns="lag", values="estimate")
    return Tabulated(wide.index.to_numpy(), wide.to_numpy(), points.grid, points.reference)


def truth(source: str, data: Dataset, surfaces: Surfaces) -> Plasmode:
    """The DGP with these surfaces, and with the baseline and the noise that best fit them.

    A series has its fitted serial noise, whatever noise the estimators under test assume.
    """
    effects, data = Plasmode.of(source, data, surfaces), pooled(data)
    adjustment = Adjustment(data, random_clusters=True)
    if suits_serial_noise(data) and not noise_refusal(data, "serial"):
        data, adjustment = under_noise(data, adjustment, "serial", Rule.AS_DECLARED)
    fit = partial(fit_covariates, adjustment, data.outcome, data.offsets + effects.predictor)

    def deviance(family: Family) -> float:
        solver, offset = fit(family)
        return family.deviance(data.outcome, (offset + solver.values)[0])

    family = data.family
    if family == Family.NEGATIVE_BINOMIAL and not adjustment.noise:
        family = best_size(data.outcome, deviance, 0.01)
    solver, offset = fit(family)
    if not solver.converged:
        warn_unconverged(f"beside the truth of {source or 'no effect'}, the covariates have")
    dispersion = float(solver.dispersion(offset)) if family.canonical else 1 / family.size
    fixed = adjustment.matrix
    predictor = offset[0] + fixed @ solver.coefficients[0, : fixed.shape[1]]
    if not (noise := adjustment.noise):
        return effects.completed(predictor, dispersion=dispersion)
    serial = {"noise_sd": noise.sd, "noise_roots": list(noise.roots)}
    return effects.completed(predictor, dispersion=dispersion, **serial)


def drawn_noise(dgp: Plasmode) -> str:
    """How a truth's outcomes are drawn, in words."""
    if dgp.noise_sd:
        return f"with the table's dispersion and its fitted serial noise, of sd {dgp.noise_sd:.2g}"
    return "independently, with the table's dispersion"


def truth_label(source: str) -> str:
    return f"{source} truth" if source else "no effect"


def true_surfaces(
    fitted: FitResult, sources: list[str], spec: FitModel, data: Dataset, scoring: dict[str, Points]
) -> dict[str, Surfaces]:
    """The surfaces of each source that succeeded, and last, under "", those of no effect."""
    if len(fitted.failed) == len(sources):
        raise InputError(f"no estimator gave a truth: {next(iter(fitted.failed.values()))}")
    minima = fitted.summaries.query("quantity == 'minimum' and group.isna()")
    for name in scoring:
        if spec.exposure[name].reference == "minimum":
            median = minima.estimate[minima.exposure == name].quantile(0.5, "lower")
            scoring[name] = replace(scoring[name], reference=float(median))
    names = [name for name in sources if name not in fitted.failed]
    return {name: fitted_surfaces(fitted.effects, name, data, scoring) for name in [*names, ""]}
