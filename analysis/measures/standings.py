"""All that a report says of a field of methods on a suite."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from analysis.measures.fit_scores import SIDES
from analysis.measures.leaderboard import Field, Leaderboard, lag_board, leaderboard, side_board
from analysis.measures.ranks import differences


@dataclass(frozen=True, eq=False)
class Standings:
    """The boards of a `field`, in which the methods `ours` are the reader's.

    `about` has further columns of the main board, by method, and `scenarios` has each scenario's
    `origin` and `source`, and whether its model is `broken`. `curves` are as in `mean_curves`.
    """

    field: Field
    ours: Sequence[str]
    about: pd.DataFrame
    scenarios: pd.DataFrame
    curves: pd.DataFrame

    @cached_property
    def board(self) -> Leaderboard:
        board = leaderboard(self.field)
        return replace(board, table=board.table.join(self.about, on="estimator"))

    @cached_property
    def common(self) -> Leaderboard | None:
        """The board of the scenarios where every method has all its fits; None if all or none."""
        field, fitted = self.field, self.board.fitted
        whole = len(field.replicates)
        dgps = [dgp for dgp in field.dgps if all(fitted[dgp, k] == whole for k in field.names)]
        if len(dgps) == len(field.dgps) or set(dgps) <= set(field.apart):
            return None
        return leaderboard(replace(field, dgps=dgps))

    @cached_property
    def sides(self) -> Mapping[str, pd.DataFrame]:
        """The boards of the tails, the surface and the critical lags, where they were scored."""
        boards = {side: side_board(self.field, side) for side in SIDES}
        boards["lags"] = lag_board(self.field)
        return {side: board for side, board in boards.items() if board is not None}

    def paired(self, name: str) -> pd.DataFrame:
        """A method's RMSE over each other's, in geometric mean over the `common` scenarios.

        The limits `low` and `high` take those as a sample. `wins` counts those where it is lower.
        """
        losses = (self.common or self.board).log_ratios()
        if name not in losses:
            return pd.DataFrame(columns=["ratio", "low", "high", "wins", "separated"])
        mean, reach, separated = (
            values[losses.columns.get_loc(name)] for values in differences(losses.to_numpy())
        )
        columns = {
            "ratio": np.exp(mean),
            "low": np.exp(mean - reach),
            "high": np.exp(mean + reach),
            "wins": losses.gt(losses[name], axis=0).sum(),
            "separated": separated,
        }
        return pd.DataFrame(columns, index=losses.columns).drop(name)

    def by_origin(self) -> pd.DataFrame:
        """Each method's relative RMSE over the scenarios of each origin, (methods, origins)."""
        losses = self.board.log_ratios()
        return np.exp(losses.groupby(self.scenarios.origin, sort=False).mean()).T

    def coverage_where_right(self) -> pd.Series:
        """Each method's mean coverage over the scenarios whose model is not broken."""
        coverage = self.board.rates.coverage.unstack("estimator")
        return coverage.drop(self.scenarios.index[self.scenarios.broken], errors="ignore").mean()

    def frames(self) -> dict[str, pd.DataFrame]:
        """The report's CSV files, by their names."""
        sides = {f"leaderboard-{side}": board for side, board in self.sides.items()}
        return {"leaderboard": self.board.table, **sides}
