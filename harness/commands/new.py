"""`lagbench new`: a study to start from."""

import json
import shutil
from pathlib import Path

from dgps import InputError
from harness.spec.study import check_name
from harness.storage.location import on_disk


def new(name: str | Path) -> Path:
    """Write a study to edit, with a working estimator in Python, two in R, and a DGP.

    Parameters
    ----------
    name : str or Path
        The folder to make. It must be new or empty.

    Returns
    -------
    Path
        The study's file.

    Examples
    --------
    >>> import harness
    >>> harness.new("mine").as_posix()
    'mine/study.toml'
    """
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
