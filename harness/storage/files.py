"""Writing files so that a reader, or a crash, finds either the old one or the whole new one."""

import errno
import os
import stat
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from dgps import InputError
from harness.storage.location import Location
from harness.storage.remote import TEMPORARY, Remote, temporary_name

ANYONE, _OWNER = 0o666, 0o600
"""Modes of a new file, from which the umask then takes away."""
_CANNOT_SYNC = (errno.EACCES, errno.EBADF, errno.EINVAL, errno.ENOSYS, errno.ENOTSUP)


def listing(folder: Location) -> list[str]:
    """The names in a folder. `Path.glob` would take one that cannot be read for an empty one."""
    if isinstance(folder, Remote):
        return [path.name for path in folder.glob("*")]
    try:
        return [path.name for path in folder.iterdir()]
    except (FileNotFoundError, NotADirectoryError):
        return []


def exists(path: Location) -> bool:
    """Whether a file is there. `Path.exists` may take an error for its absence."""
    try:
        path.lstat() if isinstance(path, Path) else path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return False
    return True


def _check_bucket(folder: Remote) -> None:
    try:
        if folder.is_file():
            raise InputError(f"cannot write to {folder}: it is a file, not a folder.")
        # Credentials for one folder may not be allowed to ask about the bucket.
        with suppress(PermissionError):
            if not folder.bucket.exists():
                raise FileNotFoundError
    except FileNotFoundError:
        raise InputError(f"cannot write to {folder}: there is no such bucket.") from None
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror or error}.") from None


def check_writable(folder: Location) -> None:
    """Refuse a folder that cannot be written, before the work and not after it."""
    if isinstance(folder, Remote):
        _check_bucket(folder)
        return
    try:
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}.") from None
    if not nearest.is_dir():
        raise InputError(f"cannot write to {folder}: {nearest} is a file, not a folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"cannot write to {folder}: {nearest} is read-only.")


def mode_for_rows(sources: Iterable[object], folder: Path) -> int:
    """The mode of a file in `folder` that lets nobody read it who cannot read all its `sources`.

    A source that is no file, such as a DataFrame, may be anyone's secret: only the owner gets it.
    """
    mode, shared = ANYONE, (folder.resolve(), *folder.resolve().parents)
    place = next(path for path in shared if path.exists()).stat()
    group = place.st_gid if place.st_mode & stat.S_ISGID or os.name == "nt" else os.getegid()
    for source in (source for source in sources if source is not None):
        if not (isinstance(source, str | Path) and Path(source).expanduser().is_file()):
            return _OWNER
        file = Path(source).expanduser().resolve()
        for path in (file, *(parent for parent in file.parents if parent not in shared)):
            info, right = path.stat(), stat.S_IROTH if path == file else stat.S_IXOTH
            others, members = info.st_mode & right, info.st_mode & right << 3
            if not (others and members):
                mode &= 0o660 if members and info.st_gid == group else _OWNER
    return mode


def _write_synced(path: Path, content: bytes | memoryview, mode: int = ANYONE) -> None:
    """The file is new, so that it has its `mode` from the start."""
    path.unlink(missing_ok=True)
    with open(path, "xb", opener=partial(os.open, mode=mode)) as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _sync_folder(path: Path) -> None:
    """Make a new name outlast a power cut. Windows and some network file systems cannot."""
    try:
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise


def write_atomically(
    path: Location,
    content: bytes | memoryview,
    check: Callable[[], None] = lambda: None,
    mode: int = ANYONE,
) -> None:
    """Replace a file whole. `check` is called just before, and may raise to keep the old file."""
    if isinstance(path, Remote):
        path.write_bytes(content, check)
        return
    temporary = path.with_name(temporary_name(path.name))
    try:
        _write_synced(temporary, content, mode)
        check()
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
    _sync_folder(path.parent)


def replace_together(
    contents: Mapping[Path, bytes | memoryview],
    obsolete: Iterable[Path] = (),
    modes: Mapping[Path, int] | None = None,
) -> None:
    """Replace files that belong together, and remove the `obsolete` ones that went with them.

    An error leaves all the old files. All are moved aside before any new one appears, so even a
    kill never leaves a mixture. The first of `contents` is moved aside last, and appears first.
    """
    staged = {path: path.with_name(TEMPORARY + path.name) for path in contents}
    old = [path for path in (*obsolete, *reversed(list(contents))) if path.is_file()]
    aside = {path: path.with_name(f".replaced-{path.name}") for path in old}
    moves = [*aside.items(), *((temporary, path) for path, temporary in staged.items())]
    done: list[tuple[Path, Path]] = []
    try:
        for path, content in contents.items():
            _write_synced(staged[path], content, (modes or {}).get(path, ANYONE))
        for source, target in moves:
            source.replace(target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            target.replace(source)
        raise
    finally:
        for temporary in staged.values():
            if temporary.is_file():
                temporary.unlink()
    for folder in {path.parent for path in contents}:
        _sync_folder(folder)
    for path in aside.values():
        path.unlink()


@contextmanager
def edited_on_disk(folder: Location) -> Iterator[Path]:
    """The folder itself; or for one in a bucket, a copy of its files, which then replaces them."""
    if isinstance(folder, Path):
        yield folder
        return
    with TemporaryDirectory(prefix="lagbench-") as name:
        safely_named = (p for p in folder.glob("*") if p.name == Path(p.name).name != "..")
        before = {path.name: path.read_bytes() for path in safely_named}
        for file, content in before.items():
            Path(name, file).write_bytes(content)
        yield Path(name)
        after = {path.name: path.read_bytes() for path in Path(name).iterdir()}
    for file, content in after.items():
        if content != before.get(file):
            (folder / file).write_bytes(content)
    for file in before.keys() - after.keys():
        (folder / file).unlink(missing_ok=True)
