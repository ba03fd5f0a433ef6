"""Estimators that have both a native and an R implementation."""

from collections.abc import Mapping
from typing import ClassVar, Literal

from dgps import Dataset
from estimators.composition.built_in import BuiltIn
from estimators.interface.base import Estimator
from estimators.interface.support import Support


class TwoEngines(BuiltIn):
    r_packages: ClassVar[tuple[str, ...]] = ()

    engine: Literal["native", "r"] = "native"

    def engines(self) -> Mapping[str, Estimator]:
        return {engine: self.replace(engine=engine) for engine in ("native", "r")}

    def engines_agree(self) -> bool:
        return self.noise == "independent"

    @property
    def required_r_packages(self) -> tuple[str, ...] | None:
        return self.r_packages if self.engine == "r" else None


class SplineDLNM(TwoEngines):
    """A linear model with cross-bases. Its native engine takes the `native_fields` of a dataset."""

    native_fields: ClassVar[tuple[str, ...]] = ("strata", "modifier")

    def supported_data(self) -> Support:
        if self.engine == "r":
            return Support(other_fields=("degree", "knots_on"), advice="use the native engine")
        return self.native_support(*self.native_fields)

    def size_refusal(self, data: Dataset, columns: int) -> str | None:
        """Why the covariates and a cross-basis of `columns` columns cannot be fitted, or None."""
        from estimators.regression.limits import dense_size_refusal, linear_model_refusal

        if self.engine == "r" and self.noise == "serial":
            return "its R engine has no serial noise; use the native engine"
        if data.modifier:
            columns *= max(len(data.modifier.levels), 2)
        reason = linear_model_refusal(data, columns, self.noise)
        if not reason and self.engine == "r" and (only_in_r := dense_size_refusal(data, columns)):
            return f"{only_in_r}; use the native engine"
        return reason
