"""An estimator written in a user's R file."""

from collections.abc import Mapping
from typing import Any

from pydantic import Field

from dgps import Dataset
from estimators.interface.base import Estimator, Fitted, Needs


class REstimator(Estimator):
    """An estimator whose code is a user's R file.

    `source` defines `fit(data, settings)` and `effects(model, exposure, grid, reference)`.
    """

    source: str
    packages: list[str] = Field(default_factory=list)
    settings: dict[str, Any] = Field(default_factory=dict)
    helpers: dict[str, str] = Field(default_factory=dict)

    @classmethod
    def of(cls, source: str, helpers: dict[str, str], table: Mapping[str, Any]) -> "REstimator":
        """`table` holds the settings, and may list `packages`."""
        settings = dict(table)
        packages = settings.pop("packages", [])
        return cls(source=source, helpers=helpers, packages=packages, settings=settings)

    def needs(self) -> Needs:
        return Needs(r_packages=tuple(self.packages))

    def warm_up(self) -> None:
        import estimators.rbridge.models  # noqa: F401

    def fit(self, data: Dataset, seed: int) -> Fitted:
        from estimators.rbridge.models import RFitted, for_users
        from estimators.rbridge.session import Script, in_r, set_seed

        in_r("trace_files")
        set_seed(seed)
        script = Script(self.source, self.helpers)
        return RFitted(script, script.call("fit", for_users(data), self.settings), data)
