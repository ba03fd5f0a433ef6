"""What would give a wrong answer is refused, unless the user vouches for the column."""

import shlex
from collections.abc import Iterable
from typing import NamedTuple

from dgps.settings import InputError
from dgps.tables.model import TableModel, between_commas
from dgps.tables.table import key

_MOST_SHOWN = 3


class Flaw(NamedTuple):
    """Its `text` names the cause, and the flag that settles it."""

    column: object
    text: str


def is_as_is(column: object, model: TableModel) -> bool:
    names = [*between_commas(model.as_is), model.as_is]
    return key(column) in {key(name) for name in names if isinstance(name, str)}


def settled(findings: Iterable[Flaw | str], model: TableModel) -> list[str]:
    """The cautions among these findings, and one for each flawed column that is taken as it is."""
    cautions, flaws = [], []
    for finding in findings:
        if isinstance(finding, str):
            cautions.append(finding)
        elif is_as_is(finding.column, model):
            cautions.append(f"{finding.column!r} would be refused, but --as-is vouches for it.")
        else:
            flaws.append(finding)
    if flaws:
        names = dict.fromkeys([*between_commas(model.as_is), *(str(x.column) for x in flaws)])
        way_on = f"If the table is right as it stands, give --as-is {shlex.quote(','.join(names))}."
        raise InputError("\n".join([*(flaw.text for flaw in flaws[:_MOST_SHOWN]), way_on]))
    return list(dict.fromkeys(cautions))
