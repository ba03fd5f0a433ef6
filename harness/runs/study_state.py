"""A study bound to its folder: what it asks for, what is stored, and what is left to do."""

import pickle
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from itertools import product

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from analysis.results import Status
from dgps import InputError
from estimators.rbridge.probe import RStatus
from estimators.regression.df_settings import DF_SETTINGS
from harness.questions.scoring import Scoring
from harness.runs.resuming import check_data, check_fresh_data, kept_truth, stored_hashes
from harness.scheduling.footprints import cells
from harness.scheduling.plan import BLOCK_SECONDS, Backlog, Plan
from harness.scheduling.workload import Workload
from harness.spec.components import Component
from harness.spec.engines import choose_engines, refusal_as_asked, refused_by_r
from harness.spec.scenarios import Scenario, build_scenario
from harness.spec.study import MAX_REPLICATES, Study
from harness.storage import manifest as manifests
from harness.storage.files import exists
from harness.storage.inputs import Inputs
from harness.storage.location import Location
from harness.storage.lock import lease_of
from harness.storage.migration import idle_settings, wrapped_defaults
from harness.storage.parts import STUDY, Inventory
from harness.storage.plugin_files import restore, store_files, stored_code
from harness.storage.study_folder import Holdings, Stored, read_truth, scan_folder, write_truth
from harness.storage.writer import Writer

_BLOCK_BYTES = 4 << 20
_BLOCK_REPLICATES = 256

Machines = Callable[[], Sequence[RStatus]]


