"""Reading a study file into its named DGPs and estimators."""

import json
import math
import tomllib
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, Literal, Self, Union, get_args, get_origin

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from dgps import InputError
from dgps.ranges import parse_grid
from dgps.settings import Settings, unknown
from dgps.text_files import read_text
from estimators import Estimator
from estimators.ensemble import nested
from estimators.registry import preset
from harness.spec.choices import REGISTRIES, Tables, choose, tuning, variant_name
from harness.spec.components import Component, Kind
from harness.spec.design import Pairs, excluded_pairs, sharing
from harness.spec.seeds import fingerprint

BUILT_IN = Path(__file__).parents[1] / "studies"

MAX_REPLICATES = 100_000
MAX_VARIANTS = 200
MAX_FITS = 5_000_000
MAX_NAME = 120

Engine = Literal["auto", "r", "native"]


def _check_fraction(share: float) -> float:
    if 0 < share < 0.001:
        raise InputError(f"it must be 0 or at least 0.001; got {share}.")
    return share


GpuFraction = Annotated[float, Field(ge=0, le=1), AfterValidator(_check_fraction)]


class StudyFile(Settings):
    name: str
    replicates: int = Field(ge=1, le=MAX_REPLICATES)
    seed: int = Field(1, ge=0)
    engine: Engine = "auto"
    dgps: list[str] = Field(min_length=1)
    estimators: list[str] = Field(min_length=1)
    baseline: str | None = None
    grid: str | None = None
    reference: float | None = None
    boundary: list[float] | None = Field(None, min_length=2, max_length=2)
    interior: list[float] | None = Field(None, min_length=2, max_length=2)
    sealed: list[str] = Field(default_factory=list)
    timeout: float = Field(3600.0, gt=0, le=1e7)
    gpu_fraction: GpuFraction = 1.0
    gpu_batch: int = Field(32, ge=1, le=1024)
    applied: bool = False
    aims: str = Field("", max_length=2000)
    measures: list[str] = Field(default_factory=list)
    exclude: list[Annotated[dict[str, Any], Field(min_length=1)]] = Field([], max_length=1000)
    share_random_numbers: list[str] = Field(default_factory=list)
    data: dict[str, Any] = Field(default_factory=dict)
    dgp: dict[str, dict[str, Any]] = Field(default_factory=dict)
    estimator: dict[str, dict[str, Any]] = Field(default_factory=dict)

    @classmethod
    def owner(cls) -> str:
        return "study"

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_name(self.name)
        if self.grid is not None:
            parse_grid(self.grid)
        if self.boundary and self.boundary[0] >= self.boundary[1]:
            raise ValueError(f"'boundary' must be [low, high]; got {self.boundary}.")
        if self.interior and not 0 <= self.interior[0] < self.interior[1] <= 100:
            raise ValueError(
                f"'interior' must be two percentiles, as [1, 99]; got {self.interior}."
            )
        if self.interior and self.boundary:
            raise ValueError("give 'boundary' or 'interior', and not both.")
        return self


@dataclass(frozen=True)
class Study:
    file: StudyFile
    dgps: tuple[Component, ...]
    estimators: tuple[Component, ...]
    folder: Path = Path()
    """The folder that the file's paths are relative to."""
    excluded: Pairs = frozenset()

    def estimators_of(self, dgp: str) -> list[Component]:
        return [method for method in self.estimators if (dgp, method.name) not in self.excluded]


def check_name(name: str) -> None:
    if not (name.strip() and name.isprintable() and len(name) <= MAX_NAME):
        raise InputError(
            f"a name must be 1 to {MAX_NAME} printable characters; got {name[:200]!r}."
        )


def read_toml(path: Path) -> dict[str, Any]:
    try:
        content = tomllib.loads(read_text(path))
        json.dumps(content, allow_nan=False)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(f"{path}: values must be finite, and dates must be in quotes.") from None
    return content


def find_toml(study: str | Path, folder: Path = BUILT_IN, what: str = "study") -> Path:
    """The file at this path, or else the built-in file of this name in `folder`."""
    built_in = {path.stem: path for path in sorted(folder.glob("*.toml"))}
    if Path(study).is_file():
        return Path(study)
    if str(study) in built_in:
        return built_in[str(study)]
    raise InputError(unknown(what, str(study), built_in) + " Or give the path of a TOML file.")


def _allows_list(annotation: Any) -> bool:
    origin = get_origin(annotation)
    wraps = origin in (Annotated, Union, UnionType)
    return list in (annotation, origin) or (wraps and any(map(_allows_list, get_args(annotation))))


