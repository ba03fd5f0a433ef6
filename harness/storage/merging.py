"""Joining the folders of one study's shards, or of studies with the same seed."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from analysis.measures.repeats import repeated_datasets
from analysis.results import KEY, TRUTH, Status
from dgps import InputError
from harness.spec.plugins.bundle import content_hash
from harness.spec.scenarios import truth_differences
from harness.storage import manifest as manifests
from harness.storage import plugin_files
from harness.storage.inputs import Inputs
from harness.storage.location import Location
from harness.storage.manifest import Manifest
from harness.storage.migration import idle_settings
from harness.storage.parts import STUDY, Inventory, Key, Part, key_set, keys_of, names_in, with_keys
from harness.storage.study_folder import read_truth, scan_folder, write_truth
from harness.storage.writer import Writer

_KINDS = {"dgps": "dgp", "estimators": "estimator"}


@dataclass(frozen=True, eq=False)
class Source:
    """A study's folder, as an input to a merge.

    `fits` has a row for each stored fit: its key, `succeeded`, the hash of its `data`, and `part`,
    an index into `inventory.sound`.
    """

    folder: Location
    manifest: Manifest
    truth: list[dict[str, Any]]
    inventory: Inventory
    fits: pd.DataFrame

    @classmethod
    def read(cls, folder: Location) -> "Source":
        manifest = manifests.read_manifest(folder)
        # A merge that was cut short at its start has no truth, and no fits to need one.
        if (truth := read_truth(folder)) is None and not names_in(folder / "fits"):
            manifest, truth = manifest | {"dgps": {}, "estimators": {}}, TRUTH.empty_table()
        if truth is None:
            raise InputError(f"{folder}/truth.parquet is damaged or missing; run that study again.")
        inventory, _ = scan_folder(folder, manifest)
        columns = [*KEY, "status", "data"]
        frames = [p.fits(columns).to_pandas().assign(part=k) for k, p in enumerate(inventory.sound)]
        fits = pd.concat(frames) if frames else pd.DataFrame(columns=[*columns, "part"])
        fits = fits.assign(succeeded=fits.status == Status.OK)
        return cls(folder, manifest, truth.to_pylist(), inventory, fits)

    def has_success(self, kind: str, name: str) -> bool:
        return bool(self.fits.succeeded[self.fits[_KINDS[kind]] == name].any())

    def truth_of(self, dgp: str) -> list[dict[str, Any]]:
        return [row for row in self.truth if row["dgp"] == dgp]


def _idle_settings(estimator: str, sources: Sequence[Source]) -> set[str]:
    """The settings that had no effect on the estimator's fits; none for a folder of format 2."""
    kinds = {
        dgp: record["covariate_kinds"]
        for source in sources
        for dgp, record in source.manifest["dgps"].items()
        if "covariate_kinds" in record
    }
    fitted = {dgp for s in sources for dgp in s.fits.dgp[s.fits.estimator == estimator].unique()}
    if not fitted <= kinds.keys():
        return set()
    return idle_settings(kind for dgp in fitted for kind in kinds[dgp])


def _differences(kind: str, name: str, first: Source, second: Source) -> list[str]:
    records = first.manifest[kind][name], second.manifest[kind][name]
    # The older record comes first, since settings that were added since are allowed for.
    older, newer = sorted(records, key=lambda record: len(record["settings"]))
    lines = manifests.differences(older, newer, _idle_settings(name, (first, second)))
    if kind == "dgps" and not lines:
        return truth_differences(first.truth_of(name), second.truth_of(name))
    return lines


def _conflict(first: Source, second: Source, lines: Sequence[str]) -> InputError:
    return _refusal(f"{first.folder} and {second.folder}", lines)


def _refusal(folders: str, lines: Sequence[str]) -> InputError:
    heading = f"{folders} hold fits that cannot be pooled:"
    ending = "Nothing was merged. Run one of them again, with the other's settings and code."
    return InputError("\n".join([heading, *(f"  {line}" for line in lines), ending]))


