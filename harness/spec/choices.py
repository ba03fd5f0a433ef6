"""The DGPs or estimators that a caller lists: names, paths of plug-ins, and objects."""

import uuid
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from dgps import DGP
from dgps import registry as dgp_registry
from dgps.scaling import is_scaled, unscaled
from dgps.settings import InputError, Settings
from estimators import Ensemble, Estimator, Member
from estimators import registry as estimator_registry
from estimators.composition.groups_and_outcomes import Divided
from estimators.regression.df_settings import DF_SETTINGS
from estimators.stacked.estimator import Stacked
from harness.spec.components import Component, Kind, instantiate, plug_in_file
from harness.spec.plugins import neighbours
from harness.spec.plugins.objects import Packed, json_or_hash
from harness.spec.seeds import fingerprint

REGISTRIES: dict[Kind, Mapping[str, Any]] = {
    "dgp": dgp_registry.BUILT_IN,
    "estimator": estimator_registry.BUILT_IN,
}

Tables = Mapping[str, Mapping[str, Any]]


def variant_name(name: str, settings: Mapping[str, Any]) -> str:
    """A name followed by its settings, such as dgp1[max_lag=7;n=500]."""
    label = ";".join(f"{key}={settings[key]}" for key in sorted(settings)).replace(", ", " ")
    return f"{name}[{label}]" if settings else name


def _non_default(model: Settings, defaults: Mapping[str, Any]) -> dict[str, Any]:
    settings = {key: json_or_hash(value) for key, value in model}
    defaults = {key: json_or_hash(defaults[key]) for key in settings if key in defaults}
    return {k: v for k, v in settings.items() if k not in defaults or v != defaults[k]}


def _stated_df(built_in: Settings) -> dict[str, Any]:
    """The df settings that were set explicitly, even to their defaults, which have changed."""
    return {key: getattr(built_in, key) for key in DF_SETTINGS if key in built_in.model_fields_set}


def _defaults(model: Any) -> dict[str, Any]:
    """The default settings of a class, or the settings of a built-in preset."""
    if not isinstance(model, type):
        return dict(model)
    fields = model.model_fields.items()  # type: ignore[attr-defined]
    return {k: f.get_default(call_default_factory=True) for k, f in fields if not f.is_required()}


def tuning(component: Component) -> str:
    """A hash of all in an estimator that can be tuned: its code or version, and its settings.

    Only settings that differ from the class's defaults count, so that a new setting changes
    nothing. A changed default comes with a new version.
    """
    record, built = component.describe(), Divided.of(component.build())
    settings = _non_default(built.method, _defaults(type(built.method)))
    settings.pop("members", None)
    code = [record[key] for key in ("class", "version", "source", "helpers", "files", "code")]
    return fingerprint(code, settings, built.division, list(map(tuning, component.members)))


def of_object(kind: Kind, value: Any, name: str | None, common: Mapping[str, Any]) -> Component:
    """The component for a DGP or an estimator that is given as an object or a class.

    A built-in is recorded as the nearest preset and its changes; a user's object is pickled.
    `common` has values for the settings that the object leaves at their defaults.
    """
    base: Any = DGP if kind == "dgp" else Estimator
    if isinstance(value, type) and issubclass(value, base):
        value = instantiate(value, {})
    if kind == "estimator" and isinstance(value, Divided):
        method = of_object(kind, value.method, None, common)
        settings = method.settings | value.division
        label = name or variant_name(method.name.partition("[")[0], settings)
        return replace(method, name=label, settings=settings)
    if kind == "dgp" and is_scaled(value):
        plain = of_object(kind, unscaled(value), None, common)
        return with_setting(plain, "effect", value.effect, name)
    if not isinstance(value, base):
        raise InputError(
            f"'{kind}s' takes names, paths, and objects of a subclass of {base.__name__}; got "
            f"{repr(value)[:80]}."
        )
    if isinstance(value, Ensemble) and not all(isinstance(m, str) for m in value.members):
        return _ensemble_of_objects(value, name)
    presets = [
        (use, _non_default(value, _defaults(preset)))
        for use, preset in REGISTRIES[kind].items()
        if type(value) in (preset, type(preset))
    ]
    if type(value) is Stacked:
        presets = [("stacked", _non_default(value, _defaults(Stacked)))]
    use, given = min(presets, key=lambda pair: len(pair[1]), default=("", {}))
    given = given | _stated_df(value) if use else _non_default(value, _defaults(type(value)))
    label = name or variant_name(use or type(value).__name__, given)
    varied = () if name else tuple(given)
    filled = {k: v for k, v in common.items() if k not in {*given, *value.model_fields_set}}
    if type(value) is Stacked:
        # Its members are what tells it from the default of that name, so they are always stated.
        given["members"] = value.members
    if use:
        # A stated noise must stand even where a table's model would choose another.
        noise = {"noise": dict(value)["noise"]} if "noise" in value.model_fields_set else {}
        return Component(kind, label, use, filled | given | noise, varied=varied)
    # A multiplier that its class lacks is applied as it is built.
    own = {k: v for k, v in filled.items() if k != "effect" or k in type(value).model_fields}
    try:
        packed = Packed(value.replace(**own) if own else value)
    except InputError as error:
        raise InputError(f"{kind} {label!r}: {error}") from None
    return Component(
        kind,
        label,
        f"an object of class {type(value).__name__}",
        filled | given,
        bundle=neighbours.of_object(value, packed.strings),
        packed=packed,
        reading=uuid.uuid4().hex,
        varied=varied,
    )


