"""Which of the estimators in a fit to a table the leaderboard recommends, and why."""

from collections.abc import Mapping
from typing import Any

from analysis.fit_report.estimates import TableFit
from harness.storage.references import References

_LOW_COVERAGE = 0.9
_SAME_METHOD = {"engine", "fit_groups", "fit_outcomes"}
"""Settings that leave an estimator the one that the leaderboard ranked."""


def _ranked_as(record: Mapping[str, Any]) -> str | None:
    """The built-in that a fit used, if it ran at its defaults."""
    own = record.get("source") or record.get("code")
    return None if own or record["given"].keys() - _SAME_METHOD else record.get("use")


def with_recommended_first(fit: TableFit) -> TableFit:
    """Of several estimators, put first the one with the best rank, if any of them has one."""
    if len(fit.estimators) < 2:
        return fit
    board = References.read().leaderboard()
    described = fit.record["estimators"]
    names = {_ranked_as(described[name]): name for name in reversed(fit.estimators)}
    rows = list(board.table.itertuples())
    if (best := next((row for row in rows if row.estimator in names), None)) is None:
        return fit
    name = names[best.estimator]
    advice = [
        f"{name} comes first because, of the estimators here, it is the most accurate on "
        f"lagbench's leaderboard (rank {best.rank} of {len(rows)}). Over {len(board.dgps)} "
        f"simulated scenarios its RMSE is {best.relative_rmse:.2f} times the best, and "
        f"{best.worst_ratio:.1f} times at worst; its 95% intervals cover {best.coverage:.0%}"
        + (", so they are too narrow." if best.coverage < _LOW_COVERAGE else ".")
    ]
    ranked = set(board.table.estimator)
    if unranked := [k for k in fit.estimators if _ranked_as(described[k]) not in ranked]:
        advice.append(f"Not ranked as they were run here: {', '.join(unranked)}.")
    if best.rank > 1 and rows[0].estimator not in {item.get("use") for item in described.values()}:
        advice.append(
            f"{rows[0].estimator} ranks first, at {rows[0].relative_rmse:.2f}; add it to the "
            "estimators to see it here."
        )
    advice.append("`lagbench plasmode` ranks estimators on data like yours.")
    return fit.led_by(name, advice)
