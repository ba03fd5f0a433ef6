"""A second table, such as the weather, joined to the outcomes by date and group."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import pandas as pd

from dgps.families import Array
from dgps.settings import InputError, first_few, unknown
from dgps.tables.clocks import IF_CLOCKS_WENT_BACK
from dgps.tables.flaws import Flaw, settled
from dgps.tables.groups import advice_on_repeats, group_columns
from dgps.tables.layout import CUT_SHORT, is_calendar_part, is_wanted, merged_cells
from dgps.tables.model import TableModel, between_commas, title_of
from dgps.tables.periods import DAY, first_days
from dgps.tables.steps import count_steps
from dgps.tables.table import Table, check_shape, complain, key
from dgps.tables.time_columns import TimeFinder
from dgps.tables.timeline import repeated
from dgps.tables.values import Values

_KEYS = ["(group)", "(time)"]
_ROW, _DATE, _PLACE = "(row)", "(date)", "(place)"
_END = re.compile(r"(?<![a-z])(week)?end(ing|ed|date)?(?![a-z])|(?-i:End)", re.IGNORECASE)
_COUNT_NAME = re.compile(r"n|(n|num|number|total|new)?(of)?(counts?|cases|deaths)|freq(uency)?")


@contextmanager
def naming(source: Any) -> Iterator[None]:
    """Say of an error that it is in the joined table."""
    try:
        yield
    except InputError as error:
        raise InputError(f"in the joined table, {title_of(source)}: {error}") from None


class Side:
    """One table's wanted rows that have a time. Its `frame` has their keys and model columns."""

    def __init__(self, table: Table, model: TableModel) -> None:
        values, self.table, self.model = Values(table, model), table, model
        kept = np.ones(len(table.index), dtype=bool)
        for name in filter(table.has, model.where or ()):
            kept &= is_wanted(values.labels(name), name, (model.where or {})[name])
        self.is_grouped = bool(model.group and table.has(model.group))
        groups = values.labels(str(model.group)) if self.is_grouped else pd.Series("", table.index)
        series = np.where(kept, pd.factorize(groups)[0], -1)
        finder = TimeFinder(values, model, series, True)
        if (reading := finder.find()) is None:
            raise InputError("no dates were found to join by; name their column.")
        self.values, self.reading, self.series, self.unit = values, reading, series, ""
        outcomes = [] if model.line_list else between_commas(model.outcome)
        columns = {name: values.labels(name) for name in filter(table.has, model.label_columns())}
        for name in filter(table.has, () if model.line_list else model.number_columns()):
            columns[name] = values.numbers(name, name in outcomes)
        if outcomes and reading.cut_short is not None:
            columns[CUT_SHORT] = reading.cut_short.astype(np.float64)
        columns = {} if model.line_list else columns
        keys = dict(zip(_KEYS, (groups, self.ticks()), strict=True))
        frame = pd.DataFrame({k: np.asarray(x) for k, x in (keys | columns).items()})
        usable = (series >= 0) & ~np.isnan(reading.ticks)
        self.frame = frame.assign(**{_ROW: table.index})[usable]
        if not model.line_list:
            settled(merged_cells(kept & (series < 0), model.group), model)
            settled(merged_cells(kept & np.isnan(reading.ticks), reading.column.name), model)
        self.unusable = int(np.sum(kept & ~usable))
        self.notes = [*table.notes, *values.notes, *reading.notes]
        self.cautions = [*table.cautions, *finder.cautions]
        if not usable.any():
            raise InputError("no row has a date.")

    def ticks(self) -> Array:
        """The same for both tables, whichever hour stands for a day, or day for a month."""
        reading = self.reading
        if self.model.line_list:
            return reading.ticks
        times = count_steps(reading, self.model.step)
        self.unit = times.unit if times.dates is not None else ""
        if times.dates is None or "hour" in times.unit:
            return reading.ticks
        if "day" in times.unit and reading.days is not None:
            return reading.days * DAY
        parts = (times.dates.dt.year, times.dates.dt.month if "month" in times.unit else 1)
        return first_days(*(np.asarray(part, np.float64) for part in parts)) * DAY

    @property
    def groups(self) -> list[str]:
        return list(self.frame[_KEYS[0]].unique())

    def shown(self, tick: float) -> str:
        if self.reading.days is None:
            return f"{tick:.0f}"
        return str(np.datetime64(int(tick), "s")).removesuffix("T00:00:00")

    def span(self) -> str:
        ticks = self.frame[_KEYS[1]]
        return f"{self.shown(ticks.min())} to {self.shown(ticks.max())}"


