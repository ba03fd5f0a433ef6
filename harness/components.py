"""A named DGP or estimator of a study, in a form that can be stored and sent to any node."""

import inspect
import linecache
import sys
import traceback
import types
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any, Literal

from dgps import DGP, InputError, get_dgp
from dgps.settings import Settings, unknown
from estimators import Estimator, get_estimator
from estimators.rbridge.plugin import REstimator
from harness.seeds import fingerprint

Kind = Literal["dgp", "estimator"]

MAX_SOURCE = 1_000_000


def read_text(path: Path) -> str:
    """A user's small text file, in UTF-8 or, with its byte-order mark, UTF-16."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_SOURCE + 1)
        if len(raw) > MAX_SOURCE:
            raise InputError(f"{path} is larger than the limit of {MAX_SOURCE:,} bytes.")
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: the file must be saved as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


@cache
def _module(file: str, source: str) -> types.ModuleType:
    """The source is run under a name of its own, so the file may be called anything."""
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
    return module


@dataclass(frozen=True)
class Component:
    """`use` is a built-in's name, "file.py:Class" or "file.R"; `source` is that file's text."""

    kind: Kind
    name: str
    use: str
    settings: dict[str, Any] = field(default_factory=dict)
    source: str | None = None
    engine: str | None = None

    @classmethod
    def locate(cls, kind: Kind, name: str, use: str, folder: Path) -> "Component":
        file = use.rpartition(":")[0] if ".py:" in use else use
        if not file.lower().endswith((".py", ".r")):
            return cls(kind, name, use)
        return cls(kind, name, use, source=read_text(folder / file))

    def build(self) -> Any:
        try:
            built = self._build()
        except InputError as error:
            raise InputError(f"{self.kind} {self.name!r}: {error}") from None
        return built.engines()[self.engine] if self.engine else built

    def _build(self) -> Any:
        if self.source is None:
            return (get_dgp if self.kind == "dgp" else get_estimator)(self.use, **self.settings)
        if ".py:" not in self.use and self.use.lower().endswith(".r"):
            if self.kind == "dgp":
                raise InputError("a DGP must be written in Python.")
            own = dict(self.settings)
            return REstimator(source=self.source, packages=own.pop("packages", []), settings=own)
        file, _, wanted = self.use.rpartition(":") if ".py:" in self.use else (self.use, "", "")
        module = _module(Path(file).name, self.source)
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
        """The record kept in study.json.

        Settings at their defaults stay out of the fingerprint, so that a release can add one.
        """
        built: Settings = self.build()
        changed = built.model_dump(mode="json", exclude_defaults=True)
        identity = (type(built).__name__, getattr(built, "version", 1), self.engine, self.source)
        return {
            "use": self.use,
            "given": self.settings,
            "class": identity[0],
            "version": identity[1],
            "engine": self.engine,
            "settings": built.model_dump(mode="json", exclude={"source", "engine"}),
            "source": self.source,
            "fingerprint": fingerprint(*identity, changed),
        }

    @classmethod
    def restore(cls, kind: Kind, name: str, record: dict[str, Any]) -> "Component":
        return cls(kind, name, record["use"], record["given"], record["source"], record["engine"])
