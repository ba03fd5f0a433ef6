"""Whether a DGP gives new data in each replicate, and still those that a folder's fits had.

A plug-in can change without an edit to its text, through a file that it reads or a package.
"""

import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from analysis.measures.repeats import ADVICE
from analysis.results import FITS, TRUTH, Status
from dgps import InputError
from harness.spec.checksums import data_hash, matches
from harness.spec.scenarios import Scenario, key_of, truth_differences
from harness.storage.manifest import WAY_FORWARD
from harness.storage.parts import Part
from harness.workers.tasks import draw


def stored_hashes(parts: Sequence[Part]) -> dict[str, dict[int, set[str]]]:
    """For each DGP with successful fits, the hashes of its first, middle and last replicates."""
    columns = ["dgp", "replicate", "data", "status"]
    tables = [FITS.empty_table().select(columns), *(part.fits(columns) for part in parts)]
    successes = pa.concat_tables(tables).filter(pc.field("status") == Status.OK.value)
    frame = successes.group_by(columns[:3]).aggregate([]).to_pandas()
    hashes = {}
    for dgp, fits in frame.groupby("dgp"):
        replicates = np.unique(fits.replicate)
        chosen = replicates[[0, len(replicates) // 2, -1]].tolist()
        hashes[dgp] = {r: set(fits.data[fits.replicate == r].dropna()) for r in chosen}
    return hashes


@contextmanager
def _global_generators_kept() -> Iterator[None]:
    """Restore the global random generators afterwards.

    Drawing from a plug-in seeds them, and this is the user's own process.
    """
    states = random.getstate(), np.random.get_state()
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])


def _refusal(scenario: Scenario, change: str) -> InputError:
    return InputError(
        f"dgp {scenario.name!r} has changed since the folder's fits were made: {change}. Its "
        "settings and its code are the same, so look for a changed input file or package, or for "
        f"randomness that does not come from `rng`.\n{WAY_FORWARD}"
    )


def check_data(scenario: Scenario, seed: int, hashes: dict[int, set[str]]) -> None:
    """Draw stored replicates again, and refuse if one differs."""
    for replicate, stored in hashes.items():
        try:
            with _global_generators_kept():
                data = draw(scenario.component, seed, replicate)
        except Exception as error:
            cause = f"replicate {replicate} now fails with {type(error).__name__}: {error}"
            raise _refusal(scenario, cause) from None
        if stored and not any(matches(data, value) for value in stored):
            raise _refusal(scenario, f"replicate {replicate} now has other data")


def check_fresh_data(scenario: Scenario, seed: int) -> None:
    """Refuse a user's DGP whose first two replicates are one dataset."""
    if scenario.resamples or not scenario.component.is_users:
        return
    try:
        with _global_generators_kept():
            first, second = (data_hash(draw(scenario.component, seed, k)) for k in range(2))
    except Exception:
        return  # The run records such a failure, with its replicate.
    if first == second:
        raise InputError(f"dgp {scenario.name!r} gives every replicate the same dataset. {ADVICE}")


def kept_truth(scenario: Scenario, stored: pa.Table) -> pa.Table:
    """The `stored` truth with the scenario's current boundary region, on which no fit depends.

    Raises if the truth has changed in any other way.
    """
    rows, now = stored.to_pylist(), scenario.truth_table().to_pylist()
    for change in truth_differences(rows, now):
        raise _refusal(scenario, f"{change} from that in truth.parquet")
    for row in rows:
        row["boundary"] = list(scenario.truths[key_of(row)].boundary)
    return pa.Table.from_pylist(rows, schema=TRUTH)
