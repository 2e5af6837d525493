"""Checkpoints: numbered directories that appear atomically, the last two of which are kept."""

import hashlib
import io
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pjbd.errors import InputError
from pjbd.io.results import check_format
from pjbd.io.storage.durable import fresh_path, os_errors, publish, remove_tree
from pjbd.io.storage.identity import differences
from pjbd.io.storage.shared_file import write_alone
from pjbd.io.storage.shared_npy import OwnedRange, read_rows, write_rows
from pjbd.parallel.agree import on_root
from pjbd.parallel.control import Snapshot, Space
from pjbd.parallel.runtime import Comm

FORMAT = 1
MANIFEST = "manifest.json"
SMALL = "small.npz"
STAGING = ".pjbd-checkpoint"

_NAME = re.compile(r"checkpoint-(\d+)")


def list_checkpoints(directory: Path) -> list[Path]:
    """Newest first."""
    with os_errors(f"read {directory}"):
        found = [path for path in directory.iterdir() if _NAME.fullmatch(path.name)]
    return sorted(found, key=_number, reverse=True)


def _number(path: Path) -> int:
    return int(path.name.rpartition("-")[2])


def _digest(manifest: dict[str, Any]) -> str:
    body = {key: value for key, value in manifest.items() if key != "sha256"}
    return hashlib.sha256(json.dumps(body).encode()).hexdigest()


class Checkpoints:
    """The checkpoints of one run in `directory`. Every method is collective.

    `confirm` raises InputError, on rank 0, if the directory is no longer this run's to change.
    """

    def __init__(
        self,
        comm: Comm,
        directory: Path,
        identity: dict[str, Any],
        layout: dict[Space, OwnedRange],
        confirm: Callable[[], None] = lambda: None,
    ) -> None:
        self._comm = comm
        self._directory = directory
        self._identity = identity
        self._layout = layout
        self._confirm = confirm
        self.loaded_step: int | None = None  # `load` sets it, if the checkpoint records it.
        # This run has read or written these, oldest first. No other is worth keeping.
        self._intact: list[Path] = []

    def load(self, warn: Callable[[str], None]) -> Snapshot | None:
        """The newest state that is not damaged. InputError if it is another run's."""
        for path in on_root(self._comm, lambda: list_checkpoints(self._directory)):
            manifest = self._manifest(path)
            try:
                snapshot = self._read(path, manifest)
            except InputError as error:
                warn(f"{path} is damaged and is passed over: {error}")
                continue
            self._intact, self.loaded_step = [path], (manifest or {}).get("step")
            return snapshot
        return None

    def save(self, snapshot: Snapshot, step: int | None = None) -> Path:
        """Write a new checkpoint. After an InputError, those before it are as they were."""
        comm, staging = self._comm, on_root(self._comm, self._begin)
        try:
            vectors = {}
            for index, (name, (space, block)) in enumerate(sorted(snapshot.vectors.items())):
                file = f"vectors-{index}.npy"
                record = write_rows(comm, staging / file, block.T, self._layout[space])
                vectors[name] = {"file": file, "space": space, **record}
            path = on_root(comm, lambda: self._finish(staging, snapshot, step, vectors))
        except InputError:
            on_root(comm, lambda: remove_tree(staging))
            raise
        self._intact = [*self._intact[-1:], path]
        self.prune()
        return path

    def prune(self, keep: bool = True) -> None:
        """Remove all but this run's last two checkpoints, or without `keep` all."""

        def remove() -> None:
            for path in reversed(list_checkpoints(self._directory)):
                if not keep or path not in self._intact:
                    remove_tree(path)

        on_root(self._comm, remove)

    def _begin(self) -> Path:
        staging = fresh_path(self._directory, STAGING)
        with os_errors(f"write in {self._directory}"):
            staging.mkdir()
        return staging

    def _finish(
        self, staging: Path, snapshot: Snapshot, step: int | None, vectors: dict[str, Any]
    ) -> Path:
        small = io.BytesIO()
        arrays: dict[str, Any] = snapshot.small
        np.savez(small, **arrays)
        manifest = {
            "format": FORMAT,
            **self._identity,
            "step": step,
            "values": snapshot.values,
            "small": hashlib.sha256(small.getvalue()).hexdigest(),
            "vectors": vectors,
        }
        # It goes through JSON once, so that the digest is of what a reader will see.
        manifest = json.loads(json.dumps(manifest, default=lambda value: value.tolist()))
        manifest["sha256"] = _digest(manifest)
        last = max(map(_number, list_checkpoints(self._directory)), default=0)
        path = self._directory / f"checkpoint-{last + 1:06d}"
        with os_errors(f"write {path.name}"):
            write_alone(staging / SMALL, small.getvalue())
            write_alone(staging / MANIFEST, json.dumps(manifest).encode())
            self._confirm()
            publish(staging, path)
        return path

    def _manifest(self, path: Path) -> dict[str, Any] | None:
        """None if it is damaged. A sound one that cannot be used is an InputError."""

        def read() -> dict[str, Any] | None:
            with os_errors(f"read {path / MANIFEST}"):
                try:
                    manifest = json.loads((path / MANIFEST).read_bytes())
                except (FileNotFoundError, NotADirectoryError, ValueError):
                    return None
            if not isinstance(manifest, dict) or not isinstance(manifest.get("format"), int):
                return None
            check_format(path, manifest["format"], FORMAT)
            if manifest.get("sha256") != _digest(manifest):
                return None
            if found := differences(manifest, self._identity):
                raise InputError(f"{path} is a checkpoint of another run: {'; '.join(found)}")
            return manifest

        return on_root(self._comm, read)

    def _read(self, path: Path, manifest: dict[str, Any] | None) -> Snapshot:
        if manifest is None:
            raise InputError(f"{MANIFEST} is missing or does not match its checksum")

        def read_small() -> dict[str, Any]:
            with os_errors(f"read {SMALL}"):
                content = (path / SMALL).read_bytes()
            if hashlib.sha256(content).hexdigest() != manifest["small"]:
                raise InputError(f"{SMALL} does not match its checksum")
            with np.load(io.BytesIO(content), allow_pickle=False) as archive:
                return dict(archive)

        small = on_root(self._comm, read_small)
        vectors = {}
        for name, record in manifest["vectors"].items():
            share = self._layout[record["space"]]
            rows = read_rows(self._comm, path / record["file"], record, share, order="F")
            vectors[name] = (record["space"], rows.T)
        return Snapshot(manifest["values"], small, vectors)
