"""A named DGP or estimator of a study, in a form that can be stored and sent to any node."""

import inspect
import uuid
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from dgps import DGP, InputError, get_dgp
from dgps.scaling import make_dgp, with_effect
from dgps.settings import Settings, first_few, unknown
from dgps.text_files import read_text
from estimators import Ensemble, Estimator, Member, get_estimator
from estimators.composition.groups_and_outcomes import Divided, divided, split_settings
from estimators.composition.two_engines import TwoEngines
from estimators.rbridge.helpers import find_helpers
from estimators.rbridge.plugin import REstimator
from estimators.registry import BUILT_IN, preset
from estimators.regression.df_settings import DF_SETTINGS
from harness.spec.plugins import neighbours
from harness.spec.plugins.bundle import Bundle
from harness.spec.plugins.imports import imported_files
from harness.spec.plugins.loading import load
from harness.spec.plugins.objects import Packed
from harness.spec.released_layout import idle_added_settings
from harness.spec.seeds import fingerprint

Kind = Literal["dgp", "estimator"]


def plug_in_file(use: str) -> str | None:
    """The file in "file.py", "file.py:Class" or "file.R"; None for a built-in's name."""
    file = use.rpartition(":")[0] if ".py:" in use else use
    return file if file.lower().endswith((".py", ".r")) else None


def instantiate(model: Any, settings: Mapping[str, Any]) -> Any:
    """An object of a user's class, or an error that names the methods that the class lacks."""
    if inspect.isabstract(model):
        missing = ", ".join(sorted(model.__abstractmethods__))
        raise InputError(f"{model.__name__} must define {missing}.")
    return make_dgp(model, settings) if issubclass(model, DGP) else model(**settings)


