"""An estimator written in a user's R file."""

import re
import sys
from collections.abc import Mapping
from typing import Any

from pydantic import Field

from dgps import Dataset
from estimators.interface.base import Estimator, Fitted, Needs
from estimators.rbridge import refusals
from estimators.rbridge.probe import r_status

_DEFINES_REFUSAL = re.compile(
    r"^refusal\s*(<-|=)\s*(function|\\)\s*\(\s*data\s*,\s*settings\s*\)", re.M
)


class REstimator(Estimator):
    """An estimator whose code is a user's R file.

    `source` defines `fit(data, settings)` and `effects(model, exposure, grid, reference)`. It may
    define `refusal(data, settings)`, which gives a reason to decline the data, or NULL.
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

    @property
    def declines(self) -> bool:
        """Whether its file, or one that it sources, defines `refusal`."""
        return any(map(_DEFINES_REFUSAL.search, (self.source, *self.helpers.values())))

    def refusal(self, data: Dataset) -> str | None:
        """Where this machine cannot run the file, its own refusal comes only as a failed fit."""
        if (reason := super().refusal(data)) or not self.declines:
            return reason
        if "estimators.rbridge.session" in sys.modules:
            return self.refusal_in_r(data)
        return None if r_status().lacks(self.packages) else refusals.ask(self, data)

    def refusal_in_r(self, data: Dataset) -> str | None:
        from estimators.rbridge.models import for_users
        from estimators.rbridge.session import Script

        return self._reason(Script(self.source, self.helpers), for_users(data))

    def _reason(self, script: Any, data_in_r: Any) -> str | None:
        from estimators.rbridge.session import RError, from_value

        reason = from_value(script.call("refusal", data_in_r, self.settings))
        if reason is None:
            return None
        if not (isinstance(reason, list) and reason and all(isinstance(k, str) for k in reason)):
            raise RError("refusal() must give a reason as text, or NULL")
        return "; ".join(reason)

    def fit(self, data: Dataset, seed: int) -> Fitted:
        from estimators.rbridge.models import RFitted, for_users
        from estimators.rbridge.session import RError, Script, in_r, set_seed

        in_r("trace_files")
        set_seed(seed)
        script, data_in_r = Script(self.source, self.helpers), for_users(data)
        if self.declines and (reason := self._reason(script, data_in_r)):
            raise RError(f"it declines these data: {reason}")
        return RFitted(script, script.call("fit", data_in_r, self.settings), data)
