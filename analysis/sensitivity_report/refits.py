"""The summaries of one table's refits, and which of them differ in a single choice."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from analysis.measures.published import CONTRASTS, MEASURES

CHOICES = ["trend_df", "last_lag", "noise", "estimator"]
"""The columns that tell one refit from another."""
NUMBERS = ["estimate", "lower", "upper"]
VS_REFERENCE = "_vs_reference"


def contrast_key(family: str) -> str:
    return CONTRASTS.get(family, "rr")


class Headline(NamedTuple):
    """A main quantity: its name in sensitivity.csv, its label, a short heading, and its format.

    `null` is its value under no effect, if it has one.
    """

    quantity: str
    label: str
    heading: str
    form: str
    null: float | None


@dataclass(frozen=True, eq=False)
class Refits:
    """`record` is the content of sensitivity.json."""

    record: Mapping[str, Any]

    @cached_property
    def summaries(self) -> pd.DataFrame:
        """The rows of sensitivity.csv."""
        columns = [*CHOICES, "exposure", "quantity", *NUMBERS, "reference", "outcome"]
        frame = pd.DataFrame(self.record["summaries"], columns=columns)
        floats = dict.fromkeys([*NUMBERS, "reference"], np.float64)
        return frame.astype(floats | {"trend_df": "Int64", "outcome": "string"})

    @property
    def baseline(self) -> dict[str, Any]:
        """The choices of the model as given, with the first estimator."""
        return {choice: self.record["fits"][0][choice] for choice in CHOICES}

    def values(self, choice: str) -> list[Any]:
        """The values that were tried: numbers in ascending order, and names as given."""
        values = list(dict.fromkeys(fit[choice] for fit in self.record["fits"]))
        return sorted(values) if isinstance(values[0], int) else values

    @property
    def varied(self) -> list[str]:
        return [choice for choice in CHOICES if len(self.values(choice)) > 1]

    def title(self, choice: str) -> str:
        return {
            "trend_df": f"df of {self.record['trend']}",
            "last_lag": f"last lag of {self.record['lagged']}",
        }.get(choice, choice)

    def at_baseline(self, rows: pd.DataFrame, *free: str) -> pd.DataFrame:
        """The `rows` in which every choice but the `free` ones is the baseline's."""
        for choice in set(self.varied) - set(free):
            rows = rows[rows[choice] == self.baseline[choice]]
        return rows

    def effects(self) -> list[tuple[str, str, pd.DataFrame]]:
        """For each outcome and exposure with results: a name, the exposure, and its summaries."""
        groups = self.summaries.fillna({"outcome": ""}).groupby(["outcome", "exposure"], sort=False)
        return [
            (f"{exposure} on {outcome}" if outcome else exposure, exposure, rows)
            for (outcome, exposure), rows in groups
        ]

    def reference(self, exposure: str) -> str:
        value = self.record["exposures"][exposure]["reference"]
        return "each fit's own minimum" if value == "minimum" else f"{value:.6g}"

    def headlines(self, exposure: str, rows: pd.DataFrame) -> list[Headline]:
        """The effects at the outermost percentiles, the minimum, and the attributable fraction."""
        key = contrast_key(self.record["model"]["family"])
        form, null = (".4g", 0.0) if key == "difference" else (".3f", 1.0)
        asked = self.record["exposures"][exposure]
        places = sorted(place for place in asked["percentiles"] if place[1] != asked["reference"])
        headlines = [
            Headline(
                f"{key}_p{rank:g}{VS_REFERENCE}",
                f"{MEASURES[key]} at {value:.4g} (percentile {rank:g})",
                f"{key if key == 'difference' else key.upper()} at {value:.4g} ({rank:g}%)",
                form,
                null,
            )
            for rank, value in places[:1] + places[1:][-1:]
        ]
        headlines.append(Headline("minimum", "Minimum-risk exposure", "minimum at", ".4g", None))
        counts = rows.quantity.value_counts()
        way = max(("backward", "forward"), key=lambda way: counts.get(f"af_{way}", 0))
        label = f"Attributable fraction, {way}"
        headlines.append(Headline(f"af_{way}", label, f"{way} fraction", "z.2%", 0.0))
        return [headline for headline in headlines if headline.quantity in counts]
