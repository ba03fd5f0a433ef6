"""A file or a folder in an S3 bucket, with those methods of `Path` that results need."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cache
from typing import Any, Literal, NamedTuple
from urllib.parse import urlencode

import pyarrow as pa
import pyarrow.fs as arrow

_REFUSALS = (
    "ACCESS_DENIED|INVALID_ACCESS_KEY_ID|SIGNATURE_DOES_NOT_MATCH|InvalidAccessKeyId|"
    "ExpiredToken|InvalidToken|status 40[013]"
)


class Stat(NamedTuple):
    st_size: int
    st_mtime: float


@dataclass(frozen=True)
class Server:
    """Where a bucket is. Without an `endpoint` it is at AWS. Keys are left to the AWS SDK."""

    endpoint: str | None
    region: str | None


@cache
def _client(server: Server, bucket: str, process: int) -> Any:
    """A client must not cross a fork. Given no region, the SDK would ask a metadata server."""
    return arrow.S3FileSystem(
        region=server.region
        or ("us-east-1" if server.endpoint else arrow.resolve_s3_region(bucket)),
        endpoint_override=server.endpoint,
        connect_timeout=5,
        request_timeout=30,
        retry_strategy=arrow.AwsStandardS3RetryStrategy(max_attempts=2),
        allow_delayed_open=True,
    )


@dataclass(frozen=True)
class Remote:
    """`key` is the bucket and the path in it. `query` is that of the URI, if it had one.

    A server that does not answer raises `ConnectionError`, and never passes for a missing file.
    """

    server: Server
    key: str
    query: tuple[tuple[str, str], ...] = ()

    def __str__(self) -> str:
        return f"s3://{self.key}"

    @property
    def uri(self) -> str:
        return f"{self}?{urlencode(self.query, safe=':/')}" if self.query else str(self)

    def __truediv__(self, name: str) -> "Remote":
        return replace(self, key=f"{self.key}/{name}")

    @property
    def name(self) -> str:
        return self.key.rpartition("/")[2]

    @property
    def parent(self) -> "Remote":
        return replace(self, key=self.key.rpartition("/")[0] or self.key)

    @property
    def bucket(self) -> "Remote":
        return replace(self, key=self.key.partition("/")[0])

    def resolve(self) -> "Remote":
        return replace(self, query=())

    @contextmanager
    def client(self) -> Iterator[Any]:
        """Arrow's file system, with its errors sorted by their cause."""
        try:
            yield _client(self.server, self.bucket.key, os.getpid())
        except FileNotFoundError:
            raise
        except OSError as error:
            cause = str(error).rpartition("AWS Error ")[2]
            if re.search(_REFUSALS, cause):
                advice = "check the keys, the region and the bucket's policy"
                raise PermissionError(errno.EACCES, f"S3 refused ({cause}); {advice}") from None
            if re.search("NO_SUCH_BUCKET|NO_SUCH_KEY|RESOURCE_NOT_FOUND|Bucket '.*' not f", cause):
                raise FileNotFoundError(errno.ENOENT, f"{self} is not there") from None
            where = self.server.endpoint or "AWS"
            raise ConnectionError(f"S3 at {where} does not answer ({cause})") from None

    def _info(self) -> Any:
        with self.client() as client:
            return client.get_file_info(self.key)

    def exists(self) -> bool:
        return bool(self._info().type != arrow.FileType.NotFound)

    def is_file(self) -> bool:
        return bool(self._info().is_file)

    def stat(self) -> Stat:
        if not (info := self._info()).is_file:
            raise FileNotFoundError(errno.ENOENT, f"{self} is not there")
        return Stat(info.size, info.mtime_ns / 1e9)

    def glob(self, pattern: str) -> list["Remote"]:
        """The files directly in this folder whose names match."""
        with self.client() as client:
            listed = client.get_file_info(arrow.FileSelector(self.key, allow_not_found=True))
        names = (info.base_name for info in listed if info.is_file)
        return [self / name for name in names if fnmatchcase(name, pattern)]

    @contextmanager
    def open(self, mode: Literal["rb"]) -> Iterator[Any]:
        with self.client() as client, client.open_input_file(self.key) as file:
            yield file

    def read_bytes(self) -> bytes:
        with self.open("rb") as file:
            return bytes(file.read())

    def read_text(self, encoding: str) -> str:
        return self.read_bytes().decode(encoding)

    def write_bytes(self, content: bytes | memoryview) -> None:
        """The whole object appears at once."""
        with self.client() as client, client.open_output_stream(self.key, None) as file:
            file.write(pa.py_buffer(content))

    def unlink(self, missing_ok: bool = False) -> None:
        try:
            with self.client() as client:
                client.delete_file(self.key)
        except FileNotFoundError:
            if not missing_ok:
                raise

    def replace(self, target: "Remote") -> None:
        """A copy and then a removal, so a crash can leave both."""
        target.write_bytes(self.read_bytes())
        self.unlink()

    def mkdir(self, parents: bool = False, exist_ok: bool = False) -> None:
        """A bucket has no folders but the names of its files."""
