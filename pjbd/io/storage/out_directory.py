"""The directory of `--out`: held by one run at a time, and given results whole or not at all.

A result is written in a STAGING directory, which is renamed to a READY one when it is complete.
Its files are then moved up, result.json last. Whoever finds a READY directory after a crash
finishes that move. Each of these directories has a name of its own.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pjbd.errors import InputError
from pjbd.io.results import REPORT, read_report, report_text
from pjbd.io.storage import checkpoint
from pjbd.io.storage.directory_lock import DirectoryLock
from pjbd.io.storage.durable import (
    fresh_path,
    os_errors,
    paths_like,
    publish,
    remove_tree,
    sync_directory,
)
from pjbd.io.storage.shared_file import write_alone
from pjbd.io.storage.shared_npy import OwnedRange, write_rows
from pjbd.parallel.agree import on_root, shared_errors
from pjbd.parallel.control import Space
from pjbd.parallel.runtime import Array, Comm

STAGING = ".pjbd-partial"
READY = ".pjbd-ready"


class OutDirectory:
    """A context manager. Every method is collective, and an InputError is raised on all ranks."""

    def __init__(
        self, comm: Comm, path: str | os.PathLike[str], say: Callable[[str], None] = lambda _: None
    ) -> None:
        self._comm = comm
        self.path: Path = comm.bcast(Path(path))
        self._say = say
        self._created: list[Path] = []
        self._lock: DirectoryLock | None = None

    def __enter__(self) -> "OutDirectory":
        try:
            on_root(self._comm, self._claim)
            where = f" from rank {self._comm.rank}" if self._comm.rank else ""
            with (
                self._staging() as trial,
                shared_errors(self._comm),
                os_errors(f"write in {self.path}{where}"),
            ):
                (trial / str(self._comm.rank)).write_bytes(b"pjbd")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        # Nothing here is collective, since this also runs when one rank alone has failed.
        if self._lock is not None:
            self._lock.release()
            self._lock = None
        for path in self._created:
            with suppress(OSError):
                path.rmdir()

    def checkpoints(
        self, identity: dict[str, Any], layout: dict[Space, OwnedRange]
    ) -> checkpoint.Checkpoints:
        return checkpoint.Checkpoints(self._comm, self.path, identity, layout, self._confirm)

    def existing(self, names: Iterable[str]) -> list[str]:
        """Those of `names` that the directory has."""
        return on_root(self._comm, lambda: [n for n in names if os.path.lexists(self.path / n)])

    def has_checkpoint(self) -> bool:
        return on_root(self._comm, lambda: bool(checkpoint.list_checkpoints(self.path)))

    def report(self) -> dict[str, Any] | None:
        if not self.existing([REPORT]):
            return None
        return on_root(self._comm, lambda: read_report(self.path / REPORT))

    def store(
        self,
        vectors: dict[str, tuple[Array, OwnedRange]],
        describe: Callable[[dict[str, Any]], dict[str, Any]],
    ) -> dict[str, Any]:
        """Replace the result by `vectors` and the report that `describe` makes of their records."""

        def finish() -> None:
            ready = fresh_path(self.path, READY)
            with os_errors(f"write {REPORT}"):
                write_alone(staging / REPORT, f"{report_text(report)}\n".encode())
                self._confirm()
                publish(staging, ready)
                self._move_up(ready)

        with self._staging() as staging:
            records = {
                name: write_rows(self._comm, staging / f"{name}.npy", rows, share)
                for name, (rows, share) in vectors.items()
            }
            report = describe(records)
            on_root(self._comm, finish)
        return report

    def add_file(self, name: str, content: Callable[[], bytes]) -> None:
        """Put one more file in place atomically. Only rank 0 calls `content`."""

        def write() -> None:
            with os_errors(f"write {name}"):
                write_alone(staging / name, content())
                self._confirm()
                (staging / name).replace(self.path / name)

        with self._staging() as staging:
            on_root(self._comm, write)

    @contextmanager
    def _staging(self) -> Iterator[Path]:
        """A new hidden directory, removed at the end. The body must end with a collective call."""

        def make() -> Path:
            path = fresh_path(self.path, STAGING)
            with os_errors(f"write in {self.path}"):
                path.mkdir()
            return path

        staging = on_root(self._comm, make)
        try:
            yield staging
        finally:
            if self._comm.rank == 0:
                remove_tree(staging)

    def _confirm(self) -> None:
        assert self._lock is not None
        self._lock.confirm()

    def _claim(self) -> None:
        with os_errors(f"write in {self.path}"):
            if self.path.exists() and not self.path.is_dir():
                raise InputError(f"cannot write in {self.path}: it is not a directory")
            self._created = [p for p in (self.path, *self.path.parents) if not p.exists()]
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = DirectoryLock(self.path, self._say)
            for ready in paths_like(self.path, READY):
                self._move_up(ready)
            for stem in (STAGING, checkpoint.STAGING):
                for abandoned in paths_like(self.path, stem):
                    remove_tree(abandoned)

    def _move_up(self, ready: Path) -> None:
        if (ready / REPORT).exists():
            for name in (REPORT, *self._old_files()):
                (self.path / name).unlink(missing_ok=True)
            for path in sorted(ready.iterdir(), key=lambda path: path.name == REPORT):
                path.replace(self.path / path.name)
            sync_directory(self.path)
        remove_tree(ready)

    def _old_files(self) -> set[str]:
        """The files of the result that is being replaced."""
        try:
            old = read_report(self.path / REPORT)
        except InputError:
            return set()
        names = {f"{name}.npy" for name in old.get("vectors", ())} | {*old.get("figures", ())}
        return names & set(os.listdir(self.path))
