"""Fitting a stack's members, and mixing their surfaces."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from dgps import Dataset
from dgps.families import Array
from dgps.subsets import Rows
from estimators.adjustment.settings import kinds_to_choose
from estimators.base import Fitted
from estimators.built_in import without_checks
from estimators.dividing import Divided
from estimators.naming import named, with_reasons
from estimators.quadratic.expansion import Expansion, expansion_of, impose
from estimators.quadratic.fitted import DRAWS, TableDraws
from estimators.sharing import Ledger, sharing
from estimators.stacked.blocks import blocks
from estimators.stacked.member import WeightedMember
from estimators.stacked.surfaces import Surface, folds_of, surfaces
from estimators.stacked.validation import Validation
from estimators.stacked.weights import downweight_by_null_probability, weights

_VALIDATION_DRAWS = 300


def unseen_errors(validation: Validation, each: Sequence[Surface], parts: Sequence[Rows]) -> Array:
    """Each member's errors on the rows of each block, had it not seen that block."""
    means = np.column_stack([own.mean for own in each])
    errors = validation.left_out(means, [own.draws[:_VALIDATION_DRAWS] for own in each], parts)
    for member, own in enumerate(each):
        if own.refits is not None:
            by_fold = validation.residuals(own.refits.T)
            for fold, rows in enumerate(folds_of(parts)):
                errors[rows, member] = by_fold[rows, fold]
    return errors


def mixture(each: Sequence[Surface], shares: Array, rng: np.random.Generator) -> Surface:
    """The weighted mean, and draws that each come from one member, so disagreement widens them."""
    owner = np.searchsorted(np.cumsum(shares)[:-1], (np.arange(DRAWS) + 0.5) / DRAWS)
    draws = np.concatenate([own.draws[owner == k] for k, own in enumerate(each)])
    return Surface(shares @ np.array([own.mean for own in each]), rng.permutation(draws))


def _fit_members(
    expansion: Expansion, members: Sequence[WeightedMember], parts: Sequence[Rows], seed: int
) -> tuple[list[dict[str, Surface]], dict[str, dict[str, Any]]]:
    """Each member's surfaces; and by member, the df of any that chose others than the stack's."""
    data, member_surfaces = expansion.likelihood.data, []
    other_df: dict[str, dict[str, Any]] = {}
    tables = {name: expansion.quadratic.tables[name] for name in data.targets}
    stack_df = expansion.likelihood.adjustment.spline_df()
    for member in members:
        with named("member", member.name), member.home():
            fitted = (method := without_checks(member.method)).fit(data, seed)
            member_surfaces.append(surfaces(method, fitted, data, tables, parts, seed))
            if kinds_to_choose(Divided.of(member.method).method):
                used = {key: df for key, df in fitted.diagnostics().items() if key in stack_df}
                other_df |= {member.name: used} if used != stack_df else {}
    return member_surfaces, other_df


def fit(
    data: Dataset,
    members: Sequence[WeightedMember],
    refusals: Callable[[Dataset], Mapping[str, str]],
    chosen_kinds: tuple[str, ...],
    seed: int,
) -> Fitted:
    """Each exposure has its own weights. One that is only adjusted for keeps its smooth fit."""
    # In a ledger of its own, work that the members share is charged once.
    with sharing(Ledger()):
        impose(expansion := expansion_of(data, chosen_kinds))
        if left_out := refusals(expansion.likelihood.data):
            if len(left_out) == len(members):
                raise ValueError(f"every member refuses the data: {with_reasons(left_out)}")
            warnings.warn(f"left out of the stack: {with_reasons(left_out)}", stacklevel=1)
        members = [member for member in members if member.name not in left_out]
        parts = blocks(expansion.likelihood.data)
        fitted, other_df = _fit_members(expansion, members, parts, seed)

    rng, priors = np.random.default_rng([seed, 3]), np.array([own.prior for own in members])
    mixed, record = [], {}
    for name, smooth in expansion.smooth.items():
        if name not in data.targets:
            mixed.append(Surface(smooth.posterior.mean, smooth.posterior.draws(DRAWS, rng)))
            continue
        each = [own[name] for own in fitted]
        errors = unseen_errors(Validation(expansion, name), each, parts)
        shares = weights(
            errors,
            parts,
            downweight_by_null_probability(priors, [own.null_probability for own in each]),
        )
        mixed.append(mixture(each, shares, rng))
        record[name] = {own.name: float(w) for own, w in zip(members, shares, strict=True)}
    return TableDraws(
        expansion.likelihood.adjustment,
        expansion.quadratic,
        np.hstack([own.mean for own in mixed]),
        np.hstack([own.draws for own in mixed]),
        {"weights": record, "blocks": len(parts)} | ({"members": other_df} if other_df else {}),
    )
