"""The factors of a study: the settings that differ between its DGPs, or between its estimators."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

_KINDS = {"dgp": "dgps", "estimator": "estimators"}
_TAKEN = {"study", "dgp", "exposure", "estimator", "target", "region", "metric", "value", "mcse"}
_TAKEN |= {"replicates", "group", "outcome", "base_dgp", "base_estimator", "factor"}


def base_name(name: str) -> str:
    return name.partition("[")[0]


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


@dataclass(frozen=True, eq=False)
class Factor:
    """A setting's `values`, by the names of those of its `kind` that have it.

    It is `designed` if it varies among the variants of one name. Otherwise it only tells apart
    things that the study lists one by one.
    """

    name: str
    kind: str
    values: Mapping[str, Any]
    designed: bool

    @property
    def is_numeric(self) -> bool:
        return all(map(is_number, self.values.values()))

    @property
    def levels(self) -> list[Any]:
        distinct = list(dict.fromkeys(self.values.values()))
        return sorted(distinct) if self.is_numeric else distinct


def _varying(records: Mapping[str, Any], kind: str) -> Iterator[tuple[str, dict[str, Any], bool]]:
    """Each setting that is given somewhere and differs somewhere, within one method or name."""
    for key in dict.fromkeys(key for record in records.values() for key in record["given"]):
        usual = {"effect": 1.0} if kind == "dgp" else {}
        by_name = {
            name: value if is_number(value) or isinstance(value, str) else json.dumps(value)
            for name, record in records.items()
            if key in (settings := usual | record["given"] | record["settings"])
            for value in [settings[key]]
        }
        by_base, by_use = defaultdict[str, set](set), defaultdict[str, set](set)
        for name, value in by_name.items():
            by_base[base_name(name)].add(value)
            by_use[records[name]["use"] if kind == "estimator" else ""].add(value)
        if any(len(values) > 1 for values in (*by_base.values(), *by_use.values())):
            varying = {base for base, values in by_base.items() if len(values) > 1}
            # An estimator that merely has a setting of the same name is no level of the design.
            stated = {
                name: value
                for name, value in by_name.items()
                if not varying
                or base_name(name) in varying
                or kind == "dgp"
                or key in records[name]["given"]
            }
            yield key, stated, bool(varying)


def factors(study: Mapping[str, Any]) -> list[Factor]:
    """From the content of study.json. One whose name is taken is called like dgp_n."""
    found = [(kind, *x) for kind, key in _KINDS.items() for x in _varying(study[key], kind)]
    keys = [key for _, key, *_ in found]
    return [
        Factor(
            f"{kind}_{key}" if key in _TAKEN or keys.count(key) > 1 else key, kind, values, designed
        )
        for kind, key, values, designed in found
    ]


def with_factors(frame: pd.DataFrame, found: list[Factor]) -> pd.DataFrame:
    """Rows that name a `dgp` and an `estimator`, with a further column for each factor."""
    columns = {f"base_{kind}": frame[kind].map(base_name) for kind in _KINDS}
    for factor in found:
        values = (
            factor.values if factor.is_numeric else {k: str(x) for k, x in factor.values.items()}
        )
        column = frame[factor.kind].map(values)
        columns[factor.name] = column if factor.is_numeric else column.astype("string")
    return pd.concat([frame, pd.DataFrame(columns)], axis=1)
