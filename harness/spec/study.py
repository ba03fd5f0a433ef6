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

from pydantic import AfterValidator, Field, model_validator

from dgps import InputError
from dgps import registry as dgp_registry
from dgps.ranges import parse_grid
from dgps.settings import Settings, unknown
from dgps.text_files import read_text
from estimators import registry as estimator_registry
from harness.spec.components import Component, Kind

BUILT_IN = Path(__file__).parents[1] / "studies"

MAX_REPLICATES = 100_000
MAX_VARIANTS = 200
MAX_FITS = 5_000_000
MAX_NAME = 120

_REGISTRIES: dict[Kind, Mapping[str, Any]] = {
    "dgp": dgp_registry.BUILT_IN,
    "estimator": estimator_registry.BUILT_IN,
}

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
    timeout: float = Field(3600.0, gt=0, le=1e7)
    gpu_fraction: GpuFraction = 0.25
    gpu_batch: int = Field(8, ge=1, le=128)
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
        return self


@dataclass(frozen=True)
class Study:
    file: StudyFile
    dgps: tuple[Component, ...]
    estimators: tuple[Component, ...]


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


def find(study: str | Path, folder: Path = BUILT_IN, what: str = "study") -> Path:
    """A file of that name, or else the built-in."""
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
    if any(isinstance(item, list) for item in value):
        return False
    if component.in_r:
        return key == "packages"
    try:
        fields = type(replace(component, settings={}).build()).model_fields
    except InputError:
        return False
    return key in fields and _allows_list(fields[key].annotation)


def _expand(component: Component, settings: Mapping[str, Any]) -> list[Component]:
    """A variant for each combination of the listed values, named like dgp1[n=500;max_lag=7]."""
    axes = {
        key: value
        for key, value in settings.items()
        if isinstance(value, list) and not _takes_a_list(component, key, value)
    }
    count = math.prod(map(len, axes.values()))
    if not 1 <= count <= MAX_VARIANTS:
        raise InputError(
            f"{component.kind} {component.name!r}: the lists for {', '.join(axes)} give "
            f"{count:,} scenarios; there must be 1 to {MAX_VARIANTS}."
        )
    variants = []
    for values in product(*axes.values()):
        chosen = dict(zip(axes, values, strict=True))
        label = ";".join(f"{key}={chosen[key]}" for key in sorted(chosen)).replace(", ", " ")
        name = f"{component.name}[{label}]" if chosen else component.name
        check_name(name)
        variants.append(component.with_settings(name, {**settings, **chosen}))
    return variants


def components(
    kind: Kind,
    names: Sequence[str],
    tables: Mapping[str, Mapping[str, Any]],
    folder: Path,
    common: Mapping[str, Any] | None = None,
    reading: str | None = None,
) -> tuple[Component, ...]:
    """Resolve a list of names into DGPs or estimators, with lists of settings expanded.

    Each name is a table of the file, a built-in, or one variant of either.

    Python plug-ins are run afresh, unless `reading` is that of an earlier call.
    """
    built_in, reading = _REGISTRIES[kind], reading or uuid.uuid4().hex
    found: dict[str, Component] = {}
    for name in names:
        base = name if name in tables else name.partition("[")[0]
        if base not in tables and base not in built_in:
            choices = dict.fromkeys([*built_in, *tables])
            raise InputError(f"'{kind}s': " + unknown(kind, name, choices))
        settings = {**(common or {}), **tables.get(base, {})}
        use = settings.pop("use", base)
        if not isinstance(use, str):
            raise InputError(f"{kind} {base!r}: 'use' must be text; got {use!r}.")
        variants = _expand(Component.locate(kind, base, use, folder, reading), settings)
        chosen = [variant for variant in variants if name in (base, variant.name)]
        if not chosen:
            raise InputError(f"'{kind}s': " + unknown(kind, name, [v.name for v in variants]))
        for variant in chosen:
            if variant.name in found:
                raise InputError(f"'{kind}s' lists {variant.name!r} twice.")
            found[variant.name] = variant
        if len(found) > MAX_VARIANTS:
            raise InputError(f"'{kind}s' gives more scenarios than the limit of {MAX_VARIANTS}.")
    for component in found.values():
        component.build()
    return tuple(found.values())


def check_tables(kind: Kind, tables: Mapping[str, Mapping[str, Any]], folder: Path) -> None:
    """Refuse a mistake in any [dgp.NAME] or [estimator.NAME] table.

    A built-in's table is checked even if this run leaves it out; a plug-in is not run.
    """
    built_in = _REGISTRIES[kind]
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


def load_study(study: str | Path, **overrides: Any) -> Study:
    """Read and check a study. Overrides that are not None replace the file's keys."""
    path = find(study)
    content: dict[str, Any] = {"name": path.stem} | read_toml(path)
    file = StudyFile(**content | {k: v for k, v in overrides.items() if v is not None})
    check_tables("dgp", file.dgp, path.parent)
    check_tables("estimator", file.estimator, path.parent)
    reading = uuid.uuid4().hex
    result = Study(
        file,
        components("dgp", file.dgps, file.dgp, path.parent, file.data, reading),
        components("estimator", file.estimators, file.estimator, path.parent, None, reading),
    )
    check_fits(result, file.replicates)
    names = [item.name for item in result.estimators]
    if file.baseline not in (None, *names, *content.get("estimators", ())):
        raise InputError("'baseline': " + unknown("estimator", file.baseline, names))
    return result
