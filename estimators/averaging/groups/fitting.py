"""The fit to data with groups. Each has its own covariates' coefficients, dispersion and noise."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dgps import Dataset
from dgps.families import Array
from dgps.subsets import end_to_end_times, group_rows, informative, take_rows
from estimators.averaging.any_effect import tested
from estimators.averaging.groups.alignment import ALIGNMENTS, Transfer, align
from estimators.averaging.groups.choosing import Groups
from estimators.averaging.groups.deviations import Hierarchy, hierarchy
from estimators.averaging.remarks import with_remarks
from estimators.averaging.settings import AveragingSettings
from estimators.averaging.surfaces import Surfaces, tables_without_tails, wide_tables
from estimators.composition.separate_fits import assemble_predictor
from estimators.interface.base import Fitted
from estimators.interface.messages import named, with_reasons
from estimators.interface.soundness import warn_unconverged
from estimators.quadratic.likelihood import QuadraticForm, TableModel, Tables
from estimators.quadratic.marginal import Marginal
from estimators.quadratic.smooth_fit import Smoother
from estimators.quadratic.tables import Table, tails_of
from estimators.regression.expansion import Point, Solution, iterate_expansion
from estimators.regression.fitted import BasisFit
from estimators.regression.posterior import Draws

_TOLERANCE, _MOST_ROUNDS = 0.5, 10


class _Points(NamedTuple):
    """Where each group's likelihood is expanded."""

    points: list[Point]

    def towards(self, solutions: Sequence[Solution]) -> "_Points":
        return _Points([p.towards(s) for p, s in zip(self.points, solutions, strict=True)])

    def holds_at(self, other: "_Points", tolerance: float) -> bool:
        return all(p.holds_at(q, tolerance) for p, q in zip(self.points, other.points, strict=True))


class _Pooling(NamedTuple):
    alignment: float
    transfers: list[Transfer]
    hierarchy: Hierarchy


def _best_pooling(tables: Mapping[str, Table], forms: Sequence[QuadraticForm]) -> _Pooling:
    """At the one of the `ALIGNMENTS` that has the greatest evidence."""

    def at(alignment: float) -> _Pooling:
        by_name = [align(tables[k], [form.tables[k] for form in forms], alignment) for k in tables]
        transfers = [
            Transfer(dict(zip(tables, x, strict=True))) for x in zip(*by_name, strict=True)
        ]
        return _Pooling(alignment, transfers, hierarchy(tables, forms, transfers))

    return max(map(at, ALIGNMENTS), key=lambda pooling: pooling.hierarchy.log_evidence)


def _form(model: TableModel, about: Point) -> QuadraticForm:
    """Without the covariates' part of the expansion, which is too large to keep for every group."""
    full = model.expand(about)
    return QuadraticForm(full.tables, full.spans, full.gram, full.score, full.intercept_se)


def _pool(tables: Mapping[str, Table], models: Sequence[TableModel]) -> tuple[_Pooling, _Points]:
    """Expand each group's likelihood about its shrunken estimate, until that holds."""

    def solve(about: _Points) -> tuple[list[Solution], _Pooling]:
        pooling = _best_pooling(tables, list(map(_form, models, about.points)))
        fit = pooling.hierarchy
        solutions = [
            Solution(transfer.times(fit.mean(k, fit.estimate)), fit.df(k))
            for k, transfer in enumerate(pooling.transfers)
        ]
        return solutions, pooling

    start = _Points([model.likelihood.at(np.zeros(model.size)) for model in models])
    last = iterate_expansion(start, solve, _TOLERANCE, _MOST_ROUNDS)
    if not last.converged:
        warn_unconverged("the likelihood's approximation has")
    return last.result, last.about


def _p_value(name: str, models: Sequence[TableModel], about: _Points, pooling: _Pooling) -> float:
    """If the exposure has no effect in any group, they have no deviations either."""
    tables = pooling.hierarchy.shared.tables

    def under_null_noise() -> Marginal:
        nulls = zip((model.with_null_noise(name) for model in models), about.points, strict=True)
        forms = [_form(model, model.likelihood.at(point.coefficients)) for model, point in nulls]
        return hierarchy(tables, forms, pooling.transfers).alike[name]

    is_serial = any(model.adjustment.noise for model in models)
    return tested(
        tables[name], pooling.hierarchy.alike[name], under_null_noise if is_serial else None
    )


