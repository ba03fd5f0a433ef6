"""Estimators that have both a native and an R implementation."""

from collections.abc import Mapping
from typing import ClassVar, Literal

from estimators.base import Estimator


class TwoEngines(Estimator):
    r_packages: ClassVar[tuple[str, ...]] = ()

    engine: Literal["native", "r"] = "native"

    def engines(self) -> Mapping[str, Estimator]:
        return {engine: self.replace(engine=engine) for engine in ("native", "r")}

    @property
    def required_r_packages(self) -> tuple[str, ...] | None:
        return self.r_packages if self.engine == "r" else None
