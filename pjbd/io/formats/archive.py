"""A tar archive as the SuiteSparse collection ships it: NAME/NAME.mtx, NAME/NAME_b.mtx, ..."""

import tarfile
from dataclasses import replace
from pathlib import PurePosixPath

from pjbd.io.reading.source import Source


def is_tar(head: bytes) -> bool:
    return head[257:262] == b"ustar"


def choose_member(source: Source) -> Source:
    """The archive's matrix, or the member that the variable names. Nothing is unpacked."""
    with source.open() as stream, tarfile.open(fileobj=stream, mode="r:") as archive:
        paths = {PurePosixPath(entry.name): entry.name for entry in archive if entry.isfile()}
        while stream.read(1 << 20):  # The checksum of a compressed file is at its very end.
            pass
    # macOS adds a hidden "._" twin of each file.
    files = [path for path in paths if not path.name.startswith(".")]
    files = [path for path in files if path.suffix.lower() not in (".txt", ".md")] or files
    main = [path for path in files if path.stem == path.parent.name] or files
    if source.variable is not None:
        short = source.variable.removeprefix("Problem.").removeprefix("aux.")
        stems = {short, *(f"{path.stem}_{short}" for path in main)}
        named = [path for path in files if path.stem in stems or short in (path.name, str(path))]
        if short == "A" and not named:
            named = main
        if len(named) == 1:
            return replace(source, member=paths[named[0]], variable=None)
    if len(main) == 1 and (source.variable is None or len(files) == 1):
        return replace(source, member=paths[main[0]])
    raise source.choice_error([str(path) for path in files])
