"""The model of a fit, from a TOML file and from the options that override it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from dgps import InputError
from dgps.tables.model import TableModel
from estimators.regression.noise import Noise
from harness.spec.choices import choose
from harness.spec.components import Component
from harness.spec.study import Engine, GpuFraction, check_name, check_tables, find_toml, read_toml

BUILT_IN = Path(__file__).parents[1] / "models"

NO_TIMEOUT = 1e7
EXPOSURE_OPTIONS = ("lags", "reference", "grid", "increment", "transform")


class FitModel(TableModel):
    estimators: list[str] | None = Field(None, min_length=1)
    estimator: dict[str, dict[str, Any]] = Field(default_factory=dict)
    noise: Noise | Literal["auto"] = "auto"
    engine: Engine = "auto"
    seed: int = Field(1, ge=0)
    timeout: float = Field(NO_TIMEOUT, gt=0, le=NO_TIMEOUT)
    gpu_fraction: GpuFraction = 1.0
    percentiles: list[Annotated[float, Field(ge=0, le=100)]] = Field(
        [1.0, 10.0, 90.0, 99.0], min_length=1, max_length=20
    )


def listed(given: Any) -> Any:
    """Turn one name, or any collection of names, into a list. Anything else is returned as is."""
    if isinstance(given, str):
        return [given]
    return list(given) if hasattr(given, "__iter__") else given


def _per_exposure(key: str, given: Any, names: Sequence[str]) -> dict[str, Any]:
    """An option's value for each exposure, by name.

    It may be given as one value for all, as one for each in order, or as a mapping from names.
    """
    if isinstance(given, Mapping):
        for name in given.keys() - set(names):
            raise InputError(f"{key!r} is given for {name!r}, which is not an exposure.")
        return dict(given)
    values = [given] if isinstance(given, str | range) or not hasattr(given, "__len__") else given
    if len(values) not in (1, len(names)):
        raise InputError(
            f"--{key} needs one value, or one for each of the {len(names)} exposures; "
            f"got {len(values)}."
        )
    return dict(zip(names, list(values) * len(names), strict=False))


def _as_toml_value(value: Any) -> Any:
    """A range as "first:last", and a NumPy scalar as a Python one."""
    if isinstance(value, range) and value and value.step == 1:
        return f"{value[0]}:{value[-1]}"
    return value.item() if hasattr(value, "item") and not hasattr(value, "__len__") else value


def _as_toml_values(given: Any) -> list[Any]:
    is_several = hasattr(given, "__iter__") and not isinstance(given, str)
    return [_as_toml_value(value) for value in (given if is_several else [given])]


def wanted_values(where: Mapping[str, Any]) -> dict[str, list[Any]]:
    if not isinstance(where, Mapping):
        raise InputError(f"'where' must be like {{'month': [6, 7, 8]}}; got {where!r}.")
    return {key: _as_toml_values(value) for key, value in where.items()}


def _exposure_tables(
    tables: Any, names: Any, defaults: Mapping[str, Any], options: Mapping[str, Any]
) -> Any:
    """The [exposure.NAME] table of each named exposure: over `defaults`, and under `options`."""
    if isinstance(tables, str | list):
        tables, names = {}, tables if names is None else names
    if not isinstance(tables, dict) or not all(isinstance(t, dict) for t in tables.values()):
        raise InputError("each exposure needs a table of its own, such as [exposure.temp].")
    names = list(tables) if names is None else listed(names)
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise InputError(f"'exposure' must be a column's name, or a list of them; got {names!r}.")
    if not names:
        raise InputError("name an exposure's column with --exposure, or in a --model file.")
    if len(set(names)) < len(names):
        raise InputError(f"--exposure lists a column twice: {', '.join(names)}.")
    merged = {name: {**defaults, **tables.get(name, {})} for name in names}
    for key, given in options.items():
        if given is not None:
            for name, value in _per_exposure(key, given, names).items():
                merged[name][key] = _as_toml_value(value)
    for name, table in merged.items():
        if "lags" not in table:
            raise InputError(f"the exposure {name!r} needs its lags, such as --lags 0:14.")
    return merged


def load_model(
    model: str | Path | Mapping[str, Any] | None, options: Mapping[str, Any]
) -> tuple[FitModel, Path, dict[str, Component]]:
    """The model, the folder that its plug-ins' paths start from, and its objects by name."""
    folder, content = Path(), dict[str, Any]()
    if isinstance(model, Mapping):
        content = dict(model)
    elif model is not None:
        path = find_toml(model, BUILT_IN, "model")
        folder, content = path.parent, read_toml(path)
    if isinstance(content.get("join"), str):
        content["join"] = folder / content["join"]
    given = dict(options)
    content["exposure"] = _exposure_tables(
        content.get("exposure", {}),
        given.pop("exposure"),
        {key: content.pop(key) for key in EXPOSURE_OPTIONS if key in content},
        {key: given.pop(key) for key in EXPOSURE_OPTIONS},
    )
    if isinstance(given["where"], Mapping) and isinstance(content.get("where", {}), dict):
        given["where"] = content.get("where", {}) | wanted_values(given["where"])
    for_groups = content.pop("estimators_with_groups", None)
    if for_groups and (given["group"] or content.get("group")):
        content["estimators"] = for_groups
    given["missing"] = listed(given["missing"])
    given |= {
        k: listed(given[k])
        for k in ("outcome", "strata", "places", "sum_over", "exclude", "as_is")
        if not isinstance(given[k], str)
    }
    plug_in_folder = folder if given["estimators"] is None else Path()
    if given["percentiles"] is not None:
        given["percentiles"] = _as_toml_values(given["percentiles"])
    content |= {key: value for key, value in given.items() if value is not None}
    for key in ("date", "group"):
        if isinstance(content.get(key), list | tuple):
            content[key] = ",".join(map(str, content[key]))
    if "outcome" not in content:
        raise InputError("name the outcome's column with --outcome.")
    estimators = content.get("estimators")
    estimators = [estimators] if isinstance(estimators, str) else estimators
    chosen = choose("estimator", estimators, content.get("estimator", {}), folder=plug_in_folder)
    fit_model = FitModel(**content | {"estimators": chosen.names, "estimator": chosen.tables})
    for name in (*fit_model.exposure, *fit_model.covariate):
        check_name(name)
    check_tables("estimator", fit_model.estimator, folder)
    return fit_model, folder, chosen.objects
