"""The two-stage design behind the estimator interface."""

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar, Literal

from dgps import Dataset, InputError
from dgps.subsets import as_one_group, group_rows
from estimators.dlnm.fixed import FixedDLNM
from estimators.interface.base import Estimator, Fitted, Needs
from estimators.interface.messages import with_reasons
from estimators.interface.support import Support
from estimators.twostage.predictors import is_statistic, read_predictors
from estimators.twostage.settings import SecondStageSettings


class TwoStage(SecondStageSettings, FixedDLNM):
    """`dlnm` in each group, with curves pooled by meta-regression. Without groups, `dlnm`."""

    version: ClassVar[int] = 2

    engine: Literal["native"] = "native"

    def engines(self) -> Mapping[str, Estimator]:
        return {"native": self}

    def needs(self) -> Needs:
        return Needs(seconds=0.5)

    def supported_data(self) -> Support:
        support = self.native_support("groups", "strata", "group_variables")
        columns = [name for name in self.predictors if not is_statistic(name)]
        return replace(support, group_variables=columns)

    def _in_one_group(self) -> FixedDLNM:
        return FixedDLNM(**{key: getattr(self, key) for key in FixedDLNM.model_fields})

    def _predictors_refusal(self, data: Dataset) -> str | None:
        if self.predictors and not data.groups:
            return "its predictors need groups"
        try:
            for predictor in read_predictors(data, self.predictors, list(group_rows(data))):
                predictor.points(self.curves_at.get(predictor.name))
        except InputError as error:
            return str(error)
        return None

    def refusal(self, data: Dataset) -> str | None:
        """A group that cannot be fitted is left out, so the data are refused only if all are."""
        from estimators.twostage.first_stage import group_refusal

        if reason := self._predictors_refusal(data):
            return reason
        model, reasons = self._in_one_group(), {}
        for group, rows in group_rows(data).items():
            if not (reason := group_refusal(model, as_one_group(data, rows))):
                return None
            reasons[group] = reason
        if reasons:
            return f"no group can be fitted: {with_reasons(reasons)}"
        return model.refusal(data)

    def fit_checked(self, data: Dataset, seed: int) -> Fitted:
        from estimators.twostage.second_stage import fit

        model = self._in_one_group()
        return fit(model, self, data) if data.groups else model.fit_checked(data, seed)