class StudyState:
    """A study, and what its folder holds of it.

    Building one checks the study against its DGPs' data, and writes nothing.
    """

    def __init__(
        self, study: Study, folder: Location, shard: tuple[int, int] | None = None
    ) -> None:
        self.study, self.file, self.folder, self.shard = study, study.file, folder, shard
        self.scenarios: dict[str, Scenario] = {}
        self.blocks: dict[str, int] = {}
        self.sizes: dict[str, int] = {}
        self.native: set[str] = set()
        for component in study.dgps:
            self.scenarios[component.name], data, seconds = build_scenario(component, study.file)
            check_fresh_data(self.scenarios[component.name], study.file.seed)
            for estimator in study.estimators_of(component.name):
                if reason := refusal_as_asked(estimator, study.file.engine, data):
                    raise InputError(f"{estimator.name!r} cannot fit {component.name!r}: {reason}.")
            self.sizes[component.name] = cells(data)
            self.native |= refused_by_r(study.estimators_of(component.name), data)
            by_size = _BLOCK_BYTES / len(pickle.dumps(data))
            by_time = BLOCK_SECONDS / (seconds + 1e-6)
            self.blocks[component.name] = int(np.clip(min(by_size, by_time), 1, _BLOCK_REPLICATES))

    def reconcile(self, machines: Machines, coming: Machines) -> list[str]:
        """Read the folder, choose the engines, and refuse a conflict. Returns lines to show.

        `machines` tells what R offers on each machine now. `coming` does so after waiting for a
        cluster's first worker, and decides the engine `auto`.
        """
        self.stored = None
        self.inventory, self.holdings = Inventory(), Holdings(Stored)
        if exists(self.folder / manifests.NAME):
            self.stored = manifests.read_manifest(self.folder)
            self.inventory, self.holdings = scan_folder(self.folder, self.stored)
        succeeded = [pair for pair, stored in self.holdings.items() if stored.succeeded]
        begun = {k: self.stored["estimators"][k]["engine"] for _, k in succeeded if self.stored}
        begun = dict.fromkeys(self.native, "native") | begun
        estimators = self._with_stored_defaults({name for _, name in succeeded})
        chosen, line = choose_engines(estimators, self.file.engine, begun, coming)
        self.estimators: dict[str, Component] = {method.name: method for method in chosen}
        self.needs = {method.name: method.build().needs() for method in chosen}

        environment = manifests.versions(list(self.needs.values()), machines)
        self.manifest: manifests.Manifest = {
            "format": manifests.FORMAT,
            "name": self.file.name,
            "aims": self.file.aims,
            "seed": self.file.seed,
            "baseline": self.file.baseline,
            "shard": self.shard and list(self.shard),
            "replicates": {
                dgp: dict.fromkeys(self.names_for(dgp), self.file.replicates)
                for dgp in self.scenarios
            },
            "versions": [environment],
            "estimators": {name: method.describe() for name, method in self.estimators.items()},
            "dgps": {name: scenario.describe() for name, scenario in self.scenarios.items()},
        }
        lines = [line] if line else []
        lines += [text for part in self._components() for text in part.notes()]
        if self.stored:
            lines += manifests.unrecorded_helpers(self.stored, self.manifest)
            if len(self._unused_df_settings()) < len(DF_SETTINGS):
                begun_here = {name for _, name in succeeded} & self.estimators.keys()
                lines += wrapped_defaults(self.stored, sorted(begun_here))
            self.manifest = manifests.merge(self.stored, self.manifest, succeeded)
        self.truth = pa.concat_tables(self._truths())
        return lines

    def names_for(self, dgp: str) -> list[str]:
        return [method.name for method in self.study.estimators_of(dgp)]

    def check_inputs(self, on_cluster: bool) -> None:
        """Refuse if a file that the stored fits read has changed. Later fits are held to these."""
        self.inputs = Inputs.of(self.inventory.sound)
        readers = {(component.kind, component.name) for component in self._components()}
        if changes := self.inputs.changes(readers, on_other_nodes=on_cluster):
            heading = "the folder holds fits that were made with other files:"
            lines = [heading, *(f"  {change}" for change in changes[:20]), manifests.WAY_FORWARD]
            raise InputError("\n".join(lines))

    def _unused_df_settings(self) -> set[str]:
        scenarios = self.scenarios.values()
        return idle_settings(kind for scenario in scenarios for kind in scenario.covariate_kinds)

    def _with_stored_defaults(self, begun: Collection[str]) -> list[Component]:
        """The estimators, where those that have `begun` keep their stored defaults for df.

        So one whose default was to choose df goes on choosing them, and says so. This does not hold
        for a trend: its df can move an effect so much that the user must ask.
        """
        keys = {"smooth", *self._unused_df_settings()}
        records = self.stored["estimators"] if self.stored else {}
        return [
            method.inheriting(records[method.name], keys) if method.name in begun else method
            for method in self.study.estimators
        ]

    def _components(self) -> list[Component]:
        return [*self.study.dgps, *self.study.estimators]

    def _truths(self) -> Iterator[pa.Table]:
        """Each DGP's truth. One that stored fits were scored against is checked, never replaced."""
        old, hashes = read_truth(self.folder), stored_hashes(self.inventory.sound)
        for name, record in self.manifest["dgps"].items():
            stored = None if old is None else old.filter(pc.equal(old["dgp"], name))
            if stored and name not in self.scenarios:
                yield stored
                continue
            if name not in self.scenarios and stored_code(record):
                raise InputError(
                    f"{self.folder}/truth.parquet lacks the truth of {name!r}, and a folder's own "
                    "code is not run unasked. Run the study with that DGP among its own."
                )
            scenario = self.scenarios.get(name) or Scenario.restore(
                restore(self.folder, "dgp", name, record), record
            )
            if stored and name in hashes:
                yield kept_truth(scenario, stored)
            else:
                yield scenario.truth_table()
            check_data(scenario, self.file.seed, hashes.get(name, {}))

    def outdated(self, retry: int) -> dict[tuple[str, str], int]:
        """For each (DGP, estimator), the replicate below which stored failures are withdrawn.

        All are, if the pair's identity has changed. Otherwise those below `retry` are.
        """
        limits = {}
        for (dgp, name), held in self.holdings.items():
            if not held.failed or not self.stored:
                continue
            if len({manifests.identity(m, dgp, name) for m in (self.stored, self.manifest)}) > 1:
                limits[dgp, name] = MAX_REPLICATES
            elif retry and dgp in self.scenarios and name in self.estimators:
                limits[dgp, name] = retry
        return limits

    def forget(self, limits: Mapping[tuple[str, str], int]) -> None:
        for pair, limit in limits.items():
            self.holdings[pair].failed = [r for r in self.holdings[pair].failed if r >= limit]

    def open(
        self,
        outdated: dict[tuple[str, str], int],
        say: Callable[[str], None],
        give_up: Callable[[], bool],
    ) -> Writer:
        """Bring the folder up to date with the study. The caller holds its lock."""
        if not self.stored:
            manifests.write_manifest(self.folder, self.manifest)

        def is_outdated(fits: pa.Table) -> np.ndarray:
            rows = fits.select(["dgp", "estimator", "replicate", "status"]).to_pylist()
            limits = np.array([outdated.get((row["dgp"], row["estimator"]), 0) for row in rows])
            failed = np.array([row["status"] != Status.OK for row in rows], dtype=bool)
            return failed & (fits["replicate"].to_numpy() < limits)

        writer = Writer(self.folder, STUDY, self.inventory, say, give_up)
        if outdated:
            writer.withdraw(is_outdated)
        for bundle in (bundle for part in self._components() for bundle in part.bundles()):
            contents, sources = bundle.files.values(), bundle.listed.values()
            writer.persist(partial(store_files, self.folder, contents, sources))
        writer.persist(partial(write_truth, self.folder, self.truth))
        writer.persist(partial(manifests.write_manifest, self.folder, self.manifest))
        return writer

    def ask_for(self, replicates: Mapping[str, int]) -> None:
        """Record a later round's numbers of replicates, and read what the earlier ones stored."""
        for dgp, count in replicates.items():
            self.manifest["replicates"][dgp] |= dict.fromkeys(self.names_for(dgp), count)
        manifests.write_manifest(self.folder, self.manifest)
        self.holdings = scan_folder(self.folder, self.manifest, thorough=False)[1]

    def replicates(self, count: int) -> range:
        """The replicates, among the first `count`, that belong to this run's shard."""
        index, shards = self.shard or (1, 1)
        return range(index - 1, count, shards)

    def plan(self, replicates: Mapping[str, int]) -> Plan:
        backlogs = {}
        for dgp, count in replicates.items():
            for name in self.names_for(dgp):
                held, needs = self.holdings[dgp, name], self.needs[name]
                missing = ~np.isin(np.arange(count), held.succeeded + held.failed)
                missing &= np.isin(np.arange(count), self.replicates(count))
                backlogs[dgp, name] = Backlog(
                    missing, needs.seconds, len(held.succeeded), held.seconds
                )
        return Plan(backlogs, self.needs, self.blocks)

    def workload(self) -> Workload:
        file, scenarios = self.file, self.scenarios
        pairs = product(scenarios, self.estimators)
        lease = lease_of(self.folder)
        return Workload(
            {name: scenario.component for name, scenario in scenarios.items()},
            {name: Scoring.of(scenario) for name, scenario in scenarios.items()},
            self.sizes,
            self.estimators,
            {pair: manifests.identity(self.manifest, *pair) for pair in pairs},
            file.seed,
            file.timeout,
            file.gpu_fraction,
            file.gpu_batch,
            lease.path.resolve() if lease else None,
            self.inputs,
        )