def _check_times(main: Side, second: Side) -> None:
    def advice(side: Side, again: np.ndarray) -> str:
        if "hour" in side.unit and again.mean() < 0.01 and not side.reading.zoned:
            return f" {IF_CLOCKS_WENT_BACK}"
        if side.model.step and not repeated(side.reading.ticks, side.series).any():
            return f" within its {side.model.step}. Take sums of counts, and means of exposures"
        if side is main:
            keys = main.frame.groupby(_KEYS).ngroup().to_numpy()
            return " " + advice_on_repeats(
                main.values, main.model, main.frame.index.to_numpy(), keys
            )
        group = f"; it has no column {main.model.group!r}" if main.model.group else "; see --group"
        return "" if second.is_grouped else group

    for side in (second, main)[: 1 if main.model.line_list else 2]:
        if (again := repeated(side.ticks(), side.series)).any():
            with naming(main.model.join) if side is second else nullcontext():
                complain(side.reading.column, again, f"is repeated{advice(side, again)}")
    if (main.reading.days is None) != (second.reading.days is None):
        raise InputError("one table has dates, and the other only numbers for its steps.")
    if "hour" in second.unit and main.reading.zoned != second.reading.zoned:
        raise InputError(
            "only one of the two tables gives its hours' zone; name the other's --timezone."
        )
    if not main.model.line_list and main.unit != second.unit:
        raise InputError(
            f"the table's steps are of {main.unit}, and the joined table's of {second.unit}. Give "
            "both the longer steps: take sums of the counts, or means of the exposures."
        )
    is_utc = main.reading.zoned and not main.reading.has_offsets and not main.model.timezone
    if is_utc and "hour" not in second.unit and (main.frame[_KEYS[1]] % DAY).nunique() > 1:
        raise InputError(
            f"{main.reading.column.name!r} is in UTC, whose days may not be the joined table's. "
            "Name the place's zone, as in --timezone Europe/Madrid; or give --timezone UTC."
        )


