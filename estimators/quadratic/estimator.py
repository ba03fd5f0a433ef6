"""What the estimators that work on the quadratic likelihood can fit."""

from dgps import Dataset
from estimators.composition.built_in import BuiltIn
from estimators.interface.support import Support

MAX_EXPOSURES = 12
MAX_FACTOR_CELLS = 200_000_000
"""The limit on the number of the covariates' columns times the number of the tables' columns."""


class TableEstimator(BuiltIn):
    def supported_data(self) -> Support:
        return self.native_support("strata")

    def refusal(self, data: Dataset) -> str | None:
        from estimators.quadratic.tables import most_columns
        from estimators.regression.covariates import column_count
        from estimators.regression.limits import sparse_size_refusal, unidentifiable

        if (count := len(data.exposures)) > MAX_EXPOSURES:
            return f"{count} exposures are more than the limit of {MAX_EXPOSURES}"
        columns = sum(map(column_count, filter(None, (*data.covariates.values(), data.strata))))
        if columns > (most := MAX_FACTOR_CELLS // most_columns(data)):
            return (
                f"{columns:,} levels and strata are more than its limit of {most:,} at these lags"
            )
        if data.n < 30:
            return f"{data.n} rows are fewer than the 30 that it needs"
        return (
            sparse_size_refusal(data)
            or unidentifiable(data, random_clusters=True)
            or self.noise_refusal(data)
        )
