"""Where results are: from what a user wrote to a folder on disk or in a bucket."""

import os
import re
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit
from urllib.request import url2pathname

from dgps import InputError
from harness.storage.remote import Remote, Server

Location = Path | Remote
Given = str | os.PathLike[str] | Remote

# `Path("s3://bucket")` keeps one slash. Two letters at least tell a scheme from a Windows drive.
_URI = re.compile(
    r"([a-z][a-z0-9+.-]+)://|(s3[an]?|gc?s|az|abfss?|hdfs|https?|s?ftp|file):[/\\]", re.IGNORECASE
)
_OPTIONS = ("endpoint_override", "scheme", "region")
_NO_KEYS = (
    "an s3:// address must not hold keys, since it is printed and kept in shells' histories. Set "
    "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or use a profile."
)


def _from_environment(*names: str) -> str | None:
    return next(filter(None, map(os.environ.get, names)), None)


def _in_bucket(rest: str) -> Remote:
    path, _, query = rest.partition("?")
    steps = [step for step in path.split("/") if step]
    if steps and ("@" in steps[0] or (":" in steps[0] and "@" in path)):
        raise InputError(_NO_KEYS)
    has_bucket = steps and re.fullmatch(r"[\w.-]{3,255}", steps[0], re.ASCII)
    if not has_bucket or {".", ".."} & {*steps}:
        raise InputError(f"s3://{path} is not of the form s3://BUCKET/FOLDER.")
    options = dict(parse_qsl(query, keep_blank_values=True))
    if options.keys() - _OPTIONS or options.get("scheme", "http") not in ("http", "https"):
        raise InputError(
            f"after its ?, an s3:// address takes only endpoint_override, region, and scheme=http "
            f"or https; and {_NO_KEYS}"
        )
    default_endpoint = _from_environment("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL")
    endpoint = options.get("endpoint_override") or default_endpoint
    if endpoint and "@" in endpoint:
        raise InputError(_NO_KEYS)
    if endpoint and "://" not in endpoint:
        endpoint = f"{options.get('scheme', 'https')}://{endpoint}"
    region = options.get("region") or _from_environment("AWS_REGION", "AWS_DEFAULT_REGION")
    return Remote(Server(endpoint, region), "/".join(steps), tuple(options.items()))


def locate(given: Given) -> Location:
    """A path, or a file:// or s3:// address. Any other scheme is refused."""
    if isinstance(given, Remote):
        return given
    if not (match := _URI.match(text := os.fspath(given))):
        return Path(text).expanduser()
    scheme, rest = (match[1] or match[2]).lower(), text[match.end() :]
    if scheme == "s3":
        return _in_bucket(rest if match[1] else rest.replace(os.sep, "/"))
    if scheme == "file" and urlsplit(text).netloc in ("", "localhost"):
        return Path(url2pathname(urlsplit(text).path))
    raise InputError(
        f"results cannot be kept at this {scheme}:// address. Give a folder on this machine, or "
        "s3://BUCKET/FOLDER."
    )


def on_disk(given: Given, command: str) -> Path:
    """`locate`, for a command that does not write to buckets."""
    if isinstance(location := locate(given), Remote):
        raise InputError(f"`{command}` needs a folder on this machine, and not {location}.")
    return location


def for_users(location: Location) -> Path | str:
    """The location as the public functions return and accept it: a path, or an s3:// address."""
    return location.uri if isinstance(location, Remote) else location
