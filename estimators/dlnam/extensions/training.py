"""Fitting the hierarchical and the multitask DLNAM."""

import warnings
from typing import Any

import numpy as np

from dgps import Dataset, Family
from dgps.settings import first_few
from estimators.adjustment.limits import FEWEST_BINARY_ROWS
from estimators.adjustment.solver import Solver
from estimators.apart import ByOutcome
from estimators.base import Fitted
from estimators.dlnam.convergence import Convergence
from estimators.dlnam.cpu.networks import has_kernels
from estimators.dlnam.extensions.fitted import FittedHierarchical, FittedOutcome
from estimators.dlnam.extensions.layers import Layers, MixingLayers
from estimators.dlnam.extensions.model import Hierarchical, Joint, Multitask
from estimators.dlnam.extensions.parts import of_groups, of_outcomes
from estimators.dlnam.extensions.pooling import pool, settle
from estimators.dlnam.extensions.portable import AutogradJoint
from estimators.dlnam.extensions.posterior import Posterior
from estimators.dlnam.extensions.tuned import TunedJoint
from estimators.dlnam.model import Mixture
from estimators.dlnam.schedule import learning_rates
from estimators.dlnam.settings import DLNAMSettings, HierarchicalSettings
from estimators.dlnam.training import (
    DIVERGED,
    FIRST_NODES,
    LAST_STEPS,
    REFINE_EVERY,
    term_tolerance,
)

_PORTABLE_NODES = 64
_INTERCEPTS_EVERY = 10
"""Steps between solves for intercepts alone. Covariates can confound, and are solved in each."""


def form_for(model: Joint, device: str = "cpu") -> TunedJoint | AutogradJoint:
    settings = model.settings
    if settings.form == "direct":
        return AutogradJoint(model, None, device)
    nets = (net for net in model.modules() if isinstance(net, Mixture))
    covered = all(has_kernels(net.layout) for net in nets)
    if device != "cpu" or settings.form == "portable" or not covered:
        return AutogradJoint(model, settings.nodes or _PORTABLE_NODES, device)
    tolerance = None if settings.nodes else term_tolerance(len(model.shared))
    return TunedJoint(model, settings.nodes or FIRST_NODES, tolerance)


def train(model: Joint, device: str = "cpu") -> None:
    """A hierarchical model's variances are estimated once its shared surfaces have taken shape."""
    form, rates = form_for(model, device), learning_rates(model.settings, 1)
    ending = len(rates) - LAST_STEPS
    every = (
        1 if any(own.adjustment.matrix.shape[1] > 1 for own in model.linear) else _INTERCEPTS_EVERY
    )
    try:
        for step, rate in enumerate(rates):
            if isinstance(model, Hierarchical) and step == len(rates) // 5:
                form.finish()
                pool(model, steps=1)
                form.read_pooling()
            if step % REFINE_EVERY == 0 or step == ending:
                form.refine(last=step >= ending)
            form.gradients(solve=step % every == 0)
            form.update(rate)
    except FloatingPointError:
        raise FloatingPointError(DIVERGED) from None
    form.finish()
    if not all(parameter.isfinite().all() for parameter in model.parameters()):
        raise FloatingPointError(DIVERGED)


def _checked(layers: Layers, kind: str, advice: str) -> dict[str, Any]:
    """Warn of the parts whose data plainly differ from their fit. Returns diagnostics of that."""
    model, distances, poor = layers.model, {}, []
    for part, solver, rest in zip(model.parts.each, model.linear, layers.rests, strict=True):
        mean = part.problem.family.mean(rest + solver.values).mean(axis=0)
        check = Convergence.of(part.problem, solver, mean, shrunk=True)
        distances[part.name] = max(check.distances.values())
        poor += [repr(part.name)] * bool(check.warnings())
    if poor:
        warnings.warn(
            f"the fit to the {kind} {first_few(poor)} is several standard errors from its data, so "
            f"its estimates and intervals may be wrong; raise 'epochs', or {advice}",
            stacklevel=1,
        )
    return {"converged": not poor, "unfitted": max(distances.values()), **_spline_df(model)}


def _spline_df(model: Joint) -> dict[str, list[int]]:
    """Each df that some group or outcome has for a smooth or trend covariate."""
    each = [solver.adjustment.spline_df() for solver in model.linear]
    keys = dict.fromkeys(key for part in each for key in part)
    return {key: sorted({part[key] for part in each if key in part}) for key in keys}


def fit_hierarchical(
    settings: HierarchicalSettings, data: Dataset, seed: int, device: str
) -> Fitted:
    model = Hierarchical(of_groups(data, settings), settings, np.random.default_rng(seed))
    columns = sum(solver.adjustment.fixed - 1 for solver in model.linear)
    if data.family is Family.BERNOULLI and FEWEST_BINARY_ROWS * columns > data.n:
        warnings.warn(
            "each group has covariate coefficients of its own, and so many inflate the effects on "
            "a binary outcome; use fit_groups = 'pooled'",
            stacklevel=1,
        )
    train(model, device)
    posterior, unit = pool(model), model.problems[0].unit
    record = {
        "groups": len(model.problems),
        **{f"pooling sd of {name}": unit * own**0.5 for name, own in model.variances.items()},
        **({} if data.strata else {"sd of intercepts": unit * model.intercept_variance**0.5}),
        "dispersion": unit**2 * float(np.median(1 / model.weights)),
        "prior_precision": posterior.precision,
    }
    checks = _checked(posterior.layers, "group", "use fit_groups = 'separate'")
    return FittedHierarchical(posterior, record | checks)


def fit_multitask(settings: DLNAMSettings, data: Dataset, seed: int, device: str) -> Fitted:
    model = Multitask(of_outcomes(data, settings), settings, np.random.default_rng(seed))
    train(model, device)
    settle(layers := MixingLayers(model))
    dispersions = np.array(list(map(Solver.dispersion, model.linear, layers.rests)))
    posterior = Posterior(layers, 1 / dispersions, has_intercept=False)
    each = zip(model.parts.each, dispersions, strict=True)
    record = {
        "dispersion": {part.name: own * part.problem.unit**2 for part, own in each},
        "prior_precision": posterior.precision,
    }
    fits = {part.name: FittedOutcome(posterior, k) for k, part in enumerate(model.parts.each)}
    return ByOutcome(fits, record | _checked(layers, "outcome", "fit it with `dlnam`"))