class Merge:
    """The union of `sources`. The constructor refuses any conflict, and writes nothing.

    Where several sources hold a fit, a success is preferred, and then the earliest source.
    Failures of a DGP or an estimator that was corrected in another folder are dropped.
    """

    def __init__(self, sources: Sequence[Source]) -> None:
        self.sources = sources
        first = sources[0]
        for source in sources[1:]:
            first_seed, seed = first.manifest["seed"], source.manifest["seed"]
            if seed != first_seed:
                raise _conflict(first, source, [f"the seeds are {first_seed} and {seed}"])
        self.manifest: Manifest = copy.deepcopy(first.manifest)
        self.manifest.update(format=manifests.FORMAT, shard=None)
        self.owners: dict[tuple[str, str], Source] = {}
        frames = [source.fits.assign(source=k) for k, source in enumerate(sources)]
        fits = pd.concat(frames, ignore_index=True)
        for kind, column in _KINDS.items():
            for name in dict.fromkeys(name for s in sources for name in s.manifest[kind]):
                outdated = list(self._choose_record(kind, name))
                fits = fits[~(fits.source.isin(outdated) & (fits[column] == name))]
        self._check_data(fits.dropna(subset="data"))
        self._check_inputs()
        for repeats in repeated_datasets(fits, self.manifest):
            raise InputError(f"{repeats}\nNothing was merged.")
        successes_first = fits.sort_values("succeeded", ascending=False, kind="stable")
        self.kept = successes_first.drop_duplicates(KEY)
        self.repeated = len(fits) - len(self.kept)
        for manifest in (source.manifest for source in sources[1:]):
            for dgp, asked in manifest["replicates"].items():
                counts = self.manifest["replicates"].setdefault(dgp, {})
                counts |= {name: max(count, counts.get(name, 0)) for name, count in asked.items()}
            known = self.manifest["versions"]
            known += [versions for versions in manifest["versions"] if versions not in known]
            self.manifest["baseline"] = self.manifest["baseline"] or manifest["baseline"]
        self.files = {
            owner.folder / plugin_files.NAME / content_hash(content): content
            for (kind, name), owner in self.owners.items()
            for record in [owner.manifest[kind][name]]
            for part in (record, *record.get("members", {}).values())
            for content in plugin_files.read_files(owner.folder, part).values()
        }

    def _choose_record(self, kind: str, name: str) -> Iterator[int]:
        """Choose the record of a DGP or an estimator. Yields the sources with outdated failures."""
        holders = [source for source in self.sources if name in source.manifest[kind]]
        owner = next((source for source in holders if source.has_success(kind, name)), holders[0])
        self.owners[kind, name] = owner
        self.manifest[kind][name] = record = copy.deepcopy(owner.manifest[kind][name])
        for source in holders:
            if source is not owner and (lines := _differences(kind, name, owner, source)):
                if source.has_success(kind, name):
                    raise _conflict(owner, source, [f"{kind[:-1]} {name!r}:", *lines])
                yield self.sources.index(source)
            elif source is self.sources[0]:
                record["fingerprint"] = source.manifest[kind][name]["fingerprint"]

    def _check_data(self, fits: pd.DataFrame) -> None:
        """Refuse sources that drew different data for one replicate of a DGP.

        Hashes of different lengths come from different formats, and cannot be compared.
        """
        keys = ["dgp", "replicate", "length"]
        seen = fits.assign(length=fits.data.map(len)).drop_duplicates([*keys, "source"])
        seen = seen.drop_duplicates([*keys, "data"])
        for (dgp, replicate, _), clash in seen[seen.duplicated(keys, keep=False)].groupby(keys):
            first, second = (self.sources[k] for k in clash.source[:2])
            line = f"dgp {dgp!r} gave other data for replicate {replicate}"
            raise _conflict(first, second, [line])

    def _check_inputs(self) -> None:
        inputs = Inputs.of(part for source in self.sources for part in source.inventory.sound)
        if lines := inputs.conflicts():
            raise _refusal("the folders", lines)

    def write(self, folder: Location, say: Callable[[str], None]) -> None:
        """Write the union to a new folder, or to the first source. The caller holds its lock.

        If this is cut short, the folder is sound, and the same merge finishes it.
        """
        in_place = self.sources[0].folder == folder
        if not in_place:
            manifests.write_manifest(folder, self.manifest)
        writer = Writer(folder, STUDY, self.sources[0].inventory if in_place else Inventory(), say)
        staying = key_set(self.kept[self.kept.source == 0])
        writer.withdraw(
            lambda fits: np.array([key not in staying for key in keys_of(fits)], dtype=bool)
        )
        for source_file, content in self.files.items():
            writer.persist(partial(plugin_files.store_files, folder, [content], [source_file]))
        rows = [
            row
            for (kind, name), owner in self.owners.items()
            for row in owner.truth
            if (kind, name) == ("dgps", row["dgp"])
        ]
        writer.persist(partial(write_truth, folder, pa.Table.from_pylist(rows, schema=TRUTH)))
        writer.persist(partial(manifests.write_manifest, folder, self.manifest))
        for (source, index), kept in self.kept.groupby(["source", "part"]):
            if source or not in_place:
                self._copy_fits(self.sources[source].inventory.sound[index], key_set(kept), writer)
        writer.flush()
        writer.compact()

    def _copy_fits(self, part: Part, keys: frozenset[Key], writer: Writer) -> None:
        """Add these fits of a part to `writer`, with their fingerprints in the merged study."""
        fits = with_keys(writer.persist(part.fits), keys)
        results = with_keys(writer.persist(part.results), keys)
        pairs = {key[:2] for key in keys}
        identities = {pair: manifests.identity(self.manifest, *pair) for pair in pairs}
        fingerprints = pa.array([identities[key[:2]] for key in keys_of(fits)], pa.string())
        position = fits.schema.get_field_index("fingerprint")
        writer.add(fits.set_column(position, "fingerprint", fingerprints), results)
        writer.flush_if_due()
        if writer.is_behind:
            writer.flush()
