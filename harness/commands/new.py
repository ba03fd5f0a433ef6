"""`lagbench new`: a study or a model to start from."""

import json
import shutil
from pathlib import Path

from dgps import InputError
from dgps.settings import unknown
from harness.spec.model import BUILT_IN as MODELS
from harness.spec.study import check_name
from harness.storage.location import on_disk


def _write_model(name: str | Path, model: str) -> Path:
    ready_made = {path.stem: path for path in sorted(MODELS.glob("*.toml"))}
    if model not in ready_made:
        raise InputError(unknown("model", model, ready_made))
    path = on_disk(name, "new")
    path = path if path.suffix == ".toml" else path / "model.toml"
    if path.exists():
        raise InputError(f"{path} exists already.")
    path.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(ready_made[model], path)
    return path


def new(name: str | Path, *, model: str | None = None) -> Path:
    """Write a study to edit, with a working estimator in Python, two in R, and a DGP.

    Parameters
    ----------
    name : str or Path
        The folder to make. It must be new or empty.
    model : {"multi-country", "summer", "time-stratified", "chicago"}, optional
        Write this ready-made model of `fit` instead: as `name`, if that ends in ".toml", and
        otherwise as model.toml in that folder.

    Returns
    -------
    Path
        The study's or the model's file.

    Examples
    --------
    >>> import harness
    >>> harness.new("mine").as_posix()
    'mine/study.toml'
    """
    if model is not None:
        return _write_model(name, model)
    folder = on_disk(name, "new")
    check_name(folder.resolve().name)
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists already, and is not an empty folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for path in (Path(__file__).parents[1] / "starter").glob("*.*"):
        shutil.copyfile(path, folder / path.name)
    study = folder / "study.toml"
    first, rest = study.read_text(encoding="utf-8").split("\n", 1)
    title = json.dumps(folder.resolve().name, ensure_ascii=False)
    study.write_text(f"{first}\nname = {title}\n{rest}", encoding="utf-8")
    return study
