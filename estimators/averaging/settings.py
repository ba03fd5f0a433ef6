"""The settings of the default `stacked`."""

from typing import Literal, get_args

from pydantic import Field

from dgps import Dataset
from dgps.subsets import as_one_group, group_rows, of_outcome
from estimators.regression.df_settings import DfSettings
from estimators.regression.noise import Noise, noise_refusal, suits_serial_noise

PriorFamily = Literal["straight", "smooth", "shapes"]


class AveragingSettings(DfSettings):
    noise: Literal["auto", "independent", "serial"] = "auto"
    families: list[PriorFamily] = Field(list(get_args(PriorFamily)), min_length=1)
    tail: bool = True
    index: bool = True

    def noise_for(self, data: Dataset) -> Noise:
        """For "auto", serial noise if it suits the data and they can have it.

        Groups and outcomes are judged one by one, and the first stands for all here.
        """
        if self.noise != "auto":
            return self.noise
        data = of_outcome(data, data.outcomes[0] if data.outcomes else None)
        if data.groups:
            data = as_one_group(data, next(iter(group_rows(data).values())))
        suits = suits_serial_noise(data) and not noise_refusal(data, "serial")
        return "serial" if suits else "independent"