@dataclass(frozen=True, eq=False)
class _GroupFits(Mapping[str, Fitted]):
    """Each group's fit, made when it is asked for: all their draws would fill the memory."""

    models: Mapping[str, TableModel]
    pooling: _Pooling
    shared: Draws
    seed: int

    def __iter__(self) -> Iterator[str]:
        return iter(self.models)

    def __len__(self) -> int:
        return len(self.models)

    @cached_property
    def _index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.models)}

    def predictor(self, name: str) -> Array:
        index = self._index[name]
        mean = self.pooling.hierarchy.mean(index, self.shared.mean)
        return self.models[name].predictor(self.pooling.transfers[index].times(mean))

    def _posterior(self, index: int) -> Draws:
        fit, rng = self.pooling.hierarchy, np.random.default_rng([self.seed, index])
        return Draws(fit.mean(index, self.shared.mean), fit.draws(index, self.shared.draws, rng))

    def __getitem__(self, name: str) -> Fitted:
        index = self._index[name]
        aligned = self.pooling.transfers[index].aligned
        bases = {exposure: table.reported for exposure, table in aligned.items()}
        return BasisFit(bases, self._posterior(index), lambda: self.predictor(name))

    def overall(self) -> Draws:
        """The mean of the groups' surfaces, on the shared tables.

        Their deviations are drawn independently, which errs towards wider intervals.
        """
        total = np.zeros(())
        for index, own in enumerate(self.pooling.transfers):
            posterior, transfer = (
                self._posterior(index),
                Transfer(own.aligned, on_shared_knots=True),
            )
            total = total + transfer.times(np.vstack([posterior.mean, posterior.draws]).T)
        return Draws(total[:, 0] / len(self), total[:, 1:].T / len(self))


def _tables(data: Dataset, groups: Groups, tail: bool) -> tuple[dict[str, Table], Tables]:
    """The shared tables, and how a group gets its own. They have tails only if all can."""
    rows = group_rows(data)
    together = take_rows(data, np.concatenate([rows[name] for name in groups.data]))
    together = replace(together, groups=None, time=end_to_end_times(together))
    datasets = (together, *map(informative, groups.data.values()))
    has_tails = tail and all(t.tail for x in datasets for t in wide_tables(x).values())
    tables_of = wide_tables if has_tails else tables_without_tails
    return tables_of(together), tables_of


def fit(data: Dataset, groups: Groups, settings: AveragingSettings, seed: int) -> Fitted:
    if groups.left_out:
        warnings.warn(f"these groups are left out: {with_reasons(groups.left_out)}", stacklevel=1)
    tables, tables_of = _tables(data, groups, settings.tail)
    noises, models = {name: settings.noise_for(x) for name, x in groups.data.items()}, {}
    for name, alone in groups.data.items():
        with named("group", name):
            models[name] = TableModel(alone, noises[name], tables_of)
    pooling, about = _pool(tables, list(models.values()))

    form, rng = pooling.hierarchy.shared, np.random.default_rng(seed)
    surfaces = Surfaces.of(
        form, Smoother(tables)(form)[1], data.targets, settings.families, rng, null_prior=0.0
    )
    surfaces.warn_of_poor_mixing()
    p_values = {k: _p_value(k, list(models.values()), about, pooling) for k in data.targets}
    fits = _GroupFits(models, pooling, surfaces.posterior, seed)
    record: dict[str, Any] = surfaces.record() | {
        "noise": " or ".join(sorted(set(noises.values()))),
        "p_value": p_values,
        "groups": len(models),
        "left_out": list(groups.left_out),
        "alignment": pooling.alignment,
        "dispersion": float(np.median([point.dispersion for point in about.points])),
    }
    return BasisFit(
        {name: table.reported for name, table in tables.items()},
        fits.overall(),
        lambda: assemble_predictor(data, {name: fits.predictor(name) for name in fits}),
        with_remarks(record),
        groups=fits,
        p_values=p_values,
        tails=tails_of(tables),
        joint_groups=True,
    )
