"""Writing a folder's JSON records, and reading them only once their size and schema are checked."""

import json
from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from dgps import InputError
from harness.storage import schemas
from harness.storage.location import Location

FORMAT = 4
MOST_BYTES = 256 << 20


def encoded(record: Mapping[str, Any]) -> bytes:
    return f"{json.dumps(record, indent=1, ensure_ascii=False)}\n".encode()


def read_within(path: Location, most_bytes: int) -> bytes:
    if path.stat().st_size > most_bytes:
        raise InputError(f"{path} is beyond the limit of {most_bytes >> 20} MB.")
    return path.read_bytes()


def read(path: Location, schema: type[schemas.Schema], most_bytes: int = MOST_BYTES) -> Any:
    content = read_within(path, most_bytes)
    try:
        has_format = issubclass(schema, schemas.Record)
        if has_format and (found := schemas.Record.model_validate_json(content).format) > FORMAT:
            raise InputError(
                f"{path.parent} has format {found}, of a later lagbench, and this one reads up to "
                f"{FORMAT}. Upgrade lagbench."
            )
        schema.model_validate_json(content)
    except ValidationError as error:
        first = error.errors(include_input=False)[0]
        cause = ": ".join(filter(None, [".".join(map(str, first["loc"])), first["msg"]]))
        raise InputError(f"{path} is damaged, or not lagbench's: {cause[:300]!r}.") from None
    return json.loads(content)
