"""Fitting a stack's members, and mixing their surfaces."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from dgps import Dataset
from dgps.families import Array
from dgps.subsets import Rows
from estimators.composition.built_in import without_checks
from estimators.composition.groups_and_outcomes import Divided
from estimators.ensemble import Member
from estimators.interface.base import Estimator, Fitted
from estimators.interface.messages import named, with_reasons
from estimators.interface.shared_work import Ledger, sharing
from estimators.quadratic.estimator import TableEstimator
from estimators.quadratic.likelihood import DRAWS, TableModel
from estimators.quadratic.smooth_fit import smooth_fit
from estimators.regression.df_settings import kinds_to_choose
from estimators.regression.noise import Noise
from estimators.regression.posterior import Draws
from estimators.stacked.blocks import blocks
from estimators.stacked.surfaces import Surface, folds_of, surfaces
from estimators.stacked.validation import Validation
from estimators.stacked.weights import downweight_by_null_probability, weights

_VALIDATION_DRAWS = 300


def held_out_errors(
    validation: Validation, members: Sequence[Surface], held_out: Sequence[Rows]
) -> Array:
    """Each member's errors on the rows of each block, had it not seen that block."""
    means = np.column_stack([surface.mean for surface in members])
    draws = [surface.draws[:_VALIDATION_DRAWS] for surface in members]
    errors = validation.left_out(means, draws, held_out)
    for member, surface in enumerate(members):
        if surface.refits is not None:
            by_fold = validation.residuals(surface.refits.T)
            for fold, rows in enumerate(folds_of(held_out)):
                errors[rows, member] = by_fold[rows, fold]
    return errors


def mixture(members: Sequence[Surface], shares: Array, rng: np.random.Generator) -> Surface:
    """The weighted mean, and draws that each come from one member, so disagreement widens them."""
    source = np.searchsorted(np.cumsum(shares)[:-1], (np.arange(DRAWS) + 0.5) / DRAWS)
    draws = np.concatenate([surface.draws[source == k] for k, surface in enumerate(members)])
    return Surface(shares @ np.array([surface.mean for surface in members]), rng.permutation(draws))


def _with_fixed_df(method: Estimator) -> Estimator:
    """Switch off the choice of df in a member that shares the stack's tables, and so its df."""
    inner = Divided.of(method).method
    if isinstance(inner, TableEstimator) and kinds_to_choose(inner):
        return method.replace(**dict.fromkeys(kinds_to_choose(inner), "spline"))
    return method


def _fit_members(
    data: Dataset, model: TableModel, members: Sequence[Member], held_out: Sequence[Rows], seed: int
) -> tuple[list[dict[str, Surface]], dict[str, dict[str, Any]]]:
    """Each member's surfaces; and by member, the df of any that chose others than the stack's."""
    member_surfaces, other_df = [], dict[str, dict[str, Any]]()
    tables, stack_df = {k: model.tables[k] for k in data.targets}, model.adjustment.spline_df()
    for member in members:
        with named("member", member.name), member.home():
            fit = _fit_function(without_checks(method := _with_fixed_df(member.method)), seed)
            fitted = fit(data if isinstance(method, TableEstimator) else model.data)
            member_surfaces.append(surfaces(fit, fitted, model.data, tables, held_out, seed))
            if kinds_to_choose(Divided.of(method).method):
                used = {key: df for key, df in fitted.diagnostics().items() if key in stack_df}
                if used != stack_df:
                    other_df[member.name] = used
    return member_surfaces, other_df


def _fit_function(method: Estimator, seed: int) -> Callable[[Dataset], Fitted]:
    return lambda data: method.fit(method.supported_data().given(data), seed)


def fit(
    data: Dataset,
    priors: Mapping[Member, float],
    refusals: Callable[[Dataset], Mapping[str, str]],
    noise: Noise,
    seed: int,
) -> Fitted:
    """Each exposure has its own weights. One that is only adjusted for keeps its smooth fit."""
    # In a ledger of its own, the smooth fit that members share with the stack is timed once.
    with sharing(Ledger()):
        smooth = smooth_fit(data, noise)
        if left_out := refusals(smooth.model.data):
            if len(left_out) == len(priors):
                raise ValueError(f"every member refuses the data: {with_reasons(left_out)}")
            warnings.warn(f"left out of the stack: {with_reasons(left_out)}", stacklevel=1)
        members = [member for member in priors if member.name not in left_out]
        held_out = blocks(smooth.model.data)
        member_surfaces, other_df = _fit_members(data, smooth.model, members, held_out, seed)

    rng, prior_weights = np.random.default_rng([seed, 3]), np.array([priors[m] for m in members])
    mixed, weights_by_name = [], {}
    for name, (_, _, posterior) in smooth.surfaces.items():
        if name not in data.targets:
            mixed.append(Surface(posterior.mean, posterior.draws(DRAWS, rng)))
            continue
        candidates = [by_exposure[name] for by_exposure in member_surfaces]
        errors = held_out_errors(Validation(smooth, name), candidates, held_out)
        nulls = [surface.null_probability for surface in candidates]
        shares = weights(errors, held_out, downweight_by_null_probability(prior_weights, nulls))
        mixed.append(mixture(candidates, shares, rng))
        weights_by_name[name] = {m.name: float(w) for m, w in zip(members, shares, strict=True)}
    record = {"weights": weights_by_name, "blocks": len(held_out)}
    if other_df:
        record["members"] = other_df
    mean, draws = np.hstack([s.mean for s in mixed]), np.hstack([s.draws for s in mixed])
    return smooth.model.fitted(smooth.quadratic, Draws(mean, draws), record)
