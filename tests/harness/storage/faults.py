"""Failing each storage operation of a command in turn, and checking that no fit is lost.

The commands, the fits and the store are real. Fits and writes run in the calling thread, and files
get seeded names, so that a command makes the same operations every time.

    python -m tests.harness.storage.faults SCRATCH ROOT COMMAND
"""

import errno
import functools
import io
import itertools
import os
import random
import shutil
import sys
import uuid
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

import harness
from dgps import InputError
from harness.console import progress
from harness.scheduling.process_pool import ProcessPool
from harness.scheduling.session import Session
from harness.spec.seeds import fit_seed
from harness.storage import lease, lock, manifest, parts, remote, writer
from harness.storage.location import for_users, locate
from harness.storage.study_folder import scan_folder
from harness.workers import sending, tasks
from tests.support import write_part, write_study

COMMANDS = ("run", "compaction", "merge")
WAYS = ("outage", "refusal", "lost lease", "kill")
WAYS_OF_A_CHANGE = ("lost reply", "lost reply, then lost lease", "lost reply, then refusal")
"""The store makes the change, but the command is told that it failed."""
QUIET = {"report": False, "quiet": True}

_ON_DISK = {
    os: ("stat", "lstat", "listdir", "scandir", "mkdir", "replace", "unlink"),
    io: ("open",),
}
_CHANGES = {"replace", "unlink", "open_output_stream", "delete_file", "copy_file"}


class Killed(BaseException):
    pass


class InlinePool(ProcessPool):
    def start(self, order, placement):
        task, block = object(), tasks.load_block(order.source, order.replicates)
        for message in tasks.fit_block(order.assignment, order.work, order.attempt, block, 60):
            self._inbox.put((task, message))
        return task

    def cancel(self, task):
        pass


class InlineThreads(ExitStack):
    map = staticmethod(map)

    def __init__(self, count):
        super().__init__()

    def submit(self, function):
        future = Future()
        try:
            future.set_result(function())
        except OSError as error:
            future.set_exception(error)
        return future


class Client:
    """Arrow's S3 client, with each request passed through `Trial.operate`."""

    def __init__(self, real, trial):
        self.real, self.trial = real, trial

    def __getattr__(self, name):
        return lambda *args: self.trial.operate(name, args, getattr(self.real, name))

    @contextmanager
    def open_output_stream(self, key, compression):
        def put(key):
            with self.real.open_output_stream(key, compression) as file:
                file.write(content.getvalue())

        yield (content := io.BytesIO())
        self.trial.operate("open_output_stream", (key,), put)


class Trial:
    """One command in one folder, whose operation number `at` fails in one `way`."""

    def __init__(self, bench, folder, at=None, way=None):
        self.bench, self.folder, self.at, self.way = bench, folder, at, way
        self.operations, self.counted, self.paused, self.lasting = [], set(), False, None

    @contextmanager
    def pause(self):
        before, self.paused = self.paused, True
        try:
            yield
        finally:
            self.paused = before

    def observe(self):
        with self.pause():
            self.counted |= self.bench.counted(self.folder)

    def error(self, refused):
        if isinstance(self.folder, Path):
            return OSError(errno.EACCES if refused else errno.EIO, "as asked")
        return OSError("AWS Error " + ("ExpiredToken" if refused else "NETWORK_CONNECTION"))

    def lose_lease(self):
        """Another run takes the folder, adds fits that overlap this one's, and compacts."""
        if held := lock.lease_of(self.folder):
            held._renewed -= lease.LAPSE_SECONDS
        with self.pause(), patch.dict(lock._held, clear=True):
            self.bench.take_over(self.folder, replicates=[4, 9])
        self.observe()

    def operate(self, name, args, real):
        if self.paused:
            return real(*args)
        self.operations.append(name)
        way = self.way if len(self.operations) - 1 == self.at else self.lasting
        if way in ("kill", "refusal"):
            self.lasting = way
            raise Killed if way == "kill" else self.error(refused=True)
        if way == "one refusal" and name in ("open", "open_output_stream"):
            self.lasting = None
            raise self.error(refused=True)
        if way == "outage":
            raise self.error(refused=False)
        if way == "lost lease":
            self.lose_lease()
        result = real(*args)
        if name in _CHANGES and "/fits/part-" in str(args[-1]):
            self.observe()
        if way in WAYS_OF_A_CHANGE:
            if way.endswith("lost lease"):
                self.lose_lease()
            self.lasting = "one refusal" if way.endswith("refusal") else None
            on_disk = isinstance(self.folder, Path)
            raise ConnectionResetError("as asked") if on_disk else self.error(refused=False)
        return result

    @contextmanager
    def intercepting(self):
        def on_disk(name, real):
            def call(*args, **options):
                if args and str(args[0]).startswith(str(self.folder)):
                    return self.operate(name, args, functools.partial(real, **options))
                return real(*args, **options)

            return call

        def client(*args, real=remote._client):
            return real(*args) if self.paused else Client(real(*args), self)

        with ExitStack() as stack:
            stack.enter_context(patch.object(remote, "_client", client))
            for module, names in _ON_DISK.items() if isinstance(self.folder, Path) else ():
                for name in names:
                    intercepted = on_disk(name, getattr(module, name))
                    stack.enter_context(patch.object(module, name, intercepted))
            yield


