"""In a worker: writing large results to the study's folder, to spare the driver."""

import time

import pyarrow as pa

from harness.storage.location import Location
from harness.storage.parts import SMALL_PART, Layout, Part, Written, write_results

_LOOK_AGAIN_SECONDS = 60.0
_unreachable: dict[Location, float] = {}


def written_here(
    lease: Location | None, layout: Layout, fits: pa.RecordBatch, results: pa.RecordBatch
) -> Written | None:
    """Write the results beside the `lease`. None if they are small, or this worker cannot.

    The driver then writes them. A lease's name is unique, so seeing it shows that this is the
    driver's folder, and not another at the same path.
    """
    if lease is None or results.nbytes < SMALL_PART:
        return None
    if time.monotonic() < _unreachable.get(lease, 0):
        return None
    try:
        if lease.is_file():
            tables = (pa.Table.from_batches([batch]) for batch in (fits, results))
            return write_results(Part.new(lease.parent, layout), next(tables), next(tables))
    except OSError:
        pass
    _unreachable[lease] = time.monotonic() + _LOOK_AGAIN_SECONDS
    return None
