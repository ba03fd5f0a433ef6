"""Which row groups of a dataset's files may hold the rows of one DGP and estimator.

A filter alone would test every row group of every file again for each cell of a study.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

_Pair = tuple[str, str] | None
"""A DGP and an estimator, or None for a row group that may hold several."""


def _pair(row_group: Any, columns: list[int]) -> _Pair:
    dgp, estimator = ranges = [row_group.column(column).statistics for column in columns]
    if all(x is not None and x.has_min_max and x.min == x.max for x in ranges):
        return dgp.min, estimator.min
    return None


def _row_groups(fragment: Any) -> dict[_Pair, list[int]] | None:
    """None unless the fragment is a Parquet file."""
    if (metadata := getattr(fragment, "metadata", None)) is None:
        return None
    names, found = metadata.schema.names, defaultdict[_Pair, list[int]](list)
    columns = [names.index("dgp"), names.index("estimator")]
    for number in range(metadata.num_row_groups):
        found[_pair(metadata.row_group(number), columns)].append(number)
    return dict(found)


class RowIndex:
    def __init__(self, dataset: Any) -> None:
        self._files = [(fragment, _row_groups(fragment)) for fragment in dataset.get_fragments()]

    def fragments(self, dgp: str, estimator: str) -> Iterator[Any]:
        """They may hold other rows too, so they still need a filter."""
        for fragment, groups in self._files:
            if groups is None:
                yield fragment
            elif chosen := [*groups.get((dgp, estimator), ()), *groups.get(None, ())]:
                yield fragment.subset(row_group_ids=sorted(chosen))