def _takes_a_list(component: Component, key: str, value: list[Any]) -> bool:
    """Whether the list is the setting's one value, rather than several values to try."""
    if any(isinstance(element, list) for element in value):
        return False
    if component.in_r:
        return key == "packages"
    try:
        # A plug-in may have settings without which it cannot be built.
        with component.bundle.at_home():
            model = component.python_class() if component.source else None
        if component.kind == "estimator" and component.use in REGISTRIES["estimator"]:
            model = type(preset(component.use, [key]))
        fields = (model or type(replace(component, settings={}).build())).model_fields
    except InputError:
        return False
    return key in fields and _allows_list(fields[key].annotation)


def _combinations(component: Component, settings: dict[str, Any]) -> list[dict[str, Any]]:
    """Take the listed `combinations` out of the settings, unless a plug-in has that one itself."""
    listed = settings.get("combinations")
    if not (listed and isinstance(listed, list) and all(isinstance(x, dict) for x in listed)):
        return [{}]
    return (
        [{}] if _takes_a_list(component, "combinations", listed) else settings.pop("combinations")
    )


def _expand(component: Component, given: Mapping[str, Any]) -> list[Component]:
    """A variant for each combination of the listed values, named like dgp1[n=500;max_lag=7]."""
    combinations = _combinations(component, settings := dict(given))
    axes = {
        key: value
        for key, value in settings.items()
        if isinstance(value, list) and not _takes_a_list(component, key, value)
        if not any(key in combination for combination in combinations)
    }
    count = len(combinations) * math.prod(map(len, axes.values()))
    if not 1 <= count <= MAX_VARIANTS:
        lists = ", ".join(axes) or "combinations"
        raise InputError(
            f"{component.kind} {component.name!r}: the lists for {lists} give "
            f"{count:,} scenarios; there must be 1 to {MAX_VARIANTS}."
        )
    variants = []
    for combination, *values in product(combinations, *axes.values()):
        chosen = combination | dict(zip(axes, values, strict=True))
        name = variant_name(component.name, chosen)
        check_name(name)
        variant = component.with_settings(name, {**settings, **chosen})
        variants.append(replace(variant, varied=tuple(chosen)))
    return variants


def _variants(
    kind: Kind, name: str, tables: Tables, folder: Path, common: Mapping[str, Any], reading: str
) -> list[Component]:
    """The components that a name stands for: all the variants of its table, or one of them."""
    base = name if name in tables else name.partition("[")[0]
    if base not in tables and base not in REGISTRIES[kind]:
        raise InputError(f"'{kind}s': " + unknown(kind, name, {**REGISTRIES[kind], **tables}))
    settings = {**common, **tables.get(base, {})}
    use = settings.pop("use", base)
    if not isinstance(use, str):
        raise InputError(f"{kind} {base!r}: 'use' must be text; got {use!r}.")
    variants = _expand(Component.locate(kind, base, use, folder, reading), settings)
    if chosen := [variant for variant in variants if name in (base, variant.name)]:
        return chosen
    raise InputError(f"'{kind}s': " + unknown(kind, name, [v.name for v in variants]))


def _with_members(component: Component, tables: Tables, folder: Path, reading: str) -> Component:
    """Resolve an ensemble's members as the study's estimators are, so they may be plug-ins."""
    names = None if component.members else component.member_names()
    if not (names and isinstance(names, list)):
        return component
    if not all(isinstance(name, str | Estimator) for name in names):
        return component
    listed, members = choose("estimator", names, dict(tables), folder=folder), []
    try:
        for name in listed.names:
            if name in listed.objects:
                members.append(listed.objects[name])
            else:
                members += _variants("estimator", name, listed.tables, folder, {}, reading)
        for member in members:
            if member.member_names() is not None:
                raise InputError(nested(member.name))
    except InputError as error:
        cause = str(error).replace("'estimators'", "'members'", 1)
        raise InputError(f"estimator {component.name!r}: {cause}") from None
    return replace(component, members=tuple(members))


def components(
    kind: Kind,
    names: Sequence[str],
    tables: Tables,
    folder: Path,
    common: Mapping[str, Any] | None = None,
    reading: str | None = None,
    objects: Mapping[str, Component] | None = None,
) -> tuple[Component, ...]:
    """Resolve a list of names into DGPs or estimators, with lists of settings expanded.

    Each name is one of `objects`, a table of the file, a built-in, or one variant of the last two.

    Python plug-ins are run afresh, unless `reading` is that of an earlier call.
    """
    reading = reading or uuid.uuid4().hex
    by_name: dict[str, Component] = {}
    for name in names:
        check_name(name)
        if objects and name in objects:
            chosen = [objects[name]]
        else:
            chosen = _variants(kind, name, tables, folder, common or {}, reading)
        for variant in chosen:
            if variant.name in by_name:
                raise InputError(f"'{kind}s' lists {variant.name!r} twice.")
            by_name[variant.name] = _with_members(variant, tables, folder, reading)
        if len(by_name) > MAX_VARIANTS:
            raise InputError(f"'{kind}s' gives more scenarios than the limit of {MAX_VARIANTS}.")
    for component in by_name.values():
        component.build()
    return tuple(by_name.values())


