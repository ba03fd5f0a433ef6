"""A named DGP or estimator of a study, in a form that can be stored and sent to any node."""

import inspect
import linecache
import sys
import traceback
import types
import uuid
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal

from dgps import DGP, InputError, get_dgp
from dgps.settings import Settings, unknown
from dgps.text_files import read_text
from estimators import Estimator, get_estimator
from estimators.rbridge.helpers import find_helpers
from estimators.rbridge.plugin import REstimator
from estimators.two_engines import TwoEngines
from harness.spec.imports import forget_edited_modules, imported_files, remember_modules
from harness.spec.seeds import fingerprint

Kind = Literal["dgp", "estimator"]


@lru_cache(maxsize=512)
def _module(file: str, source: str, reading: str) -> types.ModuleType:
    """Run a plug-in's source as a module.

    The source is run under a name of its own, so the file may be called anything.
    """
    forget_edited_modules()
    module = types.ModuleType(f"lagbench_plugin_{fingerprint(source)}")
    module.__file__ = label = f"<plug-in>/{file}"
    sys.modules[module.__name__] = module
    linecache.cache[label] = (len(source), None, source.splitlines(keepends=True), label)
    try:
        exec(compile(source, label, "exec"), module.__dict__)
    except (Exception, SystemExit) as error:
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == label]
        where = f"{file}, line {lines[-1]}" if lines else file
        hint = " A plug-in is one file, and imports only installed packages."
        hint = hint if isinstance(error, ImportError) else ""
        raise InputError(f"{where}: {type(error).__name__}: {error}.{hint}") from None
    remember_modules(source)
    return module


@dataclass(frozen=True)
class Component:
    """A DGP or an estimator with its settings, as a recipe that any node can build.

    `use` is a built-in's name, "file.py:Class" or "file.R"; `source` is that file's text.

    `helpers` holds the text of the files that an R file sources. `folders` are where a plug-in's
    relative paths may start. A process runs a Python file once for each `reading`, so that a new
    run sees anew whatever the file loads.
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

    @classmethod
    def locate(
        cls, kind: Kind, name: str, use: str, folder: Path, reading: str = ""
    ) -> "Component":
        """A built-in, or a plug-in whose path starts from `folder`."""
        file = use.rpartition(":")[0] if ".py:" in use else use
        if not file.lower().endswith((".py", ".r")):
            return cls(kind, name, use)
        folders = ((folder / file).parent, folder, Path())
        source = read_text(folder / file)
        found = cls(kind, name, use, source=source, folders=folders, reading=reading)
        return found.with_settings(name, {})

    @property
    def in_r(self) -> bool:
        return self.source is not None and ".py:" not in self.use and self.use[-2:].lower() == ".r"

    def with_settings(self, name: str, settings: dict[str, Any]) -> "Component":
        """A variant under another name. An R file's settings may name files that it sources."""
        helpers = find_helpers(self.source or "", self.folders, settings) if self.in_r else {}
        return replace(self, name=name, settings=settings, helpers=helpers)

    def build(self) -> Any:
        try:
            built = self._build()
        except InputError as error:
            raise InputError(f"{self.kind} {self.name!r}: {error}") from None
        return built.engines()[self.engine] if self.engine else built

    def _build(self) -> Any:
        if self.source is None:
            return (get_dgp if self.kind == "dgp" else get_estimator)(self.use, **self.settings)
        if self.in_r:
            if self.kind == "dgp":
                raise InputError("a DGP must be written in Python.")
            return REstimator.of(self.source, self.helpers, self.settings)
        file, _, wanted = self.use.rpartition(":") if ".py:" in self.use else (self.use, "", "")
        module = _module(Path(file).name, self.source, self.reading)
        base = DGP if self.kind == "dgp" else Estimator
        found: dict[str, Any] = {
            name: item
            for name, item in vars(module).items()
            if isinstance(item, type) and issubclass(item, base)
            if item.__module__ == module.__name__
        }
        wanted = wanted or (next(iter(found)) if len(found) == 1 else "")
        if wanted not in found:
            raise InputError(f"{file}: " + unknown(f"{base.__name__} subclass", wanted, found))
        if inspect.isabstract(found[wanted]):
            missing = ", ".join(sorted(found[wanted].__abstractmethods__))
            raise InputError(f"{wanted} must define {missing}.")
        return found[wanted](**self.settings)

    def with_engine(self, engine: str) -> "Component":
        return replace(self, engine=engine)

    def describe(self) -> dict[str, Any]:
        """The record kept in study.json. Its fingerprint covers all that decides a result."""
        built: Settings = self.build()
        python = self.source is not None and not self.in_r
        identity = {
            "class": type(built).__name__,
            "version": getattr(built, "version", 1),
            "engine": self.engine,
            "settings": self._resolved(built),
            "source": self.source,
            "helpers": self.helpers,
            "imports": imported_files(self.source or "", self.folders) if python else {},
        }
        labels = {"use": self.use, "given": self.settings}
        return labels | identity | {"fingerprint": fingerprint(identity)}

    def _resolved(self, built: Settings) -> dict[str, Any]:
        """Every setting, at its default or not, but for those that the record holds elsewhere."""
        fields = type(built).model_fields
        found = {k: v for k, v in self.settings.items() if k in fields}
        found |= built.model_dump(mode="json")
        # A set's order differs from one process to the next.
        sets = (k for k, value in built if isinstance(value, set | frozenset) and k in found)
        found |= {key: sorted(found[key], key=str) for key in sets}
        apart = ("source", "helpers") if self.in_r else ("engine",) * isinstance(built, TwoEngines)
        return {key: found[key] for key in (*fields, *found) if key in found and key not in apart}

    @classmethod
    def restore(cls, kind: Kind, name: str, record: dict[str, Any]) -> "Component":
        stored = (record["use"], record["given"], record["source"], record["engine"])
        return cls(kind, name, *stored, record.get("helpers", {}), reading=uuid.uuid4().hex)
