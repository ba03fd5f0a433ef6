"""The suite's reference results, which the package ships, and what `compare` asked of a folder."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from analysis.measures.leaderboard import Leaderboard, leaderboard
from dgps import InputError
from harness.storage.files import write_atomically
from harness.storage.location import Location
from harness.storage.manifest import Manifest, differences, read_manifest, write_manifest
from harness.storage.parts import encode

HOME = Path(__file__).parents[1] / "references"
SUITE = "suite"
CLOCK = "dlnam"
"""Times on the leaderboard are relative to this method's."""

_SCORES, _REQUEST = "scores.parquet", "compare.json"


@dataclass(frozen=True, eq=False)
class References:
    """The study.json of the reference run, and `leaderboard.scores` of each of its fits."""

    study: Manifest
    scores: pd.DataFrame

    @classmethod
    def read(cls, folder: Path | None = None) -> "References":
        folder = folder or HOME
        return cls(read_manifest(folder), pd.read_parquet(folder / _SCORES))

    def write(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        write_manifest(folder, self.study)
        table = pa.Table.from_pandas(self.scores, preserve_index=False).replace_schema_metadata()
        write_atomically(folder / _SCORES, encode(table))

    @property
    def replicates(self) -> int:
        return int(self.scores.replicate.max()) + 1

    def leaderboard(self) -> Leaderboard:
        names, dgps = (list(self.study[kind]) for kind in ("estimators", "dgps"))
        return leaderboard(self.scores, names, names, dgps, range(self.replicates), CLOCK)

    def has(self, kind: str, name: str, record: Mapping[str, Any]) -> bool:
        """Whether this DGP or estimator is the very one that the references have under its name."""
        return name in self.study[kind] and not differences(self.study[kind][name], record)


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
        path = folder / _REQUEST
        try:
            return cls(**json.loads(path.read_text(encoding="utf-8")))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (ValueError, TypeError) as error:
            raise InputError(f"{path} is damaged, or not lagbench's: {error!r}.") from None

    def write(self, folder: Location) -> None:
        write_atomically(folder / _REQUEST, f"{json.dumps(asdict(self), indent=1)}\n".encode())
