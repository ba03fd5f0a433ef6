"""The suites, their reference results, and what `compare` asked of a folder."""

import tomllib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from analysis.measures.fit_scores import mean_curves, scores, with_sides
from analysis.measures.summary import Summary
from analysis.results import KEY
from dgps import InputError
from harness.spec.study import BUILT_IN
from harness.storage import records, schemas
from harness.storage.files import replace_together, write_atomically
from harness.storage.location import Location
from harness.storage.manifest import NAME, Manifest, differences, read_manifest
from harness.storage.parts import UNREADABLE, encode
from harness.storage.score_checks import MOST_BYTES, check_curves, check_scores, read_small

HOME = Path(__file__).parents[1] / "references"
_SUITES = HOME / "suites.toml"
CLOCK = "dlnam"
"""Times on the leaderboard are relative to this method's."""

SCORES, _CURVES, _REQUEST = "scores.parquet", "curves.parquet", "compare.json"
_CURVE_COLUMNS = [*KEY[:2], "grid", "boundary", "truth", "mean"]


@dataclass(frozen=True, eq=False)
class Suite:
    """A version of the standard test. Curves are judged on its `region`."""

    number: int
    study: str
    region: str
    nulls_in_ratios: bool
    scenarios: Mapping[str, Mapping[str, Any]]
    maintainers: Sequence[str]
    usual_practice: Sequence[str] = ()

    @classmethod
    def all(cls) -> dict[int, "Suite"]:
        tables = tomllib.loads(_SUITES.read_text(encoding="utf-8"))
        return {int(number): cls(int(number), **table) for number, table in tables.items()}

    @classmethod
    def numbered(cls, number: Any) -> "Suite":
        if type(number) is not int or number not in (suites := cls.all()):
            raise InputError(f"--suite must be {' or '.join(map(str, cls.all()))}; got {number!r}.")
        return suites[number]

    @classmethod
    def of(cls, study: Mapping[str, Any]) -> "Suite | None":
        """The suite whose seed a stored study has, and some of whose scenarios."""
        for suite in cls.all().values():
            seed = tomllib.loads(suite.file.read_text(encoding="utf-8"))["seed"]
            if study["seed"] == seed and study["dgps"].keys() & suite.scenarios.keys():
                return suite
        return None

    @property
    def file(self) -> Path:
        return BUILT_IN / f"{self.study}.toml"

    @property
    def folder(self) -> Path:
        return HOME / self.study

    def references(self) -> "Scored":
        return Scored.read(self.folder)

    def entry_of(self, reference: str) -> str:
        """What leaderboard.csv says of a reference, in its column `entry`."""
        if reference in self.maintainers:
            return "maintainers"
        return "usual practice" if reference in self.usual_practice else "rival"


@dataclass(frozen=True, eq=False)
class Scored:
    """Some methods' results on a suite: its references, or an entry.

    `study` is their run's study.json, `scores` has a row for each fit, and `curves` has their
    `mean_curves`, if those were kept.
    """

    study: Manifest
    scores: pd.DataFrame
    curves: pd.DataFrame

    @classmethod
    def of(cls, summary: Summary, suite: Suite) -> "Scored":
        rows = with_sides(scores(summary, suite.region), summary)
        return cls(dict(summary.study), rows, mean_curves(summary))

    @classmethod
    def read(cls, folder: Location) -> "Scored":
        """A folder may be a stranger's, so nothing in it is taken on trust."""
        study, curves = read_manifest(folder, MOST_BYTES), pd.DataFrame(columns=_CURVE_COLUMNS)
        try:
            check_scores(rows := read_small(folder / SCORES), study)
            if (folder / _CURVES).exists():
                check_curves(curves := read_small(folder / _CURVES)[_CURVE_COLUMNS])
        except UNREADABLE as error:
            raise InputError(f"the scores in {folder} are damaged or missing: {error}") from None
        return cls(study, rows, curves)

    def files(self) -> dict[str, bytes | memoryview]:
        """The contents by name. The first, study.json, says that the others are whole."""
        contents: dict[str, bytes | memoryview] = {NAME: records.encoded(self.study)}
        for name, frame in ((SCORES, self.scores), (_CURVES, self.curves)):
            table = pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()
            contents[name] = encode(table)
        return contents

    def write(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        replace_together({folder / name: content for name, content in self.files().items()})

    @property
    def names(self) -> list[str]:
        return list(self.study["estimators"])

    @property
    def replicates(self) -> int:
        return int(self.scores.replicate.max()) + 1

    def has(self, kind: str, name: str, record: Mapping[str, Any]) -> bool:
        """Whether this DGP or estimator is the very one that is here under its name."""
        return name in self.study[kind] and not differences(self.study[kind][name], record)

    def same(self, kind: str, study: Mapping[str, Any]) -> list[str]:
        """The names of a study's "dgps" or "estimators" that it `has`."""
        return [name for name, record in study[kind].items() if self.has(kind, name, record)]

    def only(self, dgps: Collection[str], labels: Mapping[str, str]) -> "Scored":
        """The results in these scenarios, of the methods in `labels`, under those labels."""

        def kept(frame: pd.DataFrame) -> pd.DataFrame:
            frame = frame[frame.dgp.isin(dgps) & frame.estimator.isin(labels)]
            return frame.assign(estimator=frame.estimator.map(labels))

        records = {label: self.study["estimators"][name] for name, label in labels.items()}
        return Scored(self.study | {"estimators": records}, kept(self.scores), kept(self.curves))

    def timed_as_references(self, slowness: float) -> "Scored":
        return replace(self, scores=self.scores.assign(seconds=self.scores.seconds / slowness))


@dataclass(frozen=True)
class Request:
    """What `compare` last asked for in a folder.

    `refused` has each method's reason for each scenario that it would not fit. `slowness` is how
    many times longer a fit takes on this machine than it took in the reference run.
    """

    dgps: list[str]
    refused: dict[str, dict[str, str]] = field(default_factory=dict)
    slowness: float = 1.0

    @classmethod
    def read(cls, folder: Location) -> "Request | None":
        try:
            return cls(**records.read(folder / _REQUEST, schemas.Comparison, MOST_BYTES))
        except (FileNotFoundError, NotADirectoryError):
            return None

    def files(self) -> dict[str, bytes]:
        return {_REQUEST: records.encoded(asdict(self))}

    def write(self, folder: Location) -> None:
        write_atomically(folder / _REQUEST, self.files()[_REQUEST])