def _align(main: Side, second: Side) -> None:
    """Move the second table's dates by `join_shift`, or to the same day of the first's weeks."""
    shift, ticks = main.model.join_shift, second.frame[_KEYS[1]]
    if shift is None and main.model.line_list and second.unit == "7 days":
        shift = -6 * bool(_END.search(str(second.reading.column.name)))
        if not shift:
            second.notes.append(
                "Its dates are taken to start its weeks; if they end them, give --join-shift=-6."
            )
    elif shift is None and main.unit == "7 days":
        own, other = (set(side.frame[_KEYS[1]].unique() // DAY % 7) for side in (main, second))
        if len(own) == len(other) == 1 and own != other:
            later = int(own.pop() - other.pop()) % 7
            ends = [bool(_END.search(str(side.reading.column.name))) for side in (main, second)]
            shift = 6 * (ends[0] - ends[1])
            if shift % 7 != later:
                raise InputError(
                    "the two tables date their weeks by different weekdays, as where one has the "
                    f"last day and the other the first. If the joined table's dates are earlier, "
                    f"give --join-shift {later}; if they are later, --join-shift={later - 7}."
                )
    if shift:
        second.frame[_KEYS[1]] = ticks + shift * (1 if second.reading.days is None else DAY)
        second.notes.append(f"Its dates are moved by {shift:+} days.")


def _counted(cases: Side, second: Side) -> tuple[pd.DataFrame, int]:
    """Each case counts in the joined table's step that it falls in. Also, how many fall in none."""
    starts, frame = np.unique(second.frame[_KEYS[1]]), cases.frame
    days = cases.reading.days
    ticks = frame[_KEYS[1]].to_numpy()
    if days is not None and "hour" not in second.unit:
        ticks = days[frame.index] * DAY
    usual = float(np.median(np.diff(starts))) if len(starts) > 1 else 1.0
    spacing = np.diff(np.unique(ticks))
    if len(spacing) > 20 and spacing.min() > 1.5 * usual:
        raise InputError("the cases' dates are coarser than the steps of the joined table.")
    lengths = np.diff(starts, append=starts[-1] + usual)
    lengths = np.where(lengths < 1.4 * usual, lengths, usual)
    places = np.searchsorted(starts, ticks, "right") - 1
    inside = (places >= 0) & (ticks - starts[places] < lengths[places])
    binned = frame.assign(**{_KEYS[1]: starts[places]})[inside]
    counts = binned.groupby(_KEYS)[_ROW].agg(["size", "first"]).reset_index()
    names = {"size": between_commas(cases.model.outcome)[0], "first": _ROW}
    return counts.rename(columns=names), int(np.sum(~inside))


def _counted_already(cases: Side, counts: pd.DataFrame, steps: int) -> Iterator[Flaw]:
    """Whether a line list has a column of counts, or by no chance has each date once."""
    outcome = between_commas(cases.model.outcome)[0]
    named = [name for name in cases.table.names if _COUNT_NAME.fullmatch(key(name))]
    sizes = counts.groupby(_KEYS[0]).size()
    expected_pairs = (sizes * (sizes - 1)).sum() / (2 * steps)
    if named or (counts[outcome].max() == 1 and expected_pairs > 10):
        sign = f"it has a column {named[0]!r}" if named else "no two cases share a date"
        yield Flaw(
            outcome,
            f"Each row of the line list counts as one case, but {sign}. If rows hold counts, name "
            "those as the --outcome, and give --zeros absent in place of --line-list.",
        )


def _merged(main: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """A column that both tables have must agree. `_merge` says which had each row."""
    merged = main.merge(
        second.drop(columns=_ROW), "outer", _KEYS, suffixes=("", "\0"), indicator=True
    )
    for other in [name for name in merged if name.endswith("\0")]:
        first, again = merged[other[:-1]], merged.pop(other)
        if (first.notna() & again.notna() & (first != again)).any():
            raise InputError(
                f"both tables have a column {other[:-1]!r}, and they differ; rename one."
            )
        merged[other[:-1]] = first.fillna(again)
    return merged


def _fill_zeros(
    merged: pd.DataFrame, own: list[str], model: TableModel
) -> tuple[list[str], list[str]]:
    """Give no events to the times that only the joined table has. Returns notes and cautions."""
    outcomes, ticks = between_commas(model.outcome), merged[_KEYS[1]]
    given = merged._merge != "right_only"
    absent = ~given & ticks.between(ticks[given].min(), ticks[given].max())
    merged.loc[absent, outcomes] = 0.0
    for name in (
        name for name in own if name not in outcomes and merged[name][absent].isna().any()
    ):
        by_group = merged[name].groupby(merged[_KEYS[0]])
        if by_group.nunique().max() > 1:
            raise InputError(
                f"{name!r} is unknown on the dates without a row, so their zeros could not be "
                "used. Put that column in the joined table."
            )
        merged.loc[absent, name] = by_group.transform("first")[absent]
    months = ticks.to_numpy().astype("M8[s]").astype("M8[M]").astype(np.int64) % 12 + 1
    unseen = sorted(set(months[absent]) - set(months[given]))
    cautions = [
        f"The table has no row in the months {', '.join(map(str, unseen))}, which now count as "
        "having no events. If they were not recorded, keep the others with --where month=…"
    ]
    return [f"{absent.sum():,} dates without a row count as 0."], cautions if unseen else []


def _group_parts(main: Side) -> pd.DataFrame:
    """Each group's label in each of the columns that make it up."""
    names = dict.fromkeys([str(main.model.group), *group_columns(main.table, main.model)])
    labels = pd.DataFrame({name: main.values.labels(name).array for name in names})
    return labels.dropna().drop_duplicates().astype(object).set_index(main.model.group, drop=False)


def _for_each_group(main: Side, second: Side, groups: np.ndarray) -> pd.DataFrame:
    """The rows of a second table that lacks some or all of the groups' columns."""
    parts = _group_parts(main).loc[groups]
    shared = group_columns(second.table, second.model) if second.is_grouped else []
    places = pd.Series([", ".join(row) for row in parts[shared].to_numpy()], parts.index)
    rows = second.frame[_KEYS[0]].value_counts().reindex(places).sum()
    check_shape(int(rows), second.frame.shape[1])
    pairs = pd.DataFrame({_KEYS[0]: places.index, _PLACE: places.to_numpy()})
    return pairs.merge(second.frame.rename(columns={_KEYS[0]: _PLACE})).drop(columns=_PLACE)


def joined(main: Side, second: Side) -> tuple[Table, TableModel]:
    """One table with all the model's columns, and the model to read it with.

    It has the second table's rows too, since they are the history of those that follow.
    """
    model, title = main.model, title_of(main.model.join)
    _check_times(main, second)
    _align(main, second)
    left, outside = _counted(main, second) if model.line_list else (main.frame, 0)
    right, groups = second.frame, left[_KEYS[0]].unique()
    notes = [*main.notes, *(f"{title}: {note}" for note in second.notes)]
    if model.group and not main.is_grouped:
        for name in between_commas(model.group):
            main.table.column(name)
    if main.is_grouped and not (second.is_grouped and second.model.group == model.group):
        right = _for_each_group(main, second, groups)
        shared = group_columns(second.table, second.model) if second.is_grouped else []
        lacks = [repr(name) for name in group_columns(main.table, model) if name not in shared]
        notes.append(f"{title} has no column {' or '.join(lacks)}, so it serves each of those.")
    merged = _merged(left, right)
    sides, cautions = merged._merge, [*main.cautions, *(f"{title}: {x}" for x in second.cautions)]
    unmatched, matched = merged[sides == "left_only"], int(np.sum(sides == "both"))
    lacking = [repr(name) for name in pd.Index(groups).difference(right[_KEYS[0]], sort=False)]
    if not matched:
        why = (
            f"It lacks {first_few(lacking)}"
            if lacking
            else (f"The table runs from {main.span()}, and it from {second.span()}")
        )
        raise InputError(f"no row matches one of {title}. {why}.")
    notes.append(
        f"{matched:,} rows match one of {title}, and {len(unmatched):,} do not. "
        f"{np.sum(sides == 'right_only'):,} of its rows match none."
    )
    if model.line_list:
        cautions += settled(_counted_already(main, left, right[_KEYS[1]].nunique()), model)
    if len(unmatched):
        whole = f" It has none at all for {first_few(lacking)}." if lacking else ""
        cautions.append(
            f"{len(unmatched):,} rows have no match in {title}, the first on "
            f"{main.shown(unmatched[_KEYS[1]].min())}.{whole} Check its dates and its groups' "
            "names."
        )
    if lost := main.unusable + outside:
        what = "cases" if model.line_list else "rows"
        cautions.append(
            f"{lost:,} {what} are left out, with no group or no date among those of {title}."
        )
    merged = _near(merged[merged[_KEYS[0]].isin(groups)], model.last_lag).copy()
    if model.line_list or model.zeros in ("absent", "both"):
        own = [name for name in left if name not in (*_KEYS, _ROW, CUT_SHORT)]
        more_notes, more_cautions = _fill_zeros(merged, own, model)
        notes, cautions = (
            notes + more_notes,
            cautions + more_cautions * (main.reading.days is not None),
        )
    return _as_table(merged, main, second, notes, cautions)


def _near(merged: pd.DataFrame, last_lag: int) -> pd.DataFrame:
    """Less the joined table's rows that are after the outcomes, or too long before them."""
    ticks = merged[_KEYS[1]]
    given, distinct = ticks[merged._merge != "right_only"], np.unique(ticks)
    first = distinct[max(np.searchsorted(distinct, given.min()) - last_lag, 0)]
    return merged[ticks.between(first, given.max())]


def _as_table(
    merged: pd.DataFrame, main: Side, second: Side, notes: list[str], cautions: list[str]
) -> tuple[Table, TableModel]:
    model, seconds = main.model, merged.pop(_KEYS[1]).to_numpy().astype(np.int64)
    rows, groups = merged.pop(_ROW).fillna(0).to_numpy(np.int64), merged.pop(_KEYS[0])
    cells = merged.drop(columns=["_merge", *filter(None, [model.group])], errors="ignore")
    date = str(main.reading.column.name)
    date = date if date not in cells else _DATE
    cells[date] = seconds if main.reading.days is None else seconds.astype("M8[s]")
    if is_zoned := "hour" in second.unit and second.reading.zoned:
        cells[date] = cells[date].dt.tz_localize("UTC")
    for name, labels in _group_parts(main).items() if model.group else ():
        cells[name] = groups.map(labels)
    where = {
        k: x
        for k, x in (model.where or {}).items()
        if not (main.table.has(k) or second.table.has(k))
    }
    table = Table.of(cells, rows, notes=notes, cautions=cautions)
    for name in (*model.number_columns(), *where):
        if not table.has(name) and not is_calendar_part(table, name):
            titles = dict.fromkeys(k[:40] for side in (main, second) for k in side.table.names)
            raise InputError(unknown("column of either table", name, list(titles)[:80]))
    changes = {"date": date, "where": where, "date_order": None, "line_list": None}
    changes |= {"timezone": model.timezone if is_zoned else None}
    return table, model.model_copy(update=changes)