def stated_settings(component: Component) -> set[str]:
    """The settings that its user gave, in a table or to an object."""
    of_object = component.packed.value.model_fields_set if component.packed else ()
    return {*component.settings, *of_object}


def with_setting(component: Component, key: str, value: Any, name: str | None = None) -> Component:
    """A variant with one setting changed, and by default named for that too."""
    settings, varied = component.settings | {key: value}, tuple({*component.varied, key})
    name = name or variant_name(component.base, {k: settings[k] for k in varied})
    changed = replace(component.with_settings(name, settings), varied=varied)
    if component.packed and key in component.packed.settings:
        given = component.packed.value
        # `replace` checks the setting, but would drop the object's private attributes.
        checked = {key: getattr(given.replace(**{key: value}), key)}
        return replace(changed, packed=Packed(given.model_copy(update=checked)))
    return changed


def _ensemble_of_objects(ensemble: Ensemble, name: str | None) -> Component:
    """Each member is a component of its own, and the ensemble itself holds only their names."""
    members = tuple(map(_member, ensemble.members))
    names_only = ensemble.model_copy(update={"members": [member.name for member in members]})
    component = of_object("estimator", names_only, None, {})
    label = component.name if component.packed else component.use
    return replace(component, name=name or label, members=members)


def _member(given: str | Estimator | Member) -> Component:
    if isinstance(given, str):
        return Component("estimator", given, given)
    method, name = (given.method, given.name) if isinstance(given, Member) else (given, None)
    return of_object("estimator", method, name, {})


@dataclass
class Choices:
    """`names` in order, with the `tables` or the `objects` behind those that are not built in."""

    names: Any = field(default_factory=list)
    tables: Any = field(default_factory=dict)
    objects: dict[str, Component] = field(default_factory=dict)


def choose(
    kind: Kind, given: Any, tables: Any, common: Any = None, folder: Path = Path()
) -> Choices:
    """Sort a list, or a mapping from names, into names, tables of settings, and objects.

    Paths start from `folder`. Input of the wrong type is passed on, for the study's checks to name.
    """
    if not isinstance(tables, dict) or not all(isinstance(t, dict) for t in tables.values()):
        return Choices(given, tables)
    if isinstance(given, Settings | type | Path):
        given = [given]
    if isinstance(given, str) or not isinstance(given, Iterable):
        return Choices(given, tables)
    choices = Choices(tables=dict(tables))
    entries = given.items() if isinstance(given, Mapping) else ((None, entry) for entry in given)
    for name, entry in entries:
        if not isinstance(name, str | None):
            raise InputError(f"the names in '{kind}s' must be text; got {name!r}.")
        if isinstance(entry, Component):
            choices.objects[name := entry.name] = entry
        elif not isinstance(entry, str | Path):
            component = of_object(kind, entry, name, common if isinstance(common, dict) else {})
            choices.objects[name := component.name] = component
        elif (entry := str(entry)) not in tables and (file := plug_in_file(entry)):
            name = name or entry.removeprefix(file).lstrip(":") or Path(file).stem
            choices.tables[name] = {"use": str((folder / entry).absolute())}
        elif name not in (None, entry):
            choices.tables[name] = {"use": entry, **tables.get(entry, {})}
        choices.names.append(entry if name is None else name)
    return choices
