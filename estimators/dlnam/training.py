"""Fitting: choose a form of the training step, run it, and check the interpolation."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dgps import Dataset
from dgps.families import Array
from estimators.dlnam.cpu.networks import has_kernels
from estimators.dlnam.fitted import FittedDLNAM
from estimators.dlnam.model import Ensemble
from estimators.dlnam.nodes import Interpolation, ample_nodes
from estimators.dlnam.portable import AutogradForm, NodeForm
from estimators.dlnam.predictor import interpolation_errors, network_predictors
from estimators.dlnam.problem import Problem, prepare
from estimators.dlnam.schedule import batches, learning_rates, steps_in_epoch
from estimators.dlnam.settings import MAX_NODES, DLNAMSettings
from estimators.dlnam.tuned import TunedForm
from estimators.naming import for_each_dataset

TOLERANCE = 2e-3
"""A fit whose interpolated predictor is further than this from the exact one is repeated."""

REFINE_EVERY, LAST_STEPS = 100, 25
FIRST_NODES = 24
DIVERGED = "DLNAM's training diverged; try a lower learning_rate."

Form = TunedForm | AutogradForm


def _settle(form: Form, exact: bool) -> None:
    """Solve for the covariates' coefficients on all rows, and update the clusters' variances."""
    if isinstance(form, TunedForm):
        form.model.linear.settle(form.rest(None)[0], exact=exact)
        return
    form.finish()
    for model, problem in zip(form.models, form.problems, strict=True):
        nodes = form.nodes or {name: ample_nodes(term) for name, term in problem.networks.items()}
        model.linear.settle(network_predictors(model, problem, nodes).T, exact=exact)


def train(
    form: Form, settings: DLNAMSettings, problem: Problem, rngs: Sequence[np.random.Generator]
) -> dict[str, Any]:
    """Returns the mean numbers of nodes, and of the values and lags at which networks ran."""
    used: list[tuple[int, ...]] = []
    # Full batches solve for the covariates in every step, and settle only for the variances.
    epoch = steps_in_epoch(settings, problem.n)
    settle_every = REFINE_EVERY if epoch == 1 else epoch
    settles = problem.adjusted and (epoch > 1 or problem.start.adjustment.random)
    draws = zip(*(batches(settings, problem, rng) for rng in rngs), strict=True)
    rates = learning_rates(settings, problem.n)
    ending = len(rates) - LAST_STEPS
    for step, (rate, draw) in enumerate(zip(rates, draws, strict=True)):
        if step % REFINE_EVERY == 0 or step == ending:
            form.refine(last=step >= ending)
            sizes = form.sizes()
        used += sizes
        if settles and step % settle_every == 0:
            _settle(form, exact=False)
        form.gradients(draw)
        form.update(rate)
    if problem.adjusted:
        _settle(form, exact=True)
    form.finish()
    nodes, *points = np.mean(used or [(0, 0, 0)], axis=0).tolist()
    return {"mean_nodes": nodes, "mean_points": points}


def term_tolerance(terms: int) -> float:
    """How far one of so many terms may err. Their errors add up, roughly as independent ones do."""
    return float(0.75 * TOLERANCE / np.sqrt(max(1, terms / 2)))


def _is_tuned(settings: DLNAMSettings, problem: Problem, device: str) -> bool:
    plain = settings.form == "auto" and not (settings.dropout or settings.subnetwork_dropout)
    covered = all(has_kernels(term.layout) for term in problem.networks.values())
    return device == "cpu" and plain and covered


def _form(
    models: Sequence[Ensemble],
    problems: Sequence[Problem],
    settings: DLNAMSettings,
    device: str,
    nodes: Mapping[str, int] | None,
) -> Form:
    terms = problems[0].networks
    if nodes is None and settings.nodes:
        nodes = dict.fromkeys(terms, settings.nodes)
    if settings.form == "direct":
        return AutogradForm(models, problems, settings, device)
    if not _is_tuned(settings, problems[0], device):
        nodes = nodes or {name: ample_nodes(term) for name, term in terms.items()}
        return NodeForm(models, problems, settings, device, nodes)
    tolerance = None if settings.nodes else term_tolerance(len(terms))
    first = dict.fromkeys(terms, FIRST_NODES)
    return TunedForm(models[0], problems[0], settings, nodes or first, tolerance)


def _schemes(form: Form, problem: Problem) -> dict[str, Interpolation]:
    if isinstance(form, TunedForm):
        return {name: term.scheme for name, term in form.terms.items()}
    series = {name: term.scaled.series for name, term in problem.networks.items()}
    return {name: Interpolation.best(series[name], count) for name, count in form.nodes.items()}


def _finer(nodes: Mapping[str, int], errors: Mapping[str, Array]) -> dict[str, int] | None:
    """Twice the nodes for the terms at fault, or None if no more nodes can mend the fit."""
    worst = {name: np.abs(error).max() for name, error in errors.items()}
    if any(worst[name] > TOLERANCE for name in nodes if nodes[name] == MAX_NODES):
        return None
    at_fault = [name for name in nodes if worst[name] > TOLERANCE / (2 * len(nodes))]
    finer = {**nodes, **{name: min(2 * nodes[name], MAX_NODES) for name in at_fault}}
    return None if finer == nodes else finer


def _shape(problem: Problem) -> tuple[object, ...]:
    networks = [(name, term.layout, term.scaled.lags) for name, term in problem.networks.items()]
    return problem.n, problem.family, networks, problem.adjusted


def fit(
    settings: DLNAMSettings, data: Sequence[Dataset], seeds: Sequence[int], device: str
) -> list[FittedDLNAM]:
    problems = [prepare(item, settings) for item in data]
    alone = settings.form == "direct" or _is_tuned(settings, problems[0], device)
    if alone or any(_shape(problem) != _shape(problems[0]) for problem in problems):
        return for_each_dataset(
            lambda problem, seed: _fit_together(settings, [problem], [seed], device)[0],
            problems,
            seeds,
        )
    return _fit_together(settings, problems, seeds, device)


def _fit_together(
    settings: DLNAMSettings,
    problems: Sequence[Problem],
    seeds: Sequence[int],
    device: str,
    nodes: Mapping[str, int] | None = None,
    refits: int = 0,
) -> list[FittedDLNAM]:
    rngs = [np.random.default_rng(seed) for seed in seeds]
    models = [Ensemble(problem, settings, rng) for problem, rng in zip(problems, rngs, strict=True)]
    form = _form(models, problems, settings, device, nodes)
    try:
        sizes = train(form, settings, problems[0], rngs)
    except FloatingPointError:
        raise FloatingPointError(DIVERGED) from None

    def checked(model: Ensemble, problem: Problem, seed: int) -> FittedDLNAM:
        if not all(parameter.isfinite().all() for parameter in model.parameters()):
            raise FloatingPointError(DIVERGED)
        schemes = _schemes(form, problem)
        errors = interpolation_errors(model, problem, schemes)
        error = float(np.abs(sum(errors.values())).max())
        if error > TOLERANCE:
            if finer := _finer(form.nodes, errors):
                return _fit_together(settings, [problem], [seed], device, finer, refits + 1)[0]
            warnings.warn(f"the predictor is interpolated to within {error:.1e} only", stacklevel=1)
        record = {
            "nodes": {name: len(scheme.nodes) for name, scheme in schemes.items()},
            **sizes,
            "interpolation_error": error,
            "refits": refits,
        }
        fitted = FittedDLNAM(model, problem, settings, form.nodes, record)
        for message in fitted.convergence.warnings():
            warnings.warn(message, stacklevel=1)
        return fitted

    return for_each_dataset(checked, models, problems, seeds)
