"""Running any estimator on data with groups or several outcomes: on each apart, or pooled."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, get_args

from pydantic import InstanceOf

from dgps import Dataset, InputError
from dgps.settings import first_few
from dgps.subsets import (
    Rows,
    as_one_group,
    group_rows,
    level_rows,
    of_outcome,
    pooled,
    take_rows,
)
from dgps.transforms import Transform
from estimators.composition import adjustment_sets
from estimators.composition.plain_columns import with_plain_columns
from estimators.composition.separate_fits import ByGroup, ByLevel, ByOutcome
from estimators.composition.transformed import (
    OnOriginalScale,
    Transforms,
    transform_refusal,
    transformed,
)
from estimators.interface.base import Estimator, Fitted, Needs
from estimators.interface.messages import named
from estimators.interface.support import DESCRIPTIVE_FIELDS, Support
from estimators.regression.df_selection import choose_df

KEYS = ("fit_groups", "fit_outcomes", "fit_noise", "fit_modifier", "fit_transform")
"""The settings that every estimator takes."""


def _of_level(data: Dataset, rows: Rows) -> Dataset:
    """The rows of one level of the modifier, less the covariates that are constant there."""
    groups = take_rows(data, rows).groups
    several = groups if groups and len(groups.levels) > 1 else None
    variables = data.group_variables
    return replace(
        as_one_group(data, rows), groups=several, group_variables=variables, modifier=None
    )


class Wrapper(Estimator):
    """An estimator that changes only how another `method` is called."""

    method: InstanceOf[Estimator]


class Divided(Wrapper):
    """A `method`, and how it is given groups, outcomes and noise.

    "auto" gives it what it declares support for. Otherwise groups are "pooled", with one surface
    and an intercept for each, and outcomes are "separate". "merged" groups share the intercept.

    With "declared" noise, a method that has the setting `noise` takes the one of the data. A
    "separate" modifier is a factor, each of whose levels gets a fit of its own. `fit_transform`
    has the scale on which the method is given each of some exposures.
    """

    fit_groups: Literal["auto", "separate", "pooled", "merged"] = "auto"
    fit_outcomes: Literal["auto", "separate"] = "auto"
    fit_noise: Literal["auto", "declared"] = "auto"
    fit_modifier: Literal["auto", "separate"] = "auto"
    fit_transform: dict[str, Transform] | Literal["auto"] = "auto"

    @classmethod
    def owner(cls) -> str:
        return "estimator"

    @classmethod
    def of(cls, estimator: Estimator) -> "Divided":
        return estimator if isinstance(estimator, Divided) else cls(method=estimator)

    @property
    def division(self) -> dict[str, Any]:
        """Those of `KEYS` that are not at their defaults."""
        return {key: value for key in KEYS if (value := getattr(self, key)) != "auto"}

    def replace(self, **settings: Any) -> Any:
        method_settings, division = split_settings(settings)
        method = self.method.replace(**method_settings) if method_settings else self.method
        return Divided(method=method, **self.division | division)

    def needs(self) -> Needs:
        needs = self.method.needs()
        return replace(
            needs, gpu=needs.gpu and "separate" not in (self.fit_groups, self.fit_modifier)
        )

    def is_linear_beyond_data(self, exposure: str) -> bool:
        return exposure not in self.transforms and self.method.is_linear_beyond_data(exposure)

    @property
    def transforms(self) -> Transforms:
        return {} if self.fit_transform == "auto" else self.fit_transform

    def warm_up(self) -> None:
        self.method.warm_up()
        if self.follows_noise:
            self.method.replace(noise="serial").warm_up()

    def engines(self) -> Mapping[str, Estimator]:
        engines = self.method.engines().items()
        return {name: Divided(method=method, **self.division) for name, method in engines}

    def engines_agree(self) -> bool:
        return self.method.engines_agree() and not self.follows_noise

    @property
    def follows_noise(self) -> bool:
        return self.fit_noise == "declared" and has_noise(self.method)

    def _under_noise(self, data: Dataset) -> "Divided":
        """This, with the noise of these data."""
        changed: Divided = self.replace(noise=data.noise or "independent", fit_noise="auto")
        return changed

    def takes(self, field: str) -> bool:
        """Whether the method itself is given the "groups", or the "outcomes"."""
        declared = field in self.method.supported_data().other_fields
        return declared and getattr(self, f"fit_{field}") == "auto"

    def supported_data(self) -> Support:
        support = self.method.supported_data()
        fields = (*support.other_fields, *DESCRIPTIVE_FIELDS, "groups", "outcomes")
        fields += ("modifier",) if self.fit_modifier == "separate" else ()
        return replace(support, other_fields=fields)

    def _split(self, data: Dataset) -> tuple[str, Iterator[tuple[str, Dataset]]] | None:
        """The first split, by "outcome", "level" or "group", with its named subsets; or None."""
        if data.outcomes and not self.takes("outcomes"):
            return "outcome", ((name, of_outcome(data, name)) for name in data.outcomes)
        if data.modifier and self.fit_modifier == "separate":
            return "level", ((k, _of_level(data, rows)) for k, rows in level_rows(data).items())
        if data.groups and self.fit_groups == "separate":
            return "group", ((k, as_one_group(data, rows)) for k, rows in group_rows(data).items())
        return None

    def _given(self, data: Dataset) -> Dataset:
        """Data that need no splitting, as the method gets them: with groups pooled if need be."""
        if not self.takes("groups"):
            data = pooled(data, levels=self.fit_groups != "merged")
        support = self.method.supported_data()
        return support.given(with_plain_columns(data, support))

    def _modifier_refusal(self, data: Dataset) -> str | None:
        if (modifier := data.modifier) is None:
            return None
        if self.fit_modifier == "separate":
            if not all(map(modifier.modifies, data.exposures)):
                return f"separate fits would let every exposure's effect vary by {modifier.name!r}"
            return (
                None if modifier.levels else f"{modifier.name!r} is no factor to split the rows by"
            )
        if data.groups and self.fit_groups == "separate":
            return "groups that are fitted separately cannot share a modifier"
        return None

    def refusal(self, data: Dataset) -> str | None:
        if reason := self._modifier_refusal(data):
            return reason
        if self.transforms:
            plain: Divided = self.replace(fit_transform="auto")
            reason = transform_refusal(data, self.transforms)
            return reason or plain.refusal(transformed(data, self.transforms))
        if self.follows_noise:
            return self._under_noise(data).refusal(data)
        if not (split := self._split(data)):
            return adjustment_sets.refusal(self.method, self._given(data))
        kind, subsets = split
        refused: dict[str, list[str]] = {}
        for name, subset in subsets:
            if reason := self.refusal(subset):
                refused.setdefault(reason, []).append(repr(name))
        messages = [f"in the {kind} {first_few(names)}, {why}" for why, names in refused.items()]
        return first_few(messages, "; ") or None

    def fit(self, data: Dataset, seed: int) -> Fitted:
        """Fit every subset with the same seed, so that it gets the fit that it would get alone."""
        if self.transforms:
            return self.fit_batch([data], [seed], "cpu")[0]
        if self.follows_noise:
            return self._under_noise(data).fit(data, seed)
        if not (split := self._split(data := choose_df(data))):
            return adjustment_sets.fit_each_set(self.method, self._given(data), seed)
        kind, subsets = split
        fits = {}
        for name, subset in subsets:
            with named(kind, name):
                fits[name] = self.fit(subset, seed)
        if kind == "outcome":
            return ByOutcome(data, fits)
        return (ByGroup if kind == "group" else ByLevel).of(data, fits)

    def fit_batch(self, data: Sequence[Dataset], seeds: Sequence[int], device: str) -> list[Fitted]:
        if self.transforms:
            for reason in filter(None, (transform_refusal(d, self.transforms) for d in data)):
                raise InputError(f"{reason}.")
            scaled = [transformed(d, self.transforms) for d in data]
            fits = self.replace(fit_transform="auto").fit_batch(scaled, seeds, device)
            return [OnOriginalScale(fit, self.transforms) for fit in fits]
        if device == "cpu" or data[0].adjust or self._split(data[0]):
            return super().fit_batch(data, seeds, device)
        if self.follows_noise:
            return self._under_noise(data[0]).fit_batch(data, seeds, device)
        return self.method.fit_batch([self._given(choose_df(d)) for d in data], seeds, device)


def has_noise(estimator: Estimator) -> bool:
    """Whether it has a setting `noise` that takes "serial", as the native built-ins do."""
    while isinstance(estimator, Wrapper):
        estimator = estimator.method
    setting = type(estimator).model_fields.get("noise")
    return setting is not None and "serial" in get_args(setting.annotation)


def split_settings(settings: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """A method's own settings, and those of `Divided`."""
    division = {key: value for key, value in settings.items() if key in KEYS}
    return {key: value for key, value in settings.items() if key not in division}, division


def divided(method: Estimator, division: Mapping[str, Any]) -> Estimator:
    """The method itself, unless there are settings of `Divided` for it."""
    return Divided(method=method, **division) if division else method
