"""Training any DLNAM: choose a form of the training step, run it, and check the interpolation."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dgps.families import Array
from estimators.dlnam.cpu.networks import has_kernels
from estimators.dlnam.cpu.terms import Term
from estimators.dlnam.model import Model
from estimators.dlnam.network import Mixture
from estimators.dlnam.nodes import Interpolation, ample_nodes
from estimators.dlnam.parts import Parts
from estimators.dlnam.portable import AutogradForm, NodeForm
from estimators.dlnam.predictor import interpolation_errors, network_predictors
from estimators.dlnam.problem import Layout
from estimators.dlnam.replayed import ReplayedForm, can_replay
from estimators.dlnam.schedule import batches, learning_rates, steps_in_epoch
from estimators.dlnam.settings import MAX_NODES, DLNAMSettings
from estimators.dlnam.trained import Trained
from estimators.dlnam.tuned import TunedForm
from estimators.interface.messages import for_each_dataset
from estimators.interface.soundness import Unsound, budget

TOLERANCE = 2e-3
"""A fit whose interpolated predictor is further than this from the exact one is repeated."""

REFINE_EVERY, LAST_STEPS = 100, 25
FIRST_NODES = 24
DIVERGED = "DLNAM's training diverged; try a lower learning_rate."

Form = TunedForm | AutogradForm


@dataclass(frozen=True)
class Variant:
    """A kind of model, and its terms in the tuned form.

    Any `estimate_priors` is called once, after a fifth of the steps, when the surfaces have taken
    shape.
    """

    model: Callable[[Parts, Any, np.random.Generator], Model] = Model
    term: type[Term] = Term
    estimate_priors: Callable[[Any], object] | None = None


PLAIN = Variant()


def _solve_covariates(form: Form, exact: bool) -> None:
    if isinstance(form, TunedForm):
        form.model.solve_covariates(form.rests(), exact)
        return
    form.finish()
    for model in form.models:
        nodes = form.nodes or {k: ample_nodes(term) for k, term in model.parts.networks.items()}
        rests = [network_predictors(model, k, nodes)[0] for k in range(len(model.problems))]
        model.solve_covariates(rests, exact)


def train(
    form: Form, rngs: Sequence[np.random.Generator], variant: Variant = PLAIN
) -> dict[str, Any]:
    """Run all steps. Return the mean numbers of nodes, and of values and lags that were run."""
    model, used = form.models[0], list[tuple[int, ...]]()
    settings, epoch = model.settings, steps_in_epoch(model.settings, model.parts)
    # Full batches follow the covariates in every step, and need this only for clusters' variances.
    has_clusters = any(problem.adjustment.random for problem in model.problems)
    solves = model.adjusted and (epoch > 1 or has_clusters)
    solve_every = epoch if epoch > 1 else 100
    draws = zip(*(batches(settings, model.parts, rng) for rng in rngs), strict=True)
    rates = learning_rates(settings, budget(settings.epochs) * epoch)
    ending = len(rates) - LAST_STEPS
    for step, (rate, draw) in enumerate(zip(rates, draws, strict=False)):
        if variant.estimate_priors and step == len(rates) // 5:
            form.finish()
            variant.estimate_priors(model)
            form.read_priors()
        if step % REFINE_EVERY == 0 or step == ending:
            form.refine(last=step >= ending)
            sizes = form.sizes()
        used += sizes
        if solves and step % solve_every == 0:
            _solve_covariates(form, exact=False)
        form.step(draw, rate)
    if model.adjusted:
        _solve_covariates(form, exact=True)
    form.finish()
    nodes, *points = np.mean(used or [(0, 0, 0)], axis=0).tolist()
    return {"mean_nodes": nodes, "mean_points": points}


def term_tolerance(terms: int) -> float:
    """How far one of so many terms may err. Their errors add up, roughly as independent ones do."""
    return float(0.75 * TOLERANCE / np.sqrt(max(1, terms / 2)))


def _is_tuned(settings: DLNAMSettings, layouts: Iterable[Layout], device: str) -> bool:
    plain = settings.form == "auto" and not (settings.dropout or settings.subnetwork_dropout)
    return device == "cpu" and plain and all(map(has_kernels, layouts))


def _form(
    models: Sequence[Model], variant: Variant, device: str, nodes: Mapping[str, int] | None
) -> Form:
    settings, terms = models[0].settings, models[0].parts.networks
    if nodes is None and settings.nodes:
        nodes = dict.fromkeys(terms, settings.nodes)
    if settings.form == "direct":
        return AutogradForm(models, device)
    layouts = (net.layout for net in models[0].modules() if isinstance(net, Mixture))
    if not _is_tuned(settings, layouts, device):
        replays = settings.form in ("replayed", "fused") and can_replay(models)
        kind = ReplayedForm if replays else NodeForm
        return kind(models, device, nodes or {k: ample_nodes(x) for k, x in terms.items()})
    tolerance = None if settings.nodes else term_tolerance(len(terms))
    return TunedForm(models[0], nodes or dict.fromkeys(terms, FIRST_NODES), tolerance, variant.term)


def _schemes(form: Form, parts: Parts) -> dict[str, Interpolation]:
    if isinstance(form, TunedForm):
        return {name: term.scheme for name, term in form.terms.items()}
    series = {name: term.scaled.series for name, term in parts.networks.items()}
    return {name: Interpolation.best(series[name], count) for name, count in form.nodes.items()}


def _finer(nodes: Mapping[str, int], errors: Mapping[str, Array]) -> dict[str, int] | None:
    """Twice the nodes for the terms at fault, or None if no more nodes can mend the fit."""
    worst = {name: np.abs(error).max() for name, error in errors.items()}
    if any(worst[name] > TOLERANCE for name in nodes if nodes[name] == MAX_NODES):
        return None
    at_fault = [name for name in nodes if worst[name] > TOLERANCE / (2 * len(nodes))]
    finer = {**nodes, **{name: min(2 * nodes[name], MAX_NODES) for name in at_fault}}
    return None if finer == nodes else finer


def _shape(parts: Parts) -> list[object]:
    networks = [(name, term.layout, term.scaled.lags) for name, term in parts.networks.items()]
    return [networks, *((p.n, p.family, p.family.size, p.adjusted) for p in parts.problems)]


def fit_replicates(
    settings: DLNAMSettings, replicates: Sequence[Parts], seeds: Sequence[int], device: str
) -> list[Trained]:
    """Train plain models: as one batch, where they are alike and the form allows it."""
    layouts = (term.layout for term in replicates[0].networks.values())
    alone = settings.form == "direct" or _is_tuned(settings, layouts, device)
    if alone or any(_shape(parts) != _shape(replicates[0]) for parts in replicates):
        return for_each_dataset(
            lambda parts, seed: fit(settings, [parts], [seed], device)[0], replicates, seeds
        )
    return fit(settings, replicates, seeds, device)


def fit(
    settings: DLNAMSettings,
    replicates: Sequence[Parts],
    seeds: Sequence[int],
    device: str,
    variant: Variant = PLAIN,
    nodes: Mapping[str, int] | None = None,
    refits: int = 0,
) -> list[Trained]:
    """Train one batch. A model whose interpolation proves too rough is trained again, alone."""
    rngs = [np.random.default_rng(seed) for seed in seeds]
    models = [variant.model(x, settings, rng) for x, rng in zip(replicates, rngs, strict=True)]
    form = _form(models, variant, device, nodes)
    try:
        sizes = train(form, rngs, variant)
    except FloatingPointError:
        raise FloatingPointError(DIVERGED) from None

    def checked(model: Model, seed: int) -> Trained:
        if not all(parameter.isfinite().all() for parameter in model.parameters()):
            raise FloatingPointError(DIVERGED)
        schemes = _schemes(form, model.parts)
        errors = interpolation_errors(model, schemes)
        error = float(np.abs(sum(errors.values())).max())
        if error > TOLERANCE:
            if finer := _finer(form.nodes, errors):
                return fit(settings, [model.parts], [seed], device, variant, finer, refits + 1)[0]
            message = f"the predictor is interpolated to within {error:.1e} only"
            warnings.warn(message, Unsound, stacklevel=1)
        record = {
            "nodes": {name: len(scheme.nodes) for name, scheme in schemes.items()},
            **sizes,
            "interpolation_error": error,
            "refits": refits,
        }
        return Trained(model, form.nodes, record)

    return for_each_dataset(checked, models, seeds)
