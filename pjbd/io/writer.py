"""Writing a matrix, whole or not at all. Every rank writes its own share of the file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pjbd.errors import InputError
from pjbd.io.formats import npz
from pjbd.io.formats.matrix_market import writer as matrix_market
from pjbd.io.formats.petsc import writer as petsc
from pjbd.io.reading.distribution import LocalRows
from pjbd.io.storage.durable import fresh_path, os_errors, sync_directory
from pjbd.io.storage.shared_file import Part, write_shared
from pjbd.parallel.agree import on_root
from pjbd.parallel.runtime import Comm

# Each gives the sections of the file. A section is every rank's pieces, in rank order.
_ENCODERS = {
    ".petsc": petsc.sections,
    ".mtx": matrix_market.sections,
    ".npz": npz.sections,
}


def check_target(path: Path, comm: Comm, overwrite: bool) -> None:
    """Collective. Refuse a target that `write_matrix` would, before any work is done for it."""

    def check() -> None:
        if path.suffix.lower() not in _ENCODERS:
            raise InputError(f"{path}: the name must end in one of {', '.join(_ENCODERS)}")
        with os_errors(f"write {path}"):
            if path.is_dir():
                raise InputError(f"{path} is a directory")
            if os.path.lexists(path) and not overwrite:
                raise _exists(path)
            trial = _beside(path)
            trial.touch(exist_ok=False)
            trial.unlink()

    on_root(comm, check)


def write_matrix(path: Path, matrix: LocalRows, comm: Comm, overwrite: bool = False) -> None:
    """Collective. Write in the format that the extension names."""
    check_target(path, comm, overwrite)
    sections = _ENCODERS[path.suffix.lower()](matrix, comm)
    with _staged(path, comm, overwrite) as staging:
        write_shared(comm, staging, [Part.of(section) for section in sections], str(path))


@contextmanager
def _staged(path: Path, comm: Comm, overwrite: bool) -> Iterator[Path]:
    """Collective. The name for a hidden file, which becomes `path` if the body succeeds."""

    def publish() -> None:
        with os_errors(f"write {path}"):
            if os.path.lexists(path) and not overwrite:  # Someone has made it in the meantime.
                raise _exists(path)
            staging.replace(path)
        sync_directory(path.parent)

    staging = comm.bcast(_beside(path))
    try:
        yield staging
        on_root(comm, publish)
    except BaseException:
        with suppress(OSError):
            staging.unlink()
        raise


def _beside(path: Path) -> Path:
    return fresh_path(path.parent, f".{path.name[:50]}.partial")


def _exists(path: Path) -> InputError:
    return InputError(f"{path} already exists; pass --overwrite to replace it")
