"""Mixtures of posteriors that are known by their draws."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from dgps.families import Array


class Posterior(NamedTuple):
    """A family's log Bayes factor against no effect, its mean, and `DRAWS` draws."""

    log_evidence: float
    mean: Array
    draws: Array


def mixed(
    parts: Sequence[Posterior], chances: Sequence[float], rng: np.random.Generator
) -> Posterior:
    """The posterior under a prior that is each of the `parts`' with these `chances`."""
    joint = np.log(chances) + [part.log_evidence for part in parts]
    weights = softmax(joint)
    draws = from_each([part.draws for part in parts], weights, rng)
    return Posterior(float(logsumexp(joint)), weights @ [part.mean for part in parts], draws)


def allot(weights: Array, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` indices in random order, each as often as its weight says, to within 1."""
    places = (np.arange(count) + rng.random()) / count
    return rng.permutation(np.searchsorted(np.cumsum(weights)[:-1], places, side="right"))


def from_each(draws: Sequence[Array], weights: Array, rng: np.random.Generator) -> Array:
    """Each row is the same row of one of these sets of `draws`, in proportion to the `weights`."""
    source, chosen = allot(weights, len(draws[0]), rng), np.empty_like(draws[0])
    for k, rows in enumerate(draws):
        chosen[source == k] = rows[source == k]
    return chosen
