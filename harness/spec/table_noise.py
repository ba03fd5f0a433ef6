"""The noise that each estimator takes on a user's table."""

import numpy as np

from dgps import Dataset, InputError
from estimators.composition.groups_and_outcomes import Divided, has_noise
from estimators.regression.noise import FEWEST_TIMES, Noise, NoiseSettings, suits_serial_noise
from harness.spec.choices import stated_settings, with_setting
from harness.spec.components import Component
from harness.spec.engines import refusal_as_asked
from harness.spec.model import FitModel


def model_noise(model: FitModel, data: Dataset) -> Noise:
    """For "auto", serial noise wherever it suits the data."""
    if model.noise != "auto":
        return model.noise
    is_long = data.times is not None and len(np.unique(data.times)) >= FEWEST_TIMES
    return "serial" if is_long and suits_serial_noise(data) else "independent"


def noise_of(component: Component, data: Dataset) -> str:
    """The noise that an estimator takes with these data. One without the setting is independent."""
    built = Divided.of(component.build())
    if isinstance(built.method, NoiseSettings):
        return built.method.noise_for(data)
    return str(dict(built.method)["noise"]) if has_noise(built) else "independent"


def set_noise(component: Component, noise: str) -> Component:
    return with_setting(component, "noise", noise, component.name)


def with_noise(component: Component, model: FitModel, data: Dataset) -> Component:
    """Give an estimator the model's noise, unless its own settings state one.

    Under "auto", one that cannot take serial noise on these data and this engine goes without.
    """
    if {"noise", "fit_noise"} & stated_settings(component):
        return component
    if not has_noise(built := component.build()):
        if model.noise == "serial":
            raise InputError(
                f"serial noise cannot be given to {component.name!r}, which has no setting "
                "'noise'. Leave it out, or leave the noise to 'auto'."
            )
        return component
    own = dict(Divided.of(built).method)["noise"]
    if model.noise != "auto":
        return component if own == model.noise else set_noise(component, model.noise)
    if own != "independent" or model_noise(model, data) == "independent":
        return component
    serial = set_noise(component, "serial")
    return component if refusal_as_asked(serial, model.engine, data) else serial
