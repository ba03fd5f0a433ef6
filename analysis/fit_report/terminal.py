"""What `fit` prints. It draws nothing, and so does not load matplotlib."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from analysis.fit_report import group_table, tables
from analysis.fit_report.cautions import result_cautions, unchecked_notes
from analysis.fit_report.estimates import TableFit, diagnosed
from analysis.measures.spline_df import AUTO_DF, chooses_df, df_used
from analysis.render.document import Section
from analysis.render.formats import TextTable, span

_MOST_GROUPS = 20


def rows_used(record: Mapping[str, Any]) -> str:
    reasons = "; ".join(f"{count:,} with {why}" for why, count in record["dropped"].items())
    dropped = f" Dropped: {reasons}." if reasons else ""
    return f"{record['rows']:,} of {record['rows_read']:,} rows are used.{dropped}"


def df_notes(fit: TableFit) -> Iterator[str]:
    """A sentence for each covariate whose df an estimator chose, or did not take from the model."""
    for name in fit.estimators:
        record = fit.record["estimators"][name]
        pairs = list(df_used(record["diagnostics"]))
        for covariate, spec in fit.record["model"]["covariate"].items():
            used = {df for term, df in pairs if term == covariate}
            chose = chooses_df(record, spec["kind"])
            model_df = fit.record.get(AUTO_DF, {}).get(covariate, spec["df"])
            if used and (chose or used != {model_df}):
                is_network = record["settings"].get(spec["kind"]) == "network"
                beneath = " beneath a network" if is_network else ""
                yield (
                    f"{name} {'chose' if chose else 'used'} {span(used)} df for {covariate!r}"
                    f"{beneath}; the model gives {model_df}."
                )


def estimators_remarks(fit: TableFit) -> Iterator[str]:
    """The sentences in each estimator's diagnostic `remarks`. One about a part names that part."""
    for name in fit.estimators:
        diagnostics = fit.record["estimators"][name]["diagnostics"] or {}
        parts = {"": diagnostics} if "remarks" in diagnostics else diagnostics
        for part, of_part in list(parts.items())[:_MOST_GROUPS]:
            lists = (x for x in diagnosed(of_part, "remarks") if isinstance(x, list))
            for text in dict.fromkeys(str(text) for texts in lists for text in texts):
                yield f"{name}{f', {part}' if part else ''}: {text}"


def closing_remarks(fit: TableFit) -> list[str]:
    """What is printed of the diagnostics."""
    return [*unchecked_notes(fit), *(f"warning: {text}" for text in result_cautions(fit))]


def terminal(fit: TableFit) -> str:
    """What `fit` prints."""
    if not fit.estimators:
        return "No estimator has succeeded.\n"
    texts = ["\n".join(notes)] if (notes := [*df_notes(fit), *estimators_remarks(fit)]) else []
    for outcome, outcome_fit in fit.by_outcome.items():
        shown = tables.findings(outcome_fit)
        for name in fit.record["exposures"]:
            shown += tables.of_exposure(outcome_fit, name, "")
            shown += tables.modification(outcome_fit, name, "")
            shown += group_table.table(outcome_fit, name, "", _MOST_GROUPS)
        texts += [of_outcome(table, outcome, "").text() for table in shown]
    closing = closing_remarks(fit)
    if count := len(fit.record["cautions"]):
        closing.append(
            f"warning: read the {count} caution{'s' * (count > 1)} about the data and the model, "
            "given before the fits and in the report."
        )
    if closing:
        texts.append("\n".join(closing))
    return "\n\n".join(texts) + "\n"


def of_outcome(block: Any, outcome: str | None, number: str) -> Any:
    """A table, a figure or a section, marked as that of one of several outcomes."""
    if outcome is None or isinstance(block, str):
        return block
    if isinstance(block, Section):
        items = [of_outcome(inner, outcome, number) for inner in block.items]
        return replace(block, title=f"{outcome}: {block.title}", items=items)
    marked = replace(block, slug=f"outcome-{number}-{block.slug}")
    if isinstance(block, TextTable):
        return replace(marked, title=f"{outcome}: {block.title}")
    return marked