@dataclass(frozen=True)
class Component:
    """A DGP or an estimator with its settings, as a recipe that any node can build.

    `use` is a built-in's name, "file.py:Class" or "file.R"; `source` is that file's text.

    `helpers` holds the text of the files that an R file sources, and `bundle` a plug-in's other
    files. `folders` are where its relative paths may start. `reading` identifies one reading of the
    study: a process runs a Python file once for each, so a new run reloads whatever the file loads.
    `packed` holds a user's object, pickled. An ensemble has a component for each of its `members`.
    `inherited` settings come from a stored record, and replace defaults. `varied` are the keys in
    its name's brackets. DGPs with one `stream` share their random numbers.
    """

    kind: Kind
    name: str
    use: str
    settings: dict[str, Any] = field(default_factory=dict)
    source: str | None = None
    engine: str | None = None
    helpers: dict[str, str] = field(default_factory=dict)
    folders: tuple[Path, ...] = ()
    reading: str = field(default="", compare=False)
    bundle: Bundle = field(default_factory=Bundle)
    packed: Packed | None = None
    members: tuple["Component", ...] = ()
    inherited: dict[str, Any] = field(default_factory=dict)
    varied: tuple[str, ...] = ()
    stream: str | None = None

    @classmethod
    def locate(
        cls, kind: Kind, name: str, use: str, folder: Path, reading: str = ""
    ) -> "Component":
        """A built-in, or a plug-in whose path starts from `folder`."""
        if not (file := plug_in_file(use)):
            return cls(kind, name, use)
        folders = ((folder / file).parent, folder, Path())
        source = read_text(folder / file)
        component = cls(kind, name, use, source=source, folders=folders, reading=reading)
        return component.with_settings(name, {})

    @property
    def base(self) -> str:
        """Its name without the settings in brackets."""
        return self.name.partition("[")[0]

    @property
    def seed_name(self) -> str:
        return self.stream or self.name

    @property
    def is_users(self) -> bool:
        return self.source is not None or self.packed is not None

    @property
    def plug_ins(self) -> list[str]:
        """A key for each user's file or object in it. Variants of one `reading` share keys."""
        return [fingerprint(c.reading, c.source) for c in (self, *self.members) if c.is_users]

    @property
    def in_r(self) -> bool:
        return self.source is not None and ".py:" not in self.use and self.use[-2:].lower() == ".r"

    def with_settings(self, name: str, settings: dict[str, Any]) -> "Component":
        """A variant under another name. A plug-in's settings may name files that it uses."""
        helpers, bundle, source = {}, self.bundle, self.source or ""
        if self.in_r:
            helpers = find_helpers(source, self.folders, settings)
            bundle = neighbours.of_r(source, helpers, self.folders, settings)
        elif source:
            bundle = neighbours.of_python(source, self.folders, settings)
        return replace(self, name=name, settings=settings, helpers=helpers, bundle=bundle)

    def notes(self) -> list[str]:
        """A line about the files that it names but does not list, and likewise for its members."""
        line = (
            f"{self.name!r} names {first_few(list(self.bundle.left_out))}, which will be neither "
            f"stored nor sent to other nodes. To send a data file, list it in {neighbours.LISTED}."
        )
        own = [line] if self.bundle.left_out else []
        return own + [text for member in self.members for text in member.notes()]

    def bundles(self) -> list[Bundle]:
        return [component.bundle for component in (self, *self.members)]

    def build(self) -> Any:
        """The DGP or the estimator. Call its methods within `bundle.at_home()`."""
        settings = self.inherited | self.settings
        division: dict[str, Any] = {}
        if self.kind == "estimator":
            settings, division = split_settings(settings)
        try:
            with self.bundle.at_home():
                built = divided(self._build(settings), division)
        except InputError as error:
            raise InputError(f"{self.kind} {self.name!r}: {error}") from None
        return built.engines()[self.engine] if self.engine else built

    def _build(self, settings: dict[str, Any]) -> Any:
        members = [Member(m.name, m.build(), m.bundle.at_home) for m in self.members]
        given = {"members": members} if members else {}
        if self.packed and given:
            # `replace` checks the members, but would drop the object's private attributes.
            self.packed.value.replace(**given)
            return self.packed.value.model_copy(update=given)
        if self.packed and self._scales_object:
            return with_effect(self.packed.value, settings["effect"])
        if self.packed:
            return self.packed.value
        settings = settings | given
        if self.source is None:
            return (get_dgp if self.kind == "dgp" else get_estimator)(self.use, **settings)
        if self.in_r:
            if self.kind == "dgp":
                raise InputError("a DGP must be written in Python.")
            return REstimator.of(self.source, self.helpers, settings)
        return instantiate(self.python_class(), settings)

    @property
    def _scales_object(self) -> bool:
        if self.kind != "dgp" or not self.packed or "effect" not in self.settings:
            return False
        return "effect" not in type(self.packed.value).model_fields

    def member_names(self) -> Any:
        """What an ensemble lists as its members, or None for anything else."""
        if self.kind != "estimator" or self.in_r:
            return None
        if self.source is None:
            built_in = preset(self.use, self.settings) if self.use in BUILT_IN else None
            default = self.packed.value if self.packed else built_in
            if isinstance(default, Ensemble):
                return self.settings.get("members", default.members)
            return None
        with suppress(InputError), self.bundle.at_home():
            if issubclass(model := self.python_class(), Ensemble):
                names = model.model_fields["members"].get_default(call_default_factory=True)
                return self.settings.get("members", names)
        return None

    def python_class(self) -> Any:
        """The class that a Python plug-in names. Call it within `bundle.at_home()`."""
        assert self.source is not None
        file, _, wanted = self.use.rpartition(":") if ".py:" in self.use else (self.use, "", "")
        module = load(Path(file).name, self.source, self.bundle, self.reading)
        base = DGP if self.kind == "dgp" else Estimator
        classes: dict[str, Any] = {
            name: value
            for name, value in vars(module).items()
            if isinstance(value, type) and issubclass(value, base)
            if value.__module__ == module.__name__
            or (name == wanted and value.__module__.startswith(f"{module.__name__}."))
        }
        wanted = wanted or (next(iter(classes)) if len(classes) == 1 else "")
        if wanted not in classes:
            raise InputError(f"{file}: " + unknown(f"{base.__name__} subclass", wanted, classes))
        return classes[wanted]

    def inheriting(self, record: Mapping[str, Any], keys: Collection[str]) -> "Component":
        """A built-in that takes, for `keys`, the defaults with which a stored `record` was fitted.

        Members inherit their df settings whatever the `keys`, as in a stack those decide the fit.
        """
        if self.is_users or self.use != record["use"]:
            return self
        defaulted = (record["settings"].keys() - record["given"].keys()) & set(keys)
        stored = record.get("members", {})
        members = tuple(
            member.inheriting(stored[member.name], DF_SETTINGS) if member.name in stored else member
            for member in self.members
        )
        inherited = {key: record["settings"][key] for key in sorted(defaulted)}
        return replace(self, inherited=inherited, members=members)

    def with_engine(self, engine: str) -> "Component":
        return replace(self, engine=engine)

    def describe(self) -> dict[str, Any]:
        """The record kept in study.json. Its fingerprint covers all that decides a result."""
        built: Settings = self.build()
        division = built.division if isinstance(built, Divided) else {}
        built = built.method if isinstance(built, Divided) else built
        in_python = self.source is not None and not self.in_r
        imports = imported_files(self.source or "", self.folders) if in_python else {}
        settings = self.packed.settings if self.packed else self._all_settings(built)
        settings = settings | {"effect": dict(built)["effect"]} if self._scales_object else settings
        identity = {
            "class": type(built).__name__,
            "version": getattr(built, "version", 1),
            "engine": self.engine,
            "settings": settings | division,
            "source": self.source,
            "helpers": self.helpers,
            "imports": {k: digest for k, digest in imports.items() if k not in self.bundle.files},
            "files": self.bundle.hashes,
            "code": self.packed.hashes if self.packed else {},
        } | ({"stream": self.stream} if self.stream else {})
        about = " ".join((type(built).__doc__ or "").partition("\n\n")[0].split())
        labels = {"use": self.use, "given": self.settings, "about": about[:500]}
        labels |= {"listings": self.packed.listings} if self.packed else {}
        labels |= {"left_out": {k: str(path) for k, path in self.bundle.left_out.items()}}
        labels |= {"listed": list(self.bundle.listed)} if self.is_users else {}
        if members := {member.name: member.describe() for member in self.members}:
            identity["members"] = [record["fingerprint"] for record in members.values()]
        idle = idle_added_settings(built)
        hashed = {key: value for key, value in (settings | division).items() if key not in idle}
        description = (
            labels | identity | {"fingerprint": fingerprint(identity | {"settings": hashed})}
        )
        return description | {"members": members} if members else description

    def _all_settings(self, built: Settings) -> dict[str, Any]:
        """Every setting, defaults included, except those that the record holds elsewhere."""
        fields = type(built).model_fields
        values = {k: v for k, v in self.settings.items() if k in fields}
        values |= built.model_dump(mode="json")
        # A set's order differs from one process to the next.
        sets = (k for k, value in built if isinstance(value, set | frozenset) and k in values)
        values |= {key: sorted(values[key], key=str) for key in sets}
        if self.in_r:
            values = {k: v for k, v in values.items() if k not in ("source", "helpers")}
        elif isinstance(built, TwoEngines):
            values.pop("engine", None)
        return {key: values[key] for key in (*fields, *values) if key in values}

    @classmethod
    def restore(
        cls, kind: Kind, name: str, record: dict[str, Any], files: Mapping[str, bytes]
    ) -> "Component":
        """Rebuild a component from its record in study.json, and the contents of its `files`."""
        if record.get("code"):
            raise InputError(
                f"the {kind} {name!r} was {record['use']}, and a folder does not hold objects. In "
                f"Python, give it to harness.replay again, as {kind}={{{name!r}: the object}}."
            )
        stored = (record["use"], record["given"], record["source"], record["engine"])
        left_out = {label: Path(path) for label, path in record.get("left_out", {}).items()}
        unsent = {k: digest for k, digest in record.get("files", {}).items() if k not in files}
        bundle = Bundle(files, left_out, unsent)
        helpers = record.get("helpers", {})
        further: dict[str, Any] = {
            "reading": uuid.uuid4().hex,
            "bundle": bundle,
            "stream": record.get("stream"),
        }
        return cls(kind, name, *stored, helpers, **further)
