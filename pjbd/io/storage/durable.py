"""File operations that survive a crash, and whose failures are reported as bad input."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pjbd.errors import InputError


@contextmanager
def os_errors(action: str) -> Iterator[None]:
    """Turn an OSError into "cannot <action>: <reason>"."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot {action}: {error.strerror or error}") from None


def fresh_path(directory: Path, stem: str) -> Path:
    """A name that was never used. For a minute, NFS may resolve a reused name to the old file."""
    return directory / f"{stem}-{secrets.token_hex(8)}"


def paths_like(directory: Path, stem: str) -> list[Path]:
    """All that the directory has of `fresh_path(directory, stem)`, and of `stem` itself."""
    return [path for path in directory.iterdir() if f"{path.name}-".startswith(f"{stem}-")]


def sync_directory(path: Path) -> None:
    with suppress(OSError):  # Some network file systems cannot.
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def publish(staging: Path, target: Path) -> None:
    """Give a finished directory its name, in one atomic step."""
    sync_directory(staging)
    staging.rename(target)
    sync_directory(target.parent)


def remove_tree(path: Path) -> None:
    shutil.rmtree(path, ignore_errors=True)