class Bench:
    """A study whose folder starts with three parts, in one of which replicate 3 has failed."""

    def __init__(self, scratch, root):
        self.root, self.numbers, self.start = locate(root), itertools.count(), scratch / "start"
        (switch := scratch / "switch").touch()
        seed = fit_seed(1, "dgp1", 3, "a")
        settings = f"fault = 'raise'\nevery = {seed}\nswitch = '{switch}'"
        self.study = write_study(scratch, {"a": settings})
        harness.run(self.study, self.start, **QUIET)
        (whole,) = parts.inventory(self.start, parts.STUDY).sound
        for replicates in ([0], [1], [2, 3]):
            write_part(self.start, parts.STUDY, *self.rows(whole, replicates))
        whole.remove()
        switch.unlink()
        self.shard = harness.run(self.study, scratch / "shard", replicates=6, shard="2/2", **QUIET)
        harness.run(self.study, scratch / "whole", replicates=10, **QUIET)
        (self.whole,) = parts.inventory(scratch / "whole", parts.STUDY).sound
        self.errors = self.errors_of(self.whole.results())

    @staticmethod
    def rows(part, replicates):
        wanted = pc.field("replicate").isin(pa.array(replicates, pa.int32()))
        return part.fits().filter(wanted), part.results().filter(wanted)

    @staticmethod
    def errors_of(table):
        rows = table.select(["replicate", "target", "error"]).to_pylist()
        return sorted(tuple(row.values()) for row in rows)

    def new_folder(self):
        folder = self.root / f"trial-{next(self.numbers):05}"
        if isinstance(folder, Path):
            return shutil.copytree(self.start, folder)
        for path in filter(Path.is_file, self.start.rglob("[!.]*")):
            (folder / path.relative_to(self.start).as_posix()).write_bytes(path.read_bytes())
        return folder

    def command(self, name, folder):
        if name == "merge":
            return harness.merge([self.shard], for_users(folder), **QUIET)
        more = {"replicates": 6, "retry_failed": True} if name == "run" else {}
        return harness.run(self.study, for_users(folder), **more, **QUIET)

    @staticmethod
    def counted(folder):
        holdings = scan_folder(folder, manifest.read_manifest(folder), thorough=False)[1]
        return set(holdings["dgp1", "a"].succeeded)

    @staticmethod
    def let_leases_lapse(folder):
        for path in folder.glob(".lease-*"):
            path.unlink()

    def take_over(self, folder, replicates=()):
        """What the next run does to the folder."""
        self.let_leases_lapse(folder)
        with lock.locked(folder):
            inventory, holdings = scan_folder(folder, manifest.read_manifest(folder))
            saving = writer.Writer(folder, parts.STUDY, inventory, lambda line: None)
            if new := sorted({*replicates} - {*holdings["dgp1", "a"].succeeded}):
                saving.add(*self.rows(self.whole, new))
            saving.flush()
            saving.compact()
            saving.sweep()

    def check(self, trial):
        """Each fit that once counted does so now, once, and with its own numbers."""
        results = harness.open_results(for_users(trial.folder))
        good = results.fits.filter(pc.field("status") == "ok")["replicate"].to_pylist()
        assert trial.counted <= set(good), f"lost {trial.counted - set(good)}"
        assert len(results.fits) == len(set(results.fits["replicate"].to_pylist()))
        assert self.errors_of(results.errors.to_table()) == [e for e in self.errors if e[0] in good]
        return set(good)

    def try_once(self, name, at=None, way=None, again=False):
        """Afterwards the next writer tidies the folder; or with `again`, the command is rerun."""
        trial = Trial(self, self.new_folder(), at, way)
        trial.counted, rng = {0, 1, 2}, random.Random(0)
        names = patch.object(uuid, "uuid4", lambda: uuid.UUID(int=rng.getrandbits(128)))
        with names, trial.intercepting(), suppress(Killed, OSError, InputError):
            self.command(name, trial.folder)
        try:
            trial.counted |= self.check(trial)
            self.let_leases_lapse(trial.folder)
            self.command(name, trial.folder) if again else self.take_over(trial.folder)
            trial.counted |= (
                {"run": {3, 4, 5}, "merge": {3, 5}}.get(name, set()) if again else set()
            )
            self.check(trial)
        except Exception as error:
            operation = "" if at is None else trial.operations[at]
            error.add_note(f"in {name}, with {way} at operation {at}, {operation}")
            raise
        if isinstance(trial.folder, Path):
            shutil.rmtree(trial.folder)
        return trial


@contextmanager
def in_one_thread():
    """With no system lock, as on some network file systems, so that the lease alone protects."""
    with ExitStack() as stack:
        for owner, name, value in [
            (Session, "_pool", lambda *args: InlinePool(1, 1 << 40)),
            (writer, "ThreadPoolExecutor", InlineThreads),
            (parts, "ThreadPoolExecutor", InlineThreads),
            (writer.time, "sleep", lambda seconds: None),
            (sending, "SMALL_PART", 0),
            (lease, "RENEW_SECONDS", 1e6),
            (lock, "_locked_by_another", lambda descriptor: False),
            (os, "fsync", lambda descriptor: None),
            (manifest.metadata, "version", functools.cache(manifest.metadata.version)),
            (progress, "say", lambda *lines: None),
        ]:
            stack.enter_context(patch.object(owner, name, value))
        yield


def fail_each_operation(scratch, root, name):
    """Returns the numbers of operations and of failure points."""
    with in_one_thread():
        bench, rng = Bench(scratch, root), np.random.default_rng(0)
        operations = bench.try_once(name, again=True).operations
        points = [
            (at, way)
            for at, operation in enumerate(operations)
            for way in WAYS + WAYS_OF_A_CHANGE * (operation in _CHANGES)
        ]
        for at, way in points:
            bench.try_once(name, at, way, again=rng.random() < 0.1)
    return len(operations), len(points)


if __name__ == "__main__":
    counts = fail_each_operation(Path(sys.argv[1]), *sys.argv[2:])
    print("{} operations, {} failure points".format(*counts))
