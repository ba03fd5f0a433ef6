"""Wide tables, which have a column for each place, stacked into one row for each place and time."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dgps.settings import InputError, first_few
from dgps.tables.model import TableModel, between_commas
from dgps.tables.table import Table, check_shape, key
from dgps.tables.values import Values

_JOINT = r"[\W_]+"


def _by_place(table: Table, variable: str) -> dict[str, str]:
    """The titles of the columns named like deaths_north or north_deaths, by their places."""
    stem = _JOINT.join(map(re.escape, re.findall(r"[^\W_]+", variable))) or re.escape(variable)
    patterns = (rf"{stem}{_JOINT}(.+?)\)?", rf"(.+?){_JOINT}{stem}\)?")
    titles = {}
    for title in table.names:
        match = next(
            filter(None, (re.fullmatch(p, title.strip()[:200], re.I) for p in patterns)), None
        )
        if match and not re.fullmatch(r"(lag|l)\d+", key(match[1])):
            titles[match[1]] = title
    return titles


def stacked(
    table: Table, model: TableModel, main: Sequence[str], places: Sequence[str] = ()
) -> Table:
    """The table in long form, if it lacks the model's group and has columns for each place.

    The places are the model's, or those given, or else those of the first of the `main` variables
    that has any. Columns that are named by a place alone hold the first `main` variable.
    """
    if model.group and table.has(model.group):
        return table
    absent = [name for name in dict.fromkeys(model.number_columns()) if not table.has(name)]
    titles = {name: found for name in absent if (found := _by_place(table, name))}
    places = between_commas(model.places) or places
    if not places and (first := next((k for k in main if len(titles.get(k, ())) > 1), None)):
        places = list(titles[first])
        if not model.group:
            stack = "of them; or if each is a place's, stack them with --group place"
            raise InputError(
                f"there is no column {first!r}, but there are "
                f"{first_few(list(titles[first].values()))}. "
                f"Name one {stack if model.is_to_fit else 'with --column'}."
            )
    columns = {
        name: [{key(k): title for k, title in found.items()}.get(key(place)) for place in places]
        for name, found in titles.items()
    }
    columns = {name: own for name, own in columns.items() if any(own)}
    if (
        (bare := [k for k in main if k in absent and k not in columns])
        and places
        and any(map(table.has, places))
    ):
        columns[bare[0]] = [place if table.has(place) else None for place in places]
    if not (columns and model.group):
        return table
    for name, own in columns.items():
        if None in own:
            advice = " List those to use with --places." if model.is_to_fit else ""
            raise InputError(
                f"no column has {name!r} for the place {places[own.index(None)]!r}.{advice}"
            )
    return _long_form(table, model, places, columns)


def _long_form(
    table: Table, model: TableModel, places: Sequence[str], columns: dict[str, list]
) -> Table:
    """The stacked columns are read as numbers first, so that an error names the file's column."""
    values, outcomes = Values(table, model), between_commas(model.outcome)
    used = sorted(
        {k for titles in columns.values() for x in titles if (k := table.find(x)) is not None}
    )
    shared, count = [k for k in range(len(table.names)) if k not in used], len(table.index)
    check_shape(count * len(places), len(columns))
    table.at(used)
    own = [
        pd.concat([values.numbers(title, name in outcomes) for title in titles])
        for name, titles in columns.items()
    ]
    own.append(pd.Series(pd.Categorical(places).repeat(count)))
    names = [*(table.names[k] for k in shared), *columns, str(model.group)]
    long = Table(
        [table.names[k] for k in shared],
        pd.Index(np.tile(table.index, len(places))),
        table.head[shared].set_axis(range(len(shared)), axis=1),
        lambda positions: [
            pd.concat([x] * len(places)) for x in table.at([shared[k] for k in positions])
        ],
    )
    for name, column in zip(names[len(shared) :], own, strict=True):
        long = long.with_column(name, column)
    note = (
        f"The columns of {first_few(list(places))} are stacked, as the groups of {model.group!r}."
    )
    notes = [*table.notes, *values.notes, note]
    return replace(long, notes=notes, delimiter=table.delimiter, level_names=table.level_names)
