"""The two-stage design behind the estimator interface."""

from collections.abc import Mapping
from typing import Literal

from dgps import Dataset
from dgps.subsets import as_one_group, group_rows
from estimators.dlnm.fixed import FixedDLNM
from estimators.interface.base import Estimator, Fitted, Needs
from estimators.interface.messages import with_reasons
from estimators.interface.support import Support


class TwoStage(FixedDLNM):
    """`dlnm` in each group, with its cumulative curves pooled. Without groups it is `dlnm`."""

    engine: Literal["native"] = "native"

    def engines(self) -> Mapping[str, Estimator]:
        return {"native": self}

    def needs(self) -> Needs:
        return Needs(seconds=0.5)

    def supported_data(self) -> Support:
        return self.native_support("groups", "strata")

    def _in_one_group(self) -> FixedDLNM:
        return FixedDLNM(**dict(self))

    def refusal(self, data: Dataset) -> str | None:
        """A group that cannot be fitted is left out, so the data are refused only if all are."""
        model, reasons = self._in_one_group(), {}
        for group, rows in group_rows(data).items():
            if not (reason := model.refusal(as_one_group(data, rows))):
                return None
            reasons[group] = reason
        if reasons:
            return f"no group can be fitted: {with_reasons(reasons)}"
        return model.refusal(data)

    def fit_checked(self, data: Dataset, seed: int) -> Fitted:
        from estimators.twostage.stages import fit

        model = self._in_one_group()
        return fit(model, data) if data.groups else model.fit_checked(data, seed)
