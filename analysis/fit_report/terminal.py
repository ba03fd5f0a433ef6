"""What `fit` prints. It draws nothing, and so does not load matplotlib."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from textwrap import fill
from typing import Any

from analysis.fit_report import answer, group_table, tables
from analysis.fit_report.cautions import CONFOUNDING, result_cautions, unchecked_notes
from analysis.fit_report.estimates import TableFit, diagnosed
from analysis.fit_report.wording import model_line
from analysis.measures.spline_df import AUTO_DF, chooses_df, df_used
from analysis.render.document import Section
from analysis.render.formats import TextTable, span

_MOST_GROUPS, _WIDTH = 10, 100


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
        if isinstance(effort := diagnostics.get("effort"), int):
            yield f"{name} had not converged, and did with {effort} times its usual effort."
        parts = {"": diagnostics} if "remarks" in diagnostics else diagnostics
        for part, of_part in list(parts.items())[:_MOST_GROUPS]:
            lists = (x for x in diagnosed(of_part, "remarks") if isinstance(x, list))
            for text in dict.fromkeys(str(text) for texts in lists for text in texts):
                yield f"{name}{f', {part}' if part else ''}: {text}"


def _wrapped(text: str, indent: str = "") -> str:
    plain = "".join(char if char.isprintable() else " " for char in text)
    return fill(
        plain, _WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def _answers(fit: TableFit, outcome: str | None) -> Iterator[str]:
    for name in fit.record["exposures"]:
        yield _wrapped(f"{f'{outcome}: ' if outcome else ''}{answer.paragraph(fit, name)}")
        shown = [answer.table(fit, name, ""), tables.in_ranges(fit, name, "")]
        shown += [*tables.modification(fit, name, ""), tables.tests(fit, name, "")]
        shown += group_table.table(fit, name, "", _MOST_GROUPS)
        yield from (of_outcome(table, outcome, "").text() for table in shown if table.rows)


def terminal(fit: TableFit) -> str:
    """One screen: the model, the result in words and in a table, and what remains in doubt."""
    if not fit.estimators:
        return "No estimator has succeeded.\n"
    notes = [model_line(fit), *df_notes(fit), *estimators_remarks(fit)]
    texts = ["\n".join(map(_wrapped, notes))]
    for outcome, outcome_fit in fit.by_outcome.items():
        texts += _answers(outcome_fit, outcome)
    doubts = [*result_cautions(fit), *unchecked_notes(fit)]
    if count := len(fit.record["cautions"]):
        doubts.append(
            f"Read the {count} caution{'s' * (count > 1)} about the data and the model, given "
            "before the fits and in the report."
        )
    points = (_wrapped(f"- {text}", "  ") for text in (*doubts, CONFOUNDING))
    texts.append("\n".join(["In doubt:", *points]))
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
