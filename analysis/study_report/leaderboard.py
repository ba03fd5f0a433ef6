"""The leaderboard's sections of a report."""

from collections.abc import Collection, Iterator, Sequence
from functools import partial

from analysis.measures.leaderboard import Leaderboard
from analysis.measures.standings import Standings
from analysis.render.document import Plot, Section
from analysis.render.formats import TextTable
from analysis.study_report import board_figures as figures
from analysis.study_report import board_tables as tables

_MOST_DRAWN = 6


def _standing(board: Leaderboard, names: Collection[str], where: str = "") -> Iterator[str]:
    """A sentence about the rank of each of the methods `names`."""
    for row in board.table[board.table.estimator.isin(names)].to_dict("records"):
        start = f"{where}{row['estimator']} ranks {row['rank']} of {len(board.table)}"
        if not any(board.fitted[dgp, row["estimator"]] for dgp in board.dgps):
            yield f"{start}, since none of its fits succeeded."
            continue
        start += f", with a relative RMSE of {tables.relative_rmse(row)}."
        if row["rank_low"] < row["rank_high"]:
            start += f" On other such scenarios it could rank {tables.rank_range(row)}."
        if lacking := row["failures"]:
            total = len(board.field.dgps) * len(board.field.replicates)
            yield f"{start} It lacks {lacking:,} of the {total:,} fits, and is charged for them."
        else:
            worst = f"{row['worst_scenario']}, at {row['worst_ratio']:.1f} times the best"
            yield f"{start} Its worst scenario is {worst}."


def _findings(standings: Standings) -> Iterator[str]:
    board, common = standings.board, standings.common
    if not board.dgps:
        yield "These scenarios have no effect, so they give false alarms and no ranks."
        return
    yield from _standing(board, standings.ours)
    if common:
        where = f"On the {len(common.field.dgps)} scenarios that every method fitted, "
        yield from _standing(common, board.table.estimator[board.table.failures > 0], where)


def _beside_references(standings: Standings) -> Iterator[TextTable | Plot]:
    if len(standings.ours) <= _MOST_DRAWN:
        caption = "Each scenario's RMSE and coverage. A refused scenario has no point."
        yield Plot("beside-references", caption, partial(figures.beside_references, standings))
        caption = "Geometric means, with 95% intervals over the scenarios. An open point is a tie."
        yield Plot("paired-references", caption, partial(figures.paired, standings))
        if not set(standings.curves.estimator) <= set(standings.ours):
            caption = "Mean estimates against the truth. The references' are over all replicates."
            yield Plot("reference-curves", caption, partial(figures.mean_curves, standings))
    yield tables.paired(standings)


def sections(standings: Standings, notes: Sequence[str], cautions: Sequence[str]) -> list[Section]:
    """The first has the main board and its findings, which a terminal shows too."""
    board = standings.board
    items: list[TextTable | Plot] = [tables.main(board)]
    if standings.common:
        title = "On the scenarios that every method fitted"
        items.append(tables.main(standings.common, "leaderboard-common", title))
    details = [tables.by_scenario(board), tables.detections(board), tables.sources(standings)]
    first = Section(
        "Leaderboard", items, [*_findings(standings), *notes], cautions, details=details
    )
    if not board.dgps:
        return [first]
    ratios = "Cumulative RMSE over each scenario's best."
    items += [
        Plot("leaderboard", ratios, partial(figures.ratio_map, board)),
        Plot(
            "leaderboard-coverage", "Coverage of the curve.", partial(figures.coverage_map, board)
        ),
    ]
    if board.table.relative_time.notna().any():
        timed = "Accuracy against time. Bars are 95% Monte Carlo intervals."
        items.append(Plot("leaderboard-time", timed, partial(figures.accuracy_against_time, board)))
    others = [
        tables.by_origin(standings),
        *(tables.side(*pair) for pair in standings.sides.items()),
    ]
    beside = [Section("Beside the references", list(_beside_references(standings)))]
    return [first, *(beside if standings.ours else []), Section("Other boards", others)]
