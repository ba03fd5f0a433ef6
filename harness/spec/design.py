"""Which combinations of a study are run, and which scenarios share their random numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

from dgps.settings import InputError, unknown
from harness.spec.choices import variant_name
from harness.spec.components import Component

Pairs = frozenset[tuple[str, str]]


def sharing(dgps: Sequence[Component], keys: Sequence[str]) -> tuple[Component, ...]:
    """Scenarios whose names differ only in these settings get one stream of random numbers."""
    known = (
        {key for dgp in dgps for key in (*dgp.settings, *dict(dgp.build()), "effect")}
        if keys
        else ()
    )
    for key in (key for key in keys if key not in known):
        raise InputError("'share_random_numbers': " + unknown("setting", key, sorted(known)))

    def stream(dgp: Component) -> str:
        return variant_name(dgp.base, {k: dgp.settings[k] for k in dgp.varied if k not in keys})

    return tuple(replace(dgp, stream=stream(dgp)) if keys else dgp for dgp in dgps)


def _levels(component: Component) -> dict[str, list[Any]]:
    """What a rule's key may equal: either form of its name, or a setting's value."""
    built = component.build()
    settings = {"effect": 1} if component.kind == "dgp" else {}
    settings |= dict(getattr(built, "method", built)) | component.settings
    return {key: [x] for key, x in settings.items()} | {
        component.kind: [component.name, component.base]
    }


def excluded_pairs(
    dgps: Sequence[Component], estimators: Sequence[Component], rules: Sequence[Mapping[str, Any]]
) -> tuple[Pairs, list[Mapping[str, Any]]]:
    """The pairs of a DGP and an estimator that match every key of some rule; and the idle rules.

    A list stands for any of its values. Where both have a setting, it is the DGP's.
    """
    levels = {(c.kind, c.name): _levels(c) for c in (*dgps, *estimators)} if rules else {}
    pairs, idle = set(), []
    for rule in rules:
        options = {key: [x, *x] if isinstance(x, list) else [x] for key, x in rule.items()}
        matching = {
            (dgp.name, method.name)
            for dgp, method in product(dgps, estimators)
            for both in [levels["estimator", method.name] | levels["dgp", dgp.name]]
            if all(any(x in options[key] for x in both.get(key, ())) for key in options)
        }
        pairs |= matching
        idle += [] if matching else [rule]
    return frozenset(pairs), idle
