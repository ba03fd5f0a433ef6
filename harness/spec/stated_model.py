"""The model that was fitted to a table: in a line, and as a file that gives the same fit."""

import os
import tomllib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomli_w

from dgps.settings import first_few
from harness.spec.components import Component, plug_in_file
from harness.spec.table_input import TableAndModel
from harness.spec.table_noise import noise_of

FILE = "fitted-model.toml"
HEADING = "# Written by lagbench, which writes it again with each result. Copy it to edit it.\n"

_FAMILIES = {
    "poisson": "Poisson",
    "quasipoisson": "quasi-Poisson",
    "negative-binomial": "negative binomial",
    "bernoulli": "logistic",
    "conditional-logistic": "conditional logistic",
    "gaussian": "Gaussian",
}
_SCALES = {"log": "log({})", "log1p": "log(1 + {})", "sqrt": "sqrt({})"}


def model_line(inputs: TableAndModel, estimators: Sequence[Component]) -> str:
    """Such as "Model: quasi-Poisson with serial noise, adjusted for season (8 df), weekday."."""
    spec, data = inputs.spec, inputs.prepared.data
    terms = []
    for name, term in data.covariates.items():
        size = f" ({term.df} df)" if term.is_spline or term.kind == "season" else ""
        terms.append(name + size + (f" by {by}" if (by := spec.covariate[name].by) else ""))
    if data.strata:
        terms.append(f"{len(data.strata.levels):,} strata")
    elif data.groups and any(x.settings.get("fit_groups") != "merged" for x in estimators):
        terms.append(f"a level for each {spec.group}")
    is_serial = any(noise_of(method, data) == "serial" for method in estimators)
    scales = [_SCALES[x.scale].format(name) for name, x in spec.exposure.items() if x.scale]
    return (
        f"Model: {_FAMILIES[spec.family]} with {'serial' if is_serial else 'independent'} noise, "
        + (f"in {first_few(scales)}, " if scales else "")
        + f"adjusted for {first_few(terms) or 'nothing'}."
    )


def _from(folder: Path, path: Path) -> str:
    return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()


def _moved(use: Any, home: Path, folder: Path) -> Any:
    """A plug-in's path, or a list of them, from `folder` in place of `home`."""
    if isinstance(use, list):
        return [_moved(member, home, folder) for member in use]
    if isinstance(use, str) and (file := plug_in_file(use)):
        return _from(folder, home / file) + use.removeprefix(file)
    return use


def model_file(inputs: TableAndModel, folder: Path, names: Sequence[str] | None = None) -> bytes:
    """The TOML file for `folder`. It lists the estimators in `names`, or else the user's own.

    A file cannot hold a DataFrame or a user's object, so a comment asks for those again.
    """
    spec, lacking = inputs.spec, []
    model = spec.model_dump(mode="json", exclude_none=True, exclude_defaults=True)
    model |= {"family": spec.family, "noise": spec.noise, "covariate": model.get("covariate", {})}
    for name, term in inputs.prepared.data.covariates.items():
        if term.is_spline or term.kind == "season":
            model["covariate"][name].setdefault("df", term.df)
    if isinstance(spec.join, str | Path):
        model["join"] = _from(folder, Path(spec.join))
    elif model.pop("join", None):
        lacking.append("the DataFrame to join")
    tables = model.pop("estimator", {})
    for table in tables.values():
        paths = table.keys() & {"use", "members"}
        table |= {key: _moved(table[key], inputs.home, folder) for key in paths}
    listed = list(names or spec.estimators or ())
    for name, given in inputs.objects.items():
        if given.is_users or given.members:
            listed = [other for other in listed if other != name]
            lacking.append(f"the estimator {name!r}")
        else:
            tables[name] = {"use": given.use} | {
                key: value for key, value in given.settings.items() if value is not None
            }
    model.pop("estimators", None)
    model |= {key: x for key, x in (("estimators", listed), ("estimator", tables)) if x}
    comment = f"# Give these again from Python: {', '.join(lacking)}.\n" if lacking else ""
    return f"{HEADING}{comment}\n{tomli_w.dumps(model)}".encode()


def is_users(path: Path) -> bool:
    """Whether something is at this path that lagbench did not write."""
    return path.exists() and not (path.is_file() and path.read_bytes().startswith(HEADING.encode()))


def beside_earlier(content: bytes, folder: Path) -> bytes:
    """The model file `content`, with the further estimators of the one that is in `folder`."""
    model = tomllib.loads(text := content.decode())
    with suppress(FileNotFoundError, ValueError):
        earlier = tomllib.loads((folder / FILE).read_text(encoding="utf-8"))
        names = model.get("estimators", [])
        model["estimators"] = list(dict.fromkeys([*earlier.get("estimators", ()), *names]))
        tables = {k: x for k, x in earlier.get("estimator", {}).items() if k not in names}
        model |= {"estimator": tables | model.get("estimator", {})} if tables else {}
    comments = text.partition("\n\n")[0]
    return f"{comments}\n\n{tomli_w.dumps(model)}".encode()
