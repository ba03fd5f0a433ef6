"""The parts of a model: all the data as one, or their groups, or their outcomes."""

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
)
from estimators.dlnam.problem import NetworkInput, Problem, network_inputs, prepare
from estimators.dlnam.settings import DLNAMSettings
from estimators.regression.dispersion import Rule


@dataclass(frozen=True, eq=False)
class Parts:
    """Each part has a name, its `rows` among all the rows, and a problem that reads those alone.

    `networks` read all the rows. The problems' networks have the same scales.
    """

    networks: dict[str, NetworkInput]
    names: list[str]
    rows: list[Rows]
    problems: list[Problem]

    @property
    def n(self) -> int:
        return sum(map(len, self.rows))

    @property
    def information(self) -> float:
        return sum(problem.information for problem in self.problems)


def as_one_part(data: Dataset, settings: DLNAMSettings, rule: Rule = Rule.AS_DECLARED) -> Parts:
    problem = prepare(data, settings, rule=rule)
    return Parts(problem.networks, [""], [np.arange(problem.n)], [problem])


def _joined(
    data: Dataset,
    pieces: Mapping[str, tuple[Rows, Dataset]],
    settings: DLNAMSettings,
    scale: tuple[float, float] | None = None,
) -> Parts:
    parts = Parts(network_inputs(data, settings), list(pieces), [], [])
    for rows, piece in pieces.values():
        if len(kept := informative_rows(piece)):
            rows = rows[kept]
        inputs = {
            k: replace(x, scaled=histories(x.scaled, rows)) for k, x in parts.networks.items()
        }
        parts.rows.append(rows)
        parts.problems.append(replace(prepare(piece, settings, scale), networks=inputs))
    return parts


def of_groups(data: Dataset, settings: DLNAMSettings) -> Parts:
    """A Gaussian outcome gets one unit for all groups, since they share a surface."""
    pieces = {name: (rows, as_one_group(data, rows)) for name, rows in group_rows(data).items()}
    parts = _joined(data, pieces, settings)
    if data.family is not Family.GAUSSIAN:
        return parts
    variance = sum(problem.n * problem.unit**2 for problem in parts.problems) / parts.n
    scale = float(np.mean(data.outcome - data.offsets)), float(np.sqrt(variance))
    return _joined(data, pieces, settings, scale)


def of_outcomes(data: Dataset, settings: DLNAMSettings) -> Parts:
    pieces = {name: (rows, of_outcome(data, name)) for name, rows in outcome_rows(data).items()}
    return _joined(data, pieces, settings)
