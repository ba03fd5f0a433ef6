"""The one guard of every `--out`: a folder's kind, and whether a command may write there.

A command writes to a folder of its own kind, or to one that has none of the names that it writes.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from dgps import InputError
from harness.spec import markers, stated_model
from harness.storage import fit_folder, lease
from harness.storage.files import check_writable, exists, listing
from harness.storage.location import Location
from harness.storage.lock import LOCK, locked, write_held
from harness.storage.parts import names_in


class Kind(NamedTuple):
    """`names` are patterns of all that its command writes. `signs` are the files that show a folder
    to be of this kind where it has no `markers.KIND`, as in formats 1 to 3.
    """

    title: str
    names: tuple[str, ...]
    signs: tuple[str, ...] = ()


_STORES = ("fits", "errors", "estimates")
_OF_A_STUDY = (
    markers.STUDY,
    "truth.parquet",
    "compare.json",
    "fits",
    "errors",
    "plug-ins",
    "report",
)
_OF_A_PAGE = ("index.html", "tables.tex", "table-*", "figure-*", ".files")
_OF_A_TABLE = ("fits", "estimates", "report", stated_model.FILE)

STUDY = Kind("a study", _OF_A_STUDY, (markers.STUDY,))
PLASMODE = Kind("a plasmode study", _OF_A_STUDY, (markers.STUDY, f"truths/{markers.FIT}"))
ENTRY = Kind("an entry", ("*",), (markers.STUDY, "scores.parquet"))
FIT = Kind("a fit", (*_OF_A_TABLE, *fit_folder.FILES), (markers.FIT,))
SENSITIVITY = Kind(
    "a sensitivity analysis",
    (*_OF_A_TABLE, "sensitivity.csv", "effects.csv"),
    (markers.SENSITIVITY,),
)
PREDICTION = Kind("a prediction", ("predictions.csv", "summaries.csv"), (markers.PREDICTION,))
TUNING = Kind("a tuning", ("candidates.csv", "report"), (markers.TUNING,))
POWER = Kind("a power analysis", ("points.csv", "report", stated_model.FILE), (markers.POWER,))
LEADERBOARD = Kind("a leaderboard", (*_OF_A_PAGE, "leaderboard*.csv"))
_WITH_SIGNS = (ENTRY, PLASMODE, STUDY, FIT, SENSITIVITY, PREDICTION, TUNING, POWER)


def benchmark(name: str) -> Kind:
    return Kind(f"the benchmark {name!r}", (*_OF_A_PAGE, "*.csv"))


def title_of(folder: Location) -> str | None:
    """What a folder holds, or None if it is not lagbench's."""
    if exists(path := folder / markers.KIND):
        with path.open("rb") as file:
            title = bytes(file.read(80)).decode(errors="replace").strip()
        return title if title and title.isprintable() else "results of an unknown kind"
    kinds = (kind for kind in _WITH_SIGNS if all(exists(folder / name) for name in kind.signs))
    return next((kind.title for kind in kinds), None)


def _present(folder: Location, kind: Kind) -> list[str]:
    """The names in the folder that this kind writes. A bucket's listing lacks its folders."""
    names = {*listing(folder), *(x for x in kind.names if "*" not in x and exists(folder / x))}
    written = (name for name in names if any(fnmatchcase(name, x) for x in kind.names))
    own = (LOCK, markers.KIND)
    return sorted(name for name in written if name not in own and lease.PREFIX not in name)


def _users_files(folder: Path, kind: Kind) -> Iterator[str]:
    """In a folder of this kind, the names that it writes but that are not its own."""
    if kind == FIT:
        yield from filter(lambda name: (folder / name).exists(), fit_folder.unwritten(folder))
    if stated_model.FILE in kind.names and stated_model.is_users(folder / stated_model.FILE):
        yield stated_model.FILE
    for name in _STORES if "estimates" in kind.names else ():
        parts = (fnmatchcase(part, "part-*.parquet") for part in names_in(folder / name))
        if (folder / name).is_file() or not all(parts):
            yield name


def check(folder: Location, kind: Kind, inputs: Iterable[object] = ()) -> None:
    """Refuse a folder where this kind would overwrite another's file, or one of its `inputs`."""
    check_writable(folder)
    if (title := title_of(folder)) not in (None, kind.title):
        raise InputError(f"{folder} holds {title}; choose another --out.")
    taken = [] if title else _present(folder, kind)
    if isinstance(folder, Path):
        inner = folder.resolve()
        if inner.name in (*_STORES, "plug-ins", "report") and (outer := title_of(inner.parent)):
            raise InputError(f"{folder} is a part of {outer}; choose another --out.")
        read = {Path(given).resolve() for given in inputs if isinstance(given, str | Path)}
        taken += [name for name in _present(folder, kind) if (folder / name).resolve() in read]
        taken += _users_files(folder, kind) if title else ()
    if taken and kind == ENTRY:
        raise InputError(f"{folder} is not empty; an entry needs a folder of its own.")
    if taken:
        raise InputError(
            f"{folder / taken[0]} exists and would be overwritten; choose another --out."
        )


def mark(folder: Location, kind: Kind) -> None:
    """Write the folder's kind. A study's first file, study.json, says that by itself."""
    folder.mkdir(parents=True, exist_ok=True)
    if kind != STUDY and not title_of(folder):
        write_held(folder, folder / markers.KIND, f"{kind.title}\n".encode())


@contextmanager
def claimed(folder: Location, kind: Kind, say: Callable[[str], None]) -> Iterator[None]:
    """Lock a folder that has passed `check`, and mark it. Another command may have come between."""
    with locked(folder, say):
        check(folder, kind)
        mark(folder, kind)
        yield


class WouldReplace(InputError):
    """The folder holds results that the command would replace, for these `reasons`."""

    def __init__(self, folder: Path, reasons: Sequence[str]) -> None:
        lines = [f"{folder} holds results that this would replace:", *(f"  {x}" for x in reasons)]
        self.problem = "\n".join(lines)
        super().__init__(f"{self.problem}\nChoose another --out, or give --replace.")