def check_tables(kind: Kind, tables: Tables, folder: Path) -> None:
    """Refuse a mistake in any [dgp.NAME] or [estimator.NAME] table.

    A built-in's table is checked even if this run leaves it out; a plug-in is not run.
    """
    built_in = REGISTRIES[kind]
    for name, table in tables.items():
        if "use" not in table and name not in built_in:
            advice = " A table with a name of your own needs the key 'use'."
            raise InputError(f"[{kind}.{name}]: " + unknown(kind, name, built_in) + advice)
        if table.get("use", name) in list(built_in):
            components(kind, [name], tables, folder)


def check_fits(study: Study, replicates: int) -> None:
    fits = replicates * len(study.dgps) * len(study.estimators)
    if fits > MAX_FITS:
        raise InputError(f"the study has {fits:,} fits, more than the limit of {MAX_FITS:,}.")


def plain_values(content: Any, what: str) -> Any:
    """The content of a dict as it would be in a TOML file."""

    def convert(value: Any) -> Any:
        if hasattr(value, "tolist") or isinstance(value, Path | range):
            return str(value) if isinstance(value, Path) else np.asarray(value).tolist()
        raise TypeError(f"got {repr(value)[:80]}")

    try:
        return json.loads(json.dumps(content, allow_nan=False, default=convert))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{what} must be finite numbers, text, lists and dicts; {error}. Objects go in the "
            "lists 'dgps' and 'estimators'."
        ) from None


def _sealed(file: StudyFile, content: Mapping[str, Any], folder: Path, reading: str) -> StudyFile:
    """Give each sealed DGP its `number`, from the estimators that `content` itself lists."""
    own = choose("estimator", content.get("estimators"), content.get("estimator", {}), None, folder)
    if not (own.names and isinstance(own.names, list)):
        raise InputError("'sealed' needs the study itself to list its 'estimators'.")
    entries = components("estimator", own.names, own.tables, folder, None, reading, own.objects)
    tables, tuned = dict(file.dgp), sorted(map(tuning, entries))
    for name in file.sealed:
        if name not in tables:
            raise InputError("'sealed': " + unknown("table of a DGP", name, tables))
        if "number" in tables[name]:
            raise InputError(f"dgp {name!r} is sealed, so it cannot set its own 'number'.")
        tables[name] = tables[name] | {"number": int(fingerprint(name, tuned)[:8], 16)}
    return file.model_copy(update={"dgp": tables})


def load_study(study: str | Path | Mapping[str, Any], **overrides: Any) -> Study:
    """Read and check a study. Overrides that are not None replace its keys."""
    if isinstance(study, Mapping):
        folder, content = Path(), {"name": "study", **study}
    else:
        path = find_toml(study)
        folder, content = path.parent, {"name": path.stem} | read_toml(path)
    given = content | {k: v for k, v in overrides.items() if v is not None}
    lists = {key: given.pop(key) for key in ("dgps", "estimators") if key in given}
    given = plain_values(given, "a study's values")
    objects = {}
    for kind in REGISTRIES:
        if (key := f"{kind}s") in lists:
            common = given.get("data") if kind == "dgp" else None
            plug_in_folder = folder if overrides.get(key) is None else Path()
            choices = choose(kind, lists[key], given.get(kind, {}), common, plug_in_folder)
            given |= {key: choices.names, kind: choices.tables}
            objects[kind] = choices.objects
    file = StudyFile(**given)
    check_tables("dgp", file.dgp, folder)
    check_tables("estimator", file.estimator, folder)
    reading = uuid.uuid4().hex
    if file.sealed:
        file = _sealed(file, content, folder, reading)
    dgps = components("dgp", file.dgps, file.dgp, folder, file.data, reading, objects["dgp"])
    estimators = components(
        "estimator", file.estimators, file.estimator, folder, None, reading, objects["estimator"]
    )
    excluded, idle = excluded_pairs(dgps, estimators, file.exclude)
    if idle and not any(overrides.get(key) for key in ("dgps", "estimators")):
        raise InputError(f"'exclude': {idle[0]} matches no DGP and estimator of the study.")
    kept = {(d.name, e.name) for d, e in product(dgps, estimators)} - excluded
    if not kept:
        raise InputError("'exclude' leaves nothing to run.")
    kept_dgps, kept_estimators = map(set, zip(*kept, strict=True))
    dgps = sharing([d for d in dgps if d.name in kept_dgps], file.share_random_numbers)
    loaded = Study(
        file, dgps, tuple(e for e in estimators if e.name in kept_estimators), folder, excluded
    )
    check_fits(loaded, file.replicates)
    names = [estimator.name for estimator in estimators]
    if file.baseline not in (None, *names, *content.get("estimators", ())):
        raise InputError("'baseline': " + unknown("estimator", file.baseline, names))
    return loaded
