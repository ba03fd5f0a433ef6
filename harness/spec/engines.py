"""Choosing each estimator's engine."""

from collections.abc import Callable, Mapping, Sequence

from dgps import Dataset, InputError
from estimators.composition.groups_and_outcomes import Divided
from estimators.interface.support import Support
from estimators.rbridge.probe import RStatus
from estimators.regression.covariates import MAX_LEVELS
from harness.spec.components import Component


def refusal_as_asked(component: Component, wanted: str, data: Dataset) -> str | None:
    """Why the estimator cannot fit the data on the engine that is asked for, or None.

    `auto` takes R only for data that R can fit, so under `auto` the native engine is asked.
    """
    estimator = component.build()
    engine = component.settings.get("engine", wanted)
    with component.bundle.at_home():
        return Divided.of(estimator.engines().get(str(engine), estimator)).refusal(data)


def refused_by_r(components: Sequence[Component], data: Dataset) -> set[str]:
    """The names of the estimators with two engines whose R engine cannot fit the data."""
    factors = filter(None, (data.groups, *data.covariates.values()))
    lagged = all(len(exposure.lags) > 1 for exposure in data.exposures.values())
    plain = not Support(other_fields=("groups", "outcomes")).refusal(data)
    if lagged and plain and all(len(factor.levels) <= MAX_LEVELS for factor in factors):
        return set()
    with_two_engines = (c for c in components if len(c.build().engines()) > 1)
    return {c.name for c in with_two_engines if refusal_as_asked(c, "r", data)}


def choose_engines(
    components: Sequence[Component],
    wanted: str,
    begun: Mapping[str, str],
    machines: Callable[[], Sequence[RStatus]],
) -> tuple[list[Component], str | None]:
    """The components with their engines, and a line that says what `auto` took.

    An estimator's own `engine` setting comes first, then `wanted`. Under `auto`, an estimator in
    `begun` (it has stored fits, or R cannot fit its data) keeps the engine given there. `machines`
    says what R offers on each machine.
    """
    chosen, auto_choices = [], dict[str, list[str]]()
    for component in components:
        estimator = component.build()
        options = estimator.engines()
        engine = component.settings.get("engine", wanted)
        if len(options) == 1:
            engine = next(iter(options))
        elif engine == "auto":
            packages = options["r"].needs().r_packages
            in_r = component.name not in begun and estimator.engines_agree()
            in_r = in_r and any(not machine.lacks(packages) for machine in machines())
            engine = begun.get(component.name, "r" if in_r else "native")
            auto_choices.setdefault(engine, []).append(component.name)
        chosen.append(component.with_engine(engine))
    line = "; ".join(f"{engine} for {', '.join(names)}" for engine, names in auto_choices.items())
    return chosen, f"Engines: {line}." if line else None


def require_r(components: Sequence[Component], status: Callable[[], RStatus]) -> None:
    for component in components:
        packages = component.build().needs().r_packages
        if packages is not None and (problem := status().lacks(packages)):
            has_native = "native" in component.build().engines()
            raise InputError(
                f"estimator {component.name!r} cannot run on the R engine. {problem}"
                + ("\nOr use --engine native, which needs no R." if has_native else "")
            )
