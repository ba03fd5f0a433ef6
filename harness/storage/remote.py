"""A file or a folder in an S3 bucket, with those methods of `Path` that results need."""

import errno
import os
import re
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cache
from typing import Any, Literal, NamedTuple
from urllib.parse import urlencode

import pyarrow as pa
import pyarrow.fs as arrow

from dgps import InputError

_REFUSALS = (
    "ACCESS_DENIED|INVALID_ACCESS_KEY_ID|SIGNATURE_DOES_NOT_MATCH|InvalidAccessKeyId|"
    "ExpiredToken|InvalidToken|status 40[013]"
)
_WRONGLY_SET = {
    "PermanentRedirect|AuthorizationHeaderMalformed|IllegalLocationConstraint|status 301|"
    "configured region is": "has this bucket in another region; set AWS_REGION, or ?region=",
    r"curlCode: (51|58|60|77|83)\b": "has a certificate that is not trusted; set AWS_CA_BUNDLE to "
    "the file of its authority",
}
"""No wait would mend these, so they do not pass for an outage."""

TEMPORARY = ".writing-"
"""Parquet readers pass over names that begin with a dot."""

_RETRIES = 9
"""Attempts at a request to a busy server. The pauses double from 25 ms, to 13 s in all."""
_MULTIPART_BYTES = 10**7
"""Arrow uploads an object in parts from about this many bytes."""


def temporary_name(name: str) -> str:
    return f"{TEMPORARY}{uuid.uuid4().hex[:8]}-{name}"


class Stat(NamedTuple):
    st_size: int
    st_mtime: float


@dataclass(frozen=True)
class Server:
    """Where a bucket is. Without an `endpoint` it is at AWS. The AWS SDK finds the credentials."""

    endpoint: str | None
    region: str | None


@cache
def _client(server: Server, bucket: str, process: int) -> Any:
    """One client per process, since a client must not cross a fork.

    A region is always given, or the SDK would ask a metadata server. Uploads stay in the caller's
    thread: in Arrow's small pool, a lease's renewal would wait behind them.
    """
    # By default the SDK adds a checksum trailer, which several S3-compatible stores reject.
    os.environ.setdefault("AWS_REQUEST_CHECKSUM_CALCULATION", "when_required")
    region = server.region or ("us-east-1" if server.endpoint else arrow.resolve_s3_region(bucket))
    return arrow.S3FileSystem(
        region=region,
        endpoint_override=server.endpoint,
        connect_timeout=5,
        request_timeout=15,
        retry_strategy=arrow.AwsDefaultS3RetryStrategy(max_attempts=_RETRIES),
        background_writes=False,
        allow_delayed_open=True,
        tls_ca_file_path=os.environ.get("AWS_CA_BUNDLE"),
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
            where = self.server.endpoint or "AWS"
            for pattern, problem in _WRONGLY_SET.items():
                if re.search(pattern, str(error)):
                    raise InputError(f"S3 at {where} {problem} ({cause}).") from None
            if re.search(_REFUSALS, cause):
                advice = "check the keys, the region and the bucket's policy"
                raise PermissionError(errno.EACCES, f"S3 refused ({cause}); {advice}") from None
            if re.search("NO_SUCH_BUCKET|NO_SUCH_KEY|RESOURCE_NOT_FOUND|Bucket '.*' not f", cause):
                raise FileNotFoundError(errno.ENOENT, f"{self} is not there") from None
            raise ConnectionError(f"S3 at {where} does not answer ({cause})") from None

    def _entries(self) -> list[Any]:
        with self.client() as client:
            return list(client.get_file_info(arrow.FileSelector(self.key, allow_not_found=True)))

    def _info_from_listing(self) -> Any:
        """This path's type according to listings, for credentials that may not ask about it.

        Credentials for bucket/study/* may neither ask about bucket/study nor list the bucket.
        """
        try:
            kinds = (info.type for info in self.parent._entries() if info.base_name == self.name)
            kind = next(kinds, arrow.FileType.NotFound)
        except PermissionError:
            kind = arrow.FileType.Directory if self._entries() else arrow.FileType.NotFound
        return arrow.FileInfo(self.key, kind)

    @contextmanager
    def _file_client(self) -> Iterator[Any]:
        """`client`, for a request about this file.

        S3 can report a missing file as forbidden, to credentials that may not list the whole
        bucket. A listing of its folder tells the two apart.
        """
        try:
            with self.client() as client:
                yield client
        except PermissionError:
            if self.name not in (path.name for path in self.parent.glob("*")):
                raise FileNotFoundError(errno.ENOENT, f"{self} is not there") from None
            raise

    def _info(self) -> Any:
        try:
            with self.client() as client:
                return client.get_file_info(self.key)
        except PermissionError:
            if self == self.bucket or (info := self._info_from_listing()).is_file:
                raise
            return info

    def exists(self) -> bool:
        return bool(self._info().type != arrow.FileType.NotFound)

    def is_file(self) -> bool:
        return bool(self._info().is_file)

    def stat(self) -> Stat:
        with self._file_client() as client:
            info = client.get_file_info(self.key)
        if not info.is_file:
            raise FileNotFoundError(errno.ENOENT, f"{self} is not there")
        return Stat(info.size, info.mtime_ns / 1e9)

    def glob(self, pattern: str) -> list["Remote"]:
        """The files directly in this folder whose names match."""
        names = (info.base_name for info in self._entries() if info.is_file)
        return [self / name for name in names if fnmatchcase(name, pattern)]

    @contextmanager
    def open(self, mode: Literal["rb"]) -> Iterator[Any]:
        with self._file_client() as client, client.open_input_file(self.key) as file:
            yield file

    def read_bytes(self) -> bytes:
        with self.open("rb") as file:
            return bytes(file.read())

    def read_text(self, encoding: str) -> str:
        return self.read_bytes().decode(encoding)

    def _upload(self, content: bytes | memoryview) -> None:
        with self.client() as client, client.open_output_stream(self.key, None) as file:
            file.write(pa.py_buffer(content))

    def write_bytes(
        self, content: bytes | memoryview, check: Callable[[], None] = lambda: None
    ) -> None:
        """The whole object appears at once, unless `check` raises.

        When an upload in parts fails, Arrow may leave an empty or a partial object. So a large one
        goes up under another name, and the server copies it.
        """
        if len(content) < _MULTIPART_BYTES:
            check()
            self._upload(content)
            return
        staged = self.parent / temporary_name(self.name)
        try:
            staged._upload(content)
            if staged.stat().st_size != len(content):
                raise ConnectionError(f"S3 took only a part of {self}")
            check()
            with self.client() as client:
                client.copy_file(staged.key, self.key)
        finally:
            with suppress(OSError):
                staged.unlink()

    def unlink(self, missing_ok: bool = False) -> None:
        try:
            with self._file_client() as client:
                client.delete_file(self.key)
        except FileNotFoundError:
            if not missing_ok:
                raise

    def replace(self, target: "Remote") -> None:
        """A copy and then a removal, so a crash can leave both."""
        with self.client() as client:
            client.copy_file(self.key, target.key)
        self.unlink()

    def mkdir(self, parents: bool = False, exist_ok: bool = False) -> None:
        """Do nothing: in a bucket, folders are only prefixes of file names."""
