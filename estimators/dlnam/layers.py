"""A trained model as a linear function of coefficients: d, which all parts share, and u."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from dgps.families import Array
from estimators.dlnam.lastlayer import LinearTerm
from estimators.dlnam.trained import Trained
from estimators.regression.covariates import spans
from estimators.regression.profile import row_blocks

BLOCK_ROWS = 8192


class Layers:
    """The coefficients d of the `shared` terms, along the `bases` that the data inform.

    Plain DLNAM has no others. A subclass gives each part local coefficients u, which are normal
    about zero: some for each term in turn, and then its intercept if it `pools_intercepts`.
    """

    pools_intercepts = False

    def __init__(self, trained: Trained, shared: Mapping[str, LinearTerm]) -> None:
        self.trained, self.model, self.shared = trained, trained.model, shared
        self.bases = [
            {name: term.basis(member, weight) for name, term in shared.items()}
            for member, weight in enumerate(trained.total_weights())
        ]

    def directions(self, name: str, member: int) -> Array:
        """From a term's entries of d to its coefficients; the columns are orthonormal."""
        return self.bases[member][name]

    def shared_spans(self, member: int) -> dict[str, slice]:
        """Where each term's entries are in d."""
        return spans({name: self.directions(name, member).shape[1] for name in self.shared})

    def local_span(self, name: str) -> slice:
        """Where a term's entries are in u."""
        return slice(0, 0)

    def local_variances(self) -> Array:
        """The prior variance of each entry of u."""
        return np.empty(0)

    def local_predictor(self, part: int, member: int) -> Array:
        """The part of each row's trained predictor that the linear terms in u replace."""
        return self.trained.last_summands[part][member]

    def columns_on(self, part: int, member: int, rows: np.ndarray) -> np.ndarray:
        """`columns` on some `rows`, which are places among all the parts' rows."""
        bases = self.bases[member]
        return np.hstack([term.rows(member, bases[k], rows) for k, term in self.shared.items()])

    def columns(self, part: int, member: int) -> Iterator[tuple[slice, np.ndarray]]:
        """A part's linearised predictor by the `bases` and then by u, some rows at a time."""
        rows = self.model.parts.rows[part]
        for block in row_blocks(len(rows), BLOCK_ROWS):
            yield block, self.columns_on(part, member, rows[block])

    def to_coefficients(self, part: int, member: int, values: Array) -> Array:
        """Change the last axis of `values` from the `columns` to (d, u), if those differ."""
        return values

    def slopes(
        self, part: int | None, name: str, values: Array, reference: float
    ) -> Sequence[np.ndarray]:
        """Each member's J (values, lags, p): by a term's shared coefficients, then a part's u."""
        return self.shared[name].slopes(values, reference)
