"""The groups or the outcomes of a dataset, as DLNAM problems whose inputs share one scale."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dgps import Dataset, Family
from dgps.subsets import (
    Rows,
    as_one_group,
    group_rows,
    histories,
    informative_rows,
    of_outcome,
    outcome_rows,
    take_rows,
)
from estimators.dlnam.problem import NetworkInput, Problem, network_inputs, prepare
from estimators.dlnam.settings import DLNAMSettings


@dataclass(frozen=True, eq=False)
class Part:
    """One group or one outcome. `rows` are its places among all the rows."""

    name: str
    rows: Rows
    problem: Problem


@dataclass(frozen=True, eq=False)
class Parts:
    """`networks` read all the rows, and those of each part's problem read its own."""

    networks: dict[str, NetworkInput]
    each: list[Part]

    @property
    def n(self) -> int:
        return sum(part.problem.n for part in self.each)

    @property
    def information(self) -> float:
        return sum(part.problem.information for part in self.each)


def _joined(
    data: Dataset,
    pieces: Mapping[str, tuple[Rows, Dataset]],
    settings: DLNAMSettings,
    scale: tuple[float, float] | None = None,
) -> Parts:
    networks, each = network_inputs(data, settings), []
    for name, (rows, own) in pieces.items():
        if 0 < len(kept := informative_rows(own)) < own.n:
            rows, own = rows[kept], take_rows(own, kept)
        inputs = {k: replace(x, scaled=histories(x.scaled, rows)) for k, x in networks.items()}
        each.append(Part(name, rows, replace(prepare(own, settings, scale), networks=inputs)))
    return Parts(networks, each)


def of_groups(data: Dataset, settings: DLNAMSettings) -> Parts:
    """A Gaussian outcome gets one unit for all groups, since they share a surface."""
    pieces = {name: (rows, as_one_group(data, rows)) for name, rows in group_rows(data).items()}
    parts = _joined(data, pieces, settings)
    if data.family is not Family.GAUSSIAN:
        return parts
    variance = sum(part.problem.n * part.problem.unit**2 for part in parts.each) / parts.n
    scale = float(np.mean(data.outcome - data.offsets)), float(np.sqrt(variance))
    return _joined(data, pieces, settings, scale)


def of_outcomes(data: Dataset, settings: DLNAMSettings) -> Parts:
    pieces = {name: (rows, of_outcome(data, name)) for name, rows in outcome_rows(data).items()}
    return _joined(data, pieces, settings)
